"""What the solver, the rollout and the check know of a term."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from hjb_lightning.problem.clause import Clause
from hjb_lightning.problem.coefficients import Coefficients


class Moves(NamedTuple):
    """The k ways in which the state may leave each point."""

    rates: Tensor  # λ, (batch, k)
    points: Tensor  # y, in the solver's coordinates, (batch, k, d)
    costs: Tensor  # c, (batch, k)
    ends: Tensor  # whether the path ends there, so that c is all and V(y) counts as 0


class Term(Clause, ABC):
    """Σⱼ λⱼ · (cⱼ + V(yⱼ) - V(x)): at the rate λⱼ, one pays cⱼ and the state moves at once to yⱼ.

    A subclass gives λ, c and y. The residual, its Jacobian, the Hamiltonian and the paths follow.
    """

    @abstractmethod
    def rate(self, equation: Coefficients, x: Tensor, u: Tensor) -> Tensor:
        """Σⱼ λⱼ, (batch,)."""

    @abstractmethod
    def moves(self, equation: Coefficients, x: Tensor, draw: int = 0) -> Callable[[Tensor], Moves]:
        """As a function of u. While it gives the same tensor of points, V is read only once.

        If the sum stands for an integral, each `draw` has errors of its own.
        """
