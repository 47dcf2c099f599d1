"""The linear condition on V at each point, given the policy: the equation, or a wall's rule."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hjb_lightning.learning.residual import hjb_residual
from hjb_lightning.networks.value import Value
from hjb_lightning.paths.reach import reachable
from hjb_lightning.paths.stepper import Policy
from hjb_lightning.problem.confinement import on_confining_walls
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Confine, Reflect
from hjb_lightning.problem.window import Window
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.support.waits import sent

EDGE_GAP = 0.07  # of a window's width
EDGE_WEIGHT = 3.0  # with much less, a kink inside bends V at the edge until the policy heads out


class Conditions(NamedTuple):
    """Each error is ½ tr(σσᵀ Hess V) + drift·∇V - decay·V - lasting·ρ, plus a constant."""

    errors: Tensor
    x: Tensor
    drift: Tensor
    diffusion: Tensor
    decay: Tensor
    lasting: Tensor  # 1 where the condition is the equation itself, and else 0
    u: Tensor

    def where(self, chosen: Tensor, other: "Conditions") -> "Conditions":
        return Conditions(
            *(
                ours.where(chosen.view(-1, *[1] * (ours.ndim - 1)), theirs)
                for ours, theirs in zip(self, other, strict=True)
            )
        )


def inside(
    equation: Equation, value: Value, x: Tensor, u: Tensor, drift: Tensor, diffusion: Tensor
) -> Conditions:
    errors, ones = hjb_residual(equation, value, x, u, drift, diffusion), x.new_ones(len(x))
    return Conditions(errors, x, drift, diffusion, ones * equation.killing_rate(x, u), ones, u)


def on_walls(
    equation: Equation, scales: Scales, value: Value, policy: Policy, x: Tensor, like: Tensor
) -> tuple[Conditions, Tensor]:
    """With a σ of the shape of `like`. Also whether each holds: a wall out of reach has none."""
    zero, still = x.new_zeros(len(x)), like.new_zeros(len(x), *like.shape[1:])
    idle = scales.control_center.to(x).expand(len(x), -1)
    found = Conditions(equation.boundary_cost(x) - value(x), x, 0 * x, still, zero + 1, zero, idle)
    holds = reachable(equation, scales, policy, x)
    if equation.has(Reflect) and len(x):
        direction, cost = equation.push(x, outward_normals(equation.domain, x, scales.length))
        # Over one length, so that the error is one of V.
        amount = 1 / (direction / scales.length).norm(dim=-1)
        errors = amount * ((value.gradient(x) * direction).sum(-1) + cost)
        pushed = Conditions(errors, x, amount[:, None] * direction, still, zero, zero, idle)
        found = pushed.where(equation.sides(x).reflects, found)
    if equation.has(Confine) and len(x):
        y, u = on_confining_walls(equation, scales, policy, x)
        diffusion = equation.diffusion(y, u)
        diffusion = nn.functional.pad(diffusion, (0, like.shape[-1] - diffusion.shape[-1]))
        held, confines = (
            inside(equation, value, y, u, equation.drift(y, u), diffusion),
            equation.sides(x).confines,
        )
        found, holds = held.where(confines, found), holds | confines
    return found, holds


def of_terms(equation: Equation, own: Conditions) -> list[Conditions]:
    """Σⱼ λⱼ V(yⱼ): the further points that each row reads. Its error holds their part already."""
    zero = 0 * own.errors
    return [
        Conditions(zero, y, 0 * y, 0 * own.diffusion, -rate * own.lasting, zero, own.u)
        for term in equation.terms
        for y, rate in zip(
            term.destinations(equation, own.x), term.rates(equation, own.x, own.u).T, strict=True
        )
    ]


def joined(parts: list[Conditions]) -> Conditions:
    if len(parts) == 1:
        return parts[0]
    return Conditions(*map(torch.cat, zip(*parts, strict=True)))


def on_edges(
    equation: Equation,
    value: Value,
    policy: Policy,
    window: Window,
    inner: Conditions,
    iteration: int,
) -> tuple[list[Conditions], Tensor]:
    """At a window's edges, V's third difference across them is 0.

    With no condition there, the equation has other solutions, which grow faster than any cost.
    This one rules them out, holds for a quadratic V, and is felt only by paths that get so far.
    A condition on a derivative would not do: V could meet it by a thin spike.
    Each row is the sum of four conditions. The last result is its weight.
    """
    u = inner.u
    edges, count = window.open_edges, max(8, len(u) // 16)
    rows = torch.arange(count, device=u.device)
    side, axis = edges[(rows + iteration * count) % len(edges)].T
    rows = (len(u) - 1 - rows) % len(u)
    ends, across = torch.stack(window.bounds()), nn.functional.one_hot(axis, window.dim).to(u)
    gap = across * (2 * side[:, None] - 1) * (ends[1] - ends[0]) * EDGE_GAP
    x, u = window.edges[side].where(across > 0, inner.x[rows]), u[rows]
    holds = torch.stack([window.contains(x - step * gap) for step in range(4)]).all(0)
    x, gap = x.where(holds[:, None], inner.x[rows]), gap * holds[:, None]
    leaving = (equation.drift(x, u) * gap).sum(-1) > 0
    noisy = (variances(equation.diffusion(x, u)) * across).sum(-1) > 0
    weights, factors = EDGE_WEIGHT * (holds & (leaving | noisy)).to(x), sent([1, -3, 3, -1], x)
    factors = factors[:, None].expand(-1, count)
    points = [x - step * gap for step in range(4)]
    values, rise = [value(y) for y in points], torch.zeros_like(weights)
    if equation.controlled and not equation.statement.final_costs:
        leaks = holds & _leaks(equation, policy, points, values)
        factors = sent([[1], [-1], [0], [0]], x).where(leaks, factors)
        weights = weights.masked_fill(leaks, 1.0)
        rise = leaks * ((values[0] - values[1]).abs() + (values[2] - values[3]).abs())
    if equation.may_drift_off:
        # Paths that drift off at no cost will pay nothing more, as in a chance of ruin: V = 0.
        free = holds & leaving & (equation.running_cost(x, u) == 0)
        factors, weights = (
            torch.cat([factors[:1], factors[1:] * ~free]),
            weights.masked_fill(free, 1.0),
        )
    still = 0 * inner.diffusion[rows]
    return [
        Conditions(rise / 4 - factor * there, y, 0 * y, still, factor, 0 * factor, u)
        for factor, y, there in zip(factors, points, values, strict=True)
    ], weights


def _leaks(
    equation: Equation, policy: Policy, points: list[Tensor], values: list[Tensor]
) -> Tensor:
    """Where V bends down toward an edge, though costs rise there, and the policy lets paths go.

    V and u then confirm each other, and no third difference can part them. There V is told to rise
    instead, until the policy turns back.
    """
    edge, within = points[0], points[-1]
    u, last = policy(edge), values[0] - values[1]
    let_go = (equation.drift(edge, u) * (edge - within)).sum(-1) >= 0
    rising = equation.running_cost(edge, u) > equation.running_cost(within, u)
    return let_go & rising & (last < 0) & (last < values[2] - values[3])
