"""The part of a domain that paths from the region visit. Only there are points drawn."""

from functools import cached_property
from typing import TypeGuard

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.extras import Product, base_of
from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import Wall, corners, is_bounded
from hjb_lightning.sets.draws import uniform

KNOTS = 33
INSET = 0.05  # of the width. Right at the last points, nothing keeps V from wiggling


class Window(Domain):
    """It has the domain's own walls and no others, so paths pass its edges freely.

    The first and the last row of `reach` are its edges. The rows between are evenly spaced
    quantiles, on each axis, of where paths spend their time.
    """

    def __init__(
        self, whole: Domain, region: Domain | Tensor, coordinates: Coordinates, reach: Tensor
    ) -> None:
        self.whole, self.region, self.coordinates, self.reach = whole, region, coordinates, reach
        self.horizon = whole.horizon if isinstance(whole, Product) else None
        self.bounded = is_bounded(whole)
        self.edges = edges_of(self)
        self.opened = self.edges.isfinite().any(0)  # whether each axis has an edge that is no wall
        # The side, 0 or 1, and the axis of each edge that is no wall, in rows.
        self.open_edges = self.edges.isfinite().nonzero()

    def __repr__(self) -> str:
        return repr(self.whole)

    def reaching(self, reach: Tensor) -> "Window":
        return Window(self.whole, self.region, self.coordinates, reach)

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.reach[0], self.reach[-1]

    def sample(self, count: int, generator: Generator | None = None) -> Tensor:
        """Some points are typical of paths on every axis, and others are far out on many."""
        return self._draw(count, generator, tails=1.0)

    def sample_core(self, count: int, generator: Generator | None) -> Tensor:
        return self._draw(count, generator, tails=0.0)

    def _draw(self, count: int, generator: Generator | None, tails: float) -> Tensor:
        if self.bounded:
            return self.whole.sample(count, generator)

        def propose(size: int) -> Tensor:
            share, coin = uniform(2, size, self.dim, generator=generator)
            place = share * (len(self.reach) - 3)
            below, above = (self.reach.gather(0, place.long() + row) for row in (1, 2))
            far = coin < tails * (1.5 * uniform(size, 1, generator=generator) - 0.3)
            anywhere = self.reach[0].lerp(self.reach[-1], share)
            x = torch.where(far, anywhere, below.lerp(above, place.frac()))
            if isinstance(whole := self.whole, Product):
                x[:, whole.base.dim :] = whole.extras_at(share[:, whole.base.dim :])
            return x

        return self._keep(count, propose, self.contains)

    def sample_region(self, count: int, generator: Generator | None) -> Tensor:
        """At time 0, and with any parameters and regime."""
        region = self.region

        def propose(size: int) -> Tensor:
            x = (
                region.repeat(size, 1)
                if isinstance(region, Tensor)
                else region.sample(size, generator)
            )
            if isinstance(whole := self.whole, Product):
                extras = whole.extras_at(uniform(size, whole.dim - x.shape[1], generator=generator))
                extras[:, :1] *= self.horizon is None
                x = torch.cat([x, extras], dim=1)
            return self.coordinates.inward(x)

        return self._keep(count, propose, self.contains)

    def sample_boundary(self, count: int, generator: Generator | None = None) -> Tensor:
        if self.bounded:
            return self.whole.sample_boundary(count, generator)
        return self._keep(count, lambda size: self._toward_walls(size, generator), self._on_view)

    def _toward_walls(self, count: int, generator: Generator | None) -> Tensor:
        """The nearest wall would favour the faces that paths hug, so a ray picks one too."""
        x = self.sample(count, generator)
        axes = torch.randint(self.dim, (count,), generator=generator)
        sides = 2 * torch.randint(2, (count, 1), generator=generator) - 1
        ray = 1.01 * sides * (self.reach[-1] - self.reach[0]) * torch.eye(self.dim)[axes]
        if self.horizon:
            ray[::2] = 1.01 * self.horizon * torch.eye(self.dim)[base_of(self.whole).dim]
        share = self.share_before_leaving(x, ray)[:, None]
        x = self.wrapped(torch.where(share < 1, x + share * ray, x))
        return self.snap_to_boundary(x)

    def _on_view(self, x: Tensor) -> Tensor:
        width = self.reach[-1] - self.reach[0]
        return (self.signed_distance(x).abs() < 1e-6 * width.min()) & (self.beyond(x) < 0.5)

    def beyond(self, x: Tensor) -> Tensor:
        """How far each point is past the edges, in widths."""
        low, high = (side.to(x) for side in self.bounds())
        return (torch.maximum(low - x, x - high) / (high - low)).amax(-1).relu()

    def remoteness(self, x: Tensor) -> Tensor:
        """From 0 where paths usually are, to 1 at an edge, as a mean square over the open axes."""
        low, usual_low, usual_high, high = (self.reach[row] for row in (0, 1, -2, -1))
        shares = torch.stack(
            [(usual_low - x) / (usual_low - low), (x - usual_high) / (high - usual_high)]
        )
        opened = self.edges.isfinite()
        return (
            shares.where(opened[:, None], 0.0).clamp(0, 1).square().sum((0, 2))
            / opened.any(0).sum()
        )

    @cached_property
    def has_walls(self) -> bool:
        if not self.whole.has_walls or self.bounded:
            return self.whole.has_walls
        return bool(self._on_view(self._toward_walls(512, torch.Generator().manual_seed(0))).any())

    def signed_distance(self, x: Tensor) -> Tensor:
        return self.whole.signed_distance(x)

    def contains(self, x: Tensor) -> Tensor:
        return self.whole.contains(x)

    def nearest_boundary(self, x: Tensor) -> Tensor:
        return self.whole.nearest_boundary(x)

    def project(self, x: Tensor) -> Tensor:
        return self.whole.project(x)

    def snap_to_boundary(self, x: Tensor) -> Tensor:
        return self.whole.snap_to_boundary(x)

    def share_before_leaving(self, x: Tensor, move: Tensor) -> Tensor:
        return self.whole.share_before_leaving(x, move)

    def cut_obstacles(self) -> list[Domain]:
        return [obstacle for obstacle in self.whole.cut_obstacles() if is_bounded(obstacle)]

    def quadric_walls(self) -> list[Wall]:
        return self.whole.quadric_walls() if self.has_walls else []

    def periods(self) -> Tensor:
        return self.whole.periods()

    def wrapped(self, x: Tensor) -> Tensor:
        return self.whole.wrapped(x)


def reach_of(whole: Domain, quantiles: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """A window's table. It spans every bounded axis, and goes on to any wall that is near."""
    lowest, highest = corners(whole)
    width = high - low
    low = torch.where(low - lowest < width / 2, lowest, low)
    high = torch.where(highest - high < width / 2, highest, high)
    bounded = (highest - lowest).isfinite()
    low, high = lowest.where(bounded, low), highest.where(bounded, high)
    even = low.lerp(high, torch.linspace(0, 1, KNOTS).to(low)[:, None])
    return torch.cat([low[None], even.where(bounded, quantiles.clamp(low, high)), high[None]])


def sample_wanted(space: Domain, count: int, generator: Generator | None) -> Tensor:
    """Uniform points of the region, which by default is the whole domain."""
    if isinstance(space, Window):
        return space.sample_region(count, generator)
    return space.sample(count, generator)


def sample_typical(space: Domain, count: int, generator: Generator | None) -> Tensor:
    if isinstance(space, Window):
        return space.sample_core(count, generator)
    return space.sample(count, generator)


def sample_walls(space: Domain, count: int, generator: Generator | None) -> Tensor:
    """Every wall has its share, whatever each axis's unit. With no wall there are no points."""
    if not (count and space.has_walls):
        return torch.empty(0, space.dim, dtype=torch.float64)
    x = space.sample_boundary(count, generator)
    whole = space.whole if isinstance(space, Window) else space
    states = base_of(whole)
    if is_unbounded(space) or not states.has_walls:  # a window's own points are by rays already
        return x
    width = 2 * states.frame()[1]
    if torch.allclose(width, width[0], atol=0):
        return x
    # By area alone the ends of a long box would have no points. Rays along each axis find them.
    starts, ways = states.sample(count, generator), torch.cat([width.diag(), -width.diag()])
    rays = 1.01 * ways[torch.randint(len(ways), (count,), generator=generator)]
    share = states.share_before_leaving(starts, rays)
    ends = states.snap_to_boundary(states.wrapped(starts + share[:, None] * rays))
    taken = (share < 1) & (uniform(count, generator=generator) < 0.5)
    taken &= ~whole.is_over(x) if isinstance(whole, Product) else True
    x[taken, : states.dim] = ends[taken]
    return x


def is_unbounded(space: Domain) -> TypeGuard[Window]:
    return isinstance(space, Window) and not space.bounded


def edges_of(space: Domain) -> Tensor:
    """Where V's learned part ends, (2, d). That is infinite where the domain's own bounds hold."""
    edges = torch.tensor([[-torch.inf], [torch.inf]], dtype=torch.float64).repeat(1, space.dim)
    if is_unbounded(space):
        inset = corners(space).lerp(corners(space).flip(0), INSET)
        return inset.where(corners(space) != corners(space.whole), edges)
    return edges
