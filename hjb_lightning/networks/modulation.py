"""A quadratic form in the state whose weights are polynomials in time and the parameters.

Sigmoids make such products poorly, and every linear-quadratic problem's V is one.
"""

import math
from itertools import combinations_with_replacement

import torch
from torch import Tensor, nn

from hjb_lightning.support.waits import sent

MOST_WEIGHTS, MOST_DEGREE = 2300, 8
MOST_GAINS = 300


def degree_for(states: int, extras: int) -> int:
    """The highest within the budget, or 0."""
    pairs = (states + 1) * (states + 2) // 2
    fitting = [
        n for n in range(MOST_DEGREE + 1) if pairs * (math.comb(extras + n, n) - 1) <= MOST_WEIGHTS
    ]
    return max(fitting) if extras else 0


class Monomials(nn.Module):
    """Of some of the inputs, each mapped to [-1, 1]. There is no constant one."""

    middle: Tensor
    stretch: Tensor

    def __init__(self, columns: list[int], degree: int) -> None:
        super().__init__()
        self.columns, self.degree, count = columns, degree, len(columns)
        # Each lists its factors, filled up with the constant, whose index is `count`.
        self.factors = list(combinations_with_replacement(range(count + 1), degree))[:-1]
        for name in ("middle", "stretch"):
            self.register_buffer(name, torch.ones(count))

    def picked(self, y: Tensor) -> Tensor:
        return torch.stack([y[:, column] for column in self.columns], dim=1)

    def spread_over(self, y: Tensor) -> None:
        low, high = self.picked(y).aminmax(dim=0)
        self.middle.copy_((low + high) / 2)
        self.stretch.copy_(2 / (high - low))

    def _factors(self, y: Tensor) -> Tensor:
        mapped = (self.picked(y) - self.middle.to(y)) * self.stretch.to(y)
        padded = nn.functional.pad(mapped, (0, 1), value=1.0)
        return padded[:, sent(self.factors, torch.zeros(0, dtype=torch.long, device=y.device))]

    def forward(self, y: Tensor) -> Tensor:
        return math.prod(self._factors(y).unbind(-1))  # type: ignore[return-value]

    def slopes(self, y: Tensor) -> Tensor:
        """By those inputs, (batch, monomials, count)."""
        factors, count = self._factors(y).unbind(-1), len(self.stretch)
        total = torch.zeros_like(factors[0])[:, :, None]
        so_far = torch.ones_like(factors[0])
        for place, factor in enumerate(factors):  # the product rule, one factor at a time
            own = sent([[row[place] == axis for axis in range(count)] for row in self.factors], y)
            total = total * factor[:, :, None] + so_far[:, :, None] * own
            so_far = so_far * factor
        return total * self.stretch.to(y)


def gain_degree(states: int) -> int:
    """The highest within the budget, or 0."""
    sizes = [states * (math.comb(states + n, n) - 1) for n in range(MOST_DEGREE + 1)]
    return max(n for n, size in enumerate(sizes) if size <= MOST_GAINS)


class Gains(Monomials):
    """Of the squashed state. Times ∇V, they give a control whose effect depends on the state."""

    def picked(self, y: Tensor) -> Tensor:
        return super().picked(y).tanh()


class Modulated(nn.Module):
    """Σₖ φₖ(extras) · ½ z̃ᵀQₖz̃, with z̃ the first `states` inputs and 1."""

    def __init__(self, states: int, columns: list[int], degree: int) -> None:
        super().__init__()
        self.states, self.monomials = states, Monomials(columns, degree)
        pairs = (states + 1) * (states + 2) // 2
        self.weights = nn.Parameter(torch.zeros(len(self.monomials.factors) * pairs))

    def _pairs(self) -> Tensor:
        return torch.triu_indices(self.states + 1, self.states + 1, device=self.weights.device)

    def _lifted(self, y: Tensor, last: float = 1.0) -> Tensor:
        return nn.functional.pad(y[:, : self.states], (0, 1), value=last)

    def _forms(self) -> Tensor:
        size, (first, second) = self.states + 1, self._pairs()
        rows = self.weights.view(-1, len(first))
        upper = rows.new_zeros(size, size, len(rows)).index_put((first, second), rows.T)
        return (upper + upper.transpose(0, 1)).permute(2, 0, 1)

    def value_and_gradient(self, y: Tensor) -> tuple[Tensor, Tensor]:
        z, forms, monomials = self._lifted(y), self._forms(), self.monomials(y)
        slopes = (z @ forms.flatten(0, 1).T).unflatten(1, forms.shape[:2])
        values = (slopes * z[:, None]).sum(-1) / 2
        by_state = (monomials[:, :, None] * slopes[:, :, :-1]).sum(1)
        by_extra = (values[:, :, None] * self.monomials.slopes(y)).sum(1)
        places = sent(
            [[one == index for index in range(y.shape[1])] for one in self.monomials.columns], y
        )
        gradient = nn.functional.pad(by_state, (0, y.shape[1] - self.states)) + by_extra @ places
        return (values * monomials).sum(-1), gradient

    def curvatures(self, y: Tensor, directions: Tensor | None, dim: int) -> Tensor:
        """Along directions of the state, or the first `dim` axes, with the extras held fixed."""
        forms, monomials = self._forms()[:, :-1, :-1], self.monomials(y)
        if directions is None:
            return nn.functional.pad(
                monomials @ forms.diagonal(dim1=1, dim2=2), (0, dim - self.states)
            )
        hessian = (monomials @ forms.flatten(1)).unflatten(1, forms.shape[1:])
        directions = directions[:, :, : self.states]
        return (directions @ hessian * directions).sum(-1)

    def jacobian(self, y: Tensor, velocity: Tensor, covariance: Tensor, decay: Tensor) -> Tensor:
        """Of an `Operator` with these parts, applied to this."""
        z, speed, (first, second) = self._lifted(y), self._lifted(velocity, 0.0), self._pairs()
        covariance = torch.diag_embed(covariance) if covariance.ndim == 2 else covariance
        covariance = nn.functional.pad(covariance[:, : self.states, : self.states], (0, 1, 0, 1))
        products = z[:, first] * z[:, second]
        applied = z[:, first] * speed[:, second] + z[:, second] * speed[:, first]
        applied = applied + covariance[:, first, second] - decay[:, None] * products
        ageing = (self.monomials.slopes(y) * self.monomials.picked(velocity)[:, None]).sum(-1)
        return (
            self.monomials(y)[:, :, None] * applied[:, None]
            + ageing[:, :, None] * products[:, None]
        ).flatten(1)


class Quadratics(nn.Module):
    """For a sweep in one state z: the functions 1, z and z², times monomials of the parameters."""

    def __init__(self, parameters: int) -> None:
        super().__init__()
        degree = max(2, MOST_DEGREE - 3 * (parameters - 1))
        self.monomials = Monomials(list(range(2, 2 + parameters)), degree)  # after z and t

    def __len__(self) -> int:
        return 3 * len(self.monomials.factors)

    def _times_monomials(self, y: Tensor, *columns: Tensor) -> Tensor:
        return (self.monomials(y)[:, :, None] * torch.stack(columns, dim=1)[:, None]).flatten(1)

    def forward(self, y: Tensor) -> Tensor:
        return self._times_monomials(y, torch.ones_like(z := y[:, 0]), z, z * z)

    def applied(self, y: Tensor, velocity: Tensor, covariance: Tensor, decay: Tensor) -> Tensor:
        """An `Operator` with these parts, applied to each function."""
        z, speed, variance = y[:, 0], velocity[:, 0], covariance.flatten(1)[:, 0]
        on_square = variance + (2 * speed - decay * z) * z
        return self._times_monomials(y, -decay, speed - decay * z, on_square)

    def gradient_and_square(self, y: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Of their sum: its gradient by the inputs, and its factor of z², (batch, 1)."""
        z, monomials = y[:, :1], self.monomials(y)
        constant, linear, square = coefficients.unflatten(1, (-1, 3)).unbind(-1)
        by_state = (monomials * (linear + 2 * square * z)).sum(-1, keepdim=True)
        values = constant + (linear + square * z) * z
        by_parameter = (values[:, :, None] * self.monomials.slopes(y)).sum(1)
        gradient = torch.cat([by_state, 0 * z, by_parameter], dim=1)
        gradient = nn.functional.pad(gradient, (0, y.shape[1] - gradient.shape[1]))
        return gradient, (monomials * square).sum(-1, keepdim=True)
