"""The solver's view of a problem: a minimisation, on one device, with no exact solution."""

import torch
from torch import Tensor

from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.placement import moved
from hjb_lightning.sets import ControlSet, Domain


class Equation:
    """The coefficients b, σ, f and g, with rewards turned into costs."""

    def __init__(
        self, problem: Problem, dtype: torch.dtype, device: torch.device | str = "cpu"
    ) -> None:
        self._problem = moved(problem, dtype, device)
        self.dtype, self.device = dtype, torch.device(device)
        self.domain: Domain = self._problem.domain
        self.controls: ControlSet = self._problem.controls
        self.discount = float(problem.discount)
        self.sign = -1.0 if problem.maximize else 1.0

    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        return self._problem.drift(x, u).to(x.dtype)

    def diffusion(self, x: Tensor, u: Tensor) -> Tensor:
        """(batch, d) for a diagonal, which a number is too, or (batch, d, d_w)."""
        sigma = self._problem.diffusion(x, u)
        if not isinstance(sigma, Tensor):
            sigma = x.new_full((), float(sigma))
        return sigma.to(x).expand_as(x) if sigma.ndim == 0 else sigma.to(x.dtype)

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        return self.sign * self._problem.running_cost(x, u).to(x.dtype)

    def boundary_cost(self, x: Tensor) -> Tensor:
        if len(x) == 0:  # users' functions need not handle an empty batch
            return x.new_zeros(0)
        return self.sign * self._problem.boundary_cost(x).to(x.dtype)


def noise(diffusion: Tensor, increments: Tensor) -> Tensor:
    """σξ, (batch, d)."""
    if diffusion.ndim == 2:
        return diffusion * increments
    return (diffusion * increments[:, None, :]).sum(-1)


def variances(diffusion: Tensor) -> Tensor:
    """The diagonal of σσᵀ, (batch, d)."""
    return diffusion.square() if diffusion.ndim == 2 else diffusion.square().sum(-1)
