"""Places beyond the window that might pay for the journey. The policy's own paths cannot tell."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.rest import riccati
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Exit
from hjb_lightning.problem.window import Window, is_unbounded
from hjb_lightning.sets.extent import extent

RAYS, STOPS = 32, 128  # from the window's middle, and points on each
FURTHEST = 16.0  # half-widths of the window
MARGIN = 0.1  # of V's scale, by which a place must beat all that is known
SIZES = torch.logspace(-8, 12, 41, dtype=torch.float64)  # of a control on a half-line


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


def distant_exit(equation: Equation) -> Tensor | None:
    """The nearest exit, (d,), if the window has none and only an exit can end the costs."""
    window = equation.space
    if not (is_unbounded(window) and equation.controlled and equation.may_drift_off):
        return None
    equation, generator = equation.to(torch.float64), torch.Generator().manual_seed(0)
    x = window.sample_region(RAYS, generator)
    if not (equation.has(Exit) and (equation.running_cost(x, equation.no_effort(x)) > 0).all()):
        return None
    axes = 1e4 * torch.diag(window.frame()[1])[: equation.states]
    starts, rays = x[:1].expand(2 * len(axes), -1), torch.cat([axes, -axes])
    shares = window.share_before_leaving(starts, rays)
    # The nearest wall may be no exit, so rays along the axes find others.
    met = window.snap_to_boundary(starts + shares[:, None] * rays)[shares < 1]
    walls = torch.cat([window.nearest_boundary(x), met])
    beyond = window.beyond(walls).where(equation.sides(walls).exits, torch.inf)
    return walls[beyond.argmin()] if 0.5 < beyond.min() < torch.inf else None


def law_toward(equation: Equation, scales: Scales, lure: Tensor) -> Tensor:
    """A first policy that leads there, as in `Rest.law`; or an empty table if none is found.

    From any other, policy iteration would have to move the border of that place's basin all the
    way to the region, by a hair at a time. This is LQR, with the drift linearised at the center.
    """
    states, length = equation.states, scales.length[: equation.states]
    x, u = scales.center[None], scales.control_center[None]

    def drift(x: Tensor, u: Tensor) -> Tensor:
        return equation.drift(x, u)[0, :states] / length / scales.rate

    by_state, by_control = torch.autograd.functional.jacobian(drift, (x, u))
    # In these units of the controls, the journey takes about as long as crossing the window does.
    size = (1 / by_control[:, 0].norm(dim=0)).nan_to_num(posinf=0.0)
    a, b = by_state[:, 0, :states] * length, by_control[:, 0] * size
    try:
        gain = size[:, None] * b.T @ riccati(a, b @ b.T, torch.eye(states)) / length
    except torch.linalg.LinAlgError:
        return torch.zeros(0, 0)
    # Paths must get to an exit, and not merely near it.
    aim = x[0].lerp(lure, 1 if equation.domain.signed_distance(lure[None]) < 0 else 1.5)[:states]
    there = drift(x, u) + a @ ((aim - x[0, :states]) / length)
    holding = u[0] - size * (torch.linalg.pinv(b) @ there)
    return torch.cat([-gain.T, (holding + gain @ aim)[None]])


def _thriftiest(equation: Equation, scales: Scales, x: Tensor) -> Tensor:
    """The usual control, or one of any size at which f has a lower minimum, (batch, d_u)."""
    usual = scales.control_center.to(x).expand(len(x), -1)
    shape = extent(equation.controls, x.dtype)
    if not shape.inward.any() or equation.statement.opposing:
        return usual
    tried = usual[0].where(shape.inward == 0, shape.center(SIZES[:, None].to(x)))
    tried = torch.cat([usual[:1], tried])
    costs = torch.stack([equation.running_cost(x, u.expand_as(usual)) for u in tried])
    best = costs.nan_to_num(torch.inf).argmin(0)
    return tried[best * (best > 1) * (best < len(SIZES))]  # at the ladder's ends there is none


def _staying(equation: Equation, scales: Scales, x: Tensor) -> Tensor:
    """For good, or until the horizon; or stopping, if that costs less. (batch,)."""
    u = _thriftiest(equation, scales, x)
    cost, discount = equation.running_cost(x, u), equation.discount(x, u)
    if horizon := equation.extras.horizon:
        found = cost * horizon + equation.terminal_cost(equation.at_time(x, horizon))
    elif equation.statement.average:
        found = cost / scales.rate
    else:
        found = (cost / discount).nan_to_num(torch.inf, torch.inf, torch.inf)
    return found.minimum(equation.obstacle_height(x)) if equation.obstacle else found
