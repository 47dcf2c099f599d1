"""The collocation equation at each point, given the policy: the HJB equation, or a wall's rule."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.value import Value
from hjb_lightning.problem.confinement import on_confining_walls, stands_still
from hjb_lightning.problem.constraints.intervention import Offer
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.reach import comes_to_rest, reachable
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Confine, Reflect
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.simulate.stepper import Policy
from hjb_lightning.solvers.residual import hjb_residual, in_view
from hjb_lightning.support.rows import rows_where


class Stencil(NamedTuple):
    """A linear functional of V at each point: ½ tr(σσᵀ Hess V) + drift·∇V - decay·V - mass·ρ."""

    errors: Tensor  # its value for the present V, plus the row's constant
    x: Tensor
    drift: Tensor
    diffusion: Tensor
    decay: Tensor
    mass: Tensor  # the factor of ρ and of ∂V/∂τ: 1 in the equation itself, and 0 in a wall's rule
    u: Tensor

    def where(self, chosen: Tensor, other: "Stencil") -> "Stencil":
        return Stencil(*rows_where(chosen, self, other))


def inside(
    equation: Equation, value: Value, x: Tensor, u: Tensor, drift: Tensor, diffusion: Tensor
) -> Stencil:
    errors, ones = hjb_residual(equation, value, x, u, drift, diffusion), x.new_ones(len(x))
    return Stencil(errors, x, drift, diffusion, ones * equation.killing_rate(x, u), ones, u)


def on_walls(
    equation: Equation, scales: Scales, value: Value, policy: Policy, x: Tensor, like: Tensor
) -> tuple[Stencil, Tensor]:
    """With a σ of the shape of `like`. Also whether each holds: a wall out of reach has none."""
    zero, still = x.new_zeros(len(x)), like.new_zeros(len(x), *like.shape[1:])
    idle = scales.control_center.to(x).expand(len(x), -1)
    g = equation.boundary_cost(x)
    found = Stencil(g - value(x), x, 0 * x, still, zero + 1, zero, idle)
    holds = reachable(equation, scales, policy, x)
    holds |= comes_to_rest(equation, scales, policy, x) & (g == 0)
    if equation.has(Reflect) and len(x):
        direction, cost = equation.push(x, outward_normals(equation.domain, x, scales.length))
        # Over one length, so that the error is one of V.
        amount = 1 / (direction / scales.length).norm(dim=-1)
        errors = amount * ((value.gradient(x) * direction).sum(-1) + cost)
        pushed = Stencil(errors, x, amount[:, None] * direction, still, zero, zero, idle)
        found = pushed.where(equation.sides(x).reflects, found)
    if equation.has(Confine) and len(x):
        y, u = on_confining_walls(equation, scales, policy, x)
        diffusion = equation.diffusion(y, u)
        diffusion = nn.functional.pad(diffusion, (0, like.shape[-1] - diffusion.shape[-1]))
        held, confines = (
            inside(equation, value, y, u, equation.drift(y, u), diffusion),
            equation.sides(x).confines,
        )
        found = held.where(confines, found)
        holds |= confines & ~stands_still(equation, scales, x)  # there only if paths head for it
    return found, holds


def of_terms(equation: Equation, value: Value, own: Stencil, draw: int = 0) -> Reads:
    """Σⱼ λⱼ V(yⱼ): the further points that each row reads. Its error holds their part already."""
    every = (term.moves(equation, own.x, draw)(own.u) for term in equation.terms)
    parts = [Reads.of(one.points, one.rates * ~one.ends * own.mass[:, None]) for one in every]
    found = Reads.none(own.x).joined(*parts)
    return in_view(equation, value, own.x, found) if parts else found


def of_offer(offer: Offer, own: Stencil) -> tuple[Stencil, Reads]:
    """The rows gap = 0 at the same points. Where there is no offer, they are of no use."""
    zero = torch.zeros_like(offer.gap)
    gap = offer.gap.where(offer.gap.isfinite(), 0.0)
    found = Stencil(gap, own.x, offer.direction, 0 * own.diffusion, offer.decay, zero, own.u)
    return found, Reads.of(offer.point[:, None], offer.onward[:, None])


def joined(parts: list[Stencil]) -> Stencil:
    if len(parts) == 1:
        return parts[0]
    return Stencil(*map(torch.cat, zip(*parts, strict=True)))
