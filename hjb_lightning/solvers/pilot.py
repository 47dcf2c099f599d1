"""How far paths go in an unbounded domain. That depends on the policy, so rough fits find it."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.bundle import Networks
from hjb_lightning.networks.wide import WideNetwork
from hjb_lightning.networks.wide_policy import WideRegression
from hjb_lightning.problem.coefficients import ProblemError
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.ridges import find_ridges
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import (
    KNOTS,
    Window,
    edges_of,
    is_unbounded,
    reach_of,
    sample_walls,
)
from hjb_lightning.sets.domain import corners
from hjb_lightning.simulate.rollout import Paths, rollout
from hjb_lightning.simulate.visits import FAINT, Visits, visits
from hjb_lightning.solvers import recipe
from hjb_lightning.solvers.least_squares.continuation import Continuation
from hjb_lightning.solvers.least_squares.enrichment import place_units
from hjb_lightning.solvers.least_squares.evaluation import PolicyEvaluation
from hjb_lightning.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt
from hjb_lightning.solvers.least_squares.regression import RegressionSteps
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.solvers.settings import Actor, Critic
from hjb_lightning.solvers.setup import blueprint_of, features_for, fresh_networks
from hjb_lightning.support.waits import Reader

STAGES = 9  # in each the window may grow fivefold
STEADY_ITERATIONS = 8  # after those of pseudo-transient continuation
RARE = 1e-3  # the share of the cost that may arise beyond the edges, before their margin
MARGIN = 1.5
LASTING_MARGIN = 1.9  # with no horizon, a policy has time to head for an edge where V is too low
SLACK = 1.25  # a fit in a window is trusted this far


@torch.no_grad()
def framed(problem: Problem, dtype: torch.dtype | None) -> tuple[Equation, Scales]:
    """As `examine`, in a window that holds the paths. It depends on no run's seed."""
    equation, scales = examine(problem, dtype)
    generator = torch.Generator().manual_seed(0)
    if is_unbounded(window := equation.space) and isinstance(window.region, Tensor):
        # A point's first window is a guess, which any policy can improve.
        precise, idle = equation.to(torch.float64), scales.control_center
        seen = visits(precise, scales, lambda x: idle.expand(len(x), -1), window, generator)
        equation, scales = examine(problem, dtype, _reach(window, seen, seen.time))
    widths = []
    for stage in range(STAGES):
        if not is_unbounded(window := equation.space):
            return equation, scales
        precise = equation.to(torch.float64)
        networks = rough_fit(precise, scales, generator)
        seen = visits(
            precise, scales, Extended(networks, edges_of(window)).control, window, generator
        )
        reach = _reach(window, seen, _importance(precise, window, networks, seen))
        if (reach * window.coordinates.side).abs().max() > 200:  # its powers would overflow
            break
        equation, scales = examine(problem, dtype, reach)
        old, new = window.reach[[0, -1]], reach[[0, -1]]
        grown = torch.maximum(old[0] - new[0], new[1] - old[1]) / (old[1] - old[0])
        # Each axis is another chance to grow by luck.
        slack = (SLACK - 1) * (1 + math.log(window.dim) / 2)
        settled = (grown < slack).all() and (new.diff(dim=0) > old.diff(dim=0) / 8).all()
        widths.append(new[1] - new[0])
        # A window that only wavers is no sign of an infinite cost. The check will judge the fit.
        if settled or (
            stage == STAGES - 1
            and (widths[-1] < 2 * torch.stack(widths[: STAGES // 2]).amax(0)).all()
        ):
            if _never_fades(precise, seen):
                break
            return equation, scales
    raise ProblemError(
        f"The cost appears to be infinite: {'under the best policy found, ' * equation.controlled}"
        "paths from the region run off faster than their costs fade. Raise the discount"
        f"{', or widen the control set so that it can hold the state back' * equation.controlled}."
    )


def rough_fit(equation: Equation, scales: Scales, generator: Generator) -> Networks:
    """The first few iterations of a quick run."""
    space, ranks = equation.space, Ranks()
    scales = replace(scales, ridges=find_ridges(equation, scales))
    features = features_for(equation, scales, scales, True)
    # A step must have rows enough to decide the quadratic form, where any run can.
    effort: recipe.Effort = "default" if 16 < space.dim < 40 else "quick"
    critic, actor = recipe.choose(
        Critic(), Actor(), equation, scales, features, effort, "least_squares"
    )
    networks = fresh_networks(blueprint_of(critic, actor), equation, scales, scales, generator)
    value, policy, paths = networks.value, networks.control, critic.scheme.paths
    walls = critic.loss.boundary_points(paths, space.dim) * space.has_walls
    network, reader, continuation = value.network, Reader(), Continuation()
    assert isinstance(network, WideNetwork) and isinstance(policy.network, WideRegression)
    network.share = min(1.0, TUNING.first_units / len(network.hidden))
    lean = 2 * len(network.quadratic) > paths + walls
    steps, regression = (
        LevenbergMarquardt(network, 1.0, reader),
        RegressionSteps(policy.network, reader),
    )
    evaluation = PolicyEvaluation(equation, scales, networks, critic.loss.boundary_weight)

    def paths_and_walls() -> tuple[Paths, Tensor]:
        draw = critic.scheme.draw(space, scales.noise_dim, generator).to(
            equation.dtype, equation.device
        )
        taken = rollout(equation, scales, policy, critic.scheme, draw, to_any_wall=True)
        return taken, sample_walls(space, walls, generator)

    # Without a choice to make, paths go where they go.
    iteration, left = 0, STEADY_ITERATIONS * (equation.controlled or equation.may_drift_off)
    while left:
        taken, boundary = paths_and_walls()
        continuation.choose_step(iteration, equation, scales, value, taken, ranks)
        rows = evaluation(taken, boundary, iteration, continuation)
        if not (loss := (rows.errors / rows.magnitude).square().mean().item()) < 1e20:
            break
        steps.step(rows=rows, ranks=ranks, length=1.0, lean=lean)
        if equation.controlled:
            draw = actor.scheme.draw(space, scales.noise_dim, generator).to(
                equation.dtype, equation.device
            )
            targets = actor.loss(equation, scales, value, policy, actor.scheme, draw)
            misfit = targets.loss(ranks)
            regression.step(rows=targets, ranks=ranks, length=1.0, loss=misfit, critic_loss=loss)
        continuation.lower_viscosity(loss, 2 * STEADY_ITERATIONS)
        iteration, left = iteration + 1, left - (not continuation.is_transient)
        if not (left or network.placed) and loss > TUNING.lost**2:
            batches = [evaluation(*paths_and_walls(), iteration, continuation) for _ in range(3)]
            damping = steps.param_groups[0]["damping"]
            left = STEADY_ITERATIONS * bool(
                place_units(network, batches, damping, ranks, generator, TUNING.worth)
            )
    return networks


def _never_fades(equation: Equation, seen: Visits) -> bool:
    """Whether the later half of the discounting costs more than the first."""
    costs, late = (
        equation.running_cost(seen.x, seen.u).abs() * seen.time,
        seen.discount < FAINT**0.5,
    )
    return bool(costs[late].sum() > costs[~late].sum())


def _importance(equation: Equation, window: Window, networks: Networks, seen: Visits) -> Tensor:
    """The time spent at each point, and the cost that arises there, as equal parts."""
    costs = equation.running_cost(seen.x, seen.u).abs().nan_to_num(0.0) * seen.time
    time = seen.time
    if equation.may_drift_off:
        # Paths may drift off for good. They matter while they still have something to pay.
        time = time * networks.value(seen.x).abs().sqrt() * (window.beyond(seen.x) == 0)
    return (time / time.sum()).nan_to_num(0.0) + (costs / costs.sum()).nan_to_num(0.0)


def _reach(window: Window, seen: Visits, importance: Tensor) -> Tensor:
    region = window.sample_region(1024, torch.Generator().manual_seed(0))
    low, middle, high = _quantiles(seen.x, importance, seen.x.new_tensor([RARE, 0.5, 1 - RARE]))
    low, high = torch.minimum(low, region.amin(0)), torch.maximum(high, region.amax(0))
    # Paths that rest on an axis still need V's slope along it.
    least = (window.reach[-1] - window.reach[0]) / 20 * (high - low < 1e-3 * window.frame()[1])
    margin = MARGIN + math.log(window.dim) / 6  # each axis is another chance to get far out
    margin = margin if window.horizon else max(margin, LASTING_MARGIN)
    spare = (margin - 1) * (high - low) / 4 + least
    low = torch.minimum(middle.lerp(low, margin), low - spare)
    high = torch.maximum(middle.lerp(high, margin), high + spare)
    low, high = torch.stack([low, high]).clamp(*corners(window.whole))
    # Half of the typical points are those of the region, if it has a width.
    share = 0.5 * torch.tensor(not isinstance(window.region, Tensor))
    weights = torch.cat(
        [importance / importance.sum(), share.repeat(len(region)) / len(region) * 2]
    )
    levels = torch.linspace(0.01, 0.99, KNOTS).to(low)
    quantiles = _quantiles(torch.cat([seen.x, region]), weights, levels)
    quantiles = quantiles.lerp(low.lerp(high, levels[:, None]), 0.05)  # never all at one point
    return reach_of(window.whole, quantiles, low, high)


def _quantiles(x: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    ordered, order = x.T.sort()
    shares = weights[order].cumsum(-1) / weights.sum()
    rows = torch.searchsorted(shares.contiguous(), levels.repeat(len(ordered), 1))
    return ordered.gather(1, rows.clamp(max=len(x) - 1)).T
