"""The check's own search for the best control. It shares no starts or cells with the actor."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import variances
from hjb_lightning.problem.hamiltonian import regret, with_fixed_reading
from hjb_lightning.sets import Choices
from hjb_lightning.sets.extent import extent, is_separable, open_axes
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.solvers.curvature import slope_and_bend
from hjb_lightning.solvers.residual import hamiltonian, hjb_residual
from hjb_lightning.verify.layers import share_outside_layer

Hamiltonian = Callable[[Tensor], Tensor]
TRIES = 32
NEAR = 0.04  # of the domain's size: how far from a jump of the best control u may be put
SUSPECTS = 128
RARE = 0.01  # of the points
MANY = 4  # controls
FLAT = 1e-4  # of what a change of the control by its usual size does to H at most points
RUN_OFF = 1e3  # usual sizes. A search that gets so far found no minimum, and √FLAT counts as flat


class Responses(NamedTuple):
    """Each has a row for each point."""

    u: Tensor  # the policy's
    best: Tensor  # for V as it is
    saving: Tensor  # of H
    likely: Tensor  # the best for a V that is off as much as its residual suggests
    switching: (
        Tensor  # whether u is on the wrong side of a jump nearby: (batch, 1), or for each control
    )
    indifferent: Tensor  # whether H hardly depends on u


def responses(loop: ClosedLoop, x: Tensor, broad_error: float, generator: Generator) -> Responses:
    """`broad_error` is how much V's error varies over the domain."""
    equation, u = loop.equation, loop.equation.limiter(x)(loop.control(x))
    if not equation.controlled:
        never = torch.zeros_like(u, dtype=torch.bool)
        return Responses(u, u, 0 * u[:, 0], u, never, never[:, 0])
    at = hamiltonian(equation, loop.scales, loop.networks.value, x, u)
    best = best_response(loop, at, x, u, generator)
    size, admissible = loop.scales.control_size, loop.networks.control.admissible
    stake = torch.add(*((at(admissible(u + way * size)) - at(u)).abs() for way in (-1, 1)))
    # There V's least error can leave H without a minimum, which is no saving.
    runs_off = ((best - u) / size).abs().amax(-1) > RUN_OFF
    indifferent = stake < FLAT ** (1 - runs_off / 2) * stake.median()
    best = admissible(best.clamp(u - size, u + size)).where(indifferent[:, None], best)
    slope, bend = _derivative_errors(loop, x, broad_error, generator)

    present, fixed = u, with_fixed_reading(equation, x)

    def shake(u: Tensor) -> Tensor:
        total = (fixed.drift(x, u) * slope).sum(-1)
        if loop.scales.controlled_diffusion:
            total = total + (variances(fixed.diffusion(x, u)) * bend).sum(-1) / 2
        return total

    def shaken(u: Tensor) -> Tensor:
        return at(u) + regret(equation, shake, present)(u)

    finite = isinstance(equation.controls, Choices)
    likely = (
        best_response(loop, shaken, x, best, generator)
        if finite
        else _descend(loop, shaken, x, best, 12)
    )
    # A shake can leave H with no minimum, which says nothing about how far off u is.
    limit = 2 * (best.abs() + loop.scales.control_size + best.std(0))
    likely = best + (likely - best).clamp(-limit, limit)
    saving = (at(u) - at(best)).relu()
    best, likely = (_in_effect(loop, x, u, other) for other in (best, likely))
    # Where V is flat, as beside a wall of safety, its least error sends the search anywhere.
    # A few such points must not outweigh all the others.
    misses = (likely - u).norm(dim=-1, keepdim=True)
    tamed = u.lerp(likely, (misses.nanquantile(1 - RARE) / misses).nan_to_num(1.0).clamp(max=1))
    likely = tamed.where((stake < FLAT**0.5 * stake.median())[:, None], likely)
    switching = _beside_a_jump(loop, x, u, likely, generator)
    return Responses(u, best, saving, likely, switching, indifferent)


def _in_effect(loop: ClosedLoop, x: Tensor, u: Tensor, other: Tensor) -> Tensor:
    """`other`, moved toward u if it only names much the same action otherwise, as π and -π do."""
    equation, share = with_fixed_reading(loop.equation, x), 0.1

    def effects(u: Tensor) -> list[Tensor]:
        rate = torch.zeros_like(x[:, 0]) + equation.discount(x, u)
        costs = equation.running_cost(x, u)[:, None], rate[:, None]
        terms = (term.moves(equation, x)(u)[:3] for term in equation.terms)
        further = [part.flatten(1) for moves in terms for part in moves]
        return [equation.drift(x, u), variances(equation.diffusion(x, u)), *costs, *further]

    # Each coefficient's change all the way, against what its change at the outset would give.
    outset = loop.networks.control.admissible(u.lerp(other, share))
    ratios = [
        ((far - here).norm(dim=-1) / (near - here).norm(dim=-1) * share).nan_to_num(0.0)
        for here, near, far in zip(effects(u), effects(outset), effects(other), strict=True)
    ]
    ratio = torch.stack(ratios).amax(0)[:, None]
    apart = ((other - u) / loop.scales.control_size).abs().amax(-1, keepdim=True) > 0.2
    return torch.where(apart & (ratio < 0.1), u.lerp(other, ratio), other)


def best_response(
    loop: ClosedLoop, at: Hamiltonian, x: Tensor, u: Tensor, generator: Generator
) -> Tensor:
    """Descend from u, and from the best of many tries all over the control set."""
    local = _descend(loop, at, x, u, 60)
    cost = at(local)
    start, least = local, torch.full_like(cost, torch.inf)
    if isinstance(choices := loop.equation.controls, Choices):
        return choices.points[
            torch.stack([at(one.expand_as(u)) for one in choices.points]).argmin(0)
        ]
    for number in range(TRIES):
        tried = _elsewhere(loop, local, number, generator)
        tried_cost = at(tried)
        # A try beside the minimum that is known would hide a better valley behind a worse start.
        far = ((tried - local).abs() / loop.scales.control_size).amax(-1) > 0.5
        better = torch.where(far, tried_cost < least, (tried_cost < least) & (tried_cost < cost))
        start, least = start.where(~better[:, None], tried), least.where(~better, tried_cost)
    other = _descend(loop, at, x, start, 15)
    unit = loop.scales.value_scale * loop.scales.rate
    rounding = 100 * torch.finfo(loop.equation.problem_dtype).eps * (cost.abs() + unit)
    return torch.where((at(other) < cost - rounding)[:, None], other, local)


def _elsewhere(loop: ClosedLoop, u: Tensor, number: int, generator: Generator) -> Tensor:
    """Random controls, in turn on all axes and on one. 0 and the edges come up exactly."""
    policy, size = loop.networks.control, loop.scales.control_size
    if number == 0:
        return policy.admissible(0 * u)
    shape = extent(policy.controls, u.dtype)
    spread, reach, coin = torch.rand(3, *u.shape, generator=generator).to(u)
    bounded = shape.base + 1.2 * shape.size * (2 * spread - 1)
    unbounded = policy.center + size * 30 ** (reach - 0.3) * (2 * spread - 1)
    tried = torch.where(open_axes(policy.controls, policy.center), unbounded, bounded)
    tried = tried * (coin > 0.1)
    if number % 2:
        axis = torch.randint(u.shape[1], (len(u), 1), generator=generator)
        tried = u.scatter(1, axis, tried.gather(1, axis))
    return policy.admissible(tried)


def _descend(loop: ClosedLoop, at: Hamiltonian, x: Tensor, u: Tensor, steps: int) -> Tensor:
    """Projected descent, in which each point has a step size of its own."""
    policy, size = loop.networks.control, loop.scales.control_size
    separable = is_separable(policy.controls)
    size = size if separable else size.max().expand_as(size)
    u = (limited := loop.equation.limiter(x))(u)
    rate, cost = torch.ones_like(u[:, :1]), at(u)
    for _ in range(steps):
        slope, bend, _ = slope_and_bend(at, u, size)
        stiffness = torch.maximum(bend, slope.abs())
        stiffness = stiffness if separable else stiffness.amax(-1, keepdim=True)
        move = (rate * size * slope / stiffness).nan_to_num(0.0)
        tried = limited(policy.admissible(u - move))
        if ((tried - u).abs() < 1e-7 * size).all():
            break
        tried_cost = at(tried)
        better = tried_cost < cost
        u, cost = torch.where(better[:, None], tried, u), torch.where(better, tried_cost, cost)
        rate = torch.where(better[:, None], 1.5 * rate, rate / 3)
    return u


def _nearby(loop: ClosedLoop, x: Tensor, spread: float, generator: Generator) -> Tensor:
    moved = x + spread * loop.scales.length * torch.randn(x.shape, generator=generator).to(x)
    return torch.where(loop.equation.domain.contains(moved)[:, None], moved, x)


def _derivative_errors(
    loop: ClosedLoop, x: Tensor, broad_error: float, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Random errors of ∇V and of its Hessian's diagonal, of the likely size, each (batch, d).

    A residual r of wavenumber k comes with an error r / (σ²k²/2 + |b|k + γ) in V.
    """
    equation, networks, length = loop.equation, loop.networks, loop.scales.length
    # What training leaves is of degree k ≈ 4, and its slope is √(k(k + d)) times its size.
    degree = (4 * (4 + x.shape[1])) ** 0.5
    size = bend = x.new_full((len(x),), degree * broad_error)
    if networks.blueprint.smooth:
        u, gap = loop.control(x), 2e-3
        residual = hjb_residual(equation, networks.value, x, u)
        y = _nearby(loop, x[:512], gap, generator)
        if loop.scales.timed:  # the residual all but vanishes where a step in time ends
            y = equation.at_time(y, x[:512, equation.states])
        beside = hjb_residual(equation, networks.value, y, loop.control(y))
        change = (beside - residual[:512]).abs().mean() / residual[:512].abs().mean()
        wavenumber = max(1.0, change.nan_to_num(0.0).item() / gap)
        drift, diffusion = equation.drift(x, u), equation.diffusion(x, u)
        # Right at a wall a residual may be huge, and has no room to bend V.
        residual = residual * (4 * share_outside_layer(loop, x, drift, diffusion)).clamp(max=1)
        noise = (variances(diffusion) / length**2).mean(-1)
        speed = (drift / length).norm(dim=-1) / x.shape[1] ** 0.5
        discount = torch.as_tensor(equation.discount(x, u)).abs()
        rate = noise * wavenumber / 2 + speed + discount / wavenumber
        local = residual / rate.clamp(min=loop.scales.rate / 100)
        size, bend = size.hypot(local), (min(degree, wavenumber) * size).hypot(wavenumber * local)
    signs = torch.randn(2, *x.shape, generator=generator).sign().to(x)
    unit = x.shape[1] ** 0.5 * length
    return signs[0] * size[:, None] / unit, signs[1] * bend[:, None] / unit**2


def _beside_a_jump(
    loop: ClosedLoop, x: Tensor, u: Tensor, best: Tensor, generator: Generator
) -> Tensor:
    """Where u misses by no more than the best control changes close by, and that is a jump."""
    size, switching = loop.scales.control_size, torch.zeros(len(x), dtype=torch.bool)
    misses, worst = ((u - best) / size).abs().amax(-1).topk(SUSPECTS)
    worst, misses, count = worst[misses > 0.2], misses[misses > 0.2], 12
    if len(worst):
        y = _nearby(loop, x[worst].repeat_interleave(count, 0), NEAR, generator)
        start = loop.control(y)
        at = hamiltonian(loop.equation, loop.scales, loop.networks.value, y, start)
        found = (best_response(loop, at, y, start, generator) / size).view(len(worst), count, -1)
        # A jump leaves a gap in the sorted controls. A steep slope spreads them out.
        gaps = found.sort(1).values.diff(dim=1).amax((1, 2))
        switching[worst] = (gaps > 0.6 * misses) & (
            misses < 3 * (best / size).abs().amax(-1).quantile(0.9) + 2
        )
    if not (is_separable(loop.equation.controls) and u.shape[1] > MANY):
        return switching[:, None]
    # With many controls, one is near its jump at most points. So each counts apart, and the
    # suspects stand for the rest.
    far = ((u - best) / size).abs() > 0.2
    return far & (switching[:, None] | (switching[worst].double().mean() > 0.9))
