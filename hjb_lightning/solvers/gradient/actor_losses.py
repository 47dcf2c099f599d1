"""Policy improvement: losses for u."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from hjb_lightning.networks.policy import ControlNetwork
from hjb_lightning.networks.value import Value
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets.extent import is_separable
from hjb_lightning.simulate.rollout import Paths, rollout
from hjb_lightning.simulate.scheme import Draw, Scheme
from hjb_lightning.solvers.curvature import LEASH, SHALLOW, slope_and_bend, typical_slope
from hjb_lightning.solvers.residual import hamiltonian
from hjb_lightning.solvers.roles import ActorLoss

DEPTH_SHARE = 0.02  # the weight left to the depth of a saturated output, beside its direction


@dataclass
class PathGradient(ActorLoss):
    """The paper's J = E[∫ e^(-γs) f ds + e^(-γT) V(X_T)], differentiated through whole paths."""

    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        value: Value,
        policy: ControlNetwork,
        scheme: Scheme,
        draw: Draw,
    ) -> Tensor:
        costs = self.costs(equation, value, rollout(equation, scales, policy, scheme, draw))
        return costs.mean() / scales.value_scale + policy.head.penalty(policy, draw.starts)

    def costs(self, equation: Equation, value: Value, paths: Paths) -> Tensor:
        """Of each path."""
        cost = paths.running_cost(equation) + paths.end_discount * value(paths.end)
        return cost - value.average() * paths.end_time


@dataclass
class VRPathGradient(PathGradient):
    """J - ∫ e^(-γs) Gᵀσ dW, which has J's mean and less noise, above all if u acts on σ."""

    def costs(self, equation: Equation, value: Value, paths: Paths) -> Tensor:
        return super().costs(equation, value, paths) - paths.martingale(value.gradient)


@dataclass
class HamiltonianDescent(ActorLoss):
    """The limit of J for short paths: minimise H(u) = f + 𝓛ᵘV at the start points.

    With y the output before its projection u, the best u solves ∇H(u) + κ(y - u) = 0 for any κ > 0.
    Following that vector moves y even where the projection is flat, so a saturated control can
    come back. With κ the curvature of H, the target y is smooth where u has a kink or a jump.
    """

    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        value: Value,
        policy: ControlNetwork,
        scheme: Scheme,
        draw: Draw,
    ) -> Tensor:
        output = policy.output(draw.starts)
        wanted, unit = policy.in_units(output.detach()), policy.unit(output.detach())
        u = policy.admissible(wanted)
        at = hamiltonian(equation, scales, value, draw.starts, u)
        slope, bend, convexity = slope_and_bend(at, u, unit)
        excess = (wanted - u) / unit
        steepness, depth = slope.abs(), excess.abs()
        if not is_separable(equation.controls):  # the projection mixes the axes, so κ is shared
            steepness, bend, depth = (
                part.norm(dim=-1, keepdim=True) / u.shape[1] ** 0.5
                for part in (slope, bend, excess)
            )
        # Where H is linear in u, κ is what keeps the target y of order 1.
        typical = typical_slope(steepness)
        stiffness = torch.maximum(bend, typical)
        miss = (slope / stiffness.clamp(min=torch.finfo(u.dtype).tiny) + excess).nan_to_num(0.0)
        if scales.controlled_diffusion:
            # A wrong V can make H concave, and the policy would chase endless noise for good.
            flat = convexity < slope.norm(dim=-1, keepdim=True) / 30
            beyond = output.detach() - output.detach().clamp(-LEASH, LEASH)
            miss = torch.where(flat & (beyond != 0) & (excess == 0), beyond, miss)
        miss = miss / miss.abs().amax(-1, keepdim=True).div(2).clamp(min=1)
        # Deep in saturation, y need not be accurate.
        weight = 1 / (1 + (depth / SHALLOW) ** 2)
        if not is_separable(equation.controls):
            # Its direction still sets u. Where H is linear, its depth jitters with the batch's κ.
            linear = 1 - (bend / stiffness).nan_to_num(1.0)
            outward = nn.functional.normalize(excess, dim=-1)
            deeper = outward * (outward * miss).sum(-1, keepdim=True)
            miss = miss - linear * (1 - weight) * (1 - DEPTH_SHARE) * deeper
        return (weight * (miss + (output - output.detach())).square()).mean()
