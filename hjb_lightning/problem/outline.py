"""What a solution must know of its problem, beside the sets, to answer queries without it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.problem.window import Window, edges_of
from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import corners


@dataclass
class Outline:
    coordinates: Coordinates
    controlled: bool
    wanted: Tensor  # the corners of a box around the region, (2, d)
    edges: Tensor  # of the window in which V was learned, in the solver's coordinates

    @classmethod
    def plain(cls, domain: Domain) -> "Outline":
        return cls(Coordinates.plain(domain.dim), True, corners(domain), edges_of(domain))

    @classmethod
    def of(cls, problem: Problem, space: Domain) -> "Outline":
        outline, region = cls.plain(problem.domain), statement_of(problem).region
        outline.controlled = problem.controls is not None
        if isinstance(space, Window) and region is not None:
            outline.coordinates = space.coordinates
            ends = torch.stack([region] * 2) if isinstance(region, Tensor) else corners(region)
            outline.wanted = ends.clamp(*corners(problem.domain))
            outline.edges = edges_of(space)
        return outline

    def as_data(self) -> dict[str, Any]:
        return vars(self) | {"coordinates": dict(vars(self.coordinates))}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Outline":
        fields: dict[str, Any] = data | {"coordinates": Coordinates(**data["coordinates"])}
        return cls(**fields)
