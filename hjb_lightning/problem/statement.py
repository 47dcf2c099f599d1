"""The terms of a problem that its keyword arguments state, apart from its own attributes."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from hjb_lightning.problem.walls import Exit, Rule
from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import is_bounded
from hjb_lightning.support import arguments

STATEMENT = "_hjb_statement"  # a name that no subclass has taken for something else


@dataclass
class Statement:
    walls: list[Rule] = field(default_factory=lambda: [Exit()])
    average: bool = False
    region: Domain | Tensor | None = None

    @property
    def only_exits(self) -> bool:
        return all(isinstance(rule, Exit) for rule in self.walls)

    def as_text(self) -> dict[str, str]:
        """What differs from an exit problem, for a run's parameters."""
        region = self.region.tolist() if isinstance(self.region, Tensor) else self.region
        plain = type(region).__repr__ is not object.__repr__  # which holds an address
        found = {
            "walls": not self.only_exits and ", ".join(type(rule).__name__ for rule in self.walls),
            "average": self.average,
            "region": region if plain else type(region).__name__,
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
