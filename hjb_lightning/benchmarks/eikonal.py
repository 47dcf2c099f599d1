"""The diffusive Eikonal equation: section 4.3 of the paper."""

import math

from torch import Tensor

from hjb_lightning.problem import Problem
from hjb_lightning.sets import Ball
from hjb_lightning.support import arguments


class Eikonal(Problem):
    """The quickest way out of a ball at speed c(x), with V = a₃|x|³ - a₂|x|².

    Args:
        dim: The dimension of the state and of the control.
        a2: The coefficient a₂.
        a3: The coefficient a₃.
        radius: The ball's radius R.
    """

    def __init__(self, dim: int = 5, a2: float = 1.2, a3: float = 0.2, radius: float = 1.0) -> None:
        super().__init__(Ball(dim, radius), Ball(dim))
        self.dim, self.radius = dim, radius
        self.a2, self.a3 = arguments.positive("a2", a2), arguments.positive("a3", a3)
        if 2 * a2 <= 3 * a3 * radius:
            raise ValueError("The speed is positive only if 2·a2 > 3·a3·radius. Lower a3.")

    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        factor = 3 * (self.dim + 1) * self.a3 / (2 * self.dim * self.a2)
        return factor / (2 * self.a2 - 3 * self.a3 * x.norm(dim=-1, keepdim=True)) * u

    def diffusion(self, x: Tensor, u: Tensor) -> float:
        return math.sqrt(1 / (self.dim * self.a2))  # √(2ε) with ε = 1 / (2d·a₂)

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        return x.new_ones(len(x))

    def boundary_cost(self, x: Tensor) -> Tensor:
        return x.new_full((len(x),), self.a3 * self.radius**3 - self.a2 * self.radius**2)

    def exact_value(self, x: Tensor) -> Tensor:
        radius = x.norm(dim=-1)
        return self.a3 * radius**3 - self.a2 * radius**2

    def exact_control(self, x: Tensor) -> Tensor:
        return x / x.norm(dim=-1, keepdim=True)
