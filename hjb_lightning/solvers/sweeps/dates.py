"""V on a date, where a march starts, from what comes after it."""

from dataclasses import dataclass

from torch import Tensor

from hjb_lightning.networks.value import KnownValue, Value
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.solvers.least_squares.offers import Best, best_offer


@dataclass
class OnDate:
    """One may intervene, then stop, and then the date's events happen.

    Attributes:
        later: V just after the date, unless that is the horizon.
    """

    equation: Equation
    scales: Scales
    later: Value | None

    def __call__(self, x: Tensor) -> Tensor:
        return self._unmoved(x) + self.moves(x).offer.gap.clamp(max=0)

    def moves(self, x: Tensor) -> Best:
        """The best interventions."""
        value = KnownValue(self._unmoved)
        value.is_exact = self.later is None
        return best_offer(self.equation, self.scales, value, x, whole=True)

    def going_on(self, x: Tensor) -> Tensor:
        """The value of neither stopping nor intervening."""
        if self.later is None:
            return self.equation.terminal_cost(x)
        there, cost = self.equation.after_events(x)
        return cost + self.later(there)

    def _unmoved(self, x: Tensor) -> Tensor:
        equation, found = self.equation, self.going_on(x)
        if equation.obstacle:
            return found + equation.obstacle.gap(equation, lambda _: found, x).clamp(max=0)
        return found
