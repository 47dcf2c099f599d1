"""Kinks of a payoff, along which V bends."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.enrichments.enrichment import THIN, Angle, Enrichment, Quadric
from hjb_lightning.problem.equation import Equation, across
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Rule
from hjb_lightning.problem.window import is_unbounded, sample_typical
from hjb_lightning.sets import Domain
from hjb_lightning.sets.domain import corners
from hjb_lightning.sets.draws import uniform

SEGMENTS, HALVINGS = 192, 16
MOST_PLANES, FEWEST_POINTS = 4, 6
SOONEST = 1e-3  # of the horizon: the least time left at which points gather around a kink
ALIKE = 0.9  # the cosine between normals of one kink, which may be a little curved


class Kinks(Enrichment):
    """φ is the distance s from a flat kink of the payoff, and before a horizon also s² + σ²(T - t).

    With no kink, it may be a ratio of prices, or the squared distance from a region of one point.
    A row is a `Quadric`'s four vectors in the solver's coordinates, (4, d).
    """

    field = "ridges"

    def find(self, equation: Equation, scales: Scales) -> Tensor:
        generator, found = torch.Generator().manual_seed(0), []
        if equation.extras.horizon:
            found += _planes(equation, scales, equation.terminal_cost, generator)
            found += [_wearing_off(equation, scales, plane) for plane in found]
        if equation.obstacle and not found:
            found += _planes(equation, scales, equation.obstacle_height, generator)
        if scales.summed and not found:
            found += _ratios(equation, scales, generator)
        window = equation.space
        # In a few dimensions, the units can make up any function of the distance.
        wanted = equation.states > 3 and not (found or equation.has_side(Rule))
        # Around a wider region no point would fall near the center, and V could be anything.
        if wanted and is_unbounded(window) and isinstance(window.region, Tensor):
            origin = scales.center.clone()
            origin[: equation.states] = window.region
            opened = window.opened
            square = opened / scales.length[opened].square().mean()
            found.append(
                torch.stack([equation.coordinates.inward(origin), 0 * origin, square, 0 * origin])
            )
        return torch.stack(found) if found else torch.zeros(0, 4, len(scales.center))

    def inputs(self, scales: Scales) -> list[Quadric | Angle]:
        # Before a horizon V is smooth across a kink, which has a sharp input of its own.
        length, flat = scales.length, 0.5 if scales.timed else 5 * THIN
        return [
            Quadric(
                origin,
                linear * length,
                square * length**2,
                normal[None] * length,
                THIN / 30 if normal.any() else flat if linear.any() else THIN,
            )
            for origin, linear, square, normal in scales.ridges
        ]

    def gathered(self, domain: Domain, scales: Scales, x: Tensor, generator: Generator) -> Tensor:
        """A quarter of them, to where a kink is wearing off."""
        kinks = scales.ridges[scales.ridges[:, 3].any(-1)]
        if not len(kinks):
            return x
        origin, linear, _, normal = kinks[
            torch.randint(len(kinks), (len(x),), generator=generator)
        ].unbind(1)
        left = SOONEST ** uniform(len(x), 1, generator=generator) ** 1.5
        near = torch.where(linear != 0, origin * (1 - left), x)
        spread = (linear * (near - origin)).sum(-1).sqrt()
        wanted = 1.5 * spread * torch.randn(len(x), generator=generator)
        toward = normal * scales.length**2
        near = (
            near
            + toward
            * ((wanted - (normal * (near - origin)).sum(-1)) / (toward * normal).sum(-1))[:, None]
        )
        near = near.clamp(*corners(domain))
        lot = uniform(len(x), 1, generator=generator)
        # Without points in the very last moments, V could meet the terminal cost by a jump.
        last = torch.where((linear != 0) & (lot > 15 / 16), origin * (1 - left / 100), x)
        return near.where((lot < 1 / 4) & domain.contains(near)[:, None], last)


def _ratios(equation: Equation, scales: Scales, generator: Generator) -> list[Tensor]:
    """Rows for the logarithm of each further term over the first, on which V / size depends."""
    first, *others = scales.terms[:, :-1]
    typical, zero = sample_typical(equation.space, SEGMENTS, generator), 0 * first
    ways = [(other - first) / (typical @ (other - first)).std() / 2 for other in others]
    return [torch.stack([scales.center, way, zero, zero]) for way in ways[:MOST_PLANES]]


def _wearing_off(equation: Equation, scales: Scales, plane: Tensor) -> Tensor:
    """s² + σ²(T - t) for the distance s from a kink. Near the end, V is like its root."""
    origin, normal, linear = plane[0].clone(), plane[1], torch.zeros_like(plane[0])
    origin[equation.states] = equation.extras.horizon or 0.0
    x, u = equation.domain.project(origin[None]), scales.control_center[None]
    variance = across(x, equation.diffusion(x, u), normal[None])[0][0]
    linear[equation.states] = -variance.clamp(min=1e-3 / origin[equation.states])
    return torch.stack([origin, linear, 0 * linear, normal])


def _planes(
    equation: Equation, scales: Scales, payoff: Callable[[Tensor], Tensor], generator: Generator
) -> list[Tensor]:
    """Rows for the hyperplanes on which many points of the payoff's kinks lie."""
    typical = sample_typical(equation.space, 2 * SEGMENTS, generator)
    points, normals = _kinks(
        equation, payoff, typical[:SEGMENTS], typical[SEGMENTS:], scales.length
    )
    planes: list[Tensor] = []
    while len(points) >= FEWEST_POINTS and len(planes) < MOST_PLANES:
        cosines, z = normals @ normals.T, points / scales.length
        apart = ((z[None] - z[:, None]) * normals[:, None]).sum(-1).abs()
        spread = (typical / scales.length @ normals.T).std(0)
        together = (cosines.abs() > ALIKE) & (apart < 0.15 * spread[:, None])
        members = together[best := together.sum(-1).argmax()]
        if members.sum() < FEWEST_POINTS:
            break
        normal = (normals * cosines[best].sign()[:, None])[members].mean(0) / scales.length
        normal = normal / (2 * (typical @ normal).std())
        planes.append(torch.stack([points[members].mean(0), normal, 0 * normal, 0 * normal]))
        points, normals = points[~members], normals[~members]
    return planes


def _kinks(
    equation: Equation,
    payoff: Callable[[Tensor], Tensor],
    low: Tensor,
    high: Tensor,
    length: Tensor,
) -> tuple[Tensor, Tensor]:
    """Zoom in on where each segment bends most. Returns the kinks, and their unit normals in z."""

    def at(points: Tensor) -> Tensor:
        inside = equation.domain.project(points.flatten(0, -2))
        return payoff(inside).view(points.shape[:-1])

    if equation.extras.regimes:
        high[:, -1] = low[:, -1]
    rows, shares, bends = torch.arange(len(low)), torch.linspace(0, 1, 5).to(low), []
    for _ in range(HALVINGS):
        points = low[:, None].lerp(high[:, None], shares[:, None])
        bend, first = at(points).diff(n=2).abs().max(-1)
        low, high = points[rows, first], points[rows, first + 2]
        bends.append(bend)
    # A smooth bend falls fourfold with each halving, and a kink twofold.
    sharp = (bends[-1] > 0.1 * bends[-7] / 2**6) & (bends[-1] > 1e-9 * at(low).abs().max())
    middle, across = ((low + high) / 2)[sharp], 200 * (high - low)[sharp]
    if not len(middle):
        return middle, middle
    steps = 1e-4 * torch.diag(length)
    before, after = (
        at(side[:, None] + steps) - at(side[:, None] - steps)
        for side in (middle - across, middle + across)
    )
    return middle, torch.nn.functional.normalize(after - before, dim=-1, eps=1e-300)
