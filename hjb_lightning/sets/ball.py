"""The Euclidean ball."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Generator, Tensor

from hjb_lightning.sets.controls import ControlSet
from hjb_lightning.sets.domain import Domain, Wall
from hjb_lightning.sets.draws import directions, uniform
from hjb_lightning.sets.quadric import enter_unit_ball, leave_unit_ball
from hjb_lightning.support import arguments


class Ball(Domain, ControlSet):
    """|x - center| ≤ radius, as a domain or as a control set."""

    def __init__(
        self, dim: int, radius: float = 1.0, center: Sequence[float] | Tensor | None = None
    ) -> None:
        self.dim = arguments.dimension(dim)
        self.radius = arguments.positive("radius", radius)
        self.center = (
            torch.zeros(self.dim, dtype=torch.float64)
            if center is None
            else arguments.vector("center", center)
        )
        if len(self.center) != self.dim:
            raise ValueError(f"center has {len(self.center)} entries; give it dim = {dim}.")

    def __repr__(self) -> str:
        center = f", center={self.center.tolist()}" if self.center.any() else ""
        return f"Ball({self.dim}, radius={self.radius}{center})"

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.center - self.radius, self.center + self.radius

    def signed_distance(self, x: Tensor) -> Tensor:
        return (x - self.center.to(x)).norm(dim=-1) - self.radius

    def nearest_boundary(self, x: Tensor) -> Tensor:
        offset = x - self.center.to(x)
        offset = torch.where((offset == 0).all(-1, keepdim=True), 1.0, offset)
        return self.center.to(x) + self.radius * offset / offset.norm(dim=-1, keepdim=True)

    def project(self, x: Tensor) -> Tensor:
        offset = x - self.center.to(x)
        # A hair inside, so that rounding cannot put the result outside.
        radius = self.radius * (1 - 4 * torch.finfo(x.dtype).eps)
        shrink = radius / offset.norm(dim=-1, keepdim=True).clamp(min=radius)
        return self.center.to(x) + shrink * offset

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        radii = self.radius * uniform(count, 1, generator=generator) ** (1 / self.dim)
        return self.center + radii * directions(count, self.dim, generator)

    def sample_boundary(self, count: int, generator: Generator | None = None) -> Tensor:
        return self.center + self.radius * directions(count, self.dim, generator)

    def share_before_leaving(self, x: Tensor, move: Tensor) -> Tensor:
        return leave_unit_ball((x - self.center.to(x)) / self.radius, move / self.radius)

    def share_before_entering(self, x: Tensor, move: Tensor) -> Tensor:
        return enter_unit_ball((x - self.center.to(x)) / self.radius, move / self.radius)

    def quadric_walls(self) -> list[Wall]:
        zero = torch.zeros_like(self.center)
        return [Wall(self.center, -1.0, zero, zero + self.radius**-2)]

    @cached_property
    def log_boundary_area(self) -> float:
        half = self.dim / 2
        return (
            math.log(2)
            + half * math.log(math.pi)
            - math.lgamma(half)
            + (self.dim - 1) * math.log(self.radius)
        )
