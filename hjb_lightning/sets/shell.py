"""The region between two spheres."""

from torch import Generator, Tensor

from hjb_lightning.sets.ball import Ball
from hjb_lightning.sets.domain import Difference
from hjb_lightning.sets.draws import directions, uniform
from hjb_lightning.support import arguments


class Shell(Difference):
    """inner ≤ |x| ≤ outer."""

    def __init__(self, dim: int, inner: float, outer: float) -> None:
        self.radii = arguments.positive("inner", inner), arguments.positive("outer", outer)
        if inner >= outer:
            raise ValueError(f"The shell is empty: inner = {inner} must be below outer = {outer}.")
        super().__init__(Ball(dim, outer), Ball(dim, inner))

    def __repr__(self) -> str:
        return f"Shell({self.dim}, inner={self.radii[0]}, outer={self.radii[1]})"

    def nearest_boundary(self, x: Tensor) -> Tensor:
        return self.snap_to_boundary(x)

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        inner, outer = self.radii
        hollow = (inner / outer) ** self.dim
        volume = hollow + (1 - hollow) * uniform(count, 1, generator=generator)
        return outer * volume ** (1 / self.dim) * directions(count, self.dim, generator)
