"""The terms of a problem that its keyword arguments state, apart from its own attributes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.clause import Clause
from hjb_lightning.problem.constraints.intervention import Intervention
from hjb_lightning.problem.constraints.obstacle import Obstacle
from hjb_lightning.problem.extras import Extras
from hjb_lightning.problem.names import Names, equalities
from hjb_lightning.problem.schedule import Event
from hjb_lightning.problem.terms.term import Term
from hjb_lightning.problem.walls import Exit, Rule
from hjb_lightning.sets import ControlSet, Domain
from hjb_lightning.sets.domain import corners, is_bounded
from hjb_lightning.support import arguments

STATEMENT = "_hjb_statement"  # a name that no subclass has taken for something else


@dataclass
class Statement:
    walls: list[Rule] = field(default_factory=lambda: [Exit()])
    average: bool = False
    region: Domain | Tensor | None = None
    extras: Extras = field(default_factory=Extras)
    obstacle: Obstacle | None = None
    terms: list[Term] = field(default_factory=list)
    policy: Callable[..., Any] | None = None  # the user's own, whose cost is wanted
    names: Names = field(default_factory=Names)
    events: list[Event] = field(default_factory=list)
    interventions: list[Intervention] = field(default_factory=list)
    recursive: bool = False
    disturbances: ControlSet | None = None
    # Inspection finds these.
    whole: list[int] = field(default_factory=list)  # see `whole_axes`
    side: float = 0.0  # see `kept_side`
    first_control: Tensor | None = None  # see `first_guess`

    def point(self, x: Tensor, u: Tensor | None = None) -> str:
        """For a message: a state with its extras, and perhaps a control."""
        place = self.names.point(x, self.extras)
        if u is None:
            return place
        u, w = u.tensor_split([len(u) - self.opposing])
        return f"{place}, {self.names.control(u)}" + f", {equalities('w', [], w.tolist())}" * len(
            w[:1]
        )

    @property
    def opposing(self) -> int:
        """How many of the solver's controls, the last, are the opponent's."""
        return self.disturbances.dim if self.disturbances else 0

    @property
    def dates(self) -> list[float]:
        """Those of the obstacle and of the events."""
        return [date for one in (self.obstacle, *self.events) if one for date in one.dates]

    @property
    def event_functions(self) -> dict[str, Event]:
        """The event that each of the events' functions belongs to."""
        return {
            f"events[{number}].{name}": event
            for number, event in enumerate(self.events)
            for name in ("to", "cost")
            if getattr(event, name) is not None
        }

    @property
    def only_exits(self) -> bool:
        return all(isinstance(rule, Exit) for rule in self.walls)

    @property
    def final_costs(self) -> dict[str, str]:
        """The methods of x that a path may end on, each with the argument that calls for it."""
        found = {"terminal_cost": "horizon"} if self.extras.horizon else {}
        return found | ({self.obstacle.method: self.obstacle.name} if self.obstacle else {})

    @property
    def clauses(self) -> list[Clause]:
        return [*self.terms, *self.interventions]

    @property
    def owners(self) -> dict[str, Clause]:
        """The clause that each of the clauses' functions belongs to."""
        return {name: clause for clause in self.clauses for name in clause.functions}

    def axes(self, name: str) -> int:
        """Those of a clause's function, beyond the batch. It is 0 for any other function."""
        return self.owners[name].axes(name) if name in self.owners else 0

    def as_text(self) -> dict[str, str]:
        """What differs from an exit problem, for a run's parameters."""
        region = self.region.tolist() if isinstance(self.region, Tensor) else self.region
        plain = type(region).__repr__ is not object.__repr__  # which holds an address
        found = {
            "walls": not self.only_exits and ", ".join(type(rule).__name__ for rule in self.walls),
            "average": self.average,
            "region": region if plain else type(region).__name__,
            "horizon": self.extras.horizon,
            "parameters": self.extras.parameters,
            **({self.obstacle.name: self.obstacle.dates or True} if self.obstacle else {}),
            "events": [event.dates for event in self.events],
            **{
                name: "; ".join(one.as_text() for one in self.clauses if one.name == name)
                for name in dict.fromkeys(one.name for one in self.clauses)
            },
            "recursive": self.recursive,
            "disturbances": type(one := self.disturbances).__repr__ is not object.__repr__ and one,
            "policy": bool(self.policy),
        }
        return {name: str(item) for name, item in found.items() if item}


def statement_of(problem: object) -> Statement:
    return vars(problem).get(STATEMENT) or Statement()


def checked_region(domain: Domain, region: Any) -> Domain | Tensor | None:
    if region is None:
        return None
    if isinstance(region, Domain):
        if region.dim != domain.dim or not is_bounded(region):
            raise ValueError(f"region must be bounded, in {domain.dim} dimensions: {region!r}.")
        return region
    point = arguments.vector("region", region)
    if len(point) != domain.dim or not domain.contains(point[None]).all():
        raise ValueError(
            f"region must be a bounded hjb.Domain or one point of {domain!r}, not {point.tolist()}."
        )
    return point


def ends_of(region: Domain | Tensor) -> Tensor:
    """The corners of a box around it, (2, d)."""
    return torch.stack([region] * 2) if isinstance(region, Tensor) else corners(region)
