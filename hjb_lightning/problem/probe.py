"""Measure a problem's scales from its coefficients alone."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.growth import ALIKE, powers
from hjb_lightning.problem.hamiltonian import (
    hamiltonian_at,
    is_steered,
    made_up_terms,
    with_fixed_reading,
)
from hjb_lightning.problem.marginal import marginal_costs
from hjb_lightning.problem.scales import Scales, crossing_rate
from hjb_lightning.problem.schedule import merged
from hjb_lightning.problem.walls import Exit, Reflect
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.sets import Choices
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.sets.extent import FAR, extent, extremes, is_separable, typical_controls

POINTS = 256
SHARPEST = 500.0  # the actor's output may range over this many times the control set
DWARFS = 2.0  # a level of f under this times its range may be only that of the trial controls
RUNAWAY = 10.0  # an excess of both V's size and the rate that random controls cannot explain


class Turn(NamedTuple):
    """The controls' size for a given size of V, and the rate and the size of V that follow."""

    size: Tensor
    wanted: Tensor  # the size, if the control set did not limit it
    u: Tensor
    rate: float
    value: float


@torch.no_grad()
def probe(
    equation: Equation, inside: Tensor, boundary: Tensor, generator: Generator, unseen: float = 0.0
) -> Scales:
    """Scales from uniform points of the domain and of its boundary, both in float64.

    `unseen` is what sources that are too narrow for those points add to the mean of |f|.
    """
    dim, dtype, controls = inside.shape[1], equation.dtype, equation.controls
    center, half_width = equation.domain.frame()
    space, reach = equation.space, torch.zeros(0, 0)
    if is_unbounded(space):  # the window's edges are far beyond where paths usually are
        center, half_width, reach = inside.mean(0), inside.std(0), space.reach
        # Prices may wander decades away. V's scale must be that where the answer is wanted.
        region = space.sample_region(POINTS, torch.Generator().manual_seed(0)).aminmax(dim=0)
        center = center.where(equation.coordinates.side == 0, center.clamp(*region))
    # A ball's points spread by R / √(d + 2) along each axis.
    length = half_width * (inside.std(0) / half_width).mean() * (dim + 2) ** 0.5
    x, span = inside[:POINTS].to(dtype), length.to(dtype)
    some = typical_controls(controls, 16, dtype, Generator().manual_seed(0))
    (growth, summed), walls = powers(equation, center.to(dtype), span, some), boundary.to(dtype)
    geometric = (equation.coordinates.side != 0) | growth.any(0)
    if growth.any():  # V's scale is then that at the center
        walls = walls.where(~geometric, center.to(x))
    g = equation.boundary_cost(walls[equation.sides(walls).exits]).double()
    if equation.obstacle:
        g = torch.cat(
            [
                g,
                equation.obstacle_height(
                    x.where(~(geometric & growth.any()), center.to(x))
                ).double(),
            ]
        )
    for event in equation.statement.events:
        there = x.where(~(geometric & growth.any()), center.to(x))
        paid = equation.after_events(equation.at_time(there, event.dates[0]))[1].double()
        g = torch.cat([g, paid]) if paid.any() else g
    level = 0.0 if growth.any() else _constant_cost(equation, x, some)
    for_ever = 0.0 if equation.extras.horizon else level / (equation.fixed_discount or math.inf)
    g = g if len(g) > 1 else g.new_full((2,), for_ever)
    # On a sphere, a function with a slope of 1 / R spreads by only 1 / √d.
    offset, from_boundary = g.mean().item(), g.std().item() * dim**0.5
    if growth.any():
        offset, from_boundary = 0.0, g.abs().mean().item()
    if equation.has(Reflect) and len(walls):  # pushing sets V's slope there
        direction, cost = equation.push(walls, outward_normals(equation.domain, walls, span))
        from_boundary = max(
            from_boundary, (cost.abs() / (direction / span).norm(dim=-1)).nanmean().item()
        )
    if from_boundary < 10 * torch.finfo(dtype).eps * abs(offset):
        from_boundary = 0.0
    # Such an axis looks alike everywhere: V changes by its own size over 1, however far paths go.
    x, unit = x.where(~geometric, center.to(x)), span.where(equation.coordinates.side == 0, 1.0)
    unit = (1 / growth[0].abs()).to(x).where(geometric & (equation.coordinates.side == 0), unit)
    power = (growth[0].abs() * ((growth[0] - growth[1]).abs() < ALIKE)).to(x)
    shape = extent(controls, dtype)
    from_boundary = max(
        [from_boundary, *(one.scale(equation, x, unit) for one in equation.interventions)]
    )

    def rate_and_value(u: Tensor, fastest: float = math.inf) -> tuple[float, float]:
        discount = equation.discount(x, u)
        drift, diffusion = equation.drift(x, u), equation.diffusion(x, u)
        rate = forgetting = crossing_rate(drift, diffusion, span, discount).nanmean().item()
        rate += torch.as_tensor(equation.killing_rate(x, u) - discount).mean().item()
        if geometric.any() and (equation.extras.horizon or torch.as_tensor(discount).any()):
            others = span.where(~geometric, torch.inf)
            forgetting = crossing_rate(drift, diffusion, others, discount).nanmean().item()
        source = equation.running_cost(x, u).double() - (level or discount * offset)
        for term in equation.terms:
            moves = term.moves(equation, x)(u)
            apart = ((moves.points - x[:, None]) / span)[:, :, : equation.states]
            apart = (apart * ~geometric[: equation.states]).square().sum(-1).clamp(max=1)
            forgetting += (moves.rates * apart).sum(-1).mean().item()
            # What the control earns alike everywhere says nothing of V's slope, which sizes u.
            if not is_steered(equation, term):
                source = source + (moves.rates * (moves.costs - offset * moves.ends)).sum(-1)
        source, forgetting = source.abs(), min(forgetting, fastest)
        if equation.statement.average:  # a constant cost goes into the average, not into V
            source = (source - source.nanmedian()).abs() + source.nanmedian() / 100
        typical = max(source.nanquantile(0.75).item() or source.nanmean().item(), unseen)
        return rate, max(from_boundary, typical / forgetting if forgetting > 0 else 0.0) or abs(
            offset
        ) or 1.0

    # V's size depends on the controls in use, and their size on V's slope, so the two take turns.
    def idle(size: Tensor) -> Tensor:
        return controls.project(shape.center(size / 1e3).expand(len(x), -1))

    @lru_cache(1)
    def guess(size: Tensor) -> float:
        """The size of V's first guess, which f must be read at. It is 0 if there is none."""
        if not equation.reading or equation.extras.horizon:
            return 0.0
        equation.statement.first_control = controls.project(shape.center(size)[None])[0]
        return equation.reading(x)[0].abs().median().item()

    def turn(size: Tensor, value: float, fastest: float) -> Turn:
        start = shape.center(size / 1e3)
        given = start, unit, power, guess(size) or value
        moved, wanted = best_responses(equation, x, *given, generator)
        size = torch.where(moved.isfinite(), moved, size)
        u = typical_controls(controls, len(x), dtype, generator, size)
        known, (rate, value) = guess(size), rate_and_value(u, fastest)
        return Turn(size, wanted, u, rate, known or value)

    def settled(fastest: float) -> Turn:
        value = (
            from_boundary
            or rate_and_value(typical_controls(controls, len(x), dtype, generator), fastest)[1]
        )
        last = turn(shape.size, value, fastest)
        for _ in range(5):
            earlier, value = value, last.value
            last = turn(last.size, value, fastest)
            last = last._replace(value=_unswung(earlier, value, last.value))
        if not (geometric.any() and equation.controlled):
            return last
        # There speed shortens no path, so the two may inflate each other without end. The cost of
        # doing nothing then gives V's size.
        calm = turn(shape.size, rate_and_value(idle(shape.size), fastest)[1], fastest)
        return (
            calm if last.rate > RUNAWAY * calm.rate and last.value > RUNAWAY * calm.value else last
        )

    size, wanted, u, rate, value = settled(math.inf)
    if not (equation.has(Exit) or geometric[: equation.states].all()):
        # Using up the state fast, as by consuming, shortens no path here. Then V is larger, and u
        # smaller, than the control's own speed suggests.
        still = idle(size.minimum(shape.size))
        given = (
            equation.drift(x, still),
            equation.diffusion(x, still),
            span,
            equation.discount(x, still),
        )
        slow = settled(crossing_rate(*given).nanmean().item() or math.inf)
        if (slow.size / size).log().mean() < -0.5:
            size, wanted, u, rate, value = slow
    guess(size)  # for these controls, and not the last that were tried
    wanted = torch.where(wanted.isfinite(), wanted, size)
    if not is_separable(controls):  # a projection that mixes the axes needs one unit for all
        wanted = wanted.median().repeat(controls.dim)
    control_center = controls.project(shape.center(size)[None])[0]
    edge, side = singular_edges(equation, x, control_center)
    soft = side * is_separable(controls)

    drift, diffusion = equation.drift(x, u), equation.diffusion(x, u)
    spread, speed = (variances(diffusion) / span**2).nanmean(0), (drift / span).abs().nanmean(0)
    layers = (spread / (2 * speed))[spread > 0]
    norms = (
        diffusion.abs().amax(-1)
        if diffusion.ndim == 2
        else torch.linalg.matrix_norm(diffusion.nan_to_num(), 2)
    )
    cells = torch.zeros(0, 4, 0)
    if isinstance(controls, Choices):
        cells = controls.points.double()[:, None].repeat(1, 4, 1)
    scales = Scales(
        center=center,
        length=length,
        rate=rate,
        layer=min(1.0, layers.min().item()) if len(layers) else 0.0,
        value_offset=offset,
        value_scale=value,
        constant_cost=level,
        control_center=control_center.double(),
        control_size=size.double(),
        control_scale=torch.where(soft != 0, size, wanted).double(),
        control_edge=edge.double(),
        control_softness=(soft * torch.minimum(size, (control_center - edge).abs()) / 2).double(),
        control_margin=(1e-5 if is_separable(controls) else 1e-4) if side.any() else 0.0,
        noise_dim=diffusion.shape[-1],
        diffusion_bound=norms.max().item(),
        controlled_diffusion=not torch.equal(diffusion, equation.diffusion(x, u.roll(1, 0))),
        reach=reach,
        growth=growth,
        summed=summed,
        dates=merged(equation.statement.dates, equation.extras.horizon or 0.0),
        interventions=center.new_tensor([one.dim for one in equation.interventions]),
        whole=center.new_tensor(equation.statement.whole),
        extras=bool(equation.extras.horizon) + len(equation.extras.parameters),
        timed=bool(equation.extras.horizon),
        regimes=equation.extras.regimes,
        stopping=bool(equation.obstacle),
        control_cells=cells,
        average=equation.statement.average,
    )
    link = marginal_costs(equation, scales, inside.to(dtype), Generator().manual_seed(0))
    return replace(scales, control_link=link)


def _unswung(*three: float) -> float:
    """The last of a fixed-point iteration's sizes, or Aitken's limit if they swing widely."""
    up, down = torch.tensor(three, dtype=torch.float64).log().diff().tolist()
    return three[0] * math.exp(up**2 / (up - down)) if up * down < -1 else three[2]


def _constant_cost(equation: Equation, x: Tensor, u: Tensor) -> float:
    """f's level, if that dwarfs its variation and no path can escape it. It only shifts V."""
    ends = equation.has_side(Exit) or equation.obstacle
    if ends or equation.recursive or equation.fixed_discount is None:
        return 0.0
    costs = equation.running_cost(x, u[torch.arange(len(x)) % len(u)]).double()
    level = costs.median()
    return level.item() if level.abs() > DWARFS * (costs.max() - costs.min()) > 0 else 0.0


def best_responses(
    equation: Equation,
    x: Tensor,
    start: Tensor,
    length: Tensor,
    power: Tensor,
    value: float,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Minimise the Hamiltonian along each control axis, for a made-up convex V of the right size.

    Its slopes are random, but on an axis where V is a known `power` of the state.
    Returns, for each axis, the typical move, and the move wanted if the set did not stop it.
    Both are NaN on an axis that finds no finite minimum.
    """
    dim, axes = x.shape[1], len(start)
    if not equation.controlled:
        return start * torch.nan, start * torch.nan
    repeats = max(4, 1024 // axes)
    x = x[torch.randint(len(x), (axes * repeats,), generator=generator)]
    slope = value / length * torch.randn(x.shape, generator=generator, dtype=x.dtype) / dim**0.5
    slope = slope.where(power == 0, value * power * slope.sign())
    direction = torch.eye(axes, dtype=x.dtype).repeat_interleave(repeats, 0)
    bend = value * (length**-2).maximum(power * (power + 1))  # convex in the price itself, too
    rest = made_up_terms(equation, x, slope, bend)

    aims = torch.where(torch.arange(axes) < axes - equation.statement.opposing, 1, -1)  # w raises H
    fixed = with_fixed_reading(equation, x)

    def at(u: Tensor) -> Tensor:
        return hamiltonian_at(fixed, x, u, x.new_tensor(value), slope, bend, rest(u))

    def point(distance: Tensor) -> Tensor:
        return torch.lerp(
            equation.controls.project(start + distance[:, None] * direction), start, 1e-3
        )

    def descent(distance: Tensor) -> Tensor:
        with torch.enable_grad():
            u = point(distance).requires_grad_()
            (gradient,) = torch.autograd.grad(at(u).sum(), u)
        return -(gradient * aims * direction).sum(-1)

    first = descent(x.new_zeros(len(x)))
    direction, first = direction * first.sign()[:, None], first.abs()
    low, high = x.new_full((len(x),), 1 / FAR), x.new_full((len(x),), FAR)
    for _ in range(11):
        middle = (low * high).sqrt()
        further = descent(middle) > 0
        low, high = torch.where(further, middle, low), torch.where(further, high, middle)
    moved = ((point(low) - start) * direction).sum(-1)
    last = descent(low).clamp(min=0)
    # Its size counts: where u's effect is not linear, H may bend downward on the way to a bound.
    curvature = torch.maximum((first - last).abs(), first / SHARPEST) / moved
    found = (moved > 2 / FAR) & (moved < FAR / 1e3) & (first > 0) & curvature.isfinite()
    # A control that rests on its bound at most points shows its size at the others.
    rests = found & (low > FAR / 1e3) & (direction @ extent(equation.controls, x.dtype).inward < 0)
    shares = rests.view(axes, repeats).to(x).mean(-1).repeat_interleave(repeats)
    found &= ~(rests & (shares > 0.6) & (shares < 0.95))

    def typical(values: Tensor) -> Tensor:
        return torch.where(found, values, torch.nan).view(axes, repeats).nanquantile(0.7, dim=-1)

    return typical(moved), typical(first / curvature)


def singular_edges(equation: Equation, x: Tensor, center: Tensor) -> tuple[Tensor, Tensor]:
    """For each axis, a bound at which a coefficient or its slope blows up, as log u does at 0.

    The second result is +1 for a lower bound, -1 for an upper one and 0 if there is none.
    """
    corners = extremes(equation.controls, center)
    finite = corners.abs().amax(-1) < FAR / 1e3
    with torch.enable_grad():
        u = torch.where(finite[:, :, None], corners, center).flatten(0, 1).requires_grad_()
        x = x[torch.arange(len(u)) % len(x)]
        total = (
            equation.running_cost(x, u)
            + equation.drift(x, u).sum(-1)
            + equation.diffusion(x, u).flatten(1).sum(-1)
            + 0 * u.sum(-1)
        )
        (slope,) = torch.autograd.grad(total.sum(), u)
    above, below = (~(total.isfinite() & slope.isfinite().all(-1))).view(2, -1)
    high, low = corners.diagonal(dim1=1, dim2=2)
    side = torch.where(below, 1.0, torch.where(above, -1.0, 0.0)).to(center)
    return torch.where(below, low, torch.where(above, high, center)), side
