"""Random numbers for the samplers: float64, on the CPU, from the caller's generator."""

import torch
from torch import Generator, Tensor


def uniform(*shape: int, generator: Generator | None) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64)


def directions(count: int, dim: int, generator: Generator | None) -> Tensor:
    """Uniform points on the unit sphere, (count, dim)."""
    # Normals are drawn in float32, which is five times faster. The shift avoids 0/0 in 1d.
    normal = torch.randn(count, dim, generator=generator, dtype=torch.float32).double() + 1e-30
    return normal / normal.norm(dim=-1, keepdim=True)
