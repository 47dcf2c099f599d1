"""How fast the costs grow along geometric axes. V's size, an `Envelope`, follows that."""

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.walls import Exit
from hjb_lightning.sets.domain import corners

GAP = 10.0  # in a price's logarithm, between the places at which the costs are compared
ALIKE = 0.05  # two powers that differ by less are one


def powers(equation: Equation, center: Tensor, length: Tensor, u: Tensor) -> tuple[Tensor, bool]:
    """The slope of the costs' logarithm far below and far above on each axis, (2, d).

    It is 0 but on geometric axes, and on whole lines along which the costs are exponential. The
    flag says that the costs are a power of the prices' sum, which those axes then share evenly.
    """
    found = torch.zeros(2, len(center), dtype=torch.float64)
    plain, x = equation.coordinates.side == 0, center.repeat(len(u), 1)
    gaps = (2 * length.double()).where(plain, GAP)
    for axis in (~plain | corners(equation.stated_domain).isinf().all(0)).nonzero()[:, 0].tolist():
        found[:, axis] = _rises(equation, x, u, gaps.diag()[axis]) / gaps[axis]
    found *= ~plain | torch.isclose(found[0], found[1], rtol=1e-3, atol=0)
    mixed = (found[0] - found[1]).abs() >= ALIKE
    if (~plain).sum() > 1 and mixed.any() and (degree := _degree(equation, x, u)):
        return (~plain / (~plain).sum().double() * degree).repeat(2, 1), True
    if _pays_at_exits(equation):  # g need not vanish where the other costs do
        found = torch.stack([found[0].clamp(max=0), found[1].clamp(min=0)])
    # A product of pure powers is right on several axes too. A sum of them grows far more slowly.
    pure = (found[0] - found[1]).abs() < ALIKE
    found = found * (found.abs() * gaps > torch.where(plain, ALIKE, 1))  # less is a level's doing
    return found * (pure | ((~plain).sum() == 1)), False


def _pays_at_exits(equation: Equation) -> bool:
    return equation.has_side(Exit) and equation.is_written("boundary_cost")


def _degree(equation: Equation, x: Tensor, u: Tensor) -> float:
    """p, if the costs grow by λᵖ where all prices grow by λ, and otherwise 0.

    With a horizon no path gets far enough for that to matter. An exit's cost need not follow.
    """
    prices = (equation.coordinates.side != 0).to(x)
    walls = corners(equation.stated_domain).isfinite().any(0) & (prices == 0)
    if equation.extras.horizon or (_pays_at_exits(equation) and walls[: equation.states].any()):
        return 0.0
    x = x + prices * torch.randn(x.shape, generator=Generator().manual_seed(0)).to(x)
    below, above = (_rises(equation, x, u, GAP * prices) / GAP).tolist()
    return above * (abs(above - below) < ALIKE < abs(above))


def _rises(equation: Equation, x: Tensor, u: Tensor, step: Tensor) -> Tensor:
    """Of the costs' logarithm: from two steps behind x to one, and from one ahead to two.

    It is 0 where the costs themselves follow a straight line, as a price's logarithm does.
    """
    x = x + step.to(x) * x.new_tensor([-2, -1.5, -1, 1, 1.5, 2])[:, None, None]
    if regimes := equation.extras.regimes:
        x[:, :, -1] = torch.arange(len(u)) % regimes
    ones = torch.ones_like(x[0, 0])
    paid = [sum(one.scale(equation, y, ones) for one in equation.interventions) for y in x]
    x, us = x.flatten(0, 1), u.repeat(6, 1)
    sizes = equation.running_cost(x, us).abs() + x.new_tensor(paid).repeat_interleave(len(u))
    for moves in (term.moves(equation, x)(us) for term in equation.terms):
        sizes = sizes + (moves.rates * moves.costs.abs()).sum(-1)
    sizes = sizes + equation.terminal_cost(x).abs() if equation.extras.horizon else sizes
    sizes = sizes + equation.obstacle_height(x).abs() if equation.obstacle else sizes
    for event in equation.statement.events:
        sizes = sizes + equation.after_events(equation.at_time(x, event.dates[0]))[1].abs()
    first, middle, last = sizes.view(2, 3, -1).mean(-1).T
    straight = (first + last - 2 * middle).abs() < 1e-3 * (last - first).abs()
    return (last.log() - first.log()).nan_to_num(0.0, 0.0, 0.0) * ~straight
