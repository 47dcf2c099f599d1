"""Singular control: V's slope along a direction is held within the cost of moving there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from hjb_lightning.problem.coefficients import Coefficients, ProblemError
from hjb_lightning.problem.constraints.intervention import Function, Intervention, Offer
from hjb_lightning.problem.constraints.search import Search
from hjb_lightning.problem.window import edges_of
from hjb_lightning.sets.domain import corners
from hjb_lightning.support import arguments
from hjb_lightning.support.waits import sent, surely

STRIDE = 0.2  # of a length: the gap is the cost of pushing so far, to first order
PIECES = 4  # of a push whose direction or cost varies
SCANNED, HALVINGS = 8, 10  # in the search for a push's end
TRIED = 1.6 ** torch.arange(-7.0, 9.0)  # strides, in the search for a whole push


@dataclass
class Push:
    """Move along `direction` at any speed, for `cost` a unit: a dividend, a trade, an investment.

    Args:
        direction: A vector, or a function of x that gives (batch, d). It is used as given, not
            normalised.
        cost: A number, or a function of x. It is a reward if the problem maximises.
    """

    direction: Callable[..., Any] | Sequence[float]
    cost: Callable[..., Any] | float

    def __post_init__(self) -> None:
        if not callable(self.direction):
            self.direction = arguments.vector("A Push's direction", self.direction).tolist()
        if not callable(self.cost):
            self.cost = arguments.number("A Push's cost", self.cost)

    def as_clause(self, label: str) -> Intervention:
        """For the solver."""
        return Pushing(label, {f"{label}.direction": self.direction, f"{label}.cost": self.cost}, 1)


class Pushing(Intervention):
    """∇V·direction + cost ≥ 0. The size is the number of units."""

    reflects = True

    def moved(self, equation: Coefficients, stated: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """In a few pieces, by the midpoint rule."""
        count = PIECES if any(map(callable, self.functions.values())) else 1
        size, cost, still = z.relu() / count, 0 * z[:, 0], (0, stated.shape[1] - equation.states)

        def step(at: Tensor) -> Tensor:
            return nn.functional.pad(size * self.evaluate(equation, "direction", at), still)

        for _ in range(count):
            middle = stated + step(stated) / 2
            stated = stated + step(middle)
            cost = cost + size[:, 0] * self.evaluate(equation, "cost", middle)
        return stated, cost

    def after(self, equation: Coefficients, stated: Tensor, z: Tensor) -> Tensor:
        return self.moved(equation, stated, z)[0]

    def cost(self, equation: Coefficients, stated: Tensor, z: Tensor) -> Tensor:
        return self.moved(equation, stated, z)[1]

    def _direction(self, equation: Coefficients, x: Tensor, stated: Tensor) -> Tensor:
        """In the solver's coordinates."""
        return equation.inward_vector(x, self.evaluate(equation, "direction", stated))

    def offer(
        self, equation: Coefficients, value: Function, x: Tensor, length: Tensor
    ) -> tuple[Offer, Tensor]:
        stated = equation.stated(x)
        direction = self._direction(equation, x, stated)
        cost = equation.sign * self.evaluate(equation, "cost", stated)
        units = _stride(direction, length)
        direction = direction * units[:, None]
        gap = (value.gradient(x) * direction).sum(-1) + cost * units
        possible = (units > 0) & equation.domain.contains(x + 1e-7 * direction)
        # Beyond a window's edges V is a guess, which must not lure.
        low, high = sent(edges_of(equation.space), x)
        possible &= ~(((x <= low) & (direction < 0)) | ((x >= high) & (direction > 0))).any(-1)
        gap, zero = gap.where(possible, torch.inf), torch.zeros_like(gap)
        return Offer(gap, cost * units, direction, x, zero, zero), units[:, None]

    def whole_offer(
        self, equation: Coefficients, value: Function, x: Tensor, length: Tensor, where: Tensor
    ) -> tuple[Offer, Tensor]:
        tried = sent(TRIED, x)[:, None, None] * self.longest(equation, x, length)
        search = Search(equation.stated(x), tried, tried / 3, torch.relu)
        found, z = search.best_move(self, equation, value, x, length)
        if not surely(where.all()):
            found = found.where(where, self.offer(equation, value, x, length)[0])
        return found, z

    def longest(self, equation: Coefficients, x: Tensor, length: Tensor) -> Tensor:
        return _stride(self._direction(equation, x, equation.stated(x)), length)[:, None]

    def scale(self, equation: Coefficients, x: Tensor, length: Tensor) -> float:
        stated = equation.stated(x)
        direction = self._direction(equation, x, stated)
        costs = self.evaluate(equation, "cost", stated).abs() / (direction / length).norm(dim=-1)
        return costs.nanmedian().item()

    def completed(
        self, equation: Coefficients, x: Tensor, z: Tensor, pays: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """Up to the first place at which pushing on would not pay: a scan, and then bisection."""
        stated, (lowest, highest) = equation.stated(x), corners(equation.space).to(x)

        def goes_on(size: Tensor) -> Tensor:
            there = self.after(equation, stated, size)
            y = equation.coordinates.inward(there).clamp(lowest, highest)
            inside = equation.stated_domain.contains(there)
            return (inside & pays(y.where(inside[:, None], x)))[:, None]

        low, high = 0 * z, z * 2 ** (SCANNED - 1)
        for power in range(-2, SCANNED - 1):
            fine = goes_on(tried := z * 2**power)
            low, high = (
                tried.where(fine & (tried < high), low),
                high.where(fine, high.minimum(tried)),
            )
        for _ in range(HALVINGS):
            fine = goes_on(tried := (low + high) / 2)
            low, high = tried.where(fine, low), high.where(fine, tried)
        return low

    def require_well_posed(self, equation: Coefficients, x: Tensor, u: Tensor) -> None:
        if not self.evaluate(equation, "direction", equation.stated(x)).any():
            raise ProblemError(f"{self.label}.direction is 0. Give the way in which it moves x.")


def _stride(direction: Tensor, length: Tensor) -> Tensor:
    """The units that a push takes to go one stride, (batch,)."""
    return (STRIDE / (direction / length).norm(dim=-1)).nan_to_num(0.0, 0.0)
