"""Regulators whose running cost is made to fit a chosen V that is not a polynomial."""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from hjb_lightning.problem import Problem
from hjb_lightning.sets import Ball, Reals
from hjb_lightning.support import arguments


class Manufactured(Problem):
    """dX = u dt + √2 dW on the unit ball, with f = |u|² + V + |∇V|²/4 - ΔV and γ = 1."""

    def __init__(self, dim: int) -> None:
        super().__init__(Ball(dim), Reals(dim), discount=1.0)
        self.dim = dim

    @abstractmethod
    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """V, ∇V and ΔV."""

    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        return u

    def diffusion(self, x: Tensor, u: Tensor) -> float:
        return math.sqrt(2)

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        value, gradient, laplacian = self.derivatives(x)
        return (u.square() + gradient.square() / 4).sum(-1) + value - laplacian

    def boundary_cost(self, x: Tensor) -> Tensor:
        return self.derivatives(x)[0]

    def exact_value(self, x: Tensor) -> Tensor:
        return self.derivatives(x)[0]

    def exact_control(self, x: Tensor) -> Tensor:
        return -self.derivatives(x)[1] / 2


class Ridges(Manufactured):
    """V = Σₖ sin(2wₖ·x + k) + ½ Σᵢ (1 + i/d) xᵢ², with four oblique unit vectors wₖ.

    Args:
        dim: The dimension of the state and of the control.
    """

    def __init__(self, dim: int = 5) -> None:
        super().__init__(dim)
        self.phases = torch.arange(1.0, 5.0, dtype=torch.float64)
        axes = torch.arange(1, dim + 1, dtype=torch.float64)
        waves = torch.cos(self.phases[:, None] * axes.square())
        self.waves = 2 * waves / waves.norm(dim=-1, keepdim=True)
        self.weights = 1 + axes / dim

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        waves, weights = self.waves.to(x), self.weights.to(x)
        angles = x @ waves.T + self.phases.to(x)
        ridges = angles.sin().sum(-1)
        return (
            ridges + x.square() @ weights / 2,
            angles.cos() @ waves + weights * x,
            weights.sum() - 4 * ridges,
        )


class SteepRim(Manufactured):
    """V = exp(steepness · (|x|² - 1)), which is flat inside and steep at the boundary.

    Args:
        dim: The dimension of the state and of the control.
        steepness: Half of V's slope at the boundary.
    """

    def __init__(self, dim: int = 5, steepness: float = 3.0) -> None:
        super().__init__(dim)
        self.steepness = arguments.positive("steepness", steepness)

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        squares, slope = x.square().sum(-1), 2 * self.steepness
        value = torch.exp(self.steepness * (squares - 1))
        return value, slope * value[:, None] * x, slope * value * (self.dim + slope * squares)
