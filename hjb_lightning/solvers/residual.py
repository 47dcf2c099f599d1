"""The equation's residual for a given V: the Hamiltonian, the further terms, and -ρ."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.value import Value
from hjb_lightning.problem.dates import just_after
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.hamiltonian import (
    Summands,
    hamiltonian_at,
    is_steered,
    regret,
    summands,
    with_fixed_reading,
)
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.schedule import is_on
from hjb_lightning.problem.table import tabulated
from hjb_lightning.problem.terms.term import Moves, Term
from hjb_lightning.problem.walls import Exit
from hjb_lightning.problem.window import edges_of
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.simulate.leaps import Leaps
from hjb_lightning.simulate.reflection import Pushes
from hjb_lightning.simulate.rollout import Paths


def further_terms(
    equation: Equation, value: Value, x: Tensor, only_steered: bool = False
) -> Callable[[Tensor], Tensor | float]:
    """The sum of the problem's `Term`s at x, as a function of u."""
    terms = [term for term in equation.terms if not only_steered or is_steered(equation, term)]

    def reader(term: Term) -> Callable[[Tensor], Tensor]:
        """A search reads V anew for each u, if that steers where the term's moves land."""
        aimed = any(name.endswith(".to") for name in equation.steered.intersection(term.functions))
        return (
            tabulated(value, equation.space, equation.states, x)
            if only_steered and aimed
            else value
        )

    parts = [_applied(equation, value, reader(term), x, term.moves(equation, x)) for term in terms]
    return lambda u: sum(part(u) for part in parts)


def _applied(
    equation: Equation,
    value: Value,
    read: Callable[[Tensor], Tensor],
    x: Tensor,
    moves: Callable[[Tensor], Moves],
) -> Callable[[Tensor], Tensor]:
    here, seen = read(x)[:, None], list[Tensor]()

    def under(u: Tensor) -> Tensor:
        rates, points, costs, ends = moves(u)
        if not (seen and seen[0] is points):
            each = Reads.of(
                points.flatten(0, 1)[:, None], ~ends.flatten()[:, None] * x.new_ones(())
            )
            each = in_view(equation, value, x.repeat_interleave(points.shape[1], 0), each)
            with torch.set_grad_enabled(points.requires_grad):
                seen[:] = points, each.added(x.new_zeros(ends.numel()), read).view_as(ends)
        return (rates * (costs + seen[1] - here)).sum(-1)

    return under


def in_view(equation: Equation, value: Value, x: Tensor, reads: Reads) -> Reads:
    """The reads of rows at x, from points at which V is learned."""
    whole = equation.statement.whole
    return reads.within(equation.space, x, value.size, whole, value.learns_size).pruned()


def summands_under(
    equation: Equation,
    value: Value,
    x: Tensor,
    u: Tensor,
    drift: Tensor | None = None,
    diffusion: Tensor | None = None,
) -> Summands:
    """Of the residual under the control u. Paths already hold b and σ."""
    here = value.derivatives(x, equation.diffusion(x, u) if diffusion is None else diffusion)
    rest = further_terms(equation, value, x)(u) - value.average()
    return summands(equation, here, x, u, equation.drift(x, u) if drift is None else drift, rest)


def hjb_residual(
    equation: Equation,
    value: Value,
    x: Tensor,
    u: Tensor,
    drift: Tensor | None = None,
    diffusion: Tensor | None = None,
) -> Tensor:
    """𝓛ᵘV + f - γV - ρ, (batch,)."""
    return summands_under(equation, value, x, u, drift, diffusion).residual


def hamiltonian(
    equation: Equation, scales: Scales, value: Value, x: Tensor, u: Tensor
) -> Callable[[Tensor], Tensor]:
    """The residual at x as a function of the control, less any part that no control changes.

    u is any control. In a game it is the present one, and the result is the `regret` about it.
    """
    return regret(equation, both_players(equation, scales, value, x, u), u)


def both_players(
    equation: Equation, scales: Scales, value: Value, x: Tensor, u: Tensor
) -> Callable[[Tensor], Tensor]:
    """H itself, in a game too."""
    equation = with_fixed_reading(equation, x)
    with torch.no_grad():
        level = value(x) if equation.fixed_discount is None else torch.zeros_like(x[:, 0])
        rest = further_terms(equation, value, x, only_steered=True)
        if not scales.controlled_diffusion:
            gradient, second = value.gradient(x), None
        elif equation.diffusion(x, u).ndim == 2:
            _, gradient, second = value.derivatives(x, torch.ones_like(x))
        else:
            _, gradient, second = value.hessian(x)
    return lambda u: hamiltonian_at(equation, x, u, level, gradient, second, rest(u))


Gradient = Callable[[Tensor], Tensor]


def wall_mismatch(
    equation: Equation, scales: Scales, value: Value, gradient: Gradient, x: Tensor
) -> Tensor:
    """g - V where the wall exits, and where it reflects ∇V·direction + cost over one length."""
    mismatch = equation.boundary_cost(x) - value(x)
    if equation.statement.only_exits or not len(x):
        return mismatch
    sides, normals = equation.sides(x), outward_normals(equation.domain, x, scales.length.to(x))
    direction, cost = equation.push(x, normals)
    slope = ((gradient(x) * direction).sum(-1) + cost) / (direction / scales.length.to(x)).norm(
        dim=-1
    )
    return mismatch.where(sides.exits, slope * sides.reflects)


def push_mismatch(gradient: Gradient, pushes: Pushes) -> Tensor:
    return (gradient(pushes.x) * pushes.direction).sum(-1) + pushes.cost


def date_mismatch(equation: Equation, scales: Scales, value: Value, paths: Paths) -> Tensor:
    """The events' cost plus V after, less V before, for each step that crosses a date; else 0."""
    found = torch.zeros_like(paths.time)
    if len(scales.dates):
        rows = is_on(paths.x[:, equation.states], scales.dates, equation.extras.horizon or 0.0)
        if len(x := paths.x[rows := rows & (paths.duration > 0)]):
            there, cost = just_after(equation, x)
            found[rows] = cost + value(there) - value(x)
    return found


def _after_moves(equation: Equation, value: Value, x: Tensor) -> Tensor:
    """V. A last move may lead far beyond the window, where only the terminal cost is known."""
    if not (equation.interventions and equation.extras.horizon and len(x)):
        return value(x)
    unseen = (x != x.clamp(*edges_of(equation.space).to(x))).any(-1)
    return equation.terminal_cost(x).where(unseen & equation.is_over(x), value(x))


def leap_mismatch(equation: Equation, value: Value, paths: Paths) -> Tensor:
    """The cost plus V after, less V before, of the interventions before each step, discounted.

    (steps, paths). Jumps are no part of it, since the residual holds their mean.
    """
    if not paths.leaps:
        return paths.by_step(torch.zeros_like(paths.time))
    leaps = Leaps(*(part[paths.leaps.kind >= 0] for part in paths.leaps))
    after = _after_moves(equation, value, leaps.end)
    return paths.at_slots(leaps.slot, leaps.cost + after - value(leaps.start))


def exit_mismatch(equation: Equation, value: Value, paths: Paths) -> Tensor:
    """g - V where each path exits, and 0 for a path that does not, (paths,)."""
    if not equation.has(Exit):
        return torch.zeros_like(paths.end_time)
    if not paths.end.is_cpu:  # all of them, since picking rows would make the host wait
        ends = equation.domain.snap_to_boundary(paths.end)
        return torch.where(paths.at_wall, equation.boundary_cost(ends) - value(ends), 0.0)
    exits = equation.domain.snap_to_boundary(paths.end[paths.at_wall])
    mismatch = equation.boundary_cost(exits) - _after_moves(equation, value, exits)
    return torch.zeros_like(paths.end_time).masked_scatter(paths.at_wall, mismatch)
