"""A box along the axes."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Generator, Tensor

from hjb_lightning.sets.controls import ControlSet
from hjb_lightning.sets.domain import Domain, Wall
from hjb_lightning.sets.draws import uniform
from hjb_lightning.support import arguments


class Box(Domain, ControlSet):
    """low ≤ x ≤ high on each axis. A bound may be infinite.

    Args:
        low: The lower bounds.
        high: The upper bounds.
        periodic: In a domain, the axes that wrap around from `high` to `low`, and have no walls.
    """

    periodic: tuple[int, ...] = ()

    def __init__(
        self,
        low: Sequence[float] | Tensor,
        high: Sequence[float] | Tensor,
        periodic: Sequence[int] = (),
    ) -> None:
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
        if not isinstance(periodic, list | tuple | range):
            raise TypeError(f"periodic must list axes by number, such as [0], not {periodic!r}.")
        self.periodic = tuple(sorted({arguments.count("periodic", axis, 0) for axis in periodic}))
        self._wraps = torch.zeros_like(self.low, dtype=torch.bool)
        for axis in self.periodic:
            if axis >= len(self.low) or (self.high - self.low)[axis].isinf():
                raise ValueError(
                    f"periodic names axis {axis}, which must be one of 0 to {len(self.low) - 1} "
                    "and have finite bounds."
                )
            self._wraps[axis] = True

    def __repr__(self) -> str:
        periodic = f", periodic={list(self.periodic)}" if self.periodic else ""
        return f"Box({self.low.tolist()}, {self.high.tolist()}{periodic})"

    def walls(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The bounds, which are infinite on a periodic axis."""
        low, high = self.low.to(like), self.high.to(like)
        if not self.periodic:
            return low, high
        wraps = self._wraps.to(like.device)
        return low.masked_fill(wraps, -math.inf), high.masked_fill(wraps, math.inf)

    def periods(self) -> Tensor:
        return torch.where(self._wraps, self.high - self.low, 0.0)

    def wrapped(self, x: Tensor) -> Tensor:
        if not self.periodic:
            return x
        wraps = self._wraps.to(x.device)
        low, period = self.low.to(x).where(wraps, 0.0), self.periods().to(x).where(wraps, 1.0)
        return x - wraps * period * ((x - low) / period).floor()

    @cached_property
    def has_walls(self) -> bool:
        return bool(torch.stack(self.walls(self.low)).isfinite().any())

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.low, self.high

    def signed_distance(self, x: Tensor) -> Tensor:
        low, high = self.walls(x)
        beyond = torch.maximum(low - x, x - high)
        # Not by clamp, whose slope exactly on the wall is 0 in some versions of torch.
        return beyond.amax(-1).where((beyond <= 0).all(-1), beyond.relu().norm(dim=-1))

    def contains(self, x: Tensor) -> Tensor:
        low, high = self.walls(x)
        return ((x >= low) & (x <= high)).all(-1)

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(*self.walls(x))

    def nearest_boundary(self, x: Tensor) -> Tensor:
        return self._onto_face(x, unit=1.0)

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        return self.low + (self.high - self.low) * uniform(count, self.dim, generator=generator)

    def sample_boundary(self, count: int, generator: Generator | None = None) -> Tensor:
        # A face's area is the volume over the width across it.
        areas = (self.periods() == 0) / (self.high - self.low)
        axes = torch.multinomial(areas, count, replacement=True, generator=generator)
        sides = torch.where(
            uniform(count, generator=generator) < 0.5, self.low[axes], self.high[axes]
        )
        return self.sample(count, generator).scatter(1, axes[:, None], sides[:, None])

    def _onto_face(self, x: Tensor, unit: Tensor | float) -> Tensor:
        (low, high), x = self.walls(x), self.project(x)
        axis = (torch.minimum(x - low, high - x) / unit).argmin(-1, keepdim=True)
        return x.scatter(1, axis, torch.where(x - low < high - x, low, high).gather(1, axis))

    def snap_to_boundary(self, x: Tensor) -> Tensor:
        # Rounding errors follow each axis's own size.
        return self._onto_face(x, unit=(self.high - self.low).to(x).nan_to_num(posinf=1.0))

    def share_before_leaving(self, x: Tensor, move: Tensor) -> Tensor:
        (low, high), length = self.walls(x), move.abs()
        # Finite, or its slope would be NaN.
        room = torch.where(move > 0, high - x, x - low).clamp(0, 1e30)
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
            Wall(corner.nan_to_num(0.0, 0.0, 0.0), 0.0, sign * axis, zero)
            for index, axis in enumerate(torch.eye(self.dim, dtype=zero.dtype))
            for corner, sign in zip(self.walls(zero), (-1, 1), strict=True)
            if corner[index].isfinite()
        ]

    @cached_property
    def log_boundary_area(self) -> float:
        widths = self.high - self.low
        return float(widths.log().sum() + (2 * (self.periods() == 0) / widths).sum().log())


class Reals(Box):
    """All of space, as a domain or as a control set."""

    def __init__(self, dim: int) -> None:
        self.dim = arguments.dimension(dim)
        super().__init__([-math.inf] * self.dim, [math.inf] * self.dim)

    def __repr__(self) -> str:
        return f"Reals({self.dim})"

    def project(self, x: Tensor) -> Tensor:
        return x
