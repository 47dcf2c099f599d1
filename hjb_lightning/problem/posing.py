"""Whether the walls, the discount and the long run make a problem that has an answer."""

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.coefficients import IllPosed, ProblemError
from hjb_lightning.problem.confinement import Limit, confined
from hjb_lightning.problem.equation import Equation, across, noise
from hjb_lightning.problem.hamiltonian import hamiltonian_at, made_up_terms, with_fixed_reading
from hjb_lightning.problem.methods import shown
from hjb_lightning.problem.reach import reachable
from hjb_lightning.problem.rest import point_of_rest
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Exit
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.sets.draws import directions
from hjb_lightning.sets.extent import open_axes

SLIGHT = 1e-3  # of the typical drift or noise: less across a wall counts as none
NOTHING = 1e-9  # of the typical running cost
FAR_OUT = 1e4, 1e5, 1e6  # times a control's size
MOST_AXES = 16  # of the controls, that are followed so far


def exits_among(equation: Equation, x: Tensor) -> Tensor:
    """Whether a path that comes to each point of the boundary pays `boundary_cost` there."""
    exits = equation.sides(x).exits & ~equation.is_over(x)
    if whole := equation.statement.whole:  # only a jump can pass those walls
        normals = outward_normals(equation.domain, x, equation.domain.frame()[1])
        exits &= ~normals[:, whole].any(-1)
    return exits


def require_exit_cost(equation: Equation, scales: Scales, x: Tensor, u: Tensor) -> None:
    """At points x of the boundary. An exit needs none if no control, however large, gets there."""
    if equation.is_written("boundary_cost") or equation.statement.average or not len(x):
        return
    exits = exits_among(equation, x)
    tried = u, equation.controls.project(scales.control_center.to(u).lerp(u, FAR_OUT[-1]))
    if not (equation.interventions or equation.statement.events or _jumps_out(equation, x, tried)):
        reached = [reachable(equation, scales, lambda _, u=u: u, x) for u in tried]  # type: ignore[misc]
        normals = outward_normals(equation.domain, x, scales.length.to(x))
        crossing = across(equation.drift(x, u), equation.diffusion(x, u), normals)  # however slowly
        exits &= torch.stack([*reached, *(part > 0 for part in crossing)]).any(0)
    if exits.any():
        raise ProblemError(
            f"{type(equation.problem).__name__} has no boundary_cost, and its wall at "
            f"{equation.statement.point(equation.coordinates.outward(x[exits])[0])} exits. Write "
            "boundary_cost(self, x), or give that wall another rule, as in boundary=hjb.Reflect()."
        )


def _jumps_out(equation: Equation, x: Tensor, controls: tuple[Tensor, ...]) -> bool:
    """Whether a jump meets a wall, from beside the points x of the boundary or from further in."""
    inside = equation.space.sample(len(x), torch.Generator().manual_seed(0)).to(x)
    starts = equation.domain.project(x.lerp(inside, SLIGHT)), inside
    every = (
        term.moves(equation, y)(u) for term in equation.terms for y in starts for u in controls
    )
    return any(
        (equation.domain.signed_distance(moves.points.flatten(0, 1)) >= 0).any() for moves in every
    )


def require_sound_walls(equation: Equation, scales: Scales, x: Tensor, u: Tensor) -> None:
    """At points x of the boundary."""
    if equation.statement.only_exits or not len(x):
        return
    length, sides = scales.length.to(x), equation.sides(x)
    normals, stated = outward_normals(equation.domain, x, length), equation.coordinates.outward(x)
    unbounded = is_unbounded(equation.space)  # so its rule may lie beyond the window
    for number, here in enumerate(equation.rule_masks(x)[:-1]):
        if not here.any() and not unbounded:
            raise ProblemError(
                f"boundary[{number}] applies at none of {len(x)} points of the boundary. Check its "
                "`where`. On a Box, one coordinate equals its bound exactly."
            )
    direction, cost = equation.push(x, normals)
    inward = (direction * normals).sum(-1) < -SLIGHT * direction.norm(dim=-1)
    if (wrong := sides.reflects & ~(inward & cost.isfinite())).any():
        row = int(wrong.int().argmax())
        fault = "cost is not finite" if inward[row] else "direction does not point into the domain"
        raise ProblemError(
            f"Reflect's {fault} at {equation.statement.point(stated[row])}: the direction is "
            f"{shown(direction[row])}, and the inward normal {shown(0 - normals[row])}."
        )
    if not (here := sides.confines).any():
        return
    x, normals = x[here], normals[here]
    u = confined(equation, scales, x, u[here], [Limit(normals)])
    variance, outward = across(equation.drift(x, u), equation.diffusion(x, u), normals)
    width = (normals * length).norm(dim=-1)
    for excess, what in (
        (variance / width**2 / SLIGHT, "noise crosses"),
        (outward / width, "drift points out of"),
    ):
        if (wrong := ~(excess <= SLIGHT * scales.rate)).any():
            raise ProblemError(
                f"No control can respect Confine at "
                f"{equation.statement.point(stated[here][wrong][0])}: whatever "
                f"it is, {what} the wall. Use Reflect or Exit there, move the wall, or widen the "
                "control set."
            )


def require_an_end(
    equation: Equation, scales: Scales, x: Tensor, u: Tensor, generator: Generator
) -> None:
    """A total cost needs a discount or a way out, and an average cost needs neither."""
    rates = torch.as_tensor(equation.discount(x, u))
    # Costs that are a power of a price may fade by themselves, faster than a negative rate grows.
    discounted = bool((rates > 0).any() or (rates.any() and scales.growth.any()))
    if rates.any() and equation.statement.average:
        raise ProblemError("average=True takes no discount. Leave one of the two out.")
    if discounted or equation.statement.final_costs:
        return
    ways = (term.moves(equation, x)(u) for term in equation.terms)
    leaves = _has_exit(equation, scales, x, u, generator)
    leaves = leaves or any((moves.ends & (moves.rates > 0)).any() for moves in ways)
    if leaves and equation.statement.average:
        raise ProblemError(
            "With average=True paths must never end, and here they can leave the domain. Give "
            "boundary=hjb.Reflect() or hjb.Confine(), or leave average out."
        )
    # A window may not have reached the exit yet.
    space = equation.space
    distant = is_unbounded(space) and space.whole.has_walls and not space.has_walls
    if not (leaves or distant or equation.statement.average or _comes_to_rest(equation, scales)):
        raise ProblemError(
            f"The discount is {'negative' if rates.any() else 0} and no path can leave the domain: "
            "no wall exits, or there diffusion vanishes and no control makes drift point outward. "
            "Give a discount above 0, or average=True for the long-run average cost, or an exit "
            "that paths reach. In all of space, a point of rest with no cost and no noise will "
            "also do, if a control can hold the linearised system there."
        )


def _comes_to_rest(equation: Equation, scales: Scales) -> bool:
    """As a regulator does, after which nothing more is paid."""
    rest = point_of_rest(equation, scales)
    paid = abs(rest.cost) + abs(rest.noise_cost) if rest else torch.inf
    return paid < NOTHING * scales.value_scale * scales.rate


def require_a_minimum(equation: Equation, scales: Scales, x: Tensor, generator: Generator) -> None:
    """Far out along an unbounded axis of the controls, H must rise for some slopes of V."""
    if not equation.controlled:
        return
    equation, x = equation.to(torch.float64), x[:16].double().repeat(2, 1)
    center, length, limited = scales.control_center, scales.length, equation.limiter(x)
    slope = scales.value_scale / length * torch.randn(x.shape, generator=generator)[: len(x) // 2]
    slope, bend = torch.cat([slope, -slope]), scales.value_scale / length**2
    fixed, rest = with_fixed_reading(equation, x), made_up_terms(equation, x, slope, bend)
    start = limited(center.expand(len(x), -1))
    # V's sign counts if a control pays through the discount, as with a risk-sensitive cost.
    value = torch.full_like(x[:, 0], scales.value_offset)
    if horizon := equation.extras.horizon:
        value = equation.terminal_cost(equation.at_time(x, horizon)).sign() * scales.value_scale

    def at(u: Tensor) -> Tensor:
        return hamiltonian_at(fixed, x, u, value, slope, bend, rest(u))

    ours = len(center) - equation.statement.opposing
    # A control that is of no use here has next to no size, over which any cost is straight.
    sizes = scales.control_size.where(scales.control_size > NOTHING, 1.0)
    for axis in open_axes(equation.controls, center).nonzero()[:, 0].tolist()[:MOST_AXES]:
        falls, linear = torch.zeros(len(x), dtype=torch.bool), False
        for side in -1, 1:
            way = side * sizes * (torch.arange(len(center)) == axis)
            us = [limited(equation.controls.project(start + far * way)) for far in FAR_OUT]
            if (us[0] == us[-1]).all(-1).any():
                continue
            first, second, third = ((1 if axis < ours else -1) * at(u) for u in us)
            falls |= (second < first) & (third - second < 5 * (second - first))
            # Straight all the way, through the drift. In H, a steep V would hide a bend of f.
            here, near, far = (
                torch.cat([at(u), fixed.running_cost(x, u)]) for u in (start, start + way, us[-1])
            )
            moves = (fixed.drift(x, us[0]) != fixed.drift(x, start)).any()
            linear |= bool(moves) and torch.allclose(
                near - here, (far - here) / FAR_OUT[-1], rtol=1e-3, atol=0
            )
        name = (
            equation.statement.names.of_actions(ours, "u[{}]")[axis]
            if axis < ours
            else f"w[{axis - ours}]"
        )
        if linear and axis < ours:
            raise IllPosed(
                f"{name} enters linearly and has no bound, so the best speed is 0 or infinite. "
                "That is singular control: state it as interventions=hjb.Push(direction, cost), "
                "or bound the control set."
            )
        if falls.all():
            raise IllPosed(
                f"The Hamiltonian is unbounded in {name}: far out, its cost grows more slowly than "
                "its effect, or falls, so no choice is best. Bound its set, or make its cost grow "
                "faster than linearly."
            )


def _has_exit(
    equation: Equation, scales: Scales, x: Tensor, u: Tensor, generator: Generator
) -> bool:
    """Whether a short step from just inside the boundary ever crosses it where it exits."""
    if scales.rate == 0 or not equation.has(Exit):
        return False
    domain = equation.domain
    ray = (3 * domain.dim**0.5 * scales.length * directions(len(x), domain.dim, generator)).to(x)
    x = x + (1 - 1e-4) * domain.share_before_leaving(x, ray)[:, None] * ray
    inside = domain.contains(x)
    x, u = x[inside], u[inside]
    size = 1e-3 / scales.rate
    signs = torch.randn(len(x), scales.noise_dim, generator=generator).sign().to(x)
    x = x + equation.drift(x, u) * size + noise(equation.diffusion(x, u), signs) * size**0.5
    return bool(equation.sides(domain.snap_to_boundary(x[~domain.contains(x)])).exits.any())
