"""The left side of the HJB equation, ½ tr(σσᵀ Hess V) + b·∇V + f - γV - ρ, written here alone."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.networks.value import Derivatives, Value, column_curvatures
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales


class Terms(NamedTuple):
    """Each is (batch,)."""

    diffusion: Tensor
    drift: Tensor
    cost: Tensor
    discount: Tensor  # with the average cost, and the switching of regimes

    @property
    def residual(self) -> Tensor:
        return self.diffusion + self.drift + self.cost + self.discount


def lasting(equation: Equation, value: Value, x: Tensor) -> Callable[[Tensor], Tensor | float]:
    """The terms that need no derivative of V at x, as a function of u: Σ rate · (Vⱼ - V) - ρ."""
    if not equation.extras.regimes:
        return lambda u: -value.average()
    others = equation.elsewhere(x)
    gains = value(others.flatten(0, 1)).view(len(others), -1) - value(x)
    return lambda u: (equation.switching(x, u) * gains.T).sum(-1) - value.average()


def terms(
    equation: Equation,
    here: Derivatives,
    x: Tensor,
    u: Tensor,
    drift: Tensor,
    rest: Tensor | float = 0.0,
) -> Terms:
    """From V's derivatives at x, taken along σ(x, u)."""
    return Terms(
        here.curvatures.sum(-1) / 2,
        (drift * here.gradient).sum(-1),
        equation.running_cost(x, u),
        -equation.discount(x, u) * here.value + rest,
    )


def terms_under(equation: Equation, value: Value, x: Tensor, u: Tensor) -> Terms:
    return terms(
        equation,
        value.derivatives(x, equation.diffusion(x, u)),
        x,
        u,
        equation.drift(x, u),
        lasting(equation, value, x)(u),
    )


def hjb_residual(
    equation: Equation, value: Value, x: Tensor, u: Tensor, drift: Tensor, diffusion: Tensor
) -> Tensor:
    """𝓛V + f - γV along paths, which already hold b and σ, (batch,)."""
    return terms(
        equation, value.derivatives(x, diffusion), x, u, drift, lasting(equation, value, x)(u)
    ).residual


def hamiltonian(
    equation: Equation, scales: Scales, value: Value, x: Tensor, u: Tensor
) -> Callable[[Tensor], Tensor]:
    """The residual at x as a function of the control, less any part that no control changes.

    u is any control.
    """
    zero = torch.zeros_like(x[:, 0])
    with torch.no_grad():
        level = value(x) if equation.fixed_discount is None else zero
        rest = lasting(equation, value, x) if equation.extras.regimes else lambda u: 0.0
        if not scales.controlled_diffusion:
            gradient, second = value.gradient(x), None
        elif equation.diffusion(x, u).ndim == 2:
            _, gradient, second = value.derivatives(x, torch.ones_like(x))
        else:
            _, gradient, second = value.hessian(x)

    def at(u: Tensor) -> Tensor:
        curvatures = (
            zero[:, None] if second is None else column_curvatures(second, equation.diffusion(x, u))
        )
        here = Derivatives(level, gradient, curvatures)
        # The added zero keeps H twice differentiable if it ignores u.
        return terms(
            equation, here, x, u, equation.drift(x, u), rest(u)
        ).residual + 0 * u.square().sum(-1)

    return at
