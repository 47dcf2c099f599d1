"""Why a solution is off, and what to do about it."""

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.scales import crossing_rate
from hjb_lightning.problem.window import sample_walls
from hjb_lightning.sets.draws import directions
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.solvers.residual import hjb_residual
from hjb_lightning.verify.gaps import FADED, Gaps, mean_gap
from hjb_lightning.verify.responses import Responses

FEW = 0.1  # of the points
RUSH = 100.0  # times the state's speed without the control
WEAK_NOISE = 0.03  # the thickness σ²/2|b|, as a share of the domain


def value_cause(
    loop: ClosedLoop,
    gaps: Gaps,
    x: Tensor,
    capped: bool,
    from_sources: float,
    generator: Generator,
) -> str:
    """A key of `advice.CAUSES`."""
    inner, outer = mean_gap(gaps.inner)[2], mean_gap(gaps.outer)[2]
    if gaps.bounds:
        return "stop"
    if gaps.unpaid > inner + outer:
        return "bubble"
    if capped:
        return "cap"
    if gaps.lost > FADED:
        return "runaway"
    if from_sources > max(inner, outer):
        return "spot"
    if inner >= outer:
        return "kink" if _has_kink(loop, x) else "level" if gaps.unfinished > 0.5 else "residual"
    if not len(gaps.exits):
        return "push"
    equation, worst = loop.equation, gaps.exits[gaps.mismatches.abs().argmax()].double()
    near = worst + 0.05 * loop.scales.length.double() * directions(64, len(worst), generator)
    walls = loop.domain.snap_to_boundary(near), sample_walls(loop.domain, 256, generator)
    here, anywhere = (equation.boundary_cost(y.to(equation.dtype)) for y in walls)
    return "jump" if here.max() - here.min() > (anywhere.max() - anywhere.min()) / 2 > 0 else "wall"


def control_cause(found: Responses, capped: bool) -> str:
    if capped:
        return "cap"
    misses = (found.u - found.likely).square().sum(-1)
    if misses[found.indifferent].sum() > misses.sum() / 2:
        return "flat"
    by_actor, by_critic = ((one - found.best).norm() for one in (found.u, found.likely))
    return "actor" if by_actor > by_critic else "slope"


def is_capped(loop: ClosedLoop, x: Tensor, u: Tensor) -> bool:
    """Whether the best control is often at its bound, and buys a speed that dwarfs all else."""
    equation, project = loop.equation, loop.equation.controls.project
    if not equation.controlled:
        return False

    def rate(u: Tensor) -> Tensor:
        given = equation.drift(x, u), equation.diffusion(x, u)
        return crossing_rate(*given, loop.scales.length, equation.discount(x, u))

    idle, at_bound = project(0 * u), (project(1.1 * u) != 1.1 * u).any(-1)
    bought = equation.running_cost(x, u) != equation.running_cost(x, idle)
    rushes = rate(u) > RUSH * rate(idle).mean()
    return bool(rate(idle).any() and (at_bound & bought & rushes).double().mean() > FEW)


def _has_kink(loop: ClosedLoop, x: Tensor) -> bool:
    """Whether too little noise rounds V off, and a few points hold most of the residual."""
    if loop.scales.layer > WEAK_NOISE or not loop.equation.controlled or len(loop.scales.rest):
        return False
    squares = hjb_residual(loop.equation, loop.networks.value, x, loop.control(x)).square()
    return bool(torch.topk(squares, round(FEW * len(x))).values.sum() > 0.7 * squares.sum())
