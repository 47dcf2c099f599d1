"""Point singularities: narrow sources, corners that jut into the domain, and the ends of exits."""

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.enrichments.enrichment import Angle, Enrichment, Quadric
from hjb_lightning.problem.enrichments.jumps import MOST_JUMPS, compass, ends_of_exits
from hjb_lightning.problem.enrichments.sources import find_sources
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import Domain
from hjb_lightning.sets.draws import directions, uniform

CORNER = 1e-3  # of the domain's size: the width under which a corner is rounded off


class PointSingularities(Enrichment):
    """φ is the squared distance from the point, so V can go like its logarithm or a power.

    A row is the point, and then its width in units of `scales.length`.
    """

    field = "spots"

    def find(self, equation: Equation, scales: Scales) -> Tensor:
        length = scales.length
        corners = torch.cat([_corners(equation.space, length), _junctions(equation, length)])
        corners = torch.nn.functional.pad(corners, (0, 1), value=CORNER)
        return torch.cat([find_sources(equation, scales), corners])

    def inputs(self, scales: Scales) -> list[Quadric | Angle]:
        is_state = (torch.arange(len(scales.center)) < scales.states).to(scales.center)
        return [
            Quadric(row[:-1], 0 * is_state, is_state, None, float(row[-1] ** 2))
            for row in scales.spots
        ]

    def gathered(self, domain: Domain, scales: Scales, x: Tensor, generator: Generator) -> Tensor:
        """A third of them, at distances that are uniform in their logarithm."""
        if not len(rows := scales.spots):
            return x
        count, states = len(x), scales.states
        rows = rows[torch.randint(len(rows), (count,), generator=generator)]
        radius = (rows[:, -1:] / 5) ** uniform(count, 1, generator=generator)
        offset = scales.length[:states] * radius * directions(count, states, generator)
        near = torch.cat([rows[:, :states] + offset, x[:, states:]], dim=1)
        moved = (uniform(count, generator=generator) < 1 / 3) & domain.contains(near)
        return torch.where(moved[:, None], near, x)


def _corners(domain: Domain, length: Tensor) -> Tensor:
    """Where a box juts into a domain in the plane, (corners, d)."""
    blocks = [wall.block for wall in domain.quadric_walls() if wall.block and domain.dim == 2]
    if not blocks:
        return length.new_zeros(0, domain.dim)
    corners = torch.cat([torch.cartesian_prod(*torch.stack(block).T) for block in blocks])
    corners = corners.unique(dim=0)
    # Three of the four quadrants around such a corner are in the domain.
    beside = 1e-6 * length * torch.cartesian_prod(*length.new_tensor([[-1, 1]] * 2))
    inside = domain.contains((corners[:, None] + beside).flatten(0, 1)).view(-1, 4)
    return corners[inside.sum(-1) == 3]


def _junctions(equation: Equation, length: Tensor) -> Tensor:
    """Where an exit ends along a smooth wall, so that V goes like a root, (junctions, d)."""
    found = length.new_zeros(0, len(length))
    for point in ends_of_exits(equation, length):
        ring = point + 1e-3 * length * compass(point)
        # A right angle, which has a quarter of the ring inside, has no singularity.
        wide = equation.domain.contains(ring).double().mean() > 0.3
        known = ((found - point) / length).norm(dim=-1) < 1e-4
        if wide and not known.any() and len(found) < MOST_JUMPS:
            found = torch.cat([found, point[None]])
    return found
