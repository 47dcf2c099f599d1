"""H(u) = ½ tr(σσᵀ Hess V) + b·∇V + f - γV, written here alone."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.terms.term import Moves, Term


class Derivatives(NamedTuple):
    value: Tensor  # (batch,)
    gradient: Tensor  # (batch, d)
    curvatures: Tensor  # σₖᵀ (Hess V) σₖ for each column of σ, (batch, d_w)


class Summands(NamedTuple):
    """Of the equation's left side. Each is (batch,)."""

    diffusion: Tensor
    drift: Tensor
    cost: Tensor
    level: Tensor  # all that needs no derivative: -γV, the further terms and the average cost

    @property
    def residual(self) -> Tensor:
        return self.diffusion + self.drift + self.cost + self.level


def summands(
    equation: Equation, here: Derivatives, x: Tensor, u: Tensor, drift: Tensor, rest: Tensor | float
) -> Summands:
    """From V's derivatives at x, taken along σ(x, u). `rest` is added to the level."""
    return Summands(
        here.curvatures.sum(-1) / 2,
        (drift * here.gradient).sum(-1),
        equation.running_cost(x, u),
        -equation.discount(x, u) * here.value + rest,
    )


def hamiltonian_at(
    equation: Equation,
    x: Tensor,
    u: Tensor,
    value: Tensor,
    gradient: Tensor,
    second: Tensor | None,
    rest: Tensor | float = 0.0,
) -> Tensor:
    """H, (batch,), for any V, ∇V and Hess V. With no `second`, the noise's part is left out."""
    curvatures, equation = torch.zeros_like(x[:, :1]), equation.plain
    if second is not None:
        curvatures = column_curvatures(second, equation.diffusion(x, u))
    here = Derivatives(value, gradient, curvatures)
    # The added zero keeps H twice differentiable if it ignores u.
    return summands(equation, here, x, u, equation.drift(x, u), rest).residual + 0 * u.square().sum(
        -1
    )


def regret(
    equation: Equation, at: Callable[[Tensor], Tensor], present: Tensor
) -> Callable[[Tensor], Tensor]:
    """H itself, or in a game H(u, present w) - H(present u, w), after Nikaidô and Isoda.

    Its minimiser is each player's best response to the other.
    """
    if not (count := equation.statement.opposing):
        return at
    ours = torch.arange(present.shape[-1], device=present.device) < present.shape[-1] - count
    return lambda u: at(u.where(ours, present)) - at(present.where(ours, u))


def with_fixed_reading(equation: Equation, x: Tensor) -> Equation:
    """The plain equation at these points alone, so that V is evaluated once for many controls."""
    if not equation.reading:
        return equation
    read = equation.reading(x)
    return equation.plain.reads(lambda _: read)


def made_up_terms(
    equation: Equation, x: Tensor, slope: Tensor, bend: Tensor
) -> Callable[[Tensor], Tensor | float]:
    """The terms as a function of u, for a V with this gradient and this diagonal Hessian.

    Along the regimes it only has a slope.
    """
    every = [term.moves(equation, x) for term in equation.terms if is_steered(equation, term)]

    def one(moves: Moves) -> Tensor:
        apart, bends = (
            moves.points - x[:, None],
            bend * (torch.arange(x.shape[1]) < equation.states),
        )
        gains = ((slope[:, None] + bends.expand_as(x)[:, None] * apart / 2) * apart).sum(-1)
        return (moves.rates * (moves.costs + gains)).sum(-1)

    return lambda u: sum(one(moves(u)) for moves in every)


def cost_rate(equation: Equation, x: Tensor, u: Tensor) -> Tensor:
    """f, and the mean of what jumps cost in a unit of time, (batch,)."""
    every = (term.moves(equation, x)(u) for term in equation.terms)
    return sum(((one.rates * one.costs).sum(-1) for one in every), equation.running_cost(x, u))


def is_steered(equation: Equation, term: Term) -> bool:
    """Whether the control changes it."""
    return not equation.steered.isdisjoint(term.functions)


def column_curvatures(second: Tensor, diffusion: Tensor) -> Tensor:
    """Parts that add up to tr(σσᵀ Hess V), (batch, d or d_w).

    `second` is the Hessian, for which they are σₖᵀ (Hess V) σₖ, or the diagonal of a diagonal one.
    """
    if second.ndim < 3:
        return variances(diffusion) * second
    if diffusion.ndim == 2:
        return diffusion.square() * second.diagonal(dim1=1, dim2=2)
    return (second @ diffusion * diffusion).sum(1)
