"""How fast the costs grow along geometric axes. V's size, an `Envelope`, follows that."""

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.walls import Exit
from hjb_lightning.sets.domain import corners

GAP = 10.0  # in a price's logarithm, between the places at which the costs are compared
ALIKE = 0.05  # two powers that differ by less are one
RUSH = 30.0  # times the usual speed
PLACES, MOST_TERMS = 256, 6  # of a sum of products, each of which is sought where it is largest


def powers(
    equation: Equation, center: Tensor, length: Tensor, u: Tensor
) -> tuple[Tensor, Tensor, float]:
    """The slope of the costs' logarithm far below and far above on each axis, (2, d).

    It is 0 but on geometric axes, and on whole lines along which the costs are exponential. If
    the costs are a power of a sum of terms, those and the power follow, as `SummedEnvelope` takes
    them. The slopes are then those at the center.
    """
    found = torch.zeros(2, len(center), dtype=torch.float64)
    plain, x = equation.coordinates.side == 0, center.repeat(len(u), 1)
    gaps = (2 * length.double()).where(plain, GAP)
    for axis in (~plain | corners(equation.stated_domain).isinf().all(0)).nonzero()[:, 0].tolist():
        found[:, axis] = _rises(equation, x, u, gaps.diag()[axis]) / gaps[axis]
    found *= ~plain | torch.isclose(found[0], found[1], rtol=1e-3, atol=0)
    mixed = (found[0] - found[1]).abs() >= ALIKE
    if (~plain).sum() > 1 and mixed.any() and _follows_prices(equation):
        terms = torch.eye(len(center), len(center) + 1).to(found)[~plain]
        if not (degree := _degree(equation, x, u)):
            terms, degree = terms[:0] if equation.interventions else _products(equation, x, u), 1.0
        if len(terms) > 1:
            terms[:, -1] = terms[:, -1].log_softmax(0)
            return (degree * terms[:, -1].exp() @ terms[:, :-1]).repeat(2, 1), terms, degree
    if _pays_at_exits(equation):  # g need not vanish where the other costs do
        found = torch.stack([found[0].clamp(max=0), found[1].clamp(min=0)])
    found[0] = found[0].where(~_soon_left(equation, x, u), found[0].clamp(max=0))
    # A product of pure powers is right on several axes too. A sum of them grows far more slowly.
    pure = (found[0] - found[1]).abs() < ALIKE
    found = found * (found.abs() * gaps > torch.where(plain, ALIKE, 1))  # less is a level's doing
    return found * (pure | ((~plain).sum() == 1)), torch.zeros(0, 1).to(found), 0.0


def _pays_at_exits(equation: Equation) -> bool:
    return equation.has_side(Exit) and equation.is_written("boundary_cost")


def _soon_left(equation: Equation, x: Tensor, u: Tensor) -> Tensor:
    """For each axis, whether paths rush up from far below, so that V does not vanish there."""
    prices = equation.coordinates.side != 0
    if not len(equation.coordinates.amounts):
        return prices & False
    below = x[:1] - 2 * GAP * prices.diag().to(x)
    speeds = equation.drift(below, u[:1].expand(len(below), -1)).diagonal()
    return prices & (speeds > RUSH * equation.drift(x, u).abs().mean(0))


def _follows_prices(equation: Equation) -> bool:
    """With a horizon no path gets far enough for sums to matter. An exit's cost need not follow."""
    walls = corners(equation.stated_domain).isfinite().any(0) & (equation.coordinates.side == 0)
    return not (
        equation.extras.horizon or (_pays_at_exits(equation) and walls[: equation.states].any())
    )


def _products(equation: Equation, x: Tensor, u: Tensor) -> Tensor:
    """Rows (a, b), if the costs are about Σ exp(a·(x - center) + b), as Cobb-Douglas terms are.

    Far from the center one term outweighs the rest, so the costs' logarithm is a plane there.
    """
    far, logs, slopes, bends = _far_costs(equation, x[0], u[: max(2, equation.extras.regimes)])
    planes = torch.cat([slopes, (logs - (slopes * far).sum(-1))[:, None]], dim=1)
    flat, terms = bends < ALIKE / 10, planes[:0]
    planes = planes[bends.argsort()[: flat.sum()]]
    while len(planes) and len(terms) < MOST_TERMS:  # the flattest stands for all that are like it
        terms = torch.cat([terms, planes[:1]])
        planes = planes[(planes - planes[0])[:, :-1].abs().amax(-1) > ALIKE]
    if len(planes) or not len(terms):
        return terms[:0]
    excess = logs - (far @ terms[:, :-1].T + terms[:, -1]).logsumexp(-1)
    # Terms may cancel where they are alike. The least of them, or a ratio of sums, is no sum.
    if excess[excess.isfinite()].max() > 1 or excess[flat].min() < -1:
        return terms[:0]
    # In an order that similar problems share, for a warm start.
    return terms[(terms[:, :-1] @ torch.arange(2, len(far.T) + 2).to(terms).log()).argsort()]


def _far_costs(equation: Equation, center: Tensor, u: Tensor) -> tuple[Tensor, ...]:
    """Random moves of the prices, and there the costs' logarithm, its slopes and its most bend."""
    prices = (equation.coordinates.side != 0).to(center)
    far = torch.randn(PLACES, len(center), generator=Generator().manual_seed(0)).to(center)
    far *= prices * torch.linspace(GAP / 4, 2 * GAP, PLACES).to(far)[:, None]
    steps = torch.cat([0 * prices[None], prices.diag(), -prices.diag()])
    x = center + (far[:, None] + steps).flatten(0, 1)
    logs = _sizes(equation, x[:, None].repeat(1, len(u), 1), u).double().log().view(PLACES, -1)
    here, ahead, behind = logs.split([1, len(center), len(center)], dim=1)
    bends = (ahead + behind - 2 * here).abs().amax(-1)
    return far.double(), here[:, 0], (ahead - behind) / 2, bends


def _degree(equation: Equation, x: Tensor, u: Tensor) -> float:
    """p, if the costs grow by λᵖ where all prices grow by λ, and otherwise 0."""
    prices = (equation.coordinates.side != 0).to(x)
    x = x + prices * torch.randn(x.shape, generator=Generator().manual_seed(0)).to(x)
    below, above = (_rises(equation, x, u, GAP * prices) / GAP).tolist()
    return above * (abs(above - below) < ALIKE < abs(above))


def _rises(equation: Equation, x: Tensor, u: Tensor, step: Tensor) -> Tensor:
    """Of the costs' logarithm: from two steps behind x to one, and from one ahead to two.

    It is 0 where the costs themselves follow a straight line, as a price's logarithm does.
    """
    x = x + step.to(x) * x.new_tensor([-2, -1.5, -1, 1, 1.5, 2])[:, None, None]
    first, middle, last = _sizes(equation, x, u).view(2, 3).T
    straight = (first + last - 2 * middle).abs() < 1e-3 * (last - first).abs()
    return (last.log() - first.log()).nan_to_num(0.0, 0.0, 0.0) * ~straight


def _sizes(equation: Equation, x: Tensor, u: Tensor) -> Tensor:
    """Of all costs at each place, for x (places, controls, d), in the mean over the controls u."""
    if regimes := equation.extras.regimes:
        x[:, :, -1] = torch.arange(len(u)) % regimes
    ones = torch.ones_like(x[0, 0])
    paid = [sum(one.scale(equation, y, ones) for one in equation.interventions) for y in x]
    x, us = x.flatten(0, 1), u.repeat(len(x), 1)
    sizes = equation.running_cost(x, us).abs() + x.new_tensor(paid).repeat_interleave(len(u))
    for moves in (term.moves(equation, x)(us) for term in equation.terms):
        sizes = sizes + (moves.rates * moves.costs.abs()).sum(-1)
    sizes = sizes + equation.terminal_cost(x).abs() if equation.extras.horizon else sizes
    sizes = sizes + equation.obstacle_height(x).abs() if equation.obstacle else sizes
    for event in equation.statement.events:
        sizes = sizes + equation.after_events(equation.at_time(x, event.dates[0]))[1].abs()
    return sizes.view(-1, len(u)).mean(-1)
