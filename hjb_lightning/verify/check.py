"""How good is a solution? An estimate that needs no exact one."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.enrichments.sources import WIDEST, find_sources, resolution
from hjb_lightning.problem.extras import base_of
from hjb_lightning.problem.reach import reachable
from hjb_lightning.problem.walls import Exit
from hjb_lightning.problem.window import Window, sample_walls, sample_wanted
from hjb_lightning.sets.draws import directions, uniform
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.simulate.starts import Mixed
from hjb_lightning.solvers.least_squares.offers import best_offer
from hjb_lightning.solvers.residual import hjb_residual, summands_under
from hjb_lightning.verify.causes import control_cause, is_capped, value_cause
from hjb_lightning.verify.duality import follow_to_contact
from hjb_lightning.verify.gaps import FADED, UNSEEN, Gaps, follow, mean_gap
from hjb_lightning.verify.local import worst_corner, worst_start
from hjb_lightning.verify.long_run import follow_for_good
from hjb_lightning.verify.responses import responses
from hjb_lightning.verify.rivals import saved_by_rivals
from hjb_lightning.verify.transversality import growth_of_costs
from hjb_lightning.verify.verdict import SHAPE_LIMIT, VALUE_LIMIT, Report

STARTS, MORE = 192, 5
POINTS = 2048
BATCHES_FOR_MEAN = 64  # of so many points, which give V's mean to 0.5% of its spread


@torch.no_grad()
def check(loop: ClosedLoop, seed: int) -> Report:
    """With more paths, if the first leave it open whether V is within its limits."""
    starts = max(STARTS // 4, round(STARTS / loop.burden))
    report = _check(loop, starts, seed)
    low, high = report.value_error_interval
    but_for_value = replace(report, value_error_interval=(0.0, 0.0), shape_error=0.0)
    if low < high / 2 and but_for_value.ok and not report.ok:
        return _check(loop, MORE * starts, seed)
    return report


def _check(loop: ClosedLoop, starts: int, seed: int) -> Report:
    generator = torch.Generator().manual_seed(seed)
    equation, value = loop.equation, loop.networks.value
    average, space = loop.scales.average, loop.domain
    x = sample_wanted(space, POINTS, generator).to(equation.dtype)
    if average and (x == x[0]).all():  # at one point, V up to a constant says nothing
        x = loop.typical(POINTS, generator)
    fine, coarse = (gaps_from(loop, x[:starts], generator, coarser) for coarser in (1, 2))
    floor, values, gap = 1e-6 * loop.scales.value_scale, value(x), fine.gap.mean(-1)
    values = values - values.mean() if average else values
    learned, cost = _rms(values[:starts]), _rms(values[:starts] + gap)
    # The cost's norm: V's, from many points, times their ratio on the starts.
    size = max(_rms(values) * cost / max(learned, floor), floor)
    # A source may stand where paths live longest.
    from_sources = _from_sources(loop, generator) * fine.lifetime.mean(-1).max().item()
    error, low, high = (math.hypot(bound, from_sources) for bound in mean_gap(fine.gap))
    cut_short = fine.unfinished >= FADED
    if cut_short:  # exits too rare to be seen would bring in what V misses of g
        high += fine.unfinished * UNSEEN / (UNSEEN + fine.faded) * _wall_mismatch(loop, generator)
        high += max(0.0, mean_gap(coarse.gap)[1] - error)  # longer steps see twice as far
    high += coarse.unchecked  # even a few paths may hold much of V
    high += min(fine.unpaid, coarse.unpaid)
    spread = value(Mixed().sample(space, POINTS, generator).to(x)).double().std().item()
    bounds = fine.bounds and _bounds(loop, fine.bounds, seed)
    least_growth, most_growth = _growth(loop, x)
    if infinite := least_growth > 0:
        error = low = high = math.inf
    own = math.inf if infinite else math.hypot(mean_gap(fine.own)[0], from_sources)
    both = torch.cat([fine.own, coarse.own], dim=1)
    local_error, row = (0.0, 0) if average else worst_start(values[:starts], both, size)
    if isinstance(space, Window):  # the policy matters wherever paths go
        x = torch.cat([x[: POINTS // 2], loop.typical(POINTS // 2, generator)])
        spread = value(x).double().std().item()
    found = responses(loop, x, mean_gap(fine.gap - gap.mean())[0], generator)
    going = ~loop.acts(x)  # elsewhere the control is never used
    found = found._replace(
        saving=found.saving * going + _by_other_decisions(loop, x, found.best),
        likely=found.likely.where(going[:, None], found.u),
    )
    misses = (found.u - found.likely) * ~found.switching
    usual_control = max(_rms(found.best), 0.05 * _rms(loop.scales.control_size))
    policy_loss = found.saving.mean().item() * _rms(fine.lifetime.mean(-1)) / size
    spread, average_error = max(spread, 1e-2 * loop.scales.value_scale), None
    seen_off = not (own / size <= VALUE_LIMIT and own / spread <= SHAPE_LIMIT)
    if fine.average:
        usual = max(abs(float(value.average())), 1e-2 * loop.scales.value_scale * loop.scales.rate)
        policy_loss = found.saving.mean().item() / usual
        average_error = (abs(fine.average[0]) + fine.average[1]) / usual
        seen_off |= not abs(fine.average[0]) / usual <= VALUE_LIMIT
    by_rivals = saved_by_rivals(loop, x[:starts], generator) / size
    capped = is_capped(loop, x, found.best)
    cause = value_cause(loop, fine, x, capped, from_sources, generator)
    corner_error, corner = worst_corner(
        loop, lambda y: gaps_from(loop, y, generator), size, generator
    )
    stated, names = equation.stated(x), equation.statement.names.states
    if equation.extras.ranges:  # or t would read as a coordinate of x
        names = [*equation.statement.names.of_states(equation.states), *equation.extras.ranges]
    return Report(
        value_error=error / size,
        value_error_interval=(low / size, high / size),
        time_step_error=abs(mean_gap(coarse.gap)[0] - mean_gap(fine.gap)[0]) / size,
        shape_error=error / spread,
        control_error=_rms(misses) / usual_control,
        policy_loss=max(policy_loss, by_rivals),
        residual=relative_residual(loop, x[:512], found.best[:512]),
        boundary_error=_rms(fine.mismatches) / size if len(fine.exits) else 0.0,
        unfinished=fine.unfinished if cut_short else 0.0,
        wrong_side=found.switching.double().mean().item(),
        level_measured=most_growth < 0 and (not cut_short or fine.faded >= UNSEEN),
        resolution=resolution(equation.states),
        value_point=tuple(stated[gap.abs().argmax()].tolist()),
        control_point=tuple(stated[(found.u - found.likely).norm(dim=-1).argmax()].tolist()),
        value_cause="infinite" if infinite else cause,
        control_cause="rival" if by_rivals > policy_loss else control_cause(found, capped),
        average_error=average_error,
        runaway=fine.lost,
        bounds=bounds,
        names=tuple(names),
        seen_off=seen_off,
        local_error=local_error,
        local_point=tuple(stated[row].tolist()),
        corner_error=corner_error,
        corner=corner,
        controlled=equation.controlled,
    )


def _by_other_decisions(loop: ClosedLoop, x: Tensor, u: Tensor) -> Tensor | float:
    """The rate of saving by going on where the rule intervenes, or by a better intervention."""
    if not loop.decide:
        return 0.0
    equation, value = loop.equation, loop.networks.value
    waiting = (-hjb_residual(equation, value, x, u)).relu() * (loop.decide(x)[0] >= 0)
    acting = (-best_offer(equation, loop.scales, value, x).offer.gap).relu()
    return waiting + acting * loop.scales.rate


def gaps_from(loop: ClosedLoop, starts: Tensor, generator: Generator, coarser: int = 1) -> Gaps:
    # With a smooth V the step only decides where its residual is sampled, so it can be longer.
    step = coarser * min(loop.training_step, 0.1 if loop.networks.blueprint.smooth else 0.05) / 2
    if loop.scales.average:
        return follow_for_good(loop, starts, step, generator)
    return (follow_to_contact if loop.equation.obstacle else follow)(loop, starts, step, generator)


def _bounds(loop: ClosedLoop, gaps: tuple[float, float], seed: int) -> tuple[float, float]:
    """V's mean over the region, within its own sampling error, plus the bounds on the mean gap."""
    generator, value = torch.Generator().manual_seed(seed), loop.networks.value
    batches = (sample_wanted(loop.domain, POINTS, generator) for _ in range(BATCHES_FOR_MEAN))
    values = torch.cat([value(x.to(loop.equation.dtype)) for x in batches])
    mean, margin = values.mean().item(), 1.96 * values.std().item() / len(values) ** 0.5
    ends = mean - margin + gaps[0], mean + margin + gaps[1]
    low, high = sorted(loop.equation.sign * end for end in ends)
    return low, high


def _growth(loop: ClosedLoop, x: Tensor) -> tuple[float, float]:
    """Bounds on how fast discounted costs grow. The gaps are small even if V is no cost at all."""
    if loop.scales.timed or loop.equation.lowest_discount(x, loop.control(x)) >= 0:
        return -math.inf, -math.inf

    def ends(x: Tensor) -> Tensor:
        return loop.lost(x) | loop.in_contact(x)

    return growth_of_costs(loop.equation, loop.scales, loop.policy, ends, loop.decide)


def _rms(values: Tensor) -> float:
    return values.double().square().mean().sqrt().item()


def _from_sources(loop: ClosedLoop, generator: Generator) -> float:
    """What narrow sources add to the residual's mean over the domain. Paths step over them."""
    domain, spots, length = loop.domain, loop.scales.spots.double(), loop.scales.length.double()
    if not loop.networks.blueprint.cancels:  # its training made no search
        spots = find_sources(loop.equation, loop.scales)
    if not len(spots) or not loop.networks.blueprint.smooth:
        return 0.0
    dim, (center, half_width), total = loop.equation.states, domain.frame(), 0.0
    box = center + half_width * (2 * uniform(POINTS, domain.dim, generator=generator) - 1)
    length, half_width = length[:dim], half_width[:dim]
    volume = max(domain.contains(box).sum().item(), 1) / POINTS * (2 * half_width / length).prod()
    whole = domain.whole if isinstance(domain, Window) else domain
    sphere = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
    for spot in spots:
        span = (2 * WIDEST / (spot[-1] / 10)).log()
        radius = 2 * WIDEST * (-span * torch.linspace(0, 1, POINTS)).exp()
        x = spot[:dim] + length * radius[:, None] * directions(POINTS, dim, generator)
        x = torch.cat([x, box[:, dim:]], dim=1)
        inside = domain.contains(x)
        x = x[inside].to(loop.equation.dtype)
        u = loop.control(x)
        residual = hjb_residual(loop.equation, loop.networks.value, x, u)
        # Beside a wall most paths end at once. At the tip of a thin one, like the root of the gap.
        depth = -base_of(whole).signed_distance(x[:, :dim]) / length.min()
        residual = residual * (3 * depth / radius[inside].sqrt()).clamp(max=1)
        total += abs((residual * radius[inside] ** dim).sum() * sphere * span / POINTS / volume)
    return float(total)


def _wall_mismatch(loop: ClosedLoop, generator: Generator) -> float:
    equation, networks = loop.equation, loop.networks
    if not (equation.has(Exit) and loop.domain.has_walls):
        return 0.0
    x = sample_walls(loop.domain, 256, generator).to(equation.dtype)
    open_wall = reachable(equation, loop.scales, loop.control, x) & ~loop.acts(x)
    return _rms(
        (equation.boundary_cost(x) - networks.value(x)) * open_wall * equation.sides(x).exits
    )


def relative_residual(loop: ClosedLoop, x: Tensor, u: Tensor) -> float:
    """The norm of 𝓛V + f - γV over that of the sum of its terms' sizes."""
    if (going := ~loop.acts(x)).any():
        x, u = x[going], u[going]
    terms = summands_under(loop.equation, loop.networks.value, x, u)
    return _rms(terms.residual) / max(
        _rms(torch.stack(terms).abs().sum(0)), 1e-6 * loop.scales.value_scale * loop.scales.rate
    )
