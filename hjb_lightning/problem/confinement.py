"""Controls that respect a state constraint."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation, across
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.sets.extent import is_separable
from hjb_lightning.support.waits import surely

ROUNDS = 12  # one is enough where b and σ are linear in u, and the control set is not in the way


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

    def drift(wall: Limit, u: Tensor) -> Tensor:
        return (equation.drift(x, u) * wall.normals).sum(-1) - wall.drift

    def noise(wall: Limit, u: Tensor) -> Tensor:
        variance = across(wall.normals, equation.diffusion(x, u), wall.normals)[0]
        return (variance + torch.finfo(u.dtype).tiny).sqrt() - wall.noise

    u = (limited := equation.limiter(x))(u)
    for _ in range(ROUNDS):
        before = u
        for wall in walls:
            for excess in (noise, drift) if scales.controlled_diffusion else (drift,):
                u = limited(_newton_step(equation, scales, partial(excess, wall), u))
        if surely(((u - before).abs() <= 1e-6 * scales.control_size.to(u)).all()):
            break
    return u


def on_confining_walls(
    equation: Equation, scales: Scales, policy: Callable[[Tensor], Tensor], x: Tensor
) -> tuple[Tensor, Tensor]:
    """Points of the boundary, and the policy's controls there, made admissible.

    Every other point slides along its wall to an edge, if one is near: paths may end up there.
    """
    domain, length, here = equation.domain, scales.length, equation.sides(x).confines
    first = Limit(outward_normals(domain, x, length) * here[:, None])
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
    return x, confined(equation, scales, x, policy(x), [first, second])


def _newton_step(
    equation: Equation, scales: Scales, excess: Callable[[Tensor], Tensor], u: Tensor
) -> Tensor:
    controls, center, size = (
        equation.controls,
        scales.control_center.to(u),
        scales.control_size.to(u),
    )
    with torch.enable_grad():
        varied = u.detach().requires_grad_()
        found = excess(varied)
        (slope,) = torch.autograd.grad(found.sum() + 0 * varied.sum(), varied)
    slope = slope.nan_to_num(0.0, 0.0, 0.0)
    move = slope * (size if is_separable(controls) else size.mean()) ** 2
    move = move / (move / size).norm(dim=-1, keepdim=True).clamp(min=1e-30)
    # Only the part of the move that the control set allows can help.
    allowed = u - controls.project(u - 1e-2 * move)
    length = found.detach().relu() / (allowed * slope).sum(-1)
    moved = controls.project(u - length.nan_to_num(0.0, 0.0, 0.0).relu()[:, None] * allowed)
    if scales.control_margin:  # its edge is singular
        near_edge = controls.project(center + (moved - center) / (1 - scales.control_margin))
        moved = center.lerp(near_edge, 1 - scales.control_margin)
    return torch.where(found[:, None] > 0, moved, u)
