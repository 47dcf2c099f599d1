"""Jumps of the boundary data, in the plane."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_lightning.problem.enrichments.enrichment import Angle, Enrichment, Quadric
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Exit
from hjb_lightning.problem.window import sample_walls
from hjb_lightning.sets import Domain

POINTS, NEIGHBOURS = 1024, 8  # enough neighbours that each point has one on either side
LEAST_JUMP = 0.02  # of g's range
MOST_JUMPS = 12


class BoundaryJumps(Enrichment):
    """Around a jump of g, V fans out as the angle does.

    An angle needs a branch cut, so a row is a segment that leads out of the domain, (2 ends, d).
    """

    field = "cuts"

    def find(self, equation: Equation, scales: Scales) -> Tensor:
        domain, length = equation.domain, scales.length
        cuts = length.new_zeros(0, 2, domain.dim)
        if not domain.dim == equation.states == 2 or not domain.has_walls or domain.periods().any():
            return cuts
        jumps = _jumps(equation, length, equation.boundary_cost)
        for point in torch.cat([jumps, ends_of_exits(equation, length)]):
            known = ((cuts[:, 0] - point) / length).norm(dim=-1) < 1e-4
            if not known.any() and len(cuts) < MOST_JUMPS:
                cuts = torch.cat([cuts, _cut(domain, point, length)])
        return cuts

    def inputs(self, scales: Scales) -> list[Quadric | Angle]:
        return [Angle(cut) for cut in scales.cuts]


def compass(like: Tensor) -> Tensor:
    """Unit vectors all around the plane, (64, 2)."""
    angles = torch.arange(64).to(like) * torch.pi / 32
    return torch.stack([angles.cos(), angles.sin()], dim=-1)


def ends_of_exits(equation: Equation, length: Tensor) -> Tensor:
    """Where a boundary in the plane changes between exits and other rules, (ends, d)."""
    if (
        not equation.states == equation.domain.dim == 2
        or equation.statement.only_exits
        or not equation.has(Exit)
    ):
        return length.new_zeros(0, len(length))
    return _jumps(equation, length, lambda x: equation.sides(x).exits.to(x))


def _jumps(equation: Equation, length: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Halve the gap between neighbours. At a jump, their difference does not shrink."""
    domain = equation.domain
    x = sample_walls(domain, POINTS, torch.Generator().manual_seed(0))
    if not len(x):  # a window may have no wall in view
        return x
    costs = function(x)
    least = LEAST_JUMP * (costs.max() - costs.min()) + 1e-5 * costs.abs().max()
    near = torch.cdist(x / length, x / length).topk(NEIGHBOURS + 1, largest=False).indices
    steps, which = (costs[near] - costs[:, None]).abs().max(-1)
    first, second = x[steps > least], x[near.gather(1, which[:, None])[:, 0]][steps > least]
    for _ in range(48):  # at a corner, each round halves the distance on one side only
        if not len(first):
            break
        middle = domain.snap_to_boundary((first + second) / 2)
        here = function(middle)
        before, after = ((function(end) - here).abs() for end in (first, second))
        earlier, kept = (before > after)[:, None], torch.maximum(before, after) > least
        first, second = first.where(earlier, middle)[kept], middle.where(earlier, second)[kept]
    return first[((first - second) / length).norm(dim=-1) < 1e-6]


def _cut(domain: Domain, point: Tensor, length: Tensor) -> Tensor:
    """Half of the longest ray that stays well outside, (1, 2, d); or none, (0, 2, d)."""
    rays, reach = length * compass(point), torch.logspace(-3, 0.3, 24).to(point)
    clearance = domain.signed_distance((point + reach[:, None, None] * rays).flatten(0, 1))
    clearance = clearance.view(len(reach), -1)
    ray = clearance[0].argmax()
    count = int((clearance[:, ray] > 0).cumprod(0).sum())
    return torch.stack([point, point + reach[count - 1] / 2 * rays[ray]])[None][:count]
