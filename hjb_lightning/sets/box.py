"""A box along the axes."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Generator, Tensor

from hjb_lightning.sets.controls import ControlSet
from hjb_lightning.sets.domain import Domain, Wall
from hjb_lightning.sets.draws import uniform
from hjb_lightning.support import arguments


class Box(Domain, ControlSet):
    """low ≤ x ≤ high on each axis. As a control set, a bound may be infinite."""

    def __init__(self, low: Sequence[float] | Tensor, high: Sequence[float] | Tensor) -> None:
        self.low = arguments.vector("low", low, finite=False)
        self.high = arguments.vector("high", high, finite=False)
        if len(self.low) != len(self.high):
            raise ValueError(
                f"low has {len(self.low)} entries and high {len(self.high)}; give each one for "
                "every axis."
            )
        if (self.low >= self.high).any():
            raise ValueError(
                f"The box is empty: low = {self.low.tolist()} must be below high = "
                f"{self.high.tolist()} on every axis."
            )

    def __repr__(self) -> str:
        return f"Box({self.low.tolist()}, {self.high.tolist()})"

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def signed_distance(self, x: Tensor) -> Tensor:
        beyond = torch.maximum(self.low.to(x) - x, x - self.high.to(x))
        return beyond.relu().norm(dim=-1) + beyond.amax(-1).clamp(max=0)

    def contains(self, x: Tensor) -> Tensor:
        return ((x >= self.low.to(x)) & (x <= self.high.to(x))).all(-1)

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(self.low.to(x), self.high.to(x))

    def nearest_boundary(self, x: Tensor) -> Tensor:
        return self._onto_face(x, unit=1.0)

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        return self.low + (self.high - self.low) * uniform(count, self.dim, generator=generator)

    def sample_boundary(self, count: int, generator: Generator | None = None) -> Tensor:
        # A face's area is the volume over the width across it.
        axes = torch.multinomial(
            1 / (self.high - self.low), count, replacement=True, generator=generator
        )
        sides = torch.where(
            uniform(count, generator=generator) < 0.5, self.low[axes], self.high[axes]
        )
        return self.sample(count, generator).scatter(1, axes[:, None], sides[:, None])

    def _onto_face(self, x: Tensor, unit: Tensor | float) -> Tensor:
        low, high, x = self.low.to(x), self.high.to(x), self.project(x)
        axis = (torch.minimum(x - low, high - x) / unit).argmin(-1, keepdim=True)
        return x.scatter(1, axis, torch.where(x - low < high - x, low, high).gather(1, axis))

    def snap_to_boundary(self, x: Tensor) -> Tensor:
        # Rounding errors follow each axis's own size.
        return self._onto_face(x, unit=(self.high - self.low).to(x))

    def share_before_leaving(self, x: Tensor, move: Tensor) -> Tensor:
        room = torch.where(move > 0, self.high.to(x) - x, x - self.low.to(x)).clamp(min=0)
        length = move.abs()
        return torch.where(room < length, room / length.clamp(min=1e-30), 1.0).amin(-1)

    def share_before_entering(self, x: Tensor, move: Tensor) -> Tensor:
        move = torch.where(move == 0, 1e-30, move)
        to_low, to_high = (self.low.to(x) - x) / move, (self.high.to(x) - x) / move
        first = torch.minimum(to_low, to_high).amax(-1)
        last = torch.maximum(to_low, to_high).amin(-1)
        return torch.where((first <= last) & (first + last > 0), first.clamp(0, 1), 1.0)

    def quadric_walls(self) -> list[Wall]:
        zero = torch.zeros_like(self.low)
        return [
            Wall(corner, 0.0, sign * axis, zero)
            for axis in torch.eye(self.dim, dtype=zero.dtype)
            for corner, sign in ((self.low, -1), (self.high, 1))
            if corner.isfinite().all()
        ]

    @cached_property
    def log_boundary_area(self) -> float:
        widths = self.high - self.low
        return float(widths.log().sum() + (2 / widths).sum().log())
