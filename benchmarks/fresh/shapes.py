"""Boxes, and what they become in other coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

import hjb_lightning as hjb

Map = Callable[[Tensor], Tensor]


def same(x: Tensor) -> Tensor:
    return x


@dataclass(frozen=True)
class Shape:
    """The points y with low ≤ inverse(y) ≤ high. A plain box has no maps."""

    low: Tensor
    high: Tensor
    forward: Map = same
    inverse: Map = same

    @classmethod
    def cube(cls, dim: int, half: float = math.inf) -> "Shape":
        return cls(*(torch.full((dim,), side * half, dtype=torch.float64) for side in (-1, 1)))

    @property
    def is_free(self) -> bool:
        return bool((self.low.isinf() & self.high.isinf()).all())

    def beside(self, other: "Shape") -> "Shape":
        """The product of two plain boxes."""
        assert self.forward is other.forward is same
        return Shape(torch.cat([self.low, other.low]), torch.cat([self.high, other.high]))

    def mapped(self, forward: Map, inverse: Map, by_axis: bool) -> "Shape":
        """`by_axis` is for a map that raises each coordinate by itself, and so keeps a box one."""
        if self.forward is same and by_axis:
            return Shape(*forward(torch.stack([self.low, self.high])))
        if self.is_free:
            return self
        return replace(
            self,
            forward=lambda x: forward(self.forward(x)),
            inverse=lambda y: self.inverse(inverse(y)),
        )

    def sample(self, count: int, generator: Generator | None) -> Tensor:
        shares = torch.rand(count, len(self.low), generator=generator, dtype=torch.float64)
        return self.forward(self.low.lerp(self.high, shares))

    def rows(self) -> Tensor:
        """The Jacobian of `inverse` at the center: each row is normal to a pair of faces."""
        center = self.forward((self.low + self.high).nan_to_num(0.0, 0.0, 0.0)[None] / 2)
        return torch.autograd.functional.jacobian(self.inverse, center)[0, :, 0]

    def as_domain(self) -> hjb.Domain:
        if self.is_free:
            return hjb.Reals(len(self.low))
        return hjb.Box(self.low, self.high) if self.forward is same else Slanted(self)


class Slanted(hjb.Domain):
    """A shape as a user's own domain. Its distance is exact if the map is affine.

    Other maps are only applied to regions, of which no more than the sign is asked.
    """

    def __init__(self, shape: Shape) -> None:
        rows = shape.rows()
        lengths, signs = rows.norm(dim=-1), torch.linalg.inv(rows).sign()
        normals = torch.cat([rows, -rows]) / lengths.repeat(2)[:, None]
        far = shape.low.lerp(shape.high, (1 + torch.cat([signs, -signs])) / 2)
        seen = torch.cat([shape.forward(far), shape.sample(4096, Generator().manual_seed(0))])

        def gaps(y: Tensor) -> Tensor:
            x = shape.inverse(y.double())
            return torch.cat([(shape.low - x) / lengths, (x - shape.high) / lengths], dim=1)

        def on_faces(count: int, generator: Generator | None) -> Tensor:
            x = shape.inverse(shape.sample(count, generator))
            areas = (lengths / (shape.high - shape.low)).repeat(2)
            face = torch.multinomial(areas, count, replacement=True, generator=generator)[:, None]
            ends = torch.cat([shape.low, shape.high])
            return shape.forward(x.scatter(1, face % len(rows), ends[face]))

        # Closures, so that their float64 tensors do not follow a run's dtype.
        self._gaps, self._on_faces, self._inside = gaps, on_faces, shape.sample
        self._bounds = lambda: (seen.amin(0), seen.amax(0))
        self.inward = lambda y: normals[gaps(y).argmax(-1)]

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self._bounds()

    def signed_distance(self, x: Tensor) -> Tensor:
        return self._gaps(x).amax(-1).to(x)

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        return self._inside(count, generator)

    def sample_boundary(self, count: int, generator: Generator | None = None) -> Tensor:
        return self._on_faces(count, generator)
