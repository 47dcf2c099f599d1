"""The solver's view of a problem: a minimisation, on one device, with no exact solution."""

import torch
from torch import Tensor

from hjb_lightning.problem.coefficients import Habit, as_tensor, shaped, with_differences
from hjb_lightning.problem.definition import HINTS, Problem
from hjb_lightning.problem.placement import moved, placed_methods
from hjb_lightning.sets import ControlSet, Domain

OF_STATE_AND_CONTROL = "drift", "diffusion", "running_cost", "discount"


class Equation:
    """The coefficients b, σ, f, g and γ, with rewards turned into costs.

    They take and give `dtype`. The user's methods are called in `problem_dtype`, if that differs.
    """

    def __init__(
        self,
        problem: Problem,
        dtype: torch.dtype,
        device: torch.device | str = "cpu",
        problem_dtype: torch.dtype | None = None,
        habits: dict[str, Habit] | None = None,
    ) -> None:
        self.dtype, self.problem_dtype = dtype, problem_dtype or dtype
        self.device, self.habits, self._original = torch.device(device), habits or {}, problem
        names = [*OF_STATE_AND_CONTROL, "boundary_cost"]
        self._methods = placed_methods(problem, names, self.problem_dtype, device)
        self.domain: Domain = moved(problem.domain, dtype, device)
        self.controls: ControlSet = moved(problem.controls, dtype, device)
        self.fixed_discount = None if callable(problem.discount) else float(problem.discount)
        hints = torch.tensor(getattr(problem, HINTS, []), dtype=torch.float64)
        self.hints = hints.view(-1, problem.domain.dim)
        self.sign = -1.0 if problem.maximize else 1.0

    def to(
        self,
        dtype: torch.dtype,
        device: torch.device | str = "cpu",
        problem_dtype: torch.dtype | None = None,
    ) -> "Equation":
        problem_dtype = problem_dtype or self.problem_dtype
        return Equation(self._original, dtype, device, problem_dtype, self.habits)

    def _evaluate(self, name: str, *inputs: Tensor) -> Tensor:
        habit, like = self.habits.get(name, Habit()), inputs[0]

        def plain(*typed: Tensor) -> Tensor:
            result = as_tensor(self._methods[name](*typed), like)
            return shaped(name, result, like, habit.constant)

        typed = tuple(part.to(self.problem_dtype) for part in inputs)
        if not habit.opaque:
            return plain(*typed)
        projections = self.domain.project, self.controls.project
        return with_differences(plain, typed, habit.opaque, projections)

    def drift(self, x: Tensor, u: Tensor) -> Tensor:
        return self._evaluate("drift", x, u)

    def diffusion(self, x: Tensor, u: Tensor) -> Tensor:
        """(batch, d) for a diagonal, which a number is too, or (batch, d, d_w)."""
        return self._evaluate("diffusion", x, u)

    def running_cost(self, x: Tensor, u: Tensor) -> Tensor:
        return self.sign * self._evaluate("running_cost", x, u)

    def discount(self, x: Tensor, u: Tensor) -> Tensor | float:
        """γ: (batch,), or a number if it is the same everywhere."""
        if self.fixed_discount is None:
            return self._evaluate("discount", x, u)
        return self.fixed_discount

    def boundary_cost(self, x: Tensor) -> Tensor:
        if len(x) == 0:  # users' functions need not handle an empty batch
            return x.new_zeros(0)
        return self.sign * self._evaluate("boundary_cost", x)


def noise(diffusion: Tensor, increments: Tensor) -> Tensor:
    """σξ, (batch, d)."""
    if diffusion.ndim == 2:
        return diffusion * increments
    return (diffusion * increments[:, None, :]).sum(-1)


def variances(diffusion: Tensor) -> Tensor:
    """The diagonal of σσᵀ, (batch, d)."""
    return diffusion.square() if diffusion.ndim == 2 else diffusion.square().sum(-1)
