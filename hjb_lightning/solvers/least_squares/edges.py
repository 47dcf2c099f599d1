"""The rows at the edges of a truncated domain."""

import torch
from torch import Tensor, nn

from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.value import Value
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.hamiltonian import cost_rate
from hjb_lightning.problem.window import Window
from hjb_lightning.simulate.stepper import Policy
from hjb_lightning.simulate.visits import stops_at_will
from hjb_lightning.solvers.least_squares.stencils import Stencil
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.support.waits import sent


def on_edges(
    equation: Equation,
    value: Value,
    policy: Policy,
    window: Window,
    inner: Stencil,
    iteration: int,
    on_paths: bool = False,
) -> tuple[Stencil, Reads, Tensor]:
    """At a window's edges, V's third difference across them is 0.

    With no condition there, the equation has other solutions, which grow faster than any cost.
    This one rules them out, holds for a quadratic V, and is felt only by paths that get so far.
    A condition on a derivative would not do: V could meet it by a thin spike.
    Each row reads V, over its size, at four points. The last result is its weight.
    """
    u = inner.u
    edges, count = window.open_edges, max(8, len(u) // 16)
    rows = torch.arange(count, device=u.device)
    side, axis = edges[(rows + iteration * count) % len(edges)].T
    across = nn.functional.one_hot(axis, window.dim).to(u)
    if on_paths:  # the edge is wherever the points end
        outermost = ((1 - 2 * side[:, None]) * inner.x.T[axis]).argsort(-1)
        rows = outermost.gather(1, rows[:, None] // len(edges) % len(u))[:, 0]
        x, ends = inner.x[rows], torch.stack(inner.x.aminmax(dim=0))
    else:
        stride = len(u) // count if equation.states == 1 else 1  # those are in order of regime
        rows, ends = (len(u) - 1 - rows * stride) % len(u), torch.stack(window.bounds())
        x = window.edges[side].where(across > 0, inner.x[rows])
    gap, u = across * (2 * side[:, None] - 1) * (ends[1] - ends[0]) * TUNING.edge_gap, u[rows]
    holds = torch.stack([window.contains(x - step * gap) for step in range(4)]).all(0)
    x, gap = x.where(holds[:, None], inner.x[rows]), gap * holds[:, None]
    leaving = (equation.drift(x, u) * gap).sum(-1) > 0
    noisy = (variances(equation.diffusion(x, u)) * across).sum(-1) > 0
    weights, factors = (
        TUNING.edge_weight * (holds & (leaving | noisy)).to(x),
        sent([1, -3, 3, -1], x),
    )
    factors = factors[:, None].expand(-1, count)
    points = [x - step * gap for step in range(4)]
    values, rise = [value(y) for y in points], torch.zeros_like(weights)
    decides = equation.controlled or equation.interventions or stops_at_will(equation)
    if decides and not equation.extras.horizon:
        # With no discount, a V that runs away from ψ is that of paths which never stop.
        levels = [equation.obstacle_height(y) if stops_at_will(equation) else 0 for y in points]
        above = [one - level for one, level in zip(values, levels, strict=True)]
        leaks = holds & _leaks(equation, policy, points, above)
        factors = sent([[1], [-1], [0], [0]], x).where(leaks, factors)
        weights = weights.masked_fill(leaks, 1.0)
        rise = (above[0] - above[1]).abs() + (above[2] - above[3]).abs()
        rise = leaks * (rise + levels[0] - levels[1])
    if equation.may_drift_off:
        # Paths that drift off at no cost will pay nothing more, as in a chance of ruin: V = 0.
        free = leaving & (equation.running_cost(x, u) == 0)
        # Where effort costs, they may do so with none. That pays if V is a cost.
        idle = equation.no_effort(x)
        drifts = (equation.drift(x, idle) * gap).sum(-1) > 0
        free = holds & (free | drifts & (equation.running_cost(x, idle) == 0) & (values[0] > 0))
        factors, weights = (
            torch.cat([factors[:1], factors[1:] * ~free]),
            weights.masked_fill(free, 1.0),
        )
    ratios = value.size(x) / torch.stack([value.size(y) for y in points])
    errors = (ratios * (rise / 4 - factors * torch.stack(values))).sum(0)
    own = Stencil(errors, x, 0 * x, 0 * inner.diffusion[rows], factors[0], 0 * errors, u)
    return own, Reads.of(torch.stack(points[1:], dim=1), -(ratios * factors)[1:].T), weights


def _leaks(
    equation: Equation, policy: Policy, points: list[Tensor], values: list[Tensor]
) -> Tensor:
    """Where V bends down toward an edge and the policy lets paths go, though that cannot pay.

    It cannot where a cost rises and none falls in any regime, or where a cost is never discounted.
    V and u then confirm each other, and no third difference can part them. There V is told to rise
    instead, until the policy turns back.
    """
    edge, within = points[0], points[-1]
    u, last = policy(edge), values[0] - values[1]
    let_go = (equation.drift(edge, u) * (edge - within)).sum(-1) >= 0
    sheets = max(equation.extras.regimes, 1)
    both = torch.cat([edge, within]).repeat(sheets, 1)
    if sheets > 1:
        both[:, -1] = torch.arange(sheets, device=u.device).repeat_interleave(2 * len(edge))
    cost, inner = cost_rate(equation, both, u.repeat(2 * sheets, 1)).view(sheets, 2, -1).unbind(1)
    rises = list(cost - inner)
    if equation.fixed_discount == 0 and not equation.statement.average:
        rises += list(cost)
    elif equation.obstacle:
        rises.append(equation.obstacle_height(edge) - equation.obstacle_height(within))
    least, most = torch.stack(rises).aminmax(dim=0)
    return let_go & (least >= 0) & (most > 0) & (last < 0) & (last < values[2] - values[3])
