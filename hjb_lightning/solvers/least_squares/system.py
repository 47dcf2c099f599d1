"""The critic's least-squares problem on one batch."""

from typing import NamedTuple

from torch import Tensor

from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.wide import Operator
from hjb_lightning.solvers.least_squares.offers import Verdicts


class ResidualSystem(NamedTuple):
    """Errors in units of V's scale. Each is its operator and its reads of V, plus a constant."""

    errors: Tensor  # (rows,)
    x: Tensor  # each row's own point
    operator: Operator  # at those points
    reads: Reads  # at the network's inputs
    inside: int  # the first so many rows; those on the boundary follow
    edges: int  # the first row at a window's edges, whose error says nothing about V's
    magnitude: Tensor  # of V in those units, at least 1: probing misjudges it if paths live long
    verdicts: Verdicts | None = None  # where it is better to stop or to intervene

    def weighted(self, weight: Tensor) -> "ResidualSystem":
        parts = {"operator": self.operator.scaled(weight), "reads": self.reads.scaled(weight)}
        return self._replace(errors=self.errors * weight, **parts)  # type: ignore[arg-type]

    def plus(self, other: "ResidualSystem") -> "ResidualSystem":
        """Row by row, at the same points."""
        return self._replace(
            errors=self.errors + other.errors,
            operator=self.operator.plus(other.operator),
            reads=self.reads.joined(other.reads).pruned(),
        )
