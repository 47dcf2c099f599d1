"""How good is a solution? An estimate that needs no exact one."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.learning.actor_losses import slope_and_bend
from hjb_lightning.learning.critic_losses import VRLSTD, exit_mismatch
from hjb_lightning.learning.residual import hamiltonian, hjb_residual, terms_under
from hjb_lightning.paths.rollout import Paths
from hjb_lightning.paths.starts import Mixed
from hjb_lightning.sets.extent import is_separable
from hjb_lightning.solution.closed_loop import NEGLIGIBLE, ClosedLoop
from hjb_lightning.solution.verdict import Report

STARTS = 192
REPEATS = 4
CROSSINGS = 50  # the budget of a path, in times to cross the domain
MOST_STEPS = 2000
FADED = 0.02  # the paths' mean discount factor at which the rest can be made up by scaling
POINTS = 2048
ROWS_FOR_A_LEG = 3000  # the residual is sampled at about this many points of each later leg


class Gaps(NamedTuple):
    """For each start and repeat."""

    gap: Tensor  # the path's cost less V at its start
    lifetime: Tensor  # ∫ e^(-γt) dt along it
    remaining: Tensor  # its discount factor if it outlasted the budget, else 0
    mismatch: Tensor  # g - V at its exit, or NaN


@torch.no_grad()
def check(loop: ClosedLoop, seed: int) -> Report:
    generator = torch.Generator().manual_seed(seed)
    equation, value = loop.equation, loop.networks.value
    x = loop.domain.sample(POINTS, generator).to(equation.dtype)
    # With a smooth V the step only decides where its residual is sampled, so it can be longer.
    step = min(loop.training_step, 0.1 if loop.networks.blueprint.smooth else 0.05) / 2
    steps = min(MOST_STEPS, round(CROSSINGS / step))
    fine = _gaps(loop, x[:STARTS], step, steps, generator)
    coarse = _gaps(loop, x[:STARTS], 2 * step, steps // 2, generator)

    # A path cut short sees only the share of V's error that has been discounted or has exited.
    unfinished = fine.remaining.mean().item()
    floor = 1e-6 * loop.scales.value_scale
    values = value(x)
    learned, cost = _rms(values[:STARTS]), _rms(values[:STARTS] + fine.gap.mean(-1))
    # The cost's norm: V's, from many points, times their ratio on the starts.
    size = max(_rms(values) * cost / max(learned, floor), floor)
    error, low, high = (bound / max(1 - unfinished, 0.05) for bound in _mean_gap(fine.gap))
    spread = value(Mixed().sample(loop.domain, POINTS, generator).to(x)).double().std().item()
    exits = fine.mismatch[fine.mismatch.isfinite()]

    u = loop.networks.admissible_control(x)
    at = hamiltonian(equation, loop.scales, value, x, u)
    best = best_response(loop, at, u)
    saving = (at(u) - at(best))[:STARTS].relu().mean() * fine.lifetime.mean(-1)
    return Report(
        value_error=error / size,
        value_error_interval=(low / size, high / size),
        time_step_error=abs(_mean_gap(coarse.gap)[0] - _mean_gap(fine.gap)[0]) / size,
        shape_error=error / max(spread, 1e-2 * loop.scales.value_scale),
        control_error=_rms(u - best) / max(_rms(best), 0.05 * _rms(loop.scales.control_size)),
        policy_loss=_rms(saving) / size,
        residual=relative_residual(loop, x[:512], best[:512]),
        boundary_error=_rms(exits) / size if len(exits) else 0.0,
        unfinished=unfinished if unfinished >= FADED else 0.0,
    )


def _rms(values: Tensor) -> float:
    return values.double().square().mean().sqrt().item()


def _gaps(
    loop: ClosedLoop, starts: Tensor, step: float, max_steps: int, generator: Generator
) -> Gaps:
    equation = loop.equation
    starts = starts.repeat_interleave(REPEATS, 0)
    gap, lifetime, remaining = (starts.new_zeros(len(starts)) for _ in range(3))
    mismatch = torch.full_like(gap, torch.nan)
    for number, (index, time, leg) in enumerate(loop.legs(starts, step, max_steps, generator)):
        discount, end_discount = (torch.exp(-equation.discount * t) for t in (time, leg.end_time))
        at_exit = exit_mismatch(equation, loop.networks.value, leg)
        share = 1.0 if number == 0 else min(1.0, ROWS_FOR_A_LEG / len(leg.x))
        gap[index] += discount * (_td_errors(loop, leg, share, generator) + end_discount * at_exit)
        lifetime[index] += discount * leg.total(
            torch.exp(-equation.discount * leg.time) * leg.duration
        )
        remaining[index] = torch.where(leg.exited, 0.0, discount * end_discount)
        mismatch[index[leg.exited]] = at_exit[leg.exited]
        if remaining.mean() < FADED:
            break
    remaining = torch.where(remaining < NEGLIGIBLE, 0.0, remaining)
    return Gaps(*(part.view(-1, REPEATS).double() for part in (gap, lifetime, remaining, mismatch)))


def _td_errors(loop: ClosedLoop, leg: Paths, share: float, generator: Generator) -> Tensor:
    """A leg's cost, plus V at its end, less V at its start and less terms of mean zero."""
    equation, networks = loop.equation, loop.networks
    if not networks.blueprint.smooth:
        return VRLSTD().errors(equation, networks.value, networks.value_gradient, leg)
    # A smooth V lets the second-order term be a control variate too, which leaves the residual.
    rows = torch.rand(len(leg.x), generator=generator) < share
    residual = torch.zeros_like(leg.time)
    for piece in rows.nonzero()[:, 0].split(2048):
        residual[piece] = hjb_residual(
            equation,
            networks.value,
            leg.x[piece],
            leg.u[piece],
            leg.drift[piece],
            leg.diffusion[piece],
        )
    return leg.total(torch.exp(-equation.discount * leg.time) * leg.duration * residual / share)


def _mean_gap(gaps: Tensor) -> tuple[float, float, float]:
    """The L² norm of the expected gap, free of Monte Carlo noise, and its 95% interval."""
    squares = gaps.mean(-1).square() - gaps.var(-1) / gaps.shape[1]
    mean, margin = squares.mean(), 1.96 * squares.std() / len(squares) ** 0.5
    estimate, low, high = (
        torch.stack([mean, mean - margin, mean.relu() + margin]).relu().sqrt().tolist()
    )
    return estimate, low, high


def best_response(loop: ClosedLoop, at: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
    """Minimise H at each point by projected descent from u, each with a step size of its own."""
    policy, size = loop.networks.control, loop.scales.control_size
    separable = is_separable(policy.controls)
    size = size if separable else size.max().expand_as(size)
    rate, cost = torch.ones_like(u[:, :1]), at(u)
    for _ in range(60):
        slope, bend, _ = slope_and_bend(at, u, size)
        stiffness = torch.maximum(bend, slope.abs())
        stiffness = stiffness if separable else stiffness.amax(-1, keepdim=True)
        move = (rate * size * slope / stiffness).nan_to_num(0.0)
        tried = policy.admissible(u - move)
        tried_cost = at(tried)
        better = tried_cost < cost
        u, cost = torch.where(better[:, None], tried, u), torch.where(better, tried_cost, cost)
        rate = torch.where(better[:, None], 1.5 * rate, rate / 3)
    return u


def relative_residual(loop: ClosedLoop, x: Tensor, u: Tensor) -> float:
    """The norm of 𝓛V + f - γV over that of the sum of its terms' sizes."""
    terms = terms_under(loop.equation, loop.networks.value, x, u)
    return _rms(terms.residual) / max(
        _rms(torch.stack(terms).abs().sum(0)), 1e-6 * loop.scales.value_scale * loop.scales.rate
    )
