"""What a solution must know of its problem, beside the sets, to answer queries without it."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.extras import Extras, checked_parameters
from hjb_lightning.problem.names import Names
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.statement import ends_of, statement_of
from hjb_lightning.problem.window import Window, edges_of
from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import corners
from hjb_lightning.support import arguments


@dataclass
class Outline:
    coordinates: Coordinates
    controls: int  # how many the user sees
    wanted: Tensor  # the corners of a box around the region, (2, d)
    edges: Tensor  # of the window in which V was learned, in the solver's coordinates
    extras: Extras = field(default_factory=Extras)
    own_policy: bool = False  # whether V is the cost of the user's policy
    names: Names = field(default_factory=Names)
    learned: str = "both"  # or "critic" or "actor", whose partner is untrained
    disturbances: int = 0  # the networks' further controls, which are the opponent's
    # The window's table as the run found it, if its rows followed the paths. See `Window`.
    reach: Tensor = field(default_factory=lambda: torch.zeros(0, 0))

    @classmethod
    def plain(cls, domain: Domain, controls: int) -> "Outline":
        return cls(Coordinates.plain(domain.dim), controls, corners(domain), edges_of(domain))

    @classmethod
    def of(
        cls, problem: Problem, space: Domain, learned: str = "both", reach: Tensor | None = None
    ) -> "Outline":
        if reach is not None and isinstance(space, Window):
            space = space.reaching(reach)
        statement, whole = statement_of(problem), corners(problem.domain)
        return cls(
            space.coordinates if isinstance(space, Window) else Coordinates.plain(space.dim),
            getattr(problem.controls, "dim", 0),
            whole if statement.region is None else ends_of(statement.region).clamp(*whole),
            edges_of(space),
            statement.extras,
            statement.policy is not None,
            statement.names,
            learned,
            statement.opposing,
            torch.zeros(0, 0) if reach is None else reach,
        )

    @property
    def inputs(self) -> list[str]:
        """The columns of a query."""
        return [*self.names.of_states(self.wanted.shape[1]), *self.extras.ranges]

    def example(self, count: int) -> Tensor:
        """Points with their extras, spread over the box around the region."""
        ranges = torch.tensor(list(self.extras.ranges.values())).to(self.wanted).view(-1, 2)
        low, high = torch.cat([self.wanted, ranges.T], dim=1)
        shares = torch.rand(count, len(low), generator=torch.Generator().manual_seed(0))
        return low.lerp(high, shares.to(low))

    def require_fit(self, states: int, scales: Scales) -> None:
        """For one that was read from a file."""
        dim, coordinates = states + len(self.extras.ranges), self.coordinates
        shapes = [one.shape for one in (coordinates.side, coordinates.wall, coordinates.floor)]
        fits = shapes == [(dim,)] * 3 and (self.edges.shape, self.wanted.shape) == (
            (2, dim),
            (2, states),
        )
        if not (
            fits
            and scales.length.shape == (dim,)
            and scales.states == states
            and self.reach.shape in ((0, 0), scales.reach.shape)
            and isinstance(coordinates.curved, bool)
            and (*coordinates.amounts.shape, *coordinates.origins.shape)
            in ((0, 0, 0), (dim, *[self.controls + self.disturbances] * 2))
            and coordinates.shifts.shape in ((0, 0), (dim, self.controls))
        ):
            raise ValueError("Its outline does not fit its networks.")

    def as_data(self) -> dict[str, Any]:
        return vars(self) | {
            name: dict(vars(getattr(self, name))) for name in ("coordinates", "extras", "names")
        }

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Outline":
        extras = Extras(**data["extras"])
        extras.horizon = (
            None if extras.horizon is None else arguments.positive("horizon", extras.horizon)
        )
        extras.regimes = arguments.count("regimes", extras.regimes, 0)
        extras.parameters = checked_parameters(extras.parameters)
        if arguments.count("controls", data["controls"], 0):
            arguments.dimension(data["controls"])
        arguments.count("disturbances", data.get("disturbances", 0), 0)
        names = Names(**data.get("names", {}))
        parts: dict[str, Any] = {
            "coordinates": Coordinates(**data["coordinates"]),
            "extras": extras,
            "names": Names.checked(
                names.states, names.actions, data["wanted"].shape[1], data["controls"], extras
            ),
        }
        return cls(**data | parts)
