"""V on a grid, for a search that reads it at many places from each point."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_lightning.sets.domain import Domain, corners

KNOTS = {1: 1024, 2: 80}  # on each axis, for so many states


def has_table(states: int, x: Tensor, most: int) -> bool:
    """Whether the points differ in at most so many states alone. A device gains nothing by one."""
    return states <= most and x.is_cpu and bool((x[:, states:] == x[:1, states:]).all())


def tabulated(
    value: Callable[[Tensor], Tensor], space: Domain, states: int, x: Tensor, most: int = 1
) -> Callable[[Tensor], Tensor]:
    """On each axis the cubic through the four nearest knots, for moves from the points x.

    It is V itself unless they have a table. That for two states is much coarser.
    """
    if not has_table(states, x, most):
        return value
    count = KNOTS[states]
    low, high = torch.cat([corners(space).to(x), x])[:, :states].aminmax(dim=0)
    knots, gap = x[:1].repeat(count**states, 1), (high - low) / (count - 1)
    steps = torch.cartesian_prod(*[torch.arange(count)] * states).view(-1, states)
    knots[:, :states] = low + gap * steps
    with torch.no_grad():
        cells = value(knots).view([count] * states)
    for axis in range(states):  # the differences of orders 0 to 3 go on a further axis
        orders = (cells.diff(order, axis).narrow(axis, 0, count - 3) for order in range(4))
        cells = torch.stack(list(orders), dim=-1)

    def read(y: Tensor) -> Tensor:
        place = (y[:, :states] - low) / gap
        first = (place.detach().nan_to_num(0.0) - 1).clamp(0, count - 4).long()
        found = cells[first.unbind(-1)].movedim(0, -1)
        for s in (place - first).T:  # Newton's form
            level, slope, bend, twist = found
            found = level + s * (slope + (s - 1) / 2 * (bend + (s - 2) / 3 * twist))
        return found

    return read
