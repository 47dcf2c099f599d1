"""Points of a boundary in the plane at which V is singular: corners, and jumps of g."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Exit
from hjb_lightning.sets import Domain

CORNER = 1e-3  # of the domain's size: the width under which a corner is rounded off
POINTS, NEIGHBOURS = 1024, 8  # enough neighbours that each point has one on either side
LEAST_JUMP = 0.02  # of g's range
MOST_JUMPS = 12


def find_corners(domain: Domain, length: Tensor) -> Tensor:
    """Where a box juts into the domain, as rows of `Scales.spots`."""
    blocks = [wall.block for wall in domain.quadric_walls() if wall.block and domain.dim == 2]
    if not blocks:
        return length.new_zeros(0, domain.dim + 1)
    corners = torch.cat([torch.cartesian_prod(*torch.stack(block).T) for block in blocks])
    corners = corners.unique(dim=0)
    # Three of the four quadrants around such a corner are in the domain.
    beside = 1e-6 * length * torch.cartesian_prod(*length.new_tensor([[-1, 1]] * 2))
    inside = domain.contains((corners[:, None] + beside).flatten(0, 1)).view(-1, 4)
    return torch.nn.functional.pad(corners[inside.sum(-1) == 3], (0, 1), value=CORNER)


@torch.no_grad()
def find_cuts(equation: Equation, scales: Scales) -> Tensor:
    """Segments that lead out of the domain from each jump of g, (jumps, 2 ends, d)."""
    domain, length = equation.domain, scales.length
    cuts = length.new_zeros(0, 2, domain.dim)
    if domain.dim != 2 or not domain.has_walls or domain.periods().any() or equation.states != 2:
        return cuts
    for point in torch.cat(
        [_jumps(equation, length, equation.boundary_cost), _ends(equation, length)]
    ):
        known = ((cuts[:, 0] - point) / length).norm(dim=-1) < 1e-4
        if not known.any() and len(cuts) < MOST_JUMPS:
            cuts = torch.cat([cuts, _cut(domain, point, length)])
    return cuts


@torch.no_grad()
def find_junctions(equation: Equation, scales: Scales) -> Tensor:
    """Where an exit ends along a smooth wall, V goes like a root. As rows of `Scales.spots`."""
    domain, length = equation.domain, scales.length
    found = length.new_zeros(0, domain.dim)
    for point in _ends(equation, length):
        angles = torch.arange(64).to(point) * torch.pi / 32
        ring = point + 1e-3 * length * torch.stack([angles.cos(), angles.sin()], dim=-1)
        wide = domain.contains(ring).double().mean() > 0.3  # a right angle has no singularity
        known = ((found - point) / length).norm(dim=-1) < 1e-4
        if wide and not known.any() and len(found) < MOST_JUMPS:
            found = torch.cat([found, point[None]])
    return torch.nn.functional.pad(found, (0, 1), value=CORNER)


def _ends(equation: Equation, length: Tensor) -> Tensor:
    """Of the stretches of a boundary in the plane that exit."""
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
    x = domain.sample_boundary(POINTS, torch.Generator().manual_seed(0))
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
    angles = torch.arange(64).to(point) * torch.pi / 32
    rays = length * torch.stack([angles.cos(), angles.sin()], dim=-1)
    reach = torch.logspace(-3, 0.3, 24).to(point)
    clearance = domain.signed_distance((point + reach[:, None, None] * rays).flatten(0, 1))
    clearance = clearance.view(len(reach), -1)
    ray = clearance[0].argmax()
    count = int((clearance[:, ray] > 0).cumprod(0).sum())
    return torch.stack([point, point + reach[count - 1] / 2 * rays[ray]])[None][:count]
