"""Coupled stochastic Van der Pol oscillators: section 4.2 of the paper."""

import math

import torch
from torch import Tensor

from hjb_lightning.problem import Problem
from hjb_lightning.sets import Ball, Reals
from hjb_lightning.support import arguments


class VanDerPol(Problem):
    """d/2 positions, then d/2 velocities, with V = a|x|² - ε Σ xᵢxᵢ₊₁ around each half.

    Args:
        dim: The dimension of the state, an even number.
        a: The weight of |x|² in V.
        epsilon: The coupling ε between neighbours.
        q: The weight of |u|² in the running cost.
        discount: The rate γ.
        radius: The ball's radius R.
    """

    def __init__(
        self,
        dim: int = 4,
        a: float = 1.0,
        epsilon: float = 0.1,
        q: float = 1.0,
        discount: float = 1.0,
        radius: float = 1.0,
    ) -> None:
        if arguments.count("dim", dim, least=2) % 2:
            raise ValueError(f"dim must be even, half positions and half velocities, not {dim}.")
        super().__init__(Ball(dim, radius), Reals(dim // 2), discount)
        self.q = arguments.positive("q", q)
        neighbours = torch.eye(dim // 2, dtype=torch.float64).roll(1, 0)
        coupling = torch.block_diag(*2 * [neighbours + neighbours.T])
        self.hessian = 2 * a * torch.eye(dim, dtype=torch.float64) - epsilon * coupling

    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        position, velocity = x.chunk(2, dim=-1)
        return torch.cat([velocity, (1 - position.square()) * velocity - position + u], dim=-1)

    def diffusion(self, x: Tensor, u: Tensor) -> float:
        return math.sqrt(2)

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        # The paper's long formula, with its terms gathered.
        slope = x @ self.hessian.to(x)
        free_drift = self.drift(x, torch.zeros_like(u))
        return (
            self.q * u.square().sum(-1)
            + slope.chunk(2, dim=-1)[1].square().sum(-1) / (4 * self.q)
            + (slope * (self.discount * x / 2 - free_drift)).sum(-1)
            - self.hessian.diagonal().sum()
        )

    def boundary_cost(self, x: Tensor) -> Tensor:
        return (x @ self.hessian.to(x) * x).sum(-1) / 2

    def exact_value(self, x: Tensor) -> Tensor:
        return (x @ self.hessian.to(x) * x).sum(-1) / 2

    def exact_control(self, x: Tensor) -> Tensor:
        return -(x @ self.hessian.to(x)).chunk(2, dim=-1)[1] / (2 * self.q)
