"""The controls of two players, side by side."""

import torch
from torch import Tensor

from hjb_lightning.sets.box import Box
from hjb_lightning.sets.controls import ControlSet


class Pair(ControlSet):
    def __init__(self, first: ControlSet, second: ControlSet) -> None:
        self.first, self.second, self.dim = first, second, first.dim + second.dim

    def __repr__(self) -> str:
        return f"{self.first!r} against {self.second!r}"

    def project(self, u: Tensor) -> Tensor:
        ours, theirs = u[:, : self.first.dim], u[:, self.first.dim :]
        return torch.cat([self.first.project(ours), self.second.project(theirs)], dim=1)


def paired(first: ControlSet, second: ControlSet) -> ControlSet:
    """Two boxes make one, whose axes the solver can treat apart."""
    if isinstance(first, Box) and isinstance(second, Box):
        return Box(torch.cat([first.low, second.low]), torch.cat([first.high, second.high]))
    return Pair(first, second)
