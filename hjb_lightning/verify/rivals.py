"""Simple policies that owe nothing to V. If one costs less, the learned policy is not the best."""

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.walls import Exit
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.sets.extent import extremes
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.simulate.rollout import rollout
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.simulate.step_rules import ScaledStep

CONTROLS, REPEATS, STEPS, STEP = 192, 8, 150, 0.1
FINALISTS = 8
LARGEST = 30.0  # times the controls' usual size
MOST_STATES = 8  # in more, a random direction finds nothing
CLEAR = 0.05  # of the costs: the coarse steps may be off by less


def saved_by_rivals(loop: ClosedLoop, x: Tensor, generator: Generator) -> float:
    """What one of them surely saves, at these points of the region, or else 0."""
    equation = loop.equation
    plain = equation.controlled and not (equation.recursive or equation.statement.opposing)
    if not plain or loop.scales.average or equation.states > MOST_STATES:
        return 0.0
    return max(_by_resting(loop, x), _by_a_journey(loop, x[:1], generator))


def _by_resting(loop: ClosedLoop, x: Tensor) -> float:
    """With no horizon, a control that stops all motion and cost is worth 0, and never leaves."""
    equation, saved = loop.equation, torch.zeros_like(x[:, 0])
    if equation.extras.horizon or equation.terms:
        return 0.0
    center = loop.scales.control_center
    ends = extremes(equation.controls, center).flatten(0, 1)
    for one in 0 * center, *ends[ends.abs().amax(-1) < 1e9][:CONTROLS]:
        u = equation.controls.project(one.expand(len(x), -1))
        parts = equation.drift(x, u), equation.diffusion(x, u), equation.running_cost(x, u)[:, None]
        rests = ~torch.cat([part.flatten(1) for part in parts], dim=1).any(-1)
        saved = saved.maximum(loop.value(x) * rests)
    return saved.mean().item()


def _moving(loop: ClosedLoop, start: Tensor) -> Tensor:
    """The controls' usual size, or one that moves the state: where V is flat, they are idle."""
    equation, scales = loop.equation, loop.scales
    center, size = scales.control_center, scales.control_size
    u = equation.controls.project(torch.stack([center, center + size, center - size]))
    drift = equation.drift(start.expand(3, -1), u)
    speed = ((drift - drift[0]) / scales.length).norm(dim=-1).max().item()
    return size * max(1.0, scales.rate / 3 / speed) if speed > 0 else size


def _by_a_journey(loop: ClosedLoop, start: Tensor, generator: Generator) -> float:
    """Under constant controls, to an exit or the horizon, however far beyond the window that is."""
    equation, scales = loop.equation, loop.scales
    if not (is_unbounded(loop.domain) and equation.has(Exit)):
        return 0.0
    if equation.coordinates.curved or scales.growth.any():  # a few paths miss the costs' long tail
        return 0.0
    ways = torch.randn(CONTROLS, equation.controls.dim, generator=generator).to(start)
    ways = (
        ways
        / ways.abs().amax(-1, keepdim=True)
        * LARGEST ** torch.linspace(0, 1, CONTROLS)[:, None]
    )
    u = loop.networks.control.admissible(scales.control_center + _moving(loop, start) * ways)
    value, costs = loop.value(start), _costs(loop, start, u, REPEATS, generator)
    least, best = costs.mean(-1).nan_to_num(torch.inf).topk(FINALISTS, largest=False)
    if not least[0] < value - CLEAR * (least[0].abs() + scales.value_scale):
        return 0.0
    # The best of so many are lucky, so they are judged on new paths.
    costs = _costs(loop, start, u[best], CONTROLS * REPEATS // FINALISTS, generator)
    margin = 4 * costs.std(-1) / costs.shape[1] ** 0.5
    margin += CLEAR * (costs.mean(-1).abs() + scales.value_scale)
    return (value - costs.mean(-1) - margin).nan_to_num(0.0, 0.0).max().relu().item()


def _costs(
    loop: ClosedLoop, start: Tensor, u: Tensor, repeats: int, generator: Generator
) -> Tensor:
    """Of so many paths under each constant control, (controls, repeats). NaN if one never ends."""
    equation, scales = loop.equation, loop.scales
    u, x = u.repeat_interleave(repeats, 0), start.repeat(len(u) * repeats, 1)
    rows, discount, costs = torch.arange(len(x)), torch.ones_like(x[:, 0]), 0 * x[:, 0]
    for _ in range(STEPS):
        scheme = Scheme(len(x), 1, step_rule=ScaledStep(STEP))
        draw = scheme.draw_from(x, scales.noise_dim, generator).to(x.dtype, x.device)
        step = rollout(equation, scales, lambda x, rows=rows: u[rows], scheme, draw)  # type: ignore[misc]
        paid = step.running_cost(equation)
        if (ended := step.at_wall).any():
            walls = equation.domain.snap_to_boundary(step.end[ended])
            paid[ended] += step.end_discount[ended] * equation.boundary_cost(walls)
        costs[rows] += discount * paid
        going = ~step.exited & step.end.isfinite().all(-1)
        costs[rows[~going & ~step.exited]] = torch.nan
        x, rows, discount = step.end[going], rows[going], (discount * step.end_discount)[going]
        if not len(rows):
            break
    return costs.index_fill(0, rows, torch.nan).view(-1, repeats)
