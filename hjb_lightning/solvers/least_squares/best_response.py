"""Policy improvement as least squares: regress the actor on the best control at each point."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hjb_lightning.networks.policy import BranchedControl, GuidedControl
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.hamiltonian import regret, with_fixed_reading
from hjb_lightning.problem.marginal import cost_over_effect
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets.extent import extent, is_separable, open_axes
from hjb_lightning.simulate.scheme import Draw, Scheme
from hjb_lightning.solvers.curvature import SHALLOW, typical_slope
from hjb_lightning.solvers.games import saddle
from hjb_lightning.solvers.huber import huber_weights
from hjb_lightning.solvers.least_squares.search import (
    Found,
    Hamiltonian,
    Projection,
    descend,
    dislodge,
    scan,
    shared,
)
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.solvers.residual import both_players
from hjb_lightning.solvers.roles import ActorLoss
from hjb_lightning.support.waits import surely


class Targets(NamedTuple):
    """What the actor's network misses at each point, and how much each direction matters."""

    inputs: Tensor
    basis: Tensor
    miss: Tensor
    weight: Tensor  # (batch, d_u), or (batch, 1) for all axes
    outward: Tensor  # a unit vector or 0, along which the weight is `outward_weight`
    outward_weight: Tensor
    groups: tuple[int, ...] = ()  # sizes of runs of outputs whose weights have nothing in common

    def weighted(self, miss: Tensor) -> Tensor:
        deeper = self.outward * (self.outward * miss).sum(-1, keepdim=True)
        return self.weight * (miss - deeper) + self.outward_weight * deeper

    def scaled(self, factors: Tensor) -> "Targets":
        """With each point's weights times its factor, (batch, 1)."""
        return self._replace(
            weight=self.weight * factors, outward_weight=self.outward_weight * factors
        )

    def loss(self, ranks: Ranks) -> Tensor:
        return ranks.mean((self.weighted(self.miss) * self.miss).mean())


@dataclass
class BestResponse(ActorLoss):
    """The distance to the control that minimises H(u) = f + 𝓛ᵘV, found by a search at each point.

    The target is the output before its projection, u - ∇H/κ with κ the curvature of H. It is
    smooth where u saturates or jumps from one bound to the other.
    """

    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        value: ValueNetwork,
        policy: GuidedControl,
        scheme: Scheme,
        draw: Draw,
    ) -> Targets:
        inputs = policy.inputs(draw.starts)
        basis = policy.network.basis(inputs)
        gain = policy.gain(draw.starts)
        output = policy.linked(marginal := gain * (basis @ policy.network.last))
        if isinstance(policy, BranchedControl):
            outputs, scores = policy.split(output)
            output, cells = outputs.flatten(0, 1), policy.cells.repeat(len(inputs), 1, 1)
        # V may grow tenfold in an iteration, which throws an actor that reads ∇V far off.
        steps = TUNING.newton_steps * (1 if equation.enclosed else 3)
        found, at, admissible = _searched(
            equation, scales, value, policy, draw.starts, output, steps
        )
        targets = Targets(inputs, basis, *_misses(policy, admissible, found, output))
        if policy.members:
            targets = targets._replace(miss=targets.miss / gain)
        if policy.link.numel():
            wanted = policy.unlinked(output + targets.miss)
            exact = _best_marginal(equation, value, policy, draw.starts, wanted)
            # That formula leaves out jumps or a discount that follow u, so the search must agree.
            u = admissible(policy.in_units(policy.linked(exact)))
            agrees = (u - found.u).abs() <= TUNING.nudge * policy.scale
            agrees |= (at(u) <= at(found.u))[:, None]
            targets = targets._replace(miss=exact.where(agrees, wanted) - marginal)
        # Near a singularity a few targets are wild.
        squares = (targets.weighted(targets.miss) * targets.miss).sum(-1, keepdim=True)
        targets = targets.scaled(huber_weights(squares, 100 * squares.quantile(0.9)))
        if isinstance(policy, BranchedControl):
            return _with_scores(targets, scores, at(found.u), found.u, cells, scales.control_size)
        return targets


def _searched(
    equation: Equation,
    scales: Scales,
    value: ValueNetwork,
    policy: GuidedControl,
    x: Tensor,
    output: Tensor,
    steps: int,
) -> tuple[Found, Hamiltonian, Projection]:
    """The best control from each output, with H and the projection. Each cell has its own rows."""
    rounding = 10 * torch.finfo(equation.problem_dtype).eps
    in_set: Projection = policy.admissible
    if isinstance(policy, BranchedControl):
        x, cells = x.repeat_interleave(len(policy.cells), 0), policy.cells.repeat(len(x), 1, 1)
        in_set = partial(policy.within, cells)
    limited = equation.limiter(x)

    def admissible(u: Tensor) -> Tensor:
        return limited(in_set(u))

    u = admissible(policy.in_units(output))
    whole, size = both_players(equation, scales, value, x, u), value.size(x)

    def rounding_of(u: Tensor) -> Tensor:
        """H's. Far out its terms are large, though they cancel."""
        cost = with_fixed_reading(equation, x).running_cost(x, u).nan_to_num(0.0, 0.0, 0.0)
        return rounding * (scales.value_scale * scales.rate + cost.abs() / size)

    slack = rounding_of(u)

    def about(present: Tensor) -> Hamiltonian:
        return regret(equation, lambda u: whole(u) / size, present)

    def search(at: Hamiltonian, u: Tensor) -> Found:
        return descend(at, policy, admissible, u, steps, slack, rounding)

    if equation.statement.opposing:
        u = saddle(lambda u: search(about(u), u).u, u, policy.scale)
    at = about(u)
    if isinstance(policy, BranchedControl) or scales.controlled_diffusion:
        # V's curvature can make H concave, and then either end of an axis may be the best.
        u = scan(at, admissible, u, *_scanned(policy, scales, admissible, u), slack)
    if not equation.enclosed:  # the start may be worse than none
        center = admissible(policy.center.expand_as(u))
        u = center.where((at(center) < at(u) - slack)[:, None], u)
        slack = rounding_of(u)
    # A control that has not moved at any point may only be held by H's slope there.
    if equation.controlled and not surely(moved := output.abs().amax(0).min() > TUNING.nudge):
        unit = policy.unit(policy.output_for(u))
        u = u.where(moved, dislodge(at, admissible, u, unit, slack))
    return search(at, u), at, admissible


def _best_marginal(
    equation: Equation, value: ValueNetwork, policy: GuidedControl, x: Tensor, otherwise: Tensor
) -> Tensor:
    """ψ where ∂f/∂u + ∇V·∂b/∂u = 0, on each axis that has a table, (batch, d_u).

    A search would not do: at a kink of the cost, or where it is flat, u does not tell ψ.
    """
    count, gradient = policy.link.shape[-1], value.gradient(x)
    marginals, outputs = policy.link[:, :, [count // 4, 3 * count // 4]].mT
    first, second = (
        cost_over_effect(equation, x, policy.in_units(one.expand_as(otherwise)), gradient)
        for one in outputs
    )
    # The ratio is linear in ψ, and -1 at the best control.
    found = marginals[0].lerp(marginals[1], (1 + first) / (first - second))
    return found.where(found.isfinite() & torch.ne(*policy.link).any(-1), otherwise)


def best_controls(
    equation: Equation,
    scales: Scales,
    value: ValueNetwork,
    policy: GuidedControl,
    x: Tensor,
    start: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """H's minimiser at each point, (batch, d_u), and a start for the next search there."""
    cells, steps = len(getattr(policy, "cells", "1")), TUNING.newton_steps
    if start is None:
        start, steps = x.new_zeros(cells * len(x), len(policy.center)), TUNING.first_steps
    found, at, _ = _searched(equation, scales, value, policy, x, start, steps)
    u = found.u
    if cells > 1:
        best = at(u).view(-1, cells).argmin(-1)
        u = u[cells * torch.arange(len(x), device=x.device) + best]
    return u, policy.output_for(found.u)


def best_near(
    equation: Equation,
    scales: Scales,
    value: ValueNetwork,
    policy: GuidedControl,
    x: Tensor,
    u: Tensor,
) -> Tensor:
    """H's minimiser, by a short search from the control u."""
    start = policy.output_for(u).repeat_interleave(len(getattr(policy, "cells", "1")), 0)
    return best_controls(equation, scales, value, policy, x, start)[0]


def _scanned(
    policy: GuidedControl, scales: Scales, admissible: Projection, u: Tensor
) -> tuple[Tensor, Tensor]:
    """The range to scan on each axis: up to the cell's or the set's edge, if that is near."""
    reach = 4 * torch.maximum(scales.control_size, extent(policy.controls, u.dtype, u.device).size)
    low, high = (admissible(policy.center + side * reach + 0 * u) for side in (-1, 1))
    if isinstance(policy, BranchedControl):
        wanted = policy.cells.isfinite().any(0).any(0)
    elif u.shape[1] > TUNING.most_scanned:
        return low[:, :0], high[:, :0]
    else:
        wanted = ~open_axes(policy.controls, policy.center)
    return low * wanted, high * wanted


def _misses(
    policy: GuidedControl, admissible: Projection, found: Found, output: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The fields of `Targets`, from `miss` on."""
    u, slope, bend = found
    # Where H is linear in u, κ is what keeps the target of order 1.
    steepness, reached = shared(policy, slope), policy.output_for(u)
    typical = typical_slope(steepness)
    stiffness = torch.where(bend > typical / 50, bend, typical)
    unit = policy.unit(reached)
    wanted = u - unit * (slope / stiffness).nan_to_num(0.0) * (policy.softness == 0)
    excess = (wanted - admissible(wanted)) / unit
    excess = excess * (excess.abs() > 1e-10)

    # Once target and output are both deep in saturation, the depth no longer changes u.
    separable = is_separable(policy.controls)
    outward = excess.sign() if separable else nn.functional.normalize(excess, dim=-1)
    beyond = (output - reached) * outward
    beyond = beyond if separable else beyond.sum(-1, keepdim=True) / u.shape[1] ** 0.5
    depth = torch.minimum(shared(policy, excess), beyond.relu())
    by_depth = (1 + (depth / SHALLOW) ** 2) ** -2
    # On a curved edge, any attempt to fit the depth bends the direction.
    by_depth = by_depth if separable else by_depth**2
    weight = by_depth if separable else (1 + depth) ** -2
    return reached + excess - output, weight, outward * (not separable), by_depth


def _with_scores(
    targets: Targets, scores: Tensor, costs: Tensor, u: Tensor, cells: Tensor, size: Tensor
) -> Targets:
    """One row for each point. A cell's score is its least H, against that of the others."""
    costs = costs.view_as(scores)
    costs = costs - costs.mean(-1, keepdim=True)
    spread = costs.square().mean(-1, keepdim=True)
    wanted = (costs / (spread + spread.median() / 10).sqrt()).nan_to_num(0.0)
    # Two cells that overlap find the same control. It goes to the one in whose core it lies.
    beyond = (u - u.clamp(cells[:, 1], cells[:, 2])).abs() / size
    wanted = wanted + beyond.sum(-1).view_as(scores).clamp(max=1)
    first, second = wanted.topk(2, largest=False).values.split(1, dim=1)
    behind = wanted - first
    # A cell's control matters where it wins or nearly does, and its score where the race is close.
    by_rank = (1 + (behind / TUNING.close_score) ** 2) ** -2 + 1e-4
    by_margin = 1 / (1 + (torch.maximum(behind, second - first) / TUNING.close_score) ** 2)
    weight = (targets.weight * by_rank.view(-1, 1)).expand_as(u).reshape(len(scores), -1)
    miss = torch.cat([targets.miss.view(len(scores), -1), wanted - scores], dim=1)
    weight, count = torch.cat([weight, by_margin], dim=1), scores.shape[1]
    groups = (u.shape[1],) * count + (1,) * count
    return Targets(targets.inputs, targets.basis, miss, weight, 0 * miss, weight, groups)
