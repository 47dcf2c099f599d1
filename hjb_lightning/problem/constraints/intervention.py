"""What the solver, the rollout and the check know of an intervention."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from hjb_lightning.problem.clause import Clause
from hjb_lightning.problem.coefficients import Coefficients
from hjb_lightning.support.rows import rows_where
from hjb_lightning.support.waits import surely


class Function(Protocol):
    """V, as a cost."""

    is_exact: bool  # whether it holds beyond the window

    def __call__(self, x: Tensor) -> Tensor: ...

    def gradient(self, x: Tensor) -> Tensor: ...

    def wary(self, x: Tensor) -> Tensor: ...


class Offer(NamedTuple):
    """gap = cost + direction·∇V(x) + onward·V(point) - decay·V(x), at each point x.

    It is what acting now costs beyond V, and is infinite where one cannot act.
    """

    gap: Tensor
    cost: Tensor
    direction: Tensor
    point: Tensor
    onward: Tensor
    decay: Tensor

    @property
    def is_progress(self) -> Tensor:
        """Whether V falls by half the cost. Other moves could go round in a circle."""
        return self.gap < self.cost.abs() / 2

    def under(self, value: Function, x: Tensor) -> "Offer":
        """The same one, with its gap for another V."""
        gap = self.cost + self.onward * value(self.point) - self.decay * value(x)
        if not surely(~self.direction.any()):
            gap = gap + (self.direction * value.gradient(x)).sum(-1)
        return self._replace(gap=gap.where(self.gap < torch.inf, torch.inf))

    def where(self, chosen: Tensor, other: "Offer") -> "Offer":
        return Offer(*rows_where(chosen, self, other))

    @classmethod
    def of_move(cls, gap: Tensor, cost: Tensor, point: Tensor) -> "Offer":
        ones = torch.ones_like(gap)
        return cls(gap, cost, torch.zeros_like(point), point, ones, ones)


@dataclass
class Intervention(Clause, ABC):
    """One may move the state at once, for a cost. The equation becomes min(residual, gap) = 0.

    How far it moves is its size z, (batch, dim).
    """

    name: ClassVar[str] = "interventions"
    reflects: ClassVar[bool] = False  # whether paths stay beside the set where it acts
    label: str
    functions: dict[str, Any]
    dim: int

    def offered(self, name: str) -> tuple[str, ...]:
        return ()

    def example(self, x: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        return (u[:, :0],)

    def longest(self, equation: Coefficients, x: Tensor, length: Tensor) -> Tensor:
        """The size of one part, (batch, dim), if the move can be made in parts at no extra cost."""
        return x.new_full((len(x), self.dim), torch.inf)

    def evaluate(self, equation: Coefficients, name: str, stated: Tensor, *z: Tensor) -> Tensor:
        """Its function of that name, at the user's own points."""
        return equation.evaluate_stated(f"{self.label}.{name}", stated, stated[:, :0], *z)

    @abstractmethod
    def after(self, equation: Coefficients, stated: Tensor, z: Tensor) -> Tensor:
        """Where it leads. Both points are the user's own, with their extras."""

    @abstractmethod
    def cost(self, equation: Coefficients, stated: Tensor, z: Tensor) -> Tensor:
        """(batch,), in the user's sign."""

    def moved(self, equation: Coefficients, stated: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """`after` and `cost`."""
        return self.after(equation, stated, z), self.cost(equation, stated, z)

    @abstractmethod
    def offer(
        self, equation: Coefficients, value: Function, x: Tensor, length: Tensor
    ) -> tuple[Offer, Tensor]:
        """The best one at the solver's points, and its size. `length` is as in `Scales`."""

    def whole_offer(
        self, equation: Coefficients, value: Function, x: Tensor, length: Tensor
    ) -> tuple[Offer, Tensor]:
        """As `offer`, but for the whole move, where that is for its first step only."""
        return self.offer(equation, value, x, length)

    def scale(self, equation: Coefficients, x: Tensor, length: Tensor) -> float:
        """About how much it makes V vary over that length, if that is known beforehand."""
        return 0.0

    def completed(
        self, equation: Coefficients, x: Tensor, z: Tensor, pays: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """The size, if the offer is for a first step only. `pays` says where another would."""
        return z

    def as_text(self) -> str:
        return type(self).__name__


def outcome_of(equation: Coefficients) -> Callable[[Tensor, Tensor], Tensor] | None:
    """The user's points after a decision: an intervention's number or -1, then the sizes of all."""

    def outcome(stated: Tensor, decision: Tensor) -> Tensor:
        found, sizes = stated, split_sizes(equation, decision[:, 1:])
        for number, (one, z) in enumerate(zip(equation.interventions, sizes, strict=True)):
            found = torch.where(decision[:, :1] == number, one.after(equation, stated, z), found)
        return found

    return outcome if equation.interventions else None


def split_sizes(equation: Coefficients, sizes: Tensor) -> tuple[Tensor, ...]:
    return sizes.split([one.dim for one in equation.interventions], dim=1)
