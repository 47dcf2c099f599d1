"""Time, parameters and the regime: further coordinates of the state, which carry no noise.

A point of the solver is the state, then t, then the parameters, then the regime.
"""

import keyword
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor, nn

from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import Wall, corners
from hjb_lightning.sets.draws import uniform
from hjb_lightning.support import arguments

# Arguments of methods and queries, and columns of tables.
TAKEN = "x", "u", "t", "regime", "self", "value", "inside", "problem", "paths", "seed", "policy"
WIDE = 30.0  # a positive parameter whose ends differ by more than this factor is read in its log


@dataclass
class Extras:
    horizon: float | None = None
    parameters: dict[str, tuple[float, float]] = field(default_factory=dict)
    regimes: int = 0

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """By name, in the order of the coordinates. A regime's coordinate is rounded."""
        time = {"t": (0.0, self.horizon)} if self.horizon else {}
        return time | self.parameters | ({"regime": (0, self.regimes - 1)} if self.regimes else {})

    def spans(self, ratio: float = WIDE) -> Tensor:
        """(parameters, 3): each range's middle and half-width, and 1 if they are of its log."""
        ends = torch.tensor(list(self.parameters.values()), dtype=torch.float64).view(-1, 2)
        wide = (ends[:, 0] > 0) & (ends[:, 1] > ratio * ends[:, 0])
        low, high = ends.log().where(wide[:, None], ends).T
        return torch.stack([(low + high) / 2, (high - low) / 2, wide], dim=1)

    def named(self, points: Tensor) -> dict[str, Tensor]:
        """Each extra coordinate, (batch,), as a user's method gets it."""
        if not self.ranges:
            return {}
        columns = points[:, points.shape[1] - len(self.ranges) :].unbind(-1)
        found = dict(zip(self.ranges, columns, strict=True))
        return found | ({"regime": found["regime"].round().long()} if self.regimes else {})


def places_of(spans: Tensor, values: Tensor) -> Tensor:
    """Where parameters lie in their `Extras.spans`, from -1 to 1, (..., parameters)."""
    middle, half, logarithmic = spans.unbind(1)
    positive = values.where(wide := logarithmic > 0, 1.0)
    return (positive.log().where(wide, values) - middle) / half


def slopes_of_places(spans: Tensor, values: Tensor) -> Tensor:
    return 1 / (spans[:, 1] * values.where(spans[:, 2] > 0, 1.0))


def values_at(spans: Tensor, places: Tensor) -> Tensor:
    """The reverse of `places_of`."""
    found = spans[:, 0] + spans[:, 1] * places
    return found.exp().where(spans[:, 2] > 0, found)


def checked_parameters(given: Any) -> dict[str, tuple[float, float]]:
    if not isinstance(given, dict):
        raise TypeError(
            f'parameters must be a dict such as {{"price": (0.5, 4.0)}}, not {given!r}.'
        )
    found = {}
    for name, ends in given.items():
        if not str(name).isidentifier() or keyword.iskeyword(name) or name in TAKEN:
            raise ValueError(
                f"The parameter {name!r} needs a name that a Python argument can have, and none of "
                f"{', '.join(TAKEN)}."
            )
        ends = arguments.vector(f"the range of {name}", ends).tolist()
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ValueError(
                f"The range of {name} must be (low, high) with low < high, not {ends}."
            )
        found[name] = ends[0], ends[1]
    return found


def extended(base: Domain, extras: Extras) -> Domain:
    return Product(base, extras) if extras.ranges else base


class Product(Domain):
    """The domain times the ranges of the extras. Of their ends, only t = T is a wall."""

    def __init__(self, base: Domain, extras: Extras) -> None:
        self.base, self.extras, self.horizon = base, extras, extras.horizon
        self.ends = torch.tensor(list(extras.ranges.values()), dtype=torch.float64).T
        self.spans = extras.spans()
        if extras.regimes:  # so that each is drawn as often
            self.ends[:, -1] += torch.tensor([-0.499, 0.499])
        # A length for each unit of time, which makes the distances to all walls comparable.
        width = 2 * base.frame()[1].min().nan_to_num(posinf=0.5).item()
        self.speed = width / (self.horizon or 1.0)

    def __repr__(self) -> str:
        return repr(self.base)

    def _split(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.tensor_split([self.base.dim], dim=1)

    def _beside(self, states: Tensor, generator: Generator | None) -> Tensor:
        shares = uniform(len(states), self.ends.shape[1], generator=generator)
        return torch.cat([states, self.extras_at(shares)], dim=1)

    def extras_at(self, shares: Tensor) -> Tensor:
        """For uniform shares. Parameters crowd toward their ends, where no wall holds V."""
        found = self.ends[0].lerp(self.ends[1], shares)
        if len(spans := self.spans):
            columns = slice(first := bool(self.horizon), first + len(spans))
            found[:, columns] = values_at(spans, -(torch.pi * shares[:, columns]).cos())
        return found.clamp(*self.ends)

    def _at_end(self, x: Tensor) -> Tensor:
        x = x.clone()
        x[:, self.base.dim].fill_(self.horizon or 0.0)
        return x

    def _early(self, x: Tensor) -> Tensor:
        """The signed distance to the end of time."""
        return (x[:, self.base.dim] - (self.horizon or torch.inf)) * self.speed

    def is_over(self, x: Tensor) -> Tensor:
        """Whether each point is at the horizon, up to rounding."""
        return self._early(x) >= -1e-6 * self.speed * (self.horizon or 0.0)

    def bounds(self) -> tuple[Tensor, Tensor]:
        low, high = (torch.as_tensor(side).to(self.ends) for side in self.base.bounds())
        return torch.cat([low, self.ends[0]]), torch.cat([high, self.ends[1]])

    def signed_distance(self, x: Tensor) -> Tensor:
        return torch.maximum(self.base.signed_distance(self._split(x)[0]), self._early(x))

    def contains(self, x: Tensor) -> Tensor:
        return self.base.contains(self._split(x)[0]) & (self._early(x) <= 0)

    def _onto_wall(self, x: Tensor, name: str) -> Tensor:
        if not self.base.has_walls:
            return self._at_end(x)
        state, rest = self._split(x)
        aside = torch.cat([getattr(self.base, name)(state), rest], dim=1)
        if not self.horizon:
            return aside
        late = self.is_over(x) | (self._early(x) > self.base.signed_distance(state))
        return self._at_end(x).where(late[:, None], aside)

    def nearest_boundary(self, x: Tensor) -> Tensor:
        return self._onto_wall(x, "nearest_boundary")

    def snap_to_boundary(self, x: Tensor) -> Tensor:
        return self._onto_wall(x, "snap_to_boundary")

    def project(self, x: Tensor) -> Tensor:
        state, rest = self._split(x)
        return torch.cat([self.base.project(state), rest.clamp(*self.ends.to(x))], dim=1)

    def wrapped(self, x: Tensor) -> Tensor:
        state, rest = self._split(x)
        return torch.cat([self.base.wrapped(state), rest.clamp(*self.ends.to(x))], dim=1)

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        return self._beside(self.base.sample(count, generator), generator)

    def sample_boundary(self, count: int, generator: Generator | None = None) -> Tensor:
        if not self.base.has_walls:
            return self._at_end(self.sample(count, generator))
        x = self._beside(self.base.sample_boundary(count, generator), generator)
        if self.horizon:
            x[::2] = self._at_end(self.sample(len(x[::2]), generator))
        return x

    def share_before_leaving(self, x: Tensor, move: Tensor) -> Tensor:
        share = self.base.share_before_leaving(self._split(x)[0], self._split(move)[0])
        if not self.horizon:
            return share
        left, step = (self.horizon - x[:, self.base.dim]).clamp(min=0), move[:, self.base.dim]
        return share.minimum(torch.where(left < step, left / step.clamp(min=1e-30), 1.0))

    def quadric_walls(self) -> list[Wall]:
        def padded(part: Tensor) -> Tensor:
            return nn.functional.pad(part, (0, self.ends.shape[1]))

        walls = [
            Wall(padded(wall.origin), wall.constant, padded(wall.linear), padded(wall.square))
            for wall in self.base.quadric_walls()
            if not wall.block  # the plane of an obstacle's face runs on through the domain
        ]
        if self.horizon:
            along = torch.eye(self.dim, dtype=torch.float64)[self.base.dim]
            walls.append(Wall(self.horizon * along, 0.0, along, 0 * along))
        return walls

    def periods(self) -> Tensor:
        return nn.functional.pad(self.base.periods(), (0, self.ends.shape[1]))

    @cached_property
    def has_walls(self) -> bool:
        return self.base.has_walls or bool(self.horizon)


def base_of(domain: Domain) -> Domain:
    return domain.base if isinstance(domain, Product) else domain


def with_extras(ends: Tensor, whole: Domain) -> Tensor:
    """The corners of a box of states, joined by the ranges of the extras."""
    return torch.cat([ends, corners(whole)[:, ends.shape[1] :]], dim=1)
