"""What the solver, the rollout and the check know of a constraint inside the domain."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

from torch import Tensor

from hjb_lightning.problem.coefficients import Coefficients


class Obstacle(ABC):
    """V ≤ ψ, so that the equation becomes min(residual, ψ - V) = 0.

    The contact set is where V = ψ. A path ends on reaching it, and pays ψ. A subclass gives ψ.
    """

    name: ClassVar[str]  # the argument of `Problem` that states it
    method: ClassVar[str]  # the function of x that the user's class must have

    @abstractmethod
    def height(self, equation: Coefficients, x: Tensor) -> Tensor:
        """ψ, as a cost, (batch,)."""

    def gap(self, equation: Coefficients, value: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """ψ - V, (batch,)."""
        return self.height(equation, x) - value(x)
