"""What the solver, the rollout and the check know of a constraint inside the domain."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from hjb_lightning.problem.coefficients import Coefficients
from hjb_lightning.problem.schedule import is_on


class Obstacle(ABC):
    """V ≤ ψ, so that the equation becomes min(residual, ψ - V) = 0.

    The contact set is where V = ψ. A path ends on reaching it, and pays ψ. A subclass gives ψ.
    """

    name: ClassVar[str]  # the argument of `Problem` that states it
    method: ClassVar[str]  # the function of x that the user's class must have

    def __init__(self, dates: list[float] | None = None) -> None:
        self.dates = dates or []  # if there are any, it holds only on those

    @abstractmethod
    def height(self, equation: Coefficients, x: Tensor) -> Tensor:
        """ψ, as a cost, (batch,)."""

    def holds(self, equation: Coefficients, x: Tensor) -> Tensor:
        """Whether it does at each point's time, (batch,)."""
        if not self.dates:
            return torch.ones_like(x[:, 0], dtype=torch.bool)
        return is_on(x[:, equation.states], self.dates, equation.extras.horizon or 0.0)

    def gap(self, equation: Coefficients, value: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """ψ - V, (batch,). It is infinite where the obstacle does not hold."""
        gap = self.height(equation, x) - value(x)
        return gap.where(self.holds(equation, x), torch.inf) if self.dates else gap
