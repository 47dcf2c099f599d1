"""Where a wide layer's sigmoids stand. Each is a row of weights on the inputs (z, 1, ψ…)."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

OVERLAP = 2.4  # a unit's slope times the gap to its neighbours, so that their sum can be smooth
SMOOTHNESS = 1.5  # a unit k times as steep is expected to weigh k^this times less


class Rung(NamedTuple):
    """A unit that reads one input, whose range counts as [-1, 1]."""

    input: int
    center: float
    slope: float
    gate: int | None = None  # the input, a regime's flag, without which the unit is off


def ladder(index: int, levels: int, end_levels: int = 0) -> list[Rung]:
    """Each level halves the gap between units. The last ones do so only at the two ends."""
    rungs = []
    for level in range(levels + end_levels):
        gap = 2 / 2**level
        centers = [-1 + gap * step for step in range(2**level + 1)]
        centers = centers if level < levels else [*centers[:2], *centers[-2:]]
        rungs += [Rung(index, center, OVERLAP / gap) for center in centers]
    return rungs


def ladders(dim: int, inputs: int, budget: int, flags: int = 0) -> list[Rung]:
    """A ladder for each input. The coordinates share the budget, and the walls half as much.

    Singularities sit at the ends of a wall's input: on the wall, and at the center of a ball.
    The last coordinates may be flags of regimes. Each regime then has all ladders for itself.
    Stored solutions rely on the number of units that this gives.
    """
    walls = inputs - dim - 1

    def levels(sharing: int) -> int:
        return max(2, (budget // max(sharing, 1)).bit_length() - 1)

    end_levels = 4 if walls <= 2 else 1
    rungs = [rung for axis in range(dim - flags) for rung in ladder(axis, levels(dim - flags))] + [
        rung
        for wall in range(dim + 1, inputs)
        for rung in ladder(wall, levels(2 * walls), end_levels)
    ]
    return [rung._replace(gate=flag) for flag in range(dim - flags, dim) for rung in rungs] or rungs


def along_inputs(rungs: list[Rung], y: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The rungs' weights over the range of the points y, and the expected size of their outputs."""
    index = torch.tensor([rung.input for rung in rungs])
    center, slope = y.new_tensor([rung[1:3] for rung in rungs]).T
    low, high = y.amin(0)[index], y.amax(0)[index]
    half = ((high - low) / 2).clamp(min=1e-3)
    weights = y.new_zeros(len(rungs), y.shape[1])
    weights[torch.arange(len(rungs)), index] = slope / half
    weights[:, dim] = -slope * (center + (low + high) / 2 / half)
    for row, rung in enumerate(rungs):
        if rung.gate is not None:
            weights[row, rung.gate] = shut = 40 + 3 * rung.slope
            weights[row, dim] -= shut
    # A lone wall's ladder is fine enough to stand for any function of the depth.
    lone = (index > dim) & (index.max() <= dim + 2)
    sizes = half * (slope / 2).clamp(min=1) ** -SMOOTHNESS
    return weights, sizes * torch.where(lone, 3.0, 1.0)


def through_points(y: Tensor, dim: int, generator: Generator) -> Tensor:
    """A unit near each of the points, in a random direction."""
    weights = torch.randn(y.shape, generator=generator, dtype=y.dtype)
    order = torch.arange(1, len(y) + 1, dtype=y.dtype)[:, None]
    weights[:, dim] = 0
    # Half start on the walls' inputs, for layers and corners, and half on the state.
    weights[:, dim + 1 :] *= torch.where(order % 2 == 0, 2.0, 0.1)
    # The n-th unit refines those before it, so its slope follows their spacing.
    weights *= 2 * order ** (1 / max(dim, 2)) / weights.norm(dim=1, keepdim=True)
    shifts = torch.randn(len(y), generator=generator, dtype=y.dtype)
    weights[:, dim] = shifts - (weights * y).sum(-1)
    return weights
