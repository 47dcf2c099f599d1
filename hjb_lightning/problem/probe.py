"""Measure a problem's scales from its coefficients alone."""

import math
from dataclasses import replace

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.family import sized_by_members
from hjb_lightning.problem.growth import ALIKE, powers
from hjb_lightning.problem.marginal import marginal_costs
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.schedule import merged
from hjb_lightning.problem.sizing import Sizing
from hjb_lightning.problem.walls import Exit, Reflect
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.sets import Choices
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.sets.extent import FAR, extremes, is_separable, typical_controls

POINTS = 256
DWARFS = 2.0  # a level of f under this times its range may be only that of the trial controls


@torch.no_grad()
def probe(
    equation: Equation, inside: Tensor, boundary: Tensor, generator: Generator, unseen: float = 0.0
) -> Scales:
    """Scales from uniform points of the domain and of its boundary, both in float64.

    `unseen` is what sources that are too narrow for those points add to the mean of |f|.
    """
    center, length = _frame(equation, inside)
    first, state = equation.states + bool(equation.extras.horizon), generator.get_state()

    def of_member(values: Tensor) -> Scales:
        """With the same random numbers for each, so that only their real differences show."""
        x, walls, middle = inside.clone(), boundary.clone(), center.clone()
        for points in x, walls, middle:
            points[..., first : first + len(values)] = values
        return _measured(equation, x, walls, middle, length, Generator().set_state(state), unseen)

    scales = _measured(equation, inside, boundary, center, length, generator, unseen)
    scales = sized_by_members(equation, scales, of_member) if equation.extras.parameters else scales
    link = marginal_costs(equation, scales, inside.to(equation.dtype), Generator().manual_seed(0))
    return replace(scales, control_link=link)


def _frame(equation: Equation, inside: Tensor) -> tuple[Tensor, Tensor]:
    """The center and the lengths."""
    center, half_width = equation.domain.frame()
    if is_unbounded(space := equation.space):  # its edges are far beyond where paths usually are
        center, half_width = inside.mean(0), inside.std(0)
        # Prices may wander decades away. V's scale must be that where the answer is wanted.
        region = space.sample_region(POINTS, torch.Generator().manual_seed(0)).aminmax(dim=0)
        center = center.where(equation.coordinates.side == 0, center.clamp(*region))
    # A ball's points spread by R / √(d + 2) along each axis.
    return center, half_width * (inside.std(0) / half_width).mean() * (len(center) + 2) ** 0.5


def _measured(
    equation: Equation,
    inside: Tensor,
    boundary: Tensor,
    center: Tensor,
    length: Tensor,
    generator: Generator,
    unseen: float,
) -> Scales:
    """The sizes of V and u, and all else that the frame does not hold."""
    dtype, controls, space = equation.dtype, equation.controls, equation.space
    x, span = inside[:POINTS].to(dtype), length.to(dtype)
    some = typical_controls(controls, 16, dtype, Generator().manual_seed(0))
    growth, terms, summed = powers(equation, center.to(dtype), span, some)
    geometric = (equation.coordinates.side != 0) | growth.any(0)
    walls, sized = boundary.to(dtype), x
    if growth.any():  # V's scale is then that at the center
        walls, sized = (y.where(~geometric, center.to(x)) for y in (walls, x))
    level = 0.0 if growth.any() else _constant_cost(equation, x, some)
    # Such an axis looks alike everywhere: V changes by its own size over 1, however far paths go.
    x, unit = x.where(~geometric, center.to(x)), span.where(equation.coordinates.side == 0, 1.0)
    unit = (1 / growth[0].abs()).to(x).where(geometric & (equation.coordinates.side == 0), unit)
    power = (growth[0].abs() * ((growth[0] - growth[1]).abs() < ALIKE)).to(x)
    paid = [one.scale(equation, x, unit) for one in equation.interventions]
    while True:
        offset, from_ends = _from_ends(equation, walls, sized, span, level, bool(growth.any()))
        given = offset, level, max([from_ends, *paid]), unseen, generator
        sizing = Sizing(equation, x, span, geometric, unit, power, *given)
        size, wanted, u, rate, value = sizing.settled()
        if not level or _constant_cost(equation, x, u):
            break
        level = 0.0  # controls of their right size change it, as production that meets a demand
    wanted = torch.where(wanted.isfinite(), wanted, size)
    if not is_separable(controls):  # a projection that mixes the axes needs one unit for all
        wanted = wanted.median().repeat(controls.dim)
    control_center = controls.project(sizing.shape.center(size)[None])[0]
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
    return Scales(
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
        reach=space.reach if is_unbounded(space) else torch.zeros(0, 0),
        growth=growth,
        terms=terms,
        summed=summed,
        spans=equation.extras.spans(),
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


def _from_ends(
    equation: Equation, walls: Tensor, x: Tensor, length: Tensor, level: float, grows: bool
) -> tuple[float, float]:
    """V's offset, and the size that it gets from the costs at walls, of stopping and on dates."""
    paid = [equation.boundary_cost(walls[equation.sides(walls).exits])]
    if equation.obstacle:
        paid.append(equation.obstacle_height(x))
    for event in equation.statement.events:
        costs = equation.after_events(equation.at_time(x, event.dates[0]))[1]
        paid += [costs] if costs.any() else []
    g = torch.cat([part.double() for part in paid])
    for_ever = 0.0 if equation.extras.horizon else level / (equation.fixed_discount or math.inf)
    g = g if len(g) > 1 else g.new_full((2,), for_ever)
    # On a sphere, a function with a slope of 1 / R spreads by only 1 / √d.
    offset, size = g.mean().item(), g.std().item() * len(length) ** 0.5
    if grows:
        offset, size = 0.0, g.abs().mean().item()
    drifts_off = equation.may_drift_off and is_unbounded(equation.space)
    if drifts_off and not equation.running_cost(x, equation.no_effort(x)).any():
        size = size or abs(offset)  # V falls from g to 0 far from the walls
    if equation.has(Reflect) and len(walls):  # pushing sets V's slope there
        direction, cost = equation.push(walls, outward_normals(equation.domain, walls, length))
        size = max(size, (cost.abs() / (direction / length).norm(dim=-1)).nanmean().item())
    return offset, 0.0 if size < 10 * torch.finfo(x.dtype).eps * abs(offset) else size


def _constant_cost(equation: Equation, x: Tensor, u: Tensor) -> float:
    """f's level, if that dwarfs its variation and no path can escape it. It only shifts V."""
    ends = equation.has_side(Exit) or equation.obstacle
    if ends or equation.recursive or equation.fixed_discount is None:
        return 0.0
    costs = equation.running_cost(x, u[torch.arange(len(x)) % len(u)]).double()
    level = costs.median()
    return level.item() if level.abs() > DWARFS * (costs.max() - costs.min()) > 0 else 0.0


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
