"""Controls that respect a state constraint."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from hjb_lightning.problem.calling import Action
from hjb_lightning.problem.equation import Equation, across
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Confine
from hjb_lightning.problem.window import Window
from hjb_lightning.sets.domain import corners, outward_normals
from hjb_lightning.sets.extent import is_separable
from hjb_lightning.support.waits import surely

ROUNDS = 12  # one is enough where b and σ are linear in u, and the control set is not in the way
LAST_ROUNDS = 3  # for a trained policy, which is nearly admissible
BESIDE = 3e-3  # of the lengths: a depth that the walls' inputs resolve
Measure = Callable[[Tensor], Tensor]  # a number for each row


class Limit(NamedTuple):
    """A wall for each point. Where its normal is 0, there is none."""

    normals: Tensor
    drift: Tensor | float = 0.0
    noise: Tensor | float = 0.0


def confined(
    equation: Equation,
    scales: Scales,
    x: Tensor,
    u: Tensor,
    walls: list[Limit],
) -> Tensor:
    """A control near u whose drift and noise across each wall are within its limits.

    It need not be the best such control. Where the constraint binds, the solution's own best
    control just meets it, so the choice does not change where training ends.
    """
    u = (limited := equation.limiter(x))(u)
    for _ in range(ROUNDS):
        before = u
        for wall in walls:
            for excess in _excesses(equation, scales, x, wall):
                u = limited(_newton_step(equation, scales, u, *_with_slope(excess, u)))
        if surely(((u - before).abs() <= 1e-6 * scales.control_size.to(u)).all()):
            break
    return u


def holding_of(equation: Equation, scales: Scales) -> Action | None:
    """`confined` for a solution's points of the boundary, if it has controls to confine.

    Where the constraint binds, u varies like √(distance to the wall), which a network rounds off.
    This has no branch and takes its slopes by differences, so that a file or a graph can hold it.
    """
    reads_value = {"drift", "diffusion"} & set(equation.recursive)
    if reads_value or not (
        equation.has(Confine) and equation.controlled and equation.space.has_walls
    ):
        return None
    domain, length = equation.space, scales.length.double()
    low, high = corners(domain.whole if isinstance(domain, Window) else domain)
    steps = 1e-2 * scales.control_size.double()  # the drift may be in float32
    steps[len(steps) - equation.statement.opposing :] = 0  # an opponent does not help

    def holding(x: Tensor, u: Tensor) -> Tensor:
        copies = 2 * len(steps) + 1
        limited, all_limited = (
            equation.limiter(x),
            equation.limiter(all_x := torch.cat([x] * copies)),
        )
        u = limited(equation.controls.project(u))
        for _ in range(LAST_ROUNDS):
            # In a corner, the wall that counts is the one through which the drift leads.
            ahead = x + 1e-5 * length * normalize(equation.drift(x, u) / length, eps=1e-30)
            beyond, normals = _differences(domain.signed_distance, _around(ahead, 1e-9 * length))
            there = ahead.where(beyond[:, None] > 0, x).clamp(low, high)
            normals = normalize(normals) * equation.sides(there).confines[:, None]
            for excess in _excesses(equation, scales, all_x, Limit(torch.cat([normals] * copies))):
                near = all_limited(equation.controls.project(_around(u, steps)))
                u = limited(_newton_step(equation, scales, u, *_differences(excess, near)))
        return u

    return holding


def on_confining_walls(
    equation: Equation, scales: Scales, policy: Callable[[Tensor], Tensor], x: Tensor
) -> tuple[Tensor, Tensor]:
    """Points of the boundary, and the policy's controls there, made admissible.

    Every other point slides along its wall to an edge, if one is near: paths may end up there.
    """
    domain, length, here = equation.domain, scales.length, equation.sides(x).confines
    first = Limit(outward_normals(domain, x, length) * here[:, None])
    x = _off_standstills(equation, scales, x, first.normals)
    u = confined(equation, scales, x, policy(x), [first])
    if domain.dim == 1:
        return x, u
    drift, normals = equation.drift(x, u) / scales.rate, first.normals
    slide = drift - normals * (drift * normals).sum(-1, keepdim=True)
    inside = x - 1e-6 * (normals * length).norm(dim=-1, keepdim=True) * normals
    share = domain.share_before_leaving(inside, slide)
    edge = domain.snap_to_boundary(inside + share[:, None] * slide)
    chosen = torch.arange(len(x), device=x.device) % 2 == 0
    chosen = (chosen & here & (share < 1) & equation.sides(edge).confines)[:, None]
    x, second = edge.where(chosen, x), Limit(outward_normals(domain, edge, length) * chosen)
    x = _off_standstills(equation, scales, x, first.normals + second.normals)
    return x, confined(equation, scales, x, policy(x), [first, second])


def stands_still(equation: Equation, scales: Scales, x: Tensor) -> Tensor:
    """Whether nothing moves or fades at each point, as with a speed √x at 0."""
    u = (scales.control_center + scales.control_size / 3).to(x).expand(len(x), -1)
    u = equation.limiter(x)(equation.controls.project(u))
    alive = equation.drift(x, u).any(-1) | equation.diffusion(x, u).flatten(1).any(-1)
    return ~alive & (torch.as_tensor(equation.killing_rate(x, u)) == 0)


def _off_standstills(equation: Equation, scales: Scales, x: Tensor, normals: Tensor) -> Tensor:
    """There the equation holds only inside."""
    beside = equation.domain.project(x - BESIDE * scales.length * normals)
    return beside.where(stands_still(equation, scales, x)[:, None], x)


def _excesses(equation: Equation, scales: Scales, x: Tensor, wall: Limit) -> list[Measure]:
    """By how much a control's noise and drift across the wall pass its limits."""

    def drift(u: Tensor) -> Tensor:
        return (equation.drift(x, u) * wall.normals).sum(-1) - wall.drift

    def noise(u: Tensor) -> Tensor:
        variance = across(wall.normals, equation.diffusion(x, u), wall.normals)[0]
        return (variance + torch.finfo(u.dtype).tiny).sqrt() - wall.noise

    return [noise, drift] if scales.controlled_diffusion else [drift]


def _with_slope(function: Measure, u: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        varied = u.detach().requires_grad_()
        found = function(varied)
        return found.detach(), torch.autograd.grad(found.sum() + 0 * varied.sum(), varied)[0]


def _around(at: Tensor, steps: Tensor) -> Tensor:
    """The rows, then with a step up each axis, then with one down: ((2 axes + 1) batch, axes)."""
    axes = torch.arange(len(steps))
    moves = steps * (axes[:, None] == axes)
    return (at + torch.cat([0 * moves[:1], moves, -moves])[:, None]).view(-1, len(steps))


def _differences(function: Measure, points: Tensor) -> tuple[Tensor, Tensor]:
    """The function and its slopes, from the points of `_around`, which may have been projected."""
    count, axes = points.shape[1], torch.arange(points.shape[1])
    found, points = function(points).view(2 * count + 1, -1), points.view(2 * count + 1, -1, count)
    runs = ((points[1 : count + 1] - points[count + 1 :]) * (axes[:, None, None] == axes)).sum(-1)
    return found[0], ((found[1 : count + 1] - found[count + 1 :]) / runs).T.nan_to_num(
        0.0, 0.0, 0.0
    )


def _newton_step(
    equation: Equation, scales: Scales, u: Tensor, found: Tensor, slope: Tensor
) -> Tensor:
    """Toward a root of an excess, wherever that is above 0."""
    controls, center, size = (
        equation.controls,
        scales.control_center.to(u),
        scales.control_size.to(u),
    )
    slope = slope.nan_to_num(0.0, 0.0, 0.0)
    move = slope * (size if is_separable(controls) else size.mean()) ** 2
    move = move / (move / size).norm(dim=-1, keepdim=True).clamp(min=1e-30)
    # Only the part of the move that the control set allows can help.
    allowed = u - controls.project(u - 1e-2 * move)
    length = found.relu() / (allowed * slope).sum(-1)
    moved = controls.project(u - length.nan_to_num(0.0, 0.0, 0.0).relu()[:, None] * allowed)
    if scales.control_margin:  # its edge is singular
        near_edge = controls.project(center + (moved - center) / (1 - scales.control_margin))
        moved = center.lerp(near_edge, 1 - scales.control_margin)
    return torch.where(found[:, None] > 0, moved, u)
