"""An ellipsoid along the axes."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Generator, Tensor

from hjb_lightning.sets.ball import Ball
from hjb_lightning.sets.domain import Domain, Wall
from hjb_lightning.sets.draws import directions, uniform
from hjb_lightning.sets.quadric import enter_unit_ball, leave_unit_ball
from hjb_lightning.support import arguments


class Ellipsoid(Domain):
    """Σ (xᵢ / semi_axesᵢ)² ≤ 1."""

    def __init__(self, semi_axes: Sequence[float] | Tensor) -> None:
        self.semi_axes = arguments.vector("semi_axes", semi_axes)
        if (self.semi_axes <= 0).any():
            raise ValueError(f"semi_axes must all be above 0, not {self.semi_axes.tolist()}.")

    def __repr__(self) -> str:
        return f"Ellipsoid({self.semi_axes.tolist()})"

    def bounds(self) -> tuple[Tensor, Tensor]:
        return -self.semi_axes, self.semi_axes

    def contains(self, x: Tensor) -> Tensor:
        return (x / self.semi_axes.to(x)).square().sum(-1) <= 1

    def signed_distance(self, x: Tensor) -> Tensor:
        distance = (x - self.nearest_boundary(x.detach())).norm(dim=-1)
        return torch.where(self.contains(x), -distance, distance)

    def nearest_boundary(self, x: Tensor) -> Tensor:
        """pᵢ = aᵢ² xᵢ / (aᵢ² - min a² + t), with the t > 0 that puts p on the boundary."""
        axes = self.semi_axes.to(x.device, torch.float64)
        # The nudge picks one of the two nearest points where a coordinate is exactly 0.
        point = torch.where(x == 0, 1e-14 * axes, x.double())
        gaps = axes.square() - axes.square().min()
        high = (axes * point).norm(dim=-1, keepdim=True).log()
        low = high - 80
        for _ in range(60):
            middle = (low + high) / 2
            outside = (axes * point / (gaps + middle.exp())).norm(dim=-1, keepdim=True) > 1
            low, high = torch.where(outside, middle, low), torch.where(outside, high, middle)
        return self.snap_to_boundary(axes.square() * point / (gaps + high.exp())).to(x)

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        return self.semi_axes * Ball(self.dim).sample(count, generator)

    def sample_boundary(self, count: int, generator: Generator | None = None) -> Tensor:
        def accept(unit: Tensor) -> Tensor:
            # Stretching the sphere scales its area by a factor in proportion to |unit / a|.
            density = (unit / self.semi_axes).norm(dim=-1) * self.semi_axes.min()
            return uniform(len(unit), generator=generator) < density

        return self.semi_axes * self._keep(
            count, lambda n: directions(n, self.dim, generator), accept
        )

    def snap_to_boundary(self, x: Tensor) -> Tensor:
        return x / (x / self.semi_axes.to(x)).norm(dim=-1, keepdim=True)

    def share_before_leaving(self, x: Tensor, move: Tensor) -> Tensor:
        return leave_unit_ball(x / self.semi_axes.to(x), move / self.semi_axes.to(x))

    def share_before_entering(self, x: Tensor, move: Tensor) -> Tensor:
        return enter_unit_ball(x / self.semi_axes.to(x), move / self.semi_axes.to(x))

    def quadric_walls(self) -> list[Wall]:
        zero = torch.zeros_like(self.semi_axes)
        return [Wall(zero, -1.0, zero, self.semi_axes**-2)]

    @cached_property
    def log_boundary_area(self) -> float:
        unit = directions(20_000, self.dim, torch.Generator().manual_seed(0))
        stretch = (unit / self.semi_axes).norm(dim=-1).mean().log() + self.semi_axes.log().sum()
        return Ball(self.dim).log_boundary_area + float(stretch)
