"""Singular control: V's slope along a direction is held within the cost of moving there."""

from collections.abc import Callable, Iterator, Sequence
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
from hjb_lightning.support.waits import sent

STRIDE = 0.2  # of a length: the gap is the cost of pushing so far, to first order
PIECES = 4  # of a push whose direction or cost varies
SCANNED = torch.tensor([0, *2.0 ** torch.arange(-2, 8)])  # strides, in the search for a push's end
SECTIONS = 5  # into quarters, after that scan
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

    @property
    def is_straight(self) -> bool:
        return not callable(self.functions[f"{self.label}.direction"])

    def _pieces(self, equation: Coefficients, stated: Tensor, z: Tensor) -> Iterator[list[Tensor]]:
        """The middle, the size and the end of each, by the midpoint rule."""
        count = PIECES if any(map(callable, self.functions.values())) else 1
        size, extras = z.relu() / count, (0, stated.shape[1] - equation.states)

        def step(at: Tensor) -> Tensor:
            return nn.functional.pad(size * self.evaluate(equation, "direction", at), extras)

        way = step(stated)
        for _ in range(count):
            middle = stated + way / 2  # by the last piece's direction, which saves a call
            way = way if self.is_straight else step(middle)
            yield [middle, size[:, 0], stated := stated + way]

    def moved(self, equation: Coefficients, stated: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        pieces = list(self._pieces(equation, stated, z))
        costs = [size * self.evaluate(equation, "cost", middle) for middle, size, _ in pieces]
        return pieces[-1][2], torch.stack(costs).sum(0)

    def after(self, equation: Coefficients, stated: Tensor, z: Tensor) -> Tensor:
        return list(self._pieces(equation, stated, z))[-1][2]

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
        self, equation: Coefficients, value: Function, x: Tensor, length: Tensor
    ) -> tuple[Offer, Tensor]:
        tried = sent(TRIED, x)[:, None, None] * self.longest(equation, x, length)
        search = Search(equation.stated(x), tried, tried / 3, torch.relu)
        return search.best_move(self, equation, value, x, length)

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
        """Up to the first place at which pushing on would not pay: a scan, and then sections."""
        stated, (lowest, highest) = equation.stated(x), corners(equation.space).to(x)

        def goes_on(sizes: Tensor) -> Tensor:
            there = self.after(equation, stated.repeat(len(sizes), 1), sizes.flatten(0, 1))
            y = equation.coordinates.inward(there).clamp(lowest, highest)
            inside = equation.stated_domain.contains(there)
            y = y.where(inside[:, None], x.repeat(len(sizes), 1))
            return (inside & pays(y)).view_as(sizes)

        sizes = z * sent(SCANNED, z)[:, None, None]
        for _ in range(1 + SECTIONS):
            passed = goes_on(sizes[1:-1]).cumprod(0).sum(0, keepdim=True)
            low, high = sizes.gather(0, passed), sizes.gather(0, passed + 1)
            sizes = low.lerp(high, sent(torch.linspace(0, 1, 5), z)[:, None, None])
        return low[0]

    def require_well_posed(self, equation: Coefficients, x: Tensor, u: Tensor) -> None:
        if not self.evaluate(equation, "direction", equation.stated(x)).any():
            raise ProblemError(f"{self.label}.direction is 0. Give the way in which it moves x.")


def _stride(direction: Tensor, length: Tensor) -> Tensor:
    """The units that a push takes to go one stride, (batch,)."""
    return (STRIDE / (direction / length).norm(dim=-1)).nan_to_num(0.0, 0.0)
