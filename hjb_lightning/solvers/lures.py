"""Places beyond the window that might pay for the journey. The policy's own paths cannot tell."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import Window

RAYS, STOPS = 32, 128  # from the window's middle, and points on each
FURTHEST = 16.0  # half-widths of the window
MARGIN = 0.1  # of V's scale, by which a place must beat all that is known


@torch.no_grad()
def best_lure(
    equation: Equation,
    scales: Scales,
    window: Window,
    value: Callable[[Tensor], Tensor],
    generator: Generator,
) -> Tensor | None:
    """The place, (d,), where staying or ending costs less than in the window, and than V foresees.

    Staying costs f/γ. The search follows rays along the plain axes, up to any wall.
    """
    if not equation.controlled or equation.recursive:
        return None
    near, states = window.sample(1024, generator), equation.states
    free = window.opened & (equation.coordinates.side == 0)
    axes = torch.eye(window.dim)[:states][:RAYS].to(near)
    ways = torch.cat(
        [axes, -axes, torch.randn(RAYS * (states > 1), window.dim, generator=generator)]
    )
    ways = ways / ways.abs().amax(-1, keepdim=True) * free * window.frame()[1]
    starts = window.sample_region(len(ways), generator).repeat_interleave(STOPS, 0)
    moves = (FURTHEST ** torch.linspace(0, 1, STOPS)[:, None] * ways[:, None]).flatten(0, 1)
    share = window.share_before_leaving(starts, moves)
    far = starts + share[:, None] * moves
    # In many states, every random point of the window is far from its best.
    near = torch.cat([near, starts[::STOPS], window.project(window.reach.median(0).values[None])])
    known, costs = _staying(equation, scales, near), _staying(equation, scales, far)
    if (walled := share < 1).any():
        far[walled] = walls = window.snap_to_boundary(far[walled])
        costs[walled] = equation.boundary_cost(walls).where(equation.sides(walls).exits, torch.inf)
    expected = value(equation.at_time(far, window.horizon) if window.horizon else far)
    least = torch.minimum(known.min(), value(near).min())
    gains = expected.clamp(max=least) - costs
    gains = gains.nan_to_num(0.0, 0.0, 0.0) * (window.beyond(far) > 0)
    return far[gains.argmax()] if gains.max() > MARGIN * scales.value_scale else None


def _staying(equation: Equation, scales: Scales, x: Tensor) -> Tensor:
    """For good, or until the horizon; or stopping, if that costs less. (batch,)."""
    u = scales.control_center.to(x).expand(len(x), -1)
    cost, discount = equation.running_cost(x, u), equation.discount(x, u)
    if horizon := equation.extras.horizon:
        found = cost * horizon + equation.terminal_cost(equation.at_time(x, horizon))
    elif equation.statement.average:
        found = cost / scales.rate
    else:
        found = (cost / discount).nan_to_num(torch.inf, torch.inf, torch.inf)
    return found.minimum(equation.obstacle_height(x)) if equation.obstacle else found
