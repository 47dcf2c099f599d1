"""The terms of a problem that its keyword arguments state, apart from its own attributes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.extras import Extras
from hjb_lightning.problem.names import Names
from hjb_lightning.problem.walls import Exit, Rule
from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import corners, is_bounded
from hjb_lightning.support import arguments

STATEMENT = "_hjb_statement"  # a name that no subclass has taken for something else
MOST_REGIMES = 16  # each has ladders of its own, and a point in every row


@dataclass
class Statement:
    walls: list[Rule] = field(default_factory=lambda: [Exit()])
    average: bool = False
    region: Domain | Tensor | None = None
    extras: Extras = field(default_factory=Extras)
    stopping: bool = False
    rates: Callable[..., Any] | Tensor | None = None  # of switching between regimes
    policy: Callable[..., Any] | None = None  # the user's own, whose cost is wanted
    names: Names = field(default_factory=Names)

    def point(self, x: Tensor, u: Tensor | None = None) -> str:
        """For a message: a state with its extras, and perhaps a control."""
        place = self.names.point(x, self.extras)
        return place if u is None else f"{place}, {self.names.control(u)}"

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
            "horizon": self.extras.horizon,
            "parameters": self.extras.parameters,
            "stopping": self.stopping,
            "regimes": self.rates.tolist() if isinstance(self.rates, Tensor) else bool(self.rates),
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


def checked_rates(rates: Any) -> Callable[..., Any] | Tensor | None:
    if rates is None or callable(rates):
        return rates
    try:
        matrix = torch.as_tensor(rates, dtype=torch.float64).detach().cpu().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"regimes must be a matrix of rates or a function, not {rates!r}."
        ) from error
    require_rates(matrix[None])
    return matrix


def require_rates(rates: Tensor) -> None:
    """(batch, k, k)."""
    if rates.ndim != 3 or not 2 <= rates.shape[1] == rates.shape[2] <= MOST_REGIMES:
        raise ValueError(
            f"regimes must give a square matrix of 2 to {MOST_REGIMES} rows, not one of shape "
            f"{tuple(rates.shape[1:])}."
        )
    off_diagonal = rates * (1 - torch.eye(rates.shape[1]))
    sound = (rates.sum(-1).abs() <= 1e-5 * rates.abs().sum(-1)) & (off_diagonal >= 0).all(-1)
    if not sound.all():
        point, row = (~sound).nonzero()[0].tolist()
        raise ValueError(
            f"Row {row} of regimes is {rates[point, row].tolist()}. The rates to other regimes "
            "must be 0 or more, and the diagonal minus their sum, so that the row sums to zero."
        )


def ends_of(region: Domain | Tensor) -> Tensor:
    """The corners of a box around it, (2, d)."""
    return torch.stack([region] * 2) if isinstance(region, Tensor) else corners(region)
