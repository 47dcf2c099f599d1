"""The solver's view of a problem: a minimisation, on one device, with no exact solution."""

import copy
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from hjb_lightning.problem import Problem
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


def moved(
    item: Any, dtype: torch.dtype, device: torch.device | str, seen: dict[int, Any] | None = None
) -> Any:
    """A copy of a problem whose tensors have this dtype and device. The original stays as it is."""
    seen = {} if seen is None else seen
    if id(item) in seen:
        return seen[id(item)]
    if isinstance(item, Tensor):
        return item.detach().to(device, dtype if item.is_floating_point() else None)
    if isinstance(item, nn.Module) and not isinstance(item, Problem):
        return copy.deepcopy(item).to(device, dtype).requires_grad_(False)
    if type(item) in (list, tuple):
        return type(item)(moved(entry, dtype, device, seen) for entry in item)
    if isinstance(item, tuple) and hasattr(item, "_make"):
        return item._make(moved(list(item), dtype, device, seen))
    if isinstance(item, dict):
        entries = copy.copy(item)
        entries.update({key: moved(entry, dtype, device, seen) for key, entry in item.items()})
        return entries
    is_record = is_dataclass(item) and not isinstance(item, type) and hasattr(item, "__dict__")
    if is_record or isinstance(item, Problem | Domain | ControlSet | SimpleNamespace):
        twin = seen[id(item)] = copy.copy(item)
        vars(twin).update(moved(vars(item), dtype, device, seen))
        return twin
    return item
