"""V along a single state as a table, for a search that reads it at many places from each point."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_lightning.sets.domain import Domain, corners

KNOTS = 1024


def tabulated(
    value: Callable[[Tensor], Tensor], space: Domain, states: int, x: Tensor
) -> Callable[[Tensor], Tensor]:
    """The cubic through the four nearest knots, for moves from the points x.

    It is V itself unless they differ in one state alone. A device gains nothing by a table.
    """
    if states > 1 or not x.is_cpu or not (x[:, 1:] == x[:1, 1:]).all():
        return value
    low, high = torch.cat([corners(space).to(x)[:, 0], x[:, 0]]).aminmax()
    knots, gap = x[:1].repeat(KNOTS, 1), (high - low) / (KNOTS - 1)
    knots[:, 0] = torch.linspace(low, high, KNOTS, dtype=x.dtype)
    with torch.no_grad():
        heights = value(knots)
    differences = torch.stack([heights.diff(order)[: KNOTS - 3] for order in range(4)], dim=1)

    def read(y: Tensor) -> Tensor:
        place = (y[:, 0] - low) / gap
        first = (place.detach().nan_to_num(0.0) - 1).clamp(0, KNOTS - 4).long()
        s, (level, slope, bend, twist) = place - first, differences[first].T
        return level + s * (slope + (s - 1) / 2 * (bend + (s - 2) / 3 * twist))  # Newton's form

    return read
