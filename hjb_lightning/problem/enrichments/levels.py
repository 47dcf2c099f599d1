"""A cost that depends on many states through one number: an index, or a distance."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.enrichments.enrichment import Angle, Enrichment, Quadric
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import is_unbounded, sample_typical, sample_wanted
from hjb_lightning.sets import Domain
from hjb_lightning.sets.draws import uniform

STATES = range(3, 33)  # in fewer, units make up any such function; in more, the search takes long
POINTS, FEWEST = 512, 128  # at which the cost is read, and at which it must have a clear slope
GAP = 2e-3  # of the lengths, in differences. The cost may be called in float32
EXACT = 1e-6  # a mean square of sines that is only the differences' error
INDEX_LAYER, DISTANCE_LAYER = 0.1, 0.3  # each φ is about 1 at typical points


class Levels(Enrichment):
    """φ is linear or a squared distance, if the payoff or the running cost is some F(φ).

    That is so if the cost's gradient is everywhere parallel to ∇φ = Qz + b. A row is φ's origin,
    its linear part and the normals of a `Quadric`, in the solver's coordinates, (2 + states, d).
    """

    field = "levels"

    def find(self, equation: Equation, scales: Scales) -> Tensor:
        space, none = equation.space, scales.center.new_zeros(0, 2, len(scales.center))
        # With neither a wall nor stopping, the rows follow the paths, and φ leads to false roots.
        suits = is_unbounded(space) and (equation.obstacle or space.has_walls) and not scales.timed
        if not suits or equation.states not in STATES or space.periods().any():
            return none
        if scales.ridges[:, 1].any():  # a flat kink has shown the way already
            return none
        costs = [equation.obstacle_height] * bool(equation.obstacle)
        costs += [lambda x: equation.running_cost(x, scales.control_center.expand(len(x), -1))]
        for cost in costs:
            z, normals = _directions(equation, scales, cost)
            if len(z) < FEWEST:
                continue
            plane = _plane(z, normals)
            if plane and not equation.obstacle:  # nothing makes V bend along a linear cost
                break
            if found := plane or _bowl(z, normals):
                row = z.new_zeros(2 + equation.states, len(scales.center))
                row[:, : equation.states] = torch.vstack(found)
                row[0], row[1:] = scales.center + row[0] * scales.length, row[1:] / scales.length
                if plane:  # it is stretched around where the answer is wanted
                    row[0] = sample_wanted(space, POINTS, Generator().manual_seed(0)).mean(0)
                return row[None]
        return none

    def inputs(self, scales: Scales) -> list[Quadric | Angle]:
        return [
            Quadric(
                row[0],
                row[1] * scales.length,
                0 * row[0],
                row[2:] * scales.length,
                INDEX_LAYER if row[1].any() else DISTANCE_LAYER,
            )
            for row in scales.levels
        ]

    def gathered(self, domain: Domain, scales: Scales, x: Tensor, generator: Generator) -> Tensor:
        """A third of them, evenly over the index, or inward. Chance leaves φ's ends empty."""
        if not len(scales.levels):
            return x
        (origin, linear), normals = scales.levels[0].split([2, scales.states])
        lot, share = uniform(2, len(x), 1, generator=generator)
        ways = linear[None] if linear.any() else normals
        now = (x - origin) @ ways.T
        wanted = now.min().lerp(now.max(), share) if linear.any() else share * now
        near = x + (wanted - now) @ torch.linalg.pinv(ways * scales.length).T * scales.length
        return near.where((lot < 1 / 3) & domain.contains(near)[:, None], x)


def _directions(
    equation: Equation, scales: Scales, cost: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Scaled states z at which the cost has a slope, and its unit direction there."""
    x = sample_typical(equation.space, POINTS, torch.Generator().manual_seed(0))
    steps = GAP * torch.diag(scales.length)[: equation.states]
    beside = x[:, None, None] + x.new_tensor([-2, -1, 1, 2])[:, None, None] * steps
    costs = cost(equation.domain.project(beside.flatten(0, 2))).view(beside.shape[:3])
    near, far = costs[:, 2] - costs[:, 1], (costs[:, 3] - costs[:, 0]) / 2
    # The two disagree across a kink, beside a wall, and where rounding hides the slope.
    clear = (near - far).norm(dim=-1) < EXACT**0.5 * near.norm(dim=-1)
    z = ((x - scales.center) / scales.length)[clear, : equation.states]
    return z, torch.nn.functional.normalize((4 * near - far)[clear], dim=-1, eps=1e-300)


def _plane(z: Tensor, normals: Tensor) -> list[Tensor] | None:
    """A row's three parts by z, if the normals are all along one line."""
    shares, ways = torch.linalg.eigh(normals.T @ normals / len(z))
    way = ways[:, -1] / (z @ ways[:, -1]).std() / 2
    way = way if (normals @ way).sum() > 0 else -way  # alike in similar problems, for a warm start
    return [0 * way, way, 0 * ways] if shares[-1] > 1 - EXACT else None


def _bowl(z: Tensor, normals: Tensor) -> list[Tensor] | None:
    """The same, if they are along Q(z - middle) for a positive semidefinite Q."""
    dim, lifted = z.shape[1], torch.nn.functional.pad(z, (0, 1), value=1.0)
    # The sum of |M z̃|² - (n·M z̃)² over the points is a quadratic form in M = (Q, b).
    along = (normals[:, :, None] * lifted[:, None]).flatten(1)
    misfit = torch.kron(torch.eye(dim).to(z), lifted.T @ lifted) - along.T @ along
    misfits, fields = torch.linalg.eigh(misfit)
    if not misfits[0] < EXACT * z.square().sum(0).mean():
        return None
    field = fields[:, 0].view(dim, dim + 1)
    form, slope = (field * field.trace().sign()).split([dim, 1], dim=1)
    bends, axes = torch.linalg.eigh(form)
    roots = (axes * bends.where(bends > EXACT**0.5 * bends[-1], 0.0).sqrt()).T
    middle = -torch.linalg.pinv(roots.T @ roots) @ slope[:, 0]
    radial = (z - middle) @ roots.T @ roots
    cosines = torch.cosine_similarity(radial, normals)
    if not cosines.square().mean() > 1 - EXACT:  # a saddle or a trough, which is no distance
        return None
    return [middle, 0 * middle, roots / (radial * (z - middle)).sum(-1).mean().sqrt()]
