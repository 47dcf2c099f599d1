"""The solver's view of a problem: a minimisation, on one device, with no exact solution."""

import torch
from torch import Tensor

from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.placement import moved
from hjb_lightning.sets import ControlSet, Domain


class Equation:
    """The coefficients b, σ, f and g, with rewards turned into costs.

    They take and give `dtype`. The user's methods are called in `problem_dtype`, if that differs.
    """

    def __init__(
        self,
        problem: Problem,
        dtype: torch.dtype,
        device: torch.device | str = "cpu",
        problem_dtype: torch.dtype | None = None,
    ) -> None:
        self.dtype, self.problem_dtype = dtype, problem_dtype or dtype
        self.device = torch.device(device)
        self._problem = moved(problem, self.problem_dtype, device)
        self.domain: Domain = moved(problem.domain, dtype, device)
        self.controls: ControlSet = moved(problem.controls, dtype, device)
        self.discount = float(problem.discount)
        self.sign = -1.0 if problem.maximize else 1.0

    def _typed(self, *inputs: Tensor) -> list[Tensor]:
        return [part.to(self.problem_dtype) for part in inputs]

    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        return self._problem.drift(*self._typed(x, u)).to(x.dtype)

    def diffusion(self, x: Tensor, u: Tensor) -> Tensor:
        """(batch, d) for a diagonal, which a number is too, or (batch, d, d_w)."""
        sigma = self._problem.diffusion(*self._typed(x, u))
        if not isinstance(sigma, Tensor):
            sigma = x.new_full((), float(sigma))
        return sigma.to(x).expand_as(x) if sigma.ndim == 0 else sigma.to(x.dtype)

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        return self.sign * self._problem.running_cost(*self._typed(x, u)).to(x.dtype)

    def boundary_cost(self, x: Tensor) -> Tensor:
        if len(x) == 0:  # users' functions need not handle an empty batch
            return x.new_zeros(0)
        return self.sign * self._problem.boundary_cost(*self._typed(x)).to(x.dtype)


def noise(diffusion: Tensor, increments: Tensor) -> Tensor:
    """σξ, (batch, d)."""
    if diffusion.ndim == 2:
        return diffusion * increments
    return (diffusion * increments[:, None, :]).sum(-1)


def variances(diffusion: Tensor) -> Tensor:
    """The diagonal of σσᵀ, (batch, d)."""
    return diffusion.square() if diffusion.ndim == 2 else diffusion.square().sum(-1)
