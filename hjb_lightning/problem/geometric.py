"""Which half-lines are solved in their logarithm, and which controls as shares of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjb_lightning.problem.coordinates import Coordinates
from hjb_lightning.problem.definition import Problem
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.extras import with_extras
from hjb_lightning.problem.hamiltonian import cost_rate
from hjb_lightning.problem.methods import check_method
from hjb_lightning.problem.statement import ends_of
from hjb_lightning.problem.walls import Exit, Reflect
from hjb_lightning.sets import Box
from hjb_lightning.sets.domain import corners
from hjb_lightning.sets.extent import extent, is_free, open_axes

NEAR_WALL = 1e-3  # of the region's distance: as close to a geometric axis's wall as it counts


@dataclass
class Approach:
    """Points on their way to one axis's wall. The controls in `amounts` shrink in step."""

    equation: Equation
    x: Tensor
    u: Tensor
    axis: int
    wall: float
    amounts: Tensor  # a bool for each control
    fed: bool = False  # whether a drift away from the wall is left out near it, as an output kᵅ is

    def at(self, share: Tensor | float) -> tuple[Tensor, Tensor]:
        """x and u at this share of their distance from the wall."""
        share = torch.as_tensor(share).to(self.x).view(-1, 1)
        moves = torch.arange(self.x.shape[1]) == self.axis
        x = (self.wall + share * (self.x - self.wall)).where(moves, self.x)
        origin = extent(self.equation.controls, x.dtype).base
        return x, (origin + share * (self.u - origin)).where(self.amounts, self.u)

    def rates(self, share: float) -> Tensor:
        """The drift and the noise along the axis, over the share."""
        x, u = self.at(share)
        drift = self.equation.drift(x, u)
        if self.fed and share < 0.1:
            drift = drift * (drift * (self.x - self.wall) < 0)
        both = drift, variances(self.equation.diffusion(x, u)).sqrt()
        return torch.stack(both)[:, :, self.axis].abs().mean(-1) / share

    def is_geometric(self) -> bool:
        """As `slows`, and not merely since an income or a control is slight in these units."""
        fades = (self.rates(NEAR_WALL**3) <= 100 * self.rates(0.1).maximum(self.rates(1.0))).all()
        return self.slows() and bool(fades)

    def starves(self) -> bool:
        """Whether the drift vanishes at the wall, however slowly. An income does not."""
        near, usual = (self.rates(share)[0] * share for share in (NEAR_WALL**9, NEAR_WALL))
        return bool(near < 1e-2 * usual)

    def slows(self, lenient: bool = True) -> bool:
        """Whether they shrink with the distance, so that the wall is never reached."""
        usual = self.rates(1.0)
        if lenient:  # it may be 0 in the region
            usual = usual.maximum(self.rates(0.1) / 2)
        # The room is for a rate that rises toward the wall, as that of x log x does.
        return bool(usual.any() and (self.rates(NEAR_WALL) <= 10 * usual).all())

    def shuns_wall(self, problem: Problem) -> bool:
        """Whether the best policy keeps off it, even where it could go there."""
        reflects = self.equation.has_side(Reflect)
        ways = self, replace(self, amounts=torch.zeros_like(self.amounts))
        return (
            not reflects and any(map(Approach.is_precious, ways)) and not self.exit_may_pay(problem)
        )

    def is_inflow(self) -> bool:
        """Whether the controls only feed the state, and shrinking them would raise the costs."""
        kept = replace(self, amounts=torch.zeros_like(self.amounts))
        x, u = kept.at(NEAR_WALL**2)
        effect = self.equation.drift(x, u) - self.equation.drift(*self.at(NEAR_WALL**2))
        away = effect[:, self.axis] * (self.x[:, self.axis] - self.wall)
        quiet = kept.rates(NEAR_WALL)[1] <= 10 * kept.rates(1.0)[1]
        dearer = self.costs(NEAR_WALL).mean() > kept.costs(NEAR_WALL).mean()
        return bool((away >= 0).all() and quiet and dearer)

    def costs(self, share: Tensor | float) -> Tensor:
        """Running, of any jumps, and at any horizon."""
        equation, (x, u) = self.equation, self.at(share)
        found = cost_rate(equation, x, u)
        return found + equation.terminal_cost(x) if equation.extras.horizon else found

    def is_precious(self) -> bool:
        """Inada's condition: the costs fall infinitely fast off the wall, as -√c and -log c do."""
        with torch.enable_grad():
            shares = self.x.new_tensor([[NEAR_WALL], [NEAR_WALL**2]]).repeat(1, len(self.x))
            total = sum(self.costs(row).sum() for row in shares.requires_grad_()) + 0 * shares.sum()
            near, nearer = -torch.autograd.grad(total, shares)[0].mean(-1)
        return bool(nearer > 2 * near > 0)

    def exit_may_pay(self, problem: Problem) -> bool:
        """Whether leaving at the wall earns something, or saves a cost that arises beside it."""
        equation, wall = self.equation, self.at(0.0)[0]
        if not (equation.has_side(Exit) and equation.is_written("boundary_cost")):
            return False
        equation.habits["boundary_cost"] = check_method(problem, "boundary_cost", wall)
        nothing = NEAR_WALL * self.costs(1.0).abs().mean()
        idle = (equation.beyond(wall) >= 0) & (self.costs(NEAR_WALL**2) <= nothing)
        return bool(equation.statement.events) or not idle.all()


def _amounts(problem: Problem, way: Approach) -> Tensor:
    """The controls that a good policy keeps in proportion to the state, as it does consumption.

    A control could take the state to the wall, but none would where the last bit is precious.
    """
    equation, controls, none = way.equation, way.equation.controls, way.amounts
    if not (isinstance(problem.controls, Box) and equation.controlled):
        return none
    ours = torch.arange(len(none)) < problem.controls.dim  # the others are an opponent's
    way = replace(way, amounts=open_axes(controls, way.u[0]) & ours)
    if not way.amounts.any():
        return none
    if not way.is_geometric():
        way.fed = way.starves()
        if not (way.fed and way.is_geometric()):
            return none
    for others in ~torch.eye(len(none), dtype=torch.bool):
        fewer = replace(way, amounts=way.amounts & others)
        if fewer.amounts.any() and fewer.is_geometric():
            way = fewer
    return way.amounts if way.shuns_wall(problem) and not way.is_inflow() else none


def _is_linear_quadratic(equation: Equation, x: Tensor, u: Tensor) -> bool:
    """Whether b and σ are affine, the costs quadratic and the controls free.

    V is then a quadratic form of the states as they are, which a logarithm of one would spoil.
    """
    acts = equation.obstacle or equation.interventions or equation.recursive
    if acts or not equation.controlled or not is_free(equation.controls, u[0]).all():
        return False
    y = x.roll(1, 0).where(torch.arange(x.shape[1]) < equation.states, x)
    line = [(x.lerp(y, step / 3), u.lerp(u.roll(1, 0), step / 3)) for step in range(4)]
    orders: dict[Callable[[Tensor, Tensor], Tensor], int]  # of the differences that must vanish
    orders = {equation.drift: 2, equation.diffusion: 2, equation.running_cost: 3}
    if equation.extras.horizon:
        orders[lambda x, _: equation.terminal_cost(x)] = 3
    rounding = 100 * torch.finfo(equation.problem_dtype).eps
    return all(
        found.diff(order, 0).abs().max() <= rounding * found.abs().max()
        for function, order in orders.items()
        for found in [torch.stack([function(*point) for point in line])]
    )


@torch.no_grad()
def geometric_axes(
    problem: Problem, equation: Equation, x: Tensor, u: Tensor, known: Coordinates | None = None
) -> Coordinates:
    """Half-lines on which drift and noise shrink with the distance to the wall.

    `known` are those of stored weights. An axis that is plain there stays so in case of doubt.
    """
    region = equation.statement.region
    if type(problem.domain) is not Box or region is None:
        return Coordinates.plain(x.shape[1])
    low, high = corners(equation.stated_domain)
    side = (low.isfinite() & high.isinf()).double() - (high.isfinite() & low.isinf()).double()
    wall = torch.where(side > 0, low, high).where(side != 0, 0.0)
    distances = side * (with_extras(ends_of(region), equation.stated_domain) - wall)
    side = side * (distances.amax(0) > 0)
    amounts = torch.zeros(x.shape[1], u.shape[1], dtype=torch.bool)
    for axis in side.nonzero()[:, 0].tolist():
        way = Approach(equation, x, u, axis, wall[axis].item(), amounts[axis].clone())
        if known is not None and axis not in known.side.nonzero():
            side[axis] *= way.slows(lenient=False)
            continue
        if (known is None or len(known.amounts)) and not way.is_geometric():
            amounts[axis] = _amounts(problem, way) & ~amounts.any(0)
        if not (amounts[axis].any() or way.slows()):
            side[axis] = 0
    walled = ((low.isfinite() | high.isfinite()) & (side == 0))[: equation.states].any()
    stored = known is not None and known.curved
    # A single state keeps its logarithm: V is then mostly a power of it, which `Envelope` holds.
    if side.any() and equation.states > 1 and not (walled or stored or amounts.any()):
        side *= not _is_linear_quadratic(equation, x, u)
    nearest, furthest = distances.aminmax(dim=0)
    floor = torch.where(nearest > 0, 1e-12 * nearest, NEAR_WALL * furthest)
    found = Coordinates(side, wall, floor.where(side != 0, 1.0).log(), bool(side.any()))
    if not amounts.any():
        return found
    origins = extent(equation.stated_controls, torch.float64).base
    return replace(found, amounts=amounts.double(), origins=origins)
