"""What happens to a path at the boundary. The first rule whose `where` holds applies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from hjb_lightning.support import arguments


@dataclass
class Rule:
    where: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.where is not None and not callable(self.where):
            raise TypeError(f"where must be a function of x that gives bools, not {self.where!r}.")


@dataclass
class Exit(Rule):
    """The path ends, and pays `boundary_cost`.

    Args:
        where: A bool for each point x of the boundary. By default, all of it.
    """


@dataclass
class Reflect(Rule):
    """The path is pushed back, so that ∇V·direction + cost = 0.

    Args:
        where: A bool for each point x of the boundary. By default, all of it.
        direction: A vector, or a function of x that gives (batch, d). It is used as given, not
            normalised. By default it is the inward unit normal.
        cost: Of a unit of pushing: a number, or a function of x. It is a reward if the problem
            maximises.
    """

    direction: Callable[..., Any] | Sequence[float] | None = None
    cost: Callable[..., Any] | float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.direction is not None and not callable(self.direction):
            self.direction = arguments.vector("direction", self.direction).tolist()
        if not callable(self.cost):
            self.cost = arguments.number("cost", self.cost)


@dataclass
class Confine(Rule):
    """A state constraint: only controls that keep the state inside are allowed.

    Args:
        where: A bool for each point x of the boundary. By default, all of it.
    """


def rules(boundary: Any) -> list[Rule]:
    """As a list whose last rule holds everywhere."""
    given = list(boundary) if isinstance(boundary, list | tuple) else [boundary]
    for number, rule in enumerate(given):
        if not isinstance(rule, Rule):
            raise TypeError(
                "boundary must be hjb.Exit(), hjb.Reflect(), hjb.Confine() or a list of them, "
                f"not {rule!r}."
            )
        if rule.where is None and number + 1 < len(given):
            raise ValueError(
                f"boundary[{number}] has no `where`, so the rules after it would never apply. "
                "Put it last."
            )
    return given if given and given[-1].where is None else [*given, Exit()]
