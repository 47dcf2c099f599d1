"""The space in which a problem is solved: its coordinates, and a first window on its region."""

import math

import torch
from torch import Tensor

from hjb_lightning.problem.calling import count_regimes
from hjb_lightning.problem.coefficients import ProblemError
from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.extras import base_of, extended, with_extras
from hjb_lightning.problem.statement import ends_of, statement_of
from hjb_lightning.problem.window import KNOTS, Window, is_unbounded, reach_of
from hjb_lightning.sets import Box, Domain
from hjb_lightning.sets.domain import corners, is_bounded

OPEN = torch.tensor([[-math.inf], [math.inf]], dtype=torch.float64)
NEAR_WALL = 1e-3  # of the region's distance: as close to a geometric axis's wall as it counts


def first_space(problem: Problem, coordinates: Coordinates | None = None) -> Domain:
    """The domain itself, or a window that reaches a little beyond the region."""
    region = statement_of(problem).region
    if region is None and not is_bounded(problem.domain):
        raise ProblemError(
            f"The domain {problem.domain!r} is unbounded. Say where the answer is wanted, with "
            "region=hjb.Box(…) or region=[one point]; the solver follows paths from there."
        )
    count_regimes(problem)
    extras = statement_of(problem).extras
    whole = extended(problem.domain, extras)
    if region is None:
        return whole
    coordinates = coordinates or Coordinates.plain(whole.dim)
    low, high = ends = with_extras(ends_of(region), whole)
    ends = ends.clamp(*corners(whole))
    if (ends[0] >= ends[1])[low < high].any():
        raise ProblemError(f"The region {region!r} lies outside the domain {whole!r}. Move it.")
    low, high = coordinates.inward(ends).sort(0).values
    if coordinates.curved:
        lowest, highest = corners(whole).where(coordinates.side == 0, OPEN)
        states, periodic = problem.domain.dim, getattr(problem.domain, "periodic", ())
        whole = extended(Box(lowest[:states], highest[:states], periodic), extras)
    # A point has no width. The pilot mends this guess.
    guess = torch.where((coordinates.side != 0) | (low == 0), 0.3, 0.3 * low.abs())
    margin = torch.where(low < high, 0.0, guess)
    low, high = torch.stack([low - margin, high + margin]).clamp(*corners(whole))
    quantiles = low.lerp(high, torch.linspace(0, 1, KNOTS).to(low)[:, None])
    margin = (high - low) / 2
    return Window(
        whole, region, coordinates, reach_of(whole, quantiles, low - margin, high + margin)
    )


@torch.no_grad()
def geometric_axes(
    problem: Problem, equation: Equation, x: Tensor, u: Tensor, known: Coordinates | None = None
) -> Coordinates:
    """Half-lines on which drift and noise shrink with the distance to the wall, for any control.

    `known` are those of stored weights. An axis that is plain there stays so in case of doubt.
    """
    coordinates, region = Coordinates.plain(x.shape[1]), statement_of(problem).region
    if type(problem.domain) is not Box or region is None:
        return coordinates
    low, high = corners(equation.stated_domain)
    side = (low.isfinite() & high.isinf()).double() - (high.isfinite() & low.isinf()).double()
    wall = torch.where(side > 0, low, high).where(side != 0, 0.0)

    def rates(axis: int, share: float) -> Tensor:
        """Drift and noise at this share of the points' distance from the wall, over the share."""
        y = x.clone()
        y[:, axis] = x[:, axis].lerp(wall[axis].to(x), 1 - share)
        noise = variances(equation.diffusion(y, u)).sqrt()
        return torch.stack([equation.drift(y, u)[:, axis], noise[:, axis]]).abs().mean(-1) / share

    for axis in side.nonzero()[:, 0].tolist():
        # The room is for a rate that rises toward the wall, as that of x log x does.
        usual = rates(axis, 1.0)
        if known is None or axis in known.side.nonzero():  # it may be 0 in the region
            usual = usual.maximum(rates(axis, 0.1) / 2)
        if not (usual.any() and (rates(axis, NEAR_WALL) <= 10 * usual).all()):
            side[axis] = 0
    ends = with_extras(ends_of(region), equation.stated_domain)
    distances = side * (ends - wall)
    side = side * (distances.amax(0) > 0)
    nearest, furthest = distances.aminmax(dim=0)
    floor = torch.where(nearest > 0, 1e-12 * nearest, NEAR_WALL * furthest)
    return Coordinates(side, wall, floor.where(side != 0, 1.0).log(), bool(side.any()))


def shown_part(equation: Equation) -> Domain:
    """A bounded part of the user's domain for pictures: the region, or where paths go from it."""
    space, whole = equation.space, base_of(equation.stated_domain)
    if not is_unbounded(space):
        return base_of(space.whole if isinstance(space, Window) else space)
    wanted = ends_of(space.region).clamp(*corners(whole))
    part: Domain = Box(*shown_ends(wanted, space.coordinates, space.reach))
    for obstacle in base_of(space.whole).cut_obstacles():
        part = part - obstacle
    return part


def shown_ends(wanted: Tensor, coordinates: Coordinates, reach: Tensor) -> Tensor:
    """The corners of the region's box, (2, d). Around one point, those of where paths go."""
    if (wanted[0] < wanted[1]).all():
        return wanted
    ends = coordinates.outward(reach[[1, -2]]).sort(0).values[:, : wanted.shape[1]]
    return torch.stack([ends[0].minimum(wanted[0]), ends[1].maximum(wanted[1])])
