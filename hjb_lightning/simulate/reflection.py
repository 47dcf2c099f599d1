"""Steps at the walls that do not end a path: reflection, and state constraints."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from hjb_lightning.problem.confinement import Limit, confined
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.extras import base_of
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Exit
from hjb_lightning.problem.window import Window
from hjb_lightning.sets import Box, Domain
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.simulate.wall_rules import Move

BOUNCES = 12
MIDWAY_UP_TO = 8  # dimensions; in more, a corner is nearly always in the way


class Pushes(NamedTuple):
    """One row for each time that a step meets a reflecting wall."""

    slot: Tensor  # the step's, as in `Paths`
    x: Tensor
    direction: Tensor
    cost: Tensor  # of a unit
    amount: Tensor  # in units of the direction


class Exits(Domain):
    """The domain as an exit rule sees it: any other wall lets a step pass."""

    def __init__(self, equation: Equation) -> None:
        self.equation, self.domain, self.any = equation, equation.domain, equation.has(Exit)

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.domain.bounds()

    def _exits_near(self, x: Tensor) -> Tensor:
        if not self.any:
            return torch.zeros_like(x[:, 0], dtype=torch.bool)
        return self.equation.sides(self.domain.snap_to_boundary(x.detach())).exits

    def signed_distance(self, x: Tensor) -> Tensor:
        return self.domain.signed_distance(x).where(self._exits_near(x), -torch.inf)

    def share_before_leaving(self, x: Tensor, move: Tensor) -> Tensor:
        if not self.any:
            return torch.ones_like(x[:, 0])
        share = self.domain.share_before_leaving(x, move)
        return share.where(self._exits_near(x + share[:, None] * move), 1.0)


def reflected(
    equation: Equation, scales: Scales, x: Tensor, move: Move
) -> tuple[Move, list[Pushes]]:
    """Mirror the part of each step that lies beyond a reflecting wall. A slot here is a row of x.

    Projecting it onto the wall would bias costs by the order of √Δt, and this does by that of Δt.
    """
    domain, end, exited, pushes = equation.domain, move.end, move.exited, []
    whole = base_of(domain.whole if isinstance(domain, Window) else domain)
    if type(whole) is Box and domain.dim > MIDWAY_UP_TO:
        return _turned_in_box(equation, scales, whole, move)
    (rows,) = (~exited).nonzero(as_tuple=True)
    start, rest = x[rows], (end - x)[rows]
    for _ in range(2 * domain.dim + 8):  # at a corner, a step meets each wall about once
        share = domain.share_before_leaving(start, rest)[:, None]
        (met,) = (share[:, 0] < 1).nonzero(as_tuple=True)
        if not len(met):
            break
        rows, start, rest = rows[met], (start + share * rest)[met], ((1 - share) * rest)[met]
        wall = domain.snap_to_boundary(start.detach())
        sides, normals = equation.sides(wall), outward_normals(domain, wall, scales.length)
        direction, cost = equation.push(wall, normals)
        if 1 < domain.dim <= MIDWAY_UP_TO:
            middle, bent = _midway(equation, scales, wall, normals, rest.detach(), direction)
            turned, price = equation.push(middle, bent)
            # In a corner the user's direction may be that of the other wall.
            alike = (turned * bent).sum(-1, True) < (direction * normals).sum(-1, True) / 2
            wall, normals = middle.where(alike, wall), bent.where(alike, normals)
            direction, cost = turned.where(alike, direction), price.where(alike[:, 0], cost)
        beyond = ((start + rest - wall) * normals).sum(-1).relu()
        amount = 2 * beyond / -(direction * normals).sum(-1) * sides.reflects
        rest = (rest + amount[:, None] * direction) * ~sides.exits[:, None]
        end, exited = end.index_copy(0, rows, start + rest), exited.index_put((rows,), sides.exits)
        on = sides.reflects
        pushes.append(Pushes(rows[on], wall[on], direction[on], cost[on], amount[on]))
        # A hair off this wall, or at a corner it would hide the next.
        rows, start, rest = rows[on], (start - 1e-8 * scales.length * normals)[on], rest[on]
    return move._replace(end=domain.project(end), exited=exited), pushes


def _turned_in_box(
    equation: Equation, scales: Scales, box: Box, move: Move
) -> tuple[Move, list[Pushes]]:
    """At all faces at once, since in many dimensions each step meets several."""
    end, exited, pushes, dim = move.end, move.exited, [], box.dim
    hair = 1e-6 * scales.length[:dim]
    low, high = box.walls(end)
    for _ in range(BOUNCES):  # an oblique push may carry the end across another face
        state = end[:, :dim]
        beyond = state - state.clamp(low, high)
        rows, axes = ((beyond != 0) & ~exited[:, None]).nonzero(as_tuple=True)
        if not len(rows):
            break
        across = nn.functional.one_hot(axes, end.shape[1]).to(end)
        # On one face alone, so that the user's functions can tell which.
        image = (state - 2 * beyond).clamp(low + hair, high - hair)[rows]
        face = torch.where(beyond > 0, high, low)[rows]
        wall = torch.cat([face.where(across[:, :dim] > 0, image), end[rows, dim:]], dim=1).detach()
        depth, sides = beyond[rows, axes], equation.sides(wall := equation.domain.wrapped(wall))
        normals = across * depth.sign()[:, None]
        direction, cost = equation.push(wall, normals)
        amount = 2 * depth.abs() / -(direction * normals).sum(-1) * sides.reflects
        back = (amount[:, None] * direction).where(
            sides.reflects[:, None], -depth[:, None] * across
        )
        end, exited = end.index_add(0, rows, back), exited.index_fill(0, rows[sides.exits], True)
        on = sides.reflects
        pushes.append(Pushes(rows[on], wall[on], direction[on], cost[on], amount[on]))
    return move._replace(end=equation.domain.project(end), exited=exited), pushes


def _midway(
    equation: Equation,
    scales: Scales,
    wall: Tensor,
    normals: Tensor,
    rest: Tensor,
    direction: Tensor,
) -> tuple[Tensor, Tensor]:
    """The point of the wall between the step's end and its image, unless a corner is in the way."""
    depth = (rest * normals).sum(-1, keepdim=True)
    aimed = wall + rest - depth * direction / (direction * normals).sum(-1, keepdim=True)
    middle = equation.domain.snap_to_boundary(aimed)
    bent = outward_normals(equation.domain, middle, scales.length)
    aside = (middle - aimed) - bent * ((middle - aimed) * bent).sum(-1, keepdim=True)
    smooth = ((bent * normals).sum(-1) > 0.9) & (aside.norm(dim=-1) < 1e-3 * rest.norm(dim=-1))
    smooth = (smooth & equation.sides(wall).reflects & equation.sides(middle).reflects)[:, None]
    return middle.where(smooth, wall), bent.where(smooth, normals)


def kept_inside(
    equation: Equation,
    scales: Scales,
    x: Tensor,
    u: Tensor,
    drift: Tensor,
    diffusion: Tensor,
    size: Tensor,
) -> Tensor:
    """The controls, changed where a step of this size would cross a confining wall."""
    domain, push = equation.domain, drift * size[:, None]
    shock = (variances(diffusion).sum(-1) * size).sqrt() * scales.controlled_diffusion
    (rows,) = (push.norm(dim=-1) + shock > -domain.signed_distance(x)).nonzero(as_tuple=True)
    if not len(rows):
        return u
    x, push, size, limits = x[rows], push[rows], size[rows], []
    # The nearest wall, and the one that is ahead once the step has slid along that.
    wall = domain.nearest_boundary(x)
    for _ in range(min(2, domain.dim)):
        normals = outward_normals(domain, wall, scales.length)
        normals = normals * equation.sides(wall).confines[:, None]
        room = ((wall - x) * normals).sum(-1).relu()
        limits.append(Limit(normals, room / size, room / size.sqrt()))
        push = push - normals * (push * normals).sum(-1, keepdim=True).relu()
        inside = x - 1e-6 * scales.length * normals
        wall = domain.snap_to_boundary(
            inside + domain.share_before_leaving(inside, push)[:, None] * push
        )
    return u.index_copy(0, rows, confined(equation, scales, x, u[rows], limits))
