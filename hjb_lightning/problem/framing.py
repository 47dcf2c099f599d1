"""The space in which a problem is solved: its coordinates, and a first window on its region."""

import math

import torch
from torch import Tensor

from hjb_lightning.problem.calling import count_regimes
from hjb_lightning.problem.coefficients import ProblemError
from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.extras import base_of, extended, with_extras
from hjb_lightning.problem.statement import ends_of, statement_of
from hjb_lightning.problem.window import KNOTS, Window, is_unbounded, reach_of
from hjb_lightning.sets import Box, Domain
from hjb_lightning.sets.domain import corners, is_bounded

OPEN = torch.tensor([[-math.inf], [math.inf]], dtype=torch.float64)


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
