"""Backward differentiation formulas, with their step and order chosen by an error estimate."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjb_lightning.networks.timed import MOST_ORDER, lagrange


class Node(NamedTuple):
    time: float
    order: int  # of the step that ends here, and 0 where a march starts
    coefficients: Tensor  # (regimes, size)
    values: Tensor  # at the collocation points
    contact: Tensor | None = None  # coefficients, as in `TimedNetwork.contacts`
    decisions: Tensor | None = None  # as in `TimedNetwork.decisions`


def combined(weights: list[float], parts: list[Tensor]) -> Tensor:
    """Σ weight · part. Coefficients from before the basis grew have none for its later units."""
    size = max(part.shape[-1] for part in parts)
    padded = [torch.nn.functional.pad(part, (0, size - part.shape[-1])) for part in parts]
    return torch.tensordot(parts[0].new_tensor(weights), torch.stack(padded), 1)


@dataclass
class Steps:
    """The nodes since the last date, the newest first, and the next step that they call for."""

    nodes: list[Node]
    length: float
    order: int = 1
    most_order: int = MOST_ORDER

    def formula(self, t: float) -> tuple[float, Tensor]:
        """h and the past, such that ∂ₜV at t is (past - V) / h."""
        nodes = self.nodes[: self.order]
        slopes = lagrange([t, *(node.time for node in nodes)])[1] / (nodes[0].time - t)
        first, *others = slopes.tolist()
        return -1 / first, combined(
            [-one / first for one in others], [node.values for node in nodes]
        )

    def predicted(self, t: float, order: int, field: str) -> Tensor:
        """That field at t, by the polynomial of this order through the newest nodes."""
        nodes = self.nodes[: order + 1]
        times = [node.time for node in nodes]
        share = (t - times[0]) / (times[1] - times[0]) if len(times) > 1 else 0.0
        weights = (share ** np.arange(len(times)) @ lagrange(times)).tolist()
        return combined(weights, [getattr(node, field) for node in nodes])

    def error(self, new: Node, order: int, norm: Callable[[Tensor], float]) -> float:
        """That of a step of this order, from how far V is from its prediction."""
        gaps = [node.time - new.time for node in self.nodes[: order + 1]]
        miss = norm(new.values - self.predicted(new.time, order, "values"))
        if len(gaps) == 1:  # V's change is known, and its error is of the next order
            return miss**2
        return miss / gaps[-1] / sum(1 / gap for gap in gaps[:-1])

    def judge(
        self, new: Node, norm: Callable[[Tensor], float], tolerance: float, least: float
    ) -> bool:
        """Whether to take the step. Either way, choose the next one."""
        taken, known = self.nodes[0].time - new.time, max(len(self.nodes) - 1, 1)
        orders = range(max(self.order - 1, 1), min(self.order + 1, self.most_order, known) + 1)
        factors = {
            order: (tolerance / max(self.error(new, order, norm), 1e-300)) ** (1 / (order + 1))
            for order in orders
        }
        accepted = factors[self.order] > 0.7 or taken <= 1.1 * least
        self.order = max(
            (order for order in orders if accepted or order <= self.order),
            key=lambda order: min(factors[order], 4) * (1.1 if order == self.order else 1),
        )
        factor = 0.85 * factors[self.order]
        if not accepted:
            factor = min(max(factor, 0.1), 0.6)
        elif 0.85 < factor < 1.25:  # the same step can use the same factorisation
            factor = 1.0
        self.length = max(taken * min(max(factor, 0.1), 2.0 if self.order < 4 else 1.5), least)
        if accepted:
            self.nodes.insert(0, new)
        return accepted
