"""Control sets."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.support import arguments
from hjb_lightning.support.deterministic import running_sum

MOST_CHOICES = 64  # the actor learns a score for each


class ControlSet(ABC):
    """A closed convex set. A subclass sets `dim` and writes `project`."""

    dim: int

    @abstractmethod
    def project(self, u: Tensor) -> Tensor:
        """The nearest point of the set, (batch, dim)."""


class Simplex(ControlSet):
    """Weights that are 0 or more and sum to 1."""

    def __init__(self, dim: int) -> None:
        self.dim = arguments.dimension(dim)

    def __repr__(self) -> str:
        return f"Simplex({self.dim})"

    def project(self, u: Tensor) -> Tensor:
        u = u - u.amax(-1, keepdim=True)  # keeps the sum accurate for large inputs
        largest = u.topk(self.dim, dim=-1).values
        ranks = torch.arange(1, self.dim + 1, dtype=u.dtype, device=u.device)
        threshold = ((running_sum(largest, -1) - 1) / ranks).amax(-1, keepdim=True)
        return (u - threshold).clamp(min=0)


class Choices(ControlSet):
    """Finitely many controls, one in each row. The policy picks one of them, never a blend."""

    def __init__(self, points: Sequence[Sequence[float]] | Sequence[float] | Tensor) -> None:
        rows = [arguments.vector("each of the choices", point) for point in points]
        if not 2 <= len(rows) <= MOST_CHOICES or len({len(row) for row in rows}) > 1:
            raise ValueError(
                f"Choices takes 2 to {MOST_CHOICES} controls of one length, as in [[0.0], [1.5]]."
            )
        self.points, self.dim = torch.stack(rows), len(rows[0])

    def __repr__(self) -> str:
        return f"Choices({self.points.tolist()})"

    def project(self, u: Tensor) -> Tensor:
        # Without |u|², which would swamp the rest for a far u.
        points = self.points.to(u.device, torch.float64)
        middle = points.mean(0)
        distances = (points - middle).square().sum(-1) - 2 * (u.double() - middle) @ (
            points - middle
        ).T
        return points[distances.argmin(-1)].to(u)


class VaryingBox(ControlSet):
    """Bounds that depend on the state.

    Args:
        dim: The number of controls.
        bounds: A function of x that gives low and high, each (batch, dim) or a number.
    """

    def __init__(self, dim: int, bounds: Callable[..., Any]) -> None:
        if not callable(bounds):
            raise TypeError(
                f"bounds must be a function of x that gives (low, high), not {bounds!r}."
            )
        self.dim, self.bounds = arguments.dimension(dim), bounds

    def __repr__(self) -> str:
        return f"VaryingBox({self.dim})"

    def project(self, u: Tensor) -> Tensor:
        raise TypeError("A VaryingBox has no projection without a state.")
