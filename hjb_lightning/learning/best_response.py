"""Policy improvement as least squares: regress the actor on the best control at each point."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hjb_lightning.learning.actor_losses import SHALLOW, ActorLoss
from hjb_lightning.learning.ranks import Ranks
from hjb_lightning.learning.residual import hamiltonian
from hjb_lightning.learning.search import descend, shared
from hjb_lightning.networks.policy import GuidedControl
from hjb_lightning.networks.value import Value
from hjb_lightning.paths.scheme import Draw, Scheme
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets.extent import is_separable

NEWTON_STEPS = 2  # each iteration starts from the actor's last answer, so they add up


class Targets(NamedTuple):
    """What the actor's output misses at each point, and how much each direction matters."""

    inputs: Tensor
    basis: Tensor
    miss: Tensor
    weight: Tensor  # (batch, d_u), or (batch, 1) for all axes
    outward: Tensor  # a unit vector or 0, along which the weight is `outward_weight`
    outward_weight: Tensor

    def weighted(self, miss: Tensor) -> Tensor:
        deeper = self.outward * (self.outward * miss).sum(-1, keepdim=True)
        return self.weight * (miss - deeper) + self.outward_weight * deeper

    def loss(self, ranks: Ranks) -> float:
        return ranks.mean((self.weighted(self.miss) * self.miss).mean()).item()


@dataclass
class BestResponse(ActorLoss):
    """The distance to the control that minimises H(u) = f + 𝓛ᵘV, found by a search at each point.

    The target is the output before its projection, u - ∇H/κ with κ the curvature of H. It is
    smooth where u saturates or jumps from one bound to the other.
    """

    def __call__(  # type: ignore[override]
        self,
        equation: Equation,
        scales: Scales,
        value: Value,
        policy: GuidedControl,
        scheme: Scheme,
        draw: Draw,
    ) -> Targets:
        x, network = draw.starts, policy.network
        inputs = policy.inputs(x)
        basis = network.basis(inputs)
        output = basis @ network.last
        u = policy.admissible(policy.in_units(output))
        at = hamiltonian(equation, scales, value, x, u)
        slack = 10 * torch.finfo(equation.problem_dtype).eps * scales.value_scale * scales.rate
        u, slope, bend = descend(at, policy, u, NEWTON_STEPS, slack)

        # Where H is linear in u, κ is what keeps the target of order 1.
        steepness, reached = shared(policy, slope), policy.output_for(u)
        typical = torch.maximum(steepness.median(0).values, steepness.mean(0) / 10)
        stiffness = torch.where(bend > typical / 50, bend, typical)
        unit = policy.unit(reached)
        wanted = u - unit * (slope / stiffness).nan_to_num(0.0) * (policy.softness == 0)
        excess = (wanted - policy.admissible(wanted)) / unit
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
        targets = Targets(
            inputs,
            basis,
            reached + excess - output,
            by_depth if separable else (1 + depth) ** -2,
            outward * (not separable),
            by_depth,
        )
        # Huber's weights: near a singularity a few targets are wild.
        squares = (targets.weighted(targets.miss) * targets.miss).sum(-1, keepdim=True)
        tempered = (100 * squares.quantile(0.9) / squares).nan_to_num(1.0).clamp(1e-12, 1).sqrt()
        return targets._replace(
            weight=targets.weight * tempered, outward_weight=by_depth * tempered
        )
