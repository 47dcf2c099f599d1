"""How far paths go in an unbounded domain. That depends on the policy, so rough fits find it."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.bundle import Networks
from hjb_lightning.problem.coefficients import ProblemError
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.recursion import around
from hjb_lightning.problem.rest import Rest, ends_only_at_rest, point_of_rest
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import KNOTS, Window, edges_of, is_unbounded, reach_of
from hjb_lightning.sets.domain import Domain, corners
from hjb_lightning.simulate.batches import seeded
from hjb_lightning.simulate.swarm import Swarm, suits_swarm
from hjb_lightning.simulate.visits import FAINT, Visits, reach_around, visits
from hjb_lightning.solvers.divergence import NO_VALUE
from hjb_lightning.solvers.first_policy import Rule, as_policy, linear_policy
from hjb_lightning.solvers.least_squares.recipe import LEVELS
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.lures import best_lure, distant_exit, law_toward
from hjb_lightning.solvers.particles.start import (
    about_rest,
    is_regulator,
    quadratic_value,
)
from hjb_lightning.solvers.rough import rough_fit


@torch.no_grad()
def framed(
    problem: Problem,
    dtype: torch.dtype | None,
    deep: bool | None = None,
    on_paths: bool = False,
    first: Rule | None = None,
) -> tuple[Equation, Scales]:
    """As `examine`, in a window that holds the paths. It depends on no run's seed.

    `deep` is whether to take it as a regulator, unless that is left to the problem. `on_paths`
    is whether the solver can make its rows follow the paths. `first` is a policy to begin with.
    """
    equation, scales = examine(problem, dtype)
    rest = None if deep is False else point_of_rest(equation, scales)
    if rest and (deep or is_regulator(equation, scales, rest)):
        found = _around_rest(problem, dtype, equation, scales, rest)
        if deep or ends_only_at_rest(equation) or not _is_lured(*found):
            return found
    law, generator = scales.first_law, torch.Generator().manual_seed(0)
    if rest and equation.controlled and not (first or rest.returns or equation.extras.horizon):
        first = linear_policy(equation, law := rest.law)  # a first policy must have a finite cost
    way_out = None if first else distant_exit(equation)
    if way_out is not None and (far := _toward(problem, dtype, equation, way_out, generator)):
        return far
    equation, scales = _with_room_for_noise(problem, dtype, equation, scales)
    # A point's first window is a guess, which any policy can improve. The user's may lead far.
    for _ in range(TUNING.rough_fits if first else isinstance(equation.statement.region, Tensor)):
        if not is_unbounded(window := equation.space):
            break
        precise = equation.to(torch.float64)
        rule = first and as_policy(precise, first)
        seen = visits(precise, scales, None, window, generator, rule=rule)
        equation, scales = examine(problem, dtype, reach_around(window, seen.x, seen.time))
        if window.beyond(scales.reach).max() < 1:
            break
    if (
        on_paths
        and suits_swarm(equation)
        and (scaled := _scaled_to_paths(problem, dtype, equation, scales, first))
    ):
        return scaled[0], replace(scaled[1], first_law=law)
    (equation, scales), lure = _settled(problem, dtype, equation, scales, generator, first)
    far = None if lure is None else _toward(problem, dtype, equation, lure, generator)
    return far or (equation, replace(scales, first_law=law))


def _toward(
    problem: Problem,
    dtype: torch.dtype | None,
    equation: Equation,
    place: Tensor,
    generator: Generator,
) -> tuple[Equation, Scales] | None:
    """From a window and a first policy that lead to a far place. None if that does not pay."""
    with suppress(ProblemError):
        equation, scales = examine(problem, dtype, _widened_to(equation.space, place))
        scales = replace(scales, first_law=law_toward(equation.to(torch.float64), scales, place))
        found, _ = _settled(problem, dtype, equation, scales, generator, goal=place)
        if isinstance(window := found[0].space, Window) and not window.beyond(place[None]).any():
            return found
    return None


def _with_room_for_noise(
    problem: Problem, dtype: torch.dtype | None, equation: Equation, scales: Scales
) -> tuple[Equation, Scales]:
    """In a first window that is much narrower than the noise, paths would take tiny steps."""
    window, horizon = equation.space, equation.extras.horizon
    if not (horizon and is_unbounded(window)):
        return equation, scales
    if equation.controlled and not isinstance(window.region, Tensor):  # it may well hold them
        return equation, scales
    precise, x = equation.to(torch.float64), window.sample_region(1, seeded(0))
    spread = (variances(precise.diffusion(x, scales.control_center[None])) * horizon).sqrt()
    if not (spread > window.reach[-1] - window.reach[0]).any():
        return equation, scales
    return examine(problem, dtype, _widened_to(window, x - spread, x + spread))


def _widened_to(window: Domain, *places: Tensor) -> Tensor:
    """The table of a wider window, which is evenly filled and holds those places."""
    assert isinstance(window, Window)
    ends = torch.stack(torch.vstack([window.reach, *places]).aminmax(dim=0))
    ends = ends.lerp(ends.flip(0), -0.25).where(ends != window.reach[[0, -1]], ends)
    low, high = ends.clamp(*corners(window.whole))
    even = low.lerp(high, torch.linspace(0, 1, KNOTS).to(low)[:, None])
    return reach_of(window.whole, even, low, high)


def _scaled_to_paths(
    problem: Problem,
    dtype: torch.dtype | None,
    equation: Equation,
    scales: Scales,
    first: Rule | None,
) -> tuple[Equation, Scales] | None:
    """A swarm goes wherever the paths do, so the window need only be of about their size.

    The result is None where a swarm cannot serve: a far place is better, costs go on rising for
    longer than the particles live, or a wall has come into view.
    """
    for stage in range(TUNING.swarm_fits):
        window, precise = equation.space, equation.to(torch.float64)
        assert isinstance(window, Window)
        networks, _ = rough_fit(precise, scales, stage, swarm := Swarm(window), first)
        learned, reach = Extended(networks, window.edges), swarm.reach()
        lure = best_lure(precise, scales, window, learned, seeded(0))
        if lure is not None and _pays(problem, dtype, window, lure):
            return None
        new, old = ((table[-6] - table[5]) for table in (reach, window.reach))  # the middle 3/4
        if ((new / old).log().abs() < math.log(TUNING.scale_slack)).all():
            break
        equation, scales = examine(problem, dtype, reach)
    seen = _followed(precise, scales, learned, swarm.window.reaching(reach), seeded(0))
    if _still_rises(around(precise, learned), seen) or not suits_swarm(equation):
        return None
    return equation, replace(scales, on_paths=True)


def _followed(
    equation: Equation, scales: Scales, learned: Extended, window: Window, generator: Generator
) -> Visits:
    """The visits under the learned policy, and in a game also with the opponent idle."""
    seen = visits(equation, scales, learned, window, generator)
    if not (idle := equation.statement.opposing):
        return seen
    # The equation has roots whose u holds the state only with the opponent's help.
    alone = visits(equation, scales, learned, window, generator, idle=idle)
    return Visits(*map(torch.cat, zip(seen, alone, strict=True)))


def _pays(problem: Problem, dtype: torch.dtype | None, window: Window, lure: Tensor) -> bool:
    """Whether paths spend much of their time near that place, after a fit that holds it."""
    equation, scales = examine(problem, dtype, _widened_to(window, lure))
    precise, wider = equation.to(torch.float64), window.reaching(scales.reach)
    learned = Extended(rough_fit(precise, scales, 0)[0], wider.edges)
    seen, states = visits(precise, scales, learned, wider, seeded(0)), equation.states
    from_lure, from_start = (
        ((seen.x - place) / scales.length)[:, :states].norm(dim=-1)
        for place in (lure, window.frame()[0])
    )
    return bool(seen.time[2 * from_lure < from_start].sum() > seen.time.sum() / 10)


def _around_rest(
    problem: Problem, dtype: torch.dtype | None, equation: Equation, scales: Scales, rest: Rest
) -> tuple[Equation, Scales]:
    """The linear policy shows where paths go, so no fit is needed."""
    for _ in range(2):
        precise, window = equation.to(torch.float64), equation.space
        assert isinstance(window, Window)
        rule, generator = linear_policy(precise, rest.law), torch.Generator().manual_seed(0)
        seen = visits(
            precise, about_rest(precise, scales, rest), None, window, generator, rule=rule
        )
        equation, scales = examine(problem, dtype, reach_around(window, seen.x, seen.time))
    return equation, about_rest(equation, scales, rest)


def _is_lured(equation: Equation, scales: Scales) -> bool:
    """Whether some far place may be better than the point of rest."""
    precise, generator = equation.to(torch.float64), torch.Generator().manual_seed(0)
    assert isinstance(precise.space, Window)
    value = partial(quadratic_value, scales)
    return best_lure(precise, scales, precise.space, value, generator) is not None


def _settled(
    problem: Problem,
    dtype: torch.dtype | None,
    equation: Equation,
    scales: Scales,
    generator: Generator,
    first: Rule | None = None,
    goal: Tensor | None = None,
) -> tuple[tuple[Equation, Scales], Tensor | None]:
    """Fit and follow paths in turn, until the window holds them. Also any better place beyond.

    It gives up once the window has let go of any `goal`.
    """
    widths, law = [], scales.first_law
    for stage in range(TUNING.rough_fits):
        window = equation.space
        if not is_unbounded(window) or (goal is not None and window.beyond(goal[None]).any()):
            return (equation, scales), None
        precise = equation.to(torch.float64)
        networks, lost = rough_fit(precise, scales, stage, first=first)
        learned = Extended(networks, edges_of(window))
        seen = _followed(precise, scales, learned, window, generator)
        precise = around(precise, learned)
        reach = reach_around(window, seen.x, shares := _importance(precise, window, networks, seen))
        if (reach * window.coordinates.side).abs().max() > 200:  # its powers would overflow
            break
        lure = best_lure(precise, scales, window, learned, torch.Generator().manual_seed(0))
        equation, scales = examine(problem, dtype, reach)
        scales = replace(scales, first_law=law)
        old, new = window.reach[[0, -1]], reach[[0, -1]]
        grown = torch.maximum(old[0] - new[0], new[1] - old[1]) / (old[1] - old[0])
        # Each axis is another chance to grow by luck.
        slack = TUNING.window_slack * (1 + math.log(window.dim) / 2)
        settled = (grown < slack).all() and (new.diff(dim=0) > old.diff(dim=0) / 8).all()
        # Beyond the window the policy is a guess, which may bring paths to a false rest there.
        settled &= shares[window.beyond(seen.x) > 0].sum() <= TUNING.outside * shares.sum()
        settled &= not (lost and equation.statement.opposing)  # a poor opponent is easily held
        widths.append(new[1] - new[0])
        # A window that only wavers is no sign of an infinite cost. The check will judge the fit.
        # In a game it is a sign that each fit finds another false root.
        last = stage == TUNING.rough_fits - 1 and not equation.statement.opposing
        early = torch.stack(widths[: TUNING.rough_fits // 2]).amax(0)
        if settled or (last and (widths[-1] < 2 * early).all()):
            if _never_fades(precise, seen):
                break
            return (equation, scales), lure
    if equation.statement.opposing:
        raise ProblemError(
            f"The game appears to have no value: {NO_VALUE[0]}. {NO_VALUE[1].capitalize()}."
        )
    raise ProblemError(
        f"The cost appears to be infinite: {'under the best policy found, ' * equation.controlled}"
        "paths from the region run off faster than their costs fade. Raise the discount"
        f"{', or widen the control set so that it can hold the state back' * equation.controlled}."
    )


def _never_fades(equation: Equation, seen: Visits) -> bool:
    """Whether the later half of the discounting costs more than the first."""
    costs, late = (
        equation.running_cost(seen.x, seen.u).abs() * seen.time,
        seen.discount < FAINT**0.5,
    )
    return bool(costs[late].sum() > costs[~late].sum())


def _still_rises(equation: Equation, seen: Visits) -> bool:
    """Whether the discounted cost of a unit of time ends well above what it was midway."""
    quarter = 4 * seen.leg // (seen.leg.max() + 1)
    costs = equation.running_cost(seen.x, seen.u).abs() * seen.time
    midway, last = (
        costs[rows].sum() / (seen.time / seen.discount)[rows].sum()
        for rows in (quarter == 1, quarter == 3)
    )
    return bool(last > TUNING.rising * midway)


def _importance(equation: Equation, window: Window, networks: Networks, seen: Visits) -> Tensor:
    """The time spent at each point, and the cost that arises there, as equal parts."""
    costs = equation.running_cost(seen.x, seen.u).abs().nan_to_num(0.0) * seen.time
    time = seen.time
    if equation.may_drift_off:
        # Paths may drift off for good. They matter while they still have something to pay.
        left = networks.value(seen.x).abs() * (window.beyond(seen.x) == 0)
        time = time * (left - LEVELS["quick"].goal * left.max()).relu().sqrt()  # less is noise
    return (time / time.sum()).nan_to_num(0.0) + (costs / costs.sum()).nan_to_num(0.0)
