"""The critic's least-squares problem on one batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.networks.wide import Operator


class ResidualSystem(NamedTuple):
    """Errors in units of V's scale. Each is its operator applied to V, plus a constant."""

    errors: Tensor  # (rows,)
    x: Tensor  # each row's own point
    operator: Operator  # at those points, and then at further points of some rows
    owners: Tensor  # the row of each further point
    inside: int  # the first so many rows; those on the boundary follow
    edges: int  # the first row at a window's edges, whose error says nothing about V's
    magnitude: Tensor  # of V in those units, at least 1: probing misjudges it if paths live long
    contact: Tensor | None = None  # whether each point inside clearly belongs on the obstacle

    def folded(self, by_point: Tensor) -> Tensor:
        """From one entry for each point to one for each row."""
        count = len(self.errors)
        if not len(self.owners):
            return by_point
        return by_point[:count].index_add_(0, self.owners, by_point[count:])

    def weighted(self, weight: Tensor, free: Tensor) -> "ResidualSystem":
        """Each row times its weight. Where `free` is 0, its operator becomes that of ψ - V."""
        each = torch.cat([weight * free, (weight * free)[self.owners]])
        inputs, *parts = self.operator
        operator = Operator(
            inputs, *(part * each.view(-1, *[1] * (part.ndim - 1)) for part in parts)
        )
        operator.decay[: len(weight)] += weight * (1 - free)
        return self._replace(errors=self.errors * weight, operator=operator)
