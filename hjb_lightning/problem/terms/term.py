"""What the solver, the rollout and the check know of a term."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from hjb_lightning.problem.coefficients import Coefficients
from hjb_lightning.support.deterministic import running_sum


class Term(ABC):
    """Σⱼ λⱼ(x, u) · (V(yⱼ(x)) - V(x)): at the rate λⱼ, the state moves at once to yⱼ.

    A subclass gives λ and y. The residual, its Jacobian, the Hamiltonian and the paths follow.
    """

    name: ClassVar[str]  # the argument of `Problem` that states it
    functions: dict[str, Any]  # the user's, of x and u, or constants; by their names in messages

    @abstractmethod
    def rates(self, equation: Coefficients, x: Tensor, u: Tensor) -> Tensor:
        """λ at the solver's points, (batch, k). `equation.evaluate` calls the user's functions."""

    @abstractmethod
    def destinations(self, equation: Coefficients, x: Tensor) -> Tensor:
        """y, (k, batch, states), for points x with their extras. Both are in the user's units.

        A term that moves an extra gives all the columns. y must lie in the domain, and in open
        space within the window.
        """

    def points(self, equation: Coefficients, x: Tensor) -> Tensor:
        """y for x, both in the solver's coordinates, (k, batch, d)."""
        stated = equation.coordinates.outward(x)
        there = self.destinations(equation, stated)
        there = torch.cat([there, stated[:, there.shape[-1] :].expand(len(there), -1, -1)], dim=-1)
        return x.where(there == stated, equation.coordinates.inward(there))

    def axes(self, name: str) -> int:
        """How many axes that function's result has beyond the batch."""
        return 0

    def require_sound(self, name: str, result: Tensor) -> None:  # noqa: B027 (most need none)
        """Before training, raise a ValueError if that function's results make no sense."""

    def as_text(self) -> str:
        """Every constant that defines the term. Runs record this, and resuming compares it."""
        return "True"

    def applied(
        self, equation: Coefficients, value: Callable[[Tensor], Tensor], x: Tensor
    ) -> Callable[[Tensor], Tensor]:
        """The term at x as a function of u, (batch,)."""
        there = self.points(equation, x)
        gains = value(there.flatten(0, 1)).view(len(there), -1) - value(x)
        return lambda u: (self.rates(equation, x, u) * gains.T).sum(-1)

    def displacement(
        self, equation: Coefficients, x: Tensor, u: Tensor, duration: Tensor, coin: Tensor
    ) -> Tensor:
        """yⱼ - x with the probability λⱼ · duration, and else 0, (batch, d). `coin` is uniform.

        That probability, unlike 1 - exp(-λ · duration), keeps the long-run shares of time.
        """
        odds = running_sum(self.rates(equation, x, u) * duration[:, None], -1)
        chosen = (coin[:, None] >= odds).sum(-1)
        ends = torch.cat([self.points(equation, x), x[None]])
        return ends.gather(0, chosen[None, :, None].expand(1, *x.shape))[0] - x
