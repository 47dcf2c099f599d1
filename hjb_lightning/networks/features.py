"""The networks' inputs: the scaled state, and its depth behind each wall of the domain."""

import torch
from torch import Tensor, nn

from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import Domain

MOST_FLAT_WALLS = 16


class Features(nn.Module):
    """(z, 1, ψ₁(z), …, ψₖ(z)) with z = (x - center) / length.

    ψ = asinh(depth / layer) / asinh(1 / layer) stretches a boundary layer, or a power or
    logarithm of the distance to a wall, into something smooth. The depth is a quadric in z.
    """

    center: Tensor
    length: Tensor
    origin: Tensor
    constant: Tensor
    linear: Tensor
    square: Tensor
    layer: Tensor

    def __init__(self, dim: int, walls: int) -> None:
        super().__init__()
        self.dim, self.walls, self.size = dim, walls, dim + 1 + walls
        for name in ("center", "length"):
            self.register_buffer(name, torch.ones(dim))
        for name in ("origin", "linear", "square"):
            self.register_buffer(name, torch.zeros(walls, dim))
        for name in ("constant", "layer"):
            self.register_buffer(name, torch.ones(walls))

    @classmethod
    def of(cls, domain: Domain, scales: Scales, layer: float | None) -> "Features":
        """In float64. With no layer there are no wall inputs. A spot is a wall of one point."""
        center, length, spots = scales.center, scales.length, scales.spots
        walls = domain.quadric_walls() if layer is not None else []
        # A box in many dimensions would triple the inputs, for what its coordinates already tell.
        curved = [wall for wall in walls if wall.square.any() or wall.linear.count_nonzero() > 1]
        walls = curved if len(walls) - len(curved) > MOST_FLAT_WALLS and domain.dim > 3 else walls
        features = cls(domain.dim, len(walls) + len(spots)).double()
        features.center.copy_(center)
        features.length.copy_(length)
        half_width = domain.frame()[1]
        for index, wall in enumerate(walls):
            # Scaled so that the depth grows to about 1 across the domain.
            reach = (wall.linear.abs() @ half_width * 2).item() + (
                wall.square.abs() * half_width**2
            ).mean().item()
            features.origin[index] = (wall.origin - center) / length
            features.constant[index] = -wall.constant / reach
            features.linear[index] = -wall.linear * length / reach
            features.square[index] = -wall.square * length**2 / reach
            # Around a round obstacle, V varies like a power d of the distance to its center.
            around = wall.constant / reach / domain.dim if wall.constant > 0 else 1.0
            features.layer[index] = min(layer or 1.0, around)
        for index, spot in enumerate(spots, len(walls)):
            features.origin[index] = (spot[:-1] - center) / length
            features.constant[index], features.square[index] = 0.0, 1.0
            features.layer[index] = spot[-1] ** 2
        return features

    def forward(self, x: Tensor) -> Tensor:
        z = (x - self.center) / self.length
        if not self.walls:
            return nn.functional.pad(z, (0, 1), value=1.0)
        depth = self._depth(z[:, None] - self.origin)
        stretched = _asinh(depth / self.layer) / _asinh(1 / self.layer)
        return torch.cat([z, torch.ones_like(z[:, :1]), stretched], dim=-1)

    def _depth(self, offset: Tensor) -> Tensor:
        return self.constant + ((self.linear + self.square * offset) * offset).sum(-1)

    def wall_derivatives(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """∇_z depth, (batch, walls, d), and ψ' and ψ'' by depth, (batch, walls)."""
        offset = ((x - self.center) / self.length)[:, None] - self.origin
        depth = self._depth(offset)
        spread = depth.square() + self.layer.square()
        first = spread.rsqrt() / _asinh(1 / self.layer)
        return self.linear + 2 * self.square * offset, first, -first * depth / spread


def _asinh(t: Tensor) -> Tensor:
    if not torch.compiler.is_exporting():
        return torch.asinh(t)
    # Spelt out, since ONNX Runtime has no asinh in float64.
    sign = 1 - 2 * (t < 0).to(t.dtype)
    return sign * torch.log(sign * t + torch.sqrt(t * t + 1))
