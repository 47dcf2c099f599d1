"""Linear quadratic regulators: sections 4.1 and 4.4 of the paper."""

import math

from torch import Tensor

from hjb_lightning.problem import Problem
from hjb_lightning.sets import Ball, Reals
from hjb_lightning.support import arguments


class LQR(Problem):
    """dX = βu dt + √2 dW on a ball, with V = k|x|².

    Args:
        dim: The dimension of the state and of the control.
        p: The weight of |x|² in the running cost.
        q: The weight of |u|² in the running cost.
        beta: The control's gain β.
        discount: The rate γ.
        radius: The ball's radius R.
    """

    def __init__(
        self,
        dim: int = 5,
        p: float = 1.0,
        q: float = 1.0,
        beta: float = 1.0,
        discount: float = 1.0,
        radius: float = 1.0,
    ) -> None:
        super().__init__(Ball(dim, radius), Reals(dim), discount)
        self.dim, self.radius = dim, radius
        self.p, self.q = arguments.positive("p", p), arguments.positive("q", q)
        self.beta = arguments.positive("beta", beta)
        self.k = (math.sqrt(q**2 * discount**2 + 4 * p * q * beta**2) - discount * q) / (
            2 * beta**2
        )

    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        return self.beta * u

    def diffusion(self, x: Tensor, u: Tensor) -> Tensor | float:
        return math.sqrt(2)

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        return self.p * x.square().sum(-1) + self.q * u.square().sum(-1) - 2 * self.k * self.dim

    def boundary_cost(self, x: Tensor) -> Tensor:
        return x.new_full((len(x),), self.k * self.radius**2)

    def exact_value(self, x: Tensor) -> Tensor:
        return self.k * x.square().sum(-1)

    def exact_control(self, x: Tensor) -> Tensor:
        return -self.k * self.beta / self.q * x


class VariableDiffusionLQR(LQR):
    """dXᵢ = βuᵢ dt + √2 (1 + ε xᵢ uᵢ) dWᵢ on a ball, with V = k|x|² and the k of LQR at p = 1.

    Args:
        dim: The dimension of the state and of the control.
        epsilon: How strongly the control acts on the noise, ε.
        q: The weight of |u|² in the running cost.
        beta: The control's gain β.
        discount: The rate γ.
        radius: The ball's radius R.
    """

    def __init__(
        self,
        dim: int = 5,
        epsilon: float = -1.0,
        q: float = 1.0,
        beta: float = 1.0,
        discount: float = 1.0,
        radius: float = 1.0,
    ) -> None:
        super().__init__(dim, 1.0, q, beta, discount, radius)
        self.epsilon = arguments.number("epsilon", epsilon)

    def diffusion(self, x: Tensor, u: Tensor) -> Tensor:
        return math.sqrt(2) * (1 + self.epsilon * x * u)

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        k, squares = self.k, x.square()
        gain = (
            (k * (self.beta + 2 * self.epsilon)) ** 2
            * squares
            / (self.q + 2 * k * self.epsilon**2 * squares)
        )
        return (self.q * u.square() + self.discount * k * squares + gain).sum(-1) - 2 * k * self.dim

    def exact_control(self, x: Tensor) -> Tensor:
        return (
            -(self.beta + 2 * self.epsilon)
            * x
            / (self.q / self.k + 2 * self.epsilon**2 * x.square())
        )
