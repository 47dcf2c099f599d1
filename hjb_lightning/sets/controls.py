"""Control sets: closed convex sets with a projection."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from hjb_lightning.support import arguments
from hjb_lightning.support.deterministic import running_sum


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
