"""A payoff that is the best or the worst of several, as for a rainbow option or several goals.

Its kinks are too many for single units, and one soft maximum of affine pieces holds them all.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hjb_lightning.networks.timed import MOST_PAIRED, SPARSE
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import sample_typical
from hjb_lightning.solvers.sweeps.implicit import differences

POINTS, HESSIANS = 4096, 256
TRIAL, STEPS = 12, 150  # of L-BFGS, from each start and then from the best
OBLIQUE, ROUNDS = 12, 20  # pieces, up to MOST_PAIRED states, and the rounds that cluster them
# Of the quadratic's misfit, the most that pieces may leave. Oblique ones mimic any payoff roughly.
WORTH, WORTH_OBLIQUE = 0.25, 0.03
SHARPEST, FLATTEST = 50.0, 0.05  # a piece's standard deviation. Flatter ones make a single ridge
IDLE, TWINS = 2e-3, 0.25  # a piece's share of the points; a gap in slope, over the widest
ACROSS = 0.15  # the pieces' second spread in slope, over their first
KNOTS = torch.linspace(-2.5, 2.5, 16)  # of F, in standard deviations of its argument


class Fit(NamedTuple):
    misfit: float  # over that of a quadratic alone
    slopes: Tensor  # (pieces, states)
    offsets: Tensor
    oblique: bool

    @property
    def is_worthwhile(self) -> bool:
        most = WORTH_OBLIQUE if self.oblique else WORTH
        return self.misfit < most and bool(self.slopes.norm(dim=-1).median() > FLATTEST)


@torch.no_grad()
def find_pieces(equation: Equation, scales: Scales) -> Tensor:
    """Rows (aₖ, bₖ) such that the payoff is about a quadratic plus F(ln Σ exp(aₖ·z + bₖ)).

    z is the scaled state, and F any function. There are no rows if no such form was found.
    """
    equation, states = equation.to(torch.float64), equation.states
    none = torch.zeros(0, len(scales.center) + 1, dtype=torch.float64)
    # With fewer states, units along the kinks do as well. No affine piece is periodic. And with
    # regimes, sweeps that have a pool are unstable.
    if states < SPARSE or equation.space.periods().any() or scales.regimes:
        return none
    x = sample_typical(equation.space, POINTS, torch.Generator().manual_seed(0))
    x = equation.at_time(x, equation.extras.horizon or 0.0)
    z, values = ((x - scales.center) / scales.length)[:, :states], _payoff(equation, x)
    middle, spread = z.mean(0), z.std(0).clamp(min=1e-9)
    y = (z - middle) / spread
    unexplained = _beyond_quadratics(y)
    rest = unexplained(((values - values.mean()) / values.std())[:, None])
    if not rest.std() > 1e-3:
        return none
    improved, axes = partial(_improved, y, rest / rest.std(), unexplained), torch.eye(states).to(y)

    def best_of(starts: Iterable[Fit]) -> Fit:
        fit = min((improved(start, TRIAL) for start in starts), key=lambda fit: fit.misfit)
        return improved(fit, STEPS) if fit.misfit < 2 * WORTH else fit

    fit = best_of(Fit(1.0, 2 * side * axes, 0 * axes[0], False) for side in (1, -1))
    if states <= MOST_PAIRED and not (fit.is_worthwhile and fit.misfit < WORTH_OBLIQUE):
        parts = values, *_derivatives(equation, x, scales.length[:states] * spread)
        other = best_of(_tangents(y, *(side * part for part in parts)) for side in (1, -1))
        if other.misfit < WORTH:
            fewer = improved(_merged(y, other), STEPS)
            other = fewer if fewer.is_worthwhile else other
        fit = other if other.is_worthwhile else fit
    if not fit.is_worthwhile or _is_one_ridge(y, fit):
        return none
    _, slopes, offsets, _ = fit
    slopes = slopes / spread
    padded = nn.functional.pad(slopes, (0, len(scales.center) - states))
    return torch.cat([padded, (offsets - slopes @ middle)[:, None]], dim=1)


def _payoff(equation: Equation, x: Tensor) -> Tensor:
    found = equation.terminal_cost(x)
    return found.minimum(equation.obstacle_height(x)) if equation.obstacle else found


def _derivatives(equation: Equation, x: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """The payoff's slopes at x, and its Hessians at the first few, by the states over `units`."""
    states, gaps = len(units), nn.functional.pad(units, (0, x.shape[1] - len(units)))

    def slopes_at(x: Tensor) -> Tensor:
        return differences(partial(_payoff, equation), equation, x, 1e-4 * gaps)[:, :states] * units

    slopes, moved = slopes_at(x), x[:HESSIANS, None] + 1e-2 * torch.diag(gaps)[:states]
    beside = slopes_at(equation.domain.project(moved.flatten(0, 1))).view(HESSIANS, states, states)
    return slopes, (beside - slopes[:HESSIANS, None]) / 1e-2


def _beyond_quadratics(y: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from columns of values at y to what a quadratic leaves of them."""
    first, second = torch.triu_indices(y.shape[1], y.shape[1])
    kept = (first == second) | (y.shape[1] <= MOST_PAIRED)
    terms = [torch.ones_like(y[:, :1]), y, y[:, first[kept]] * y[:, second[kept]]]
    basis = torch.linalg.qr(torch.cat(terms, dim=1)).Q
    return lambda values: values - basis @ (basis.T @ values)


def _tangents(y: Tensor, values: Tensor, slopes: Tensor, hessians: Tensor) -> Fit:
    """Planes that touch the payoff less a quadratic, one for each of Lloyd's clusters of slopes."""
    # A maximum only adds to the curvature, so the quadratic's own is the least that there is.
    flattest = hessians.diagonal(0, 1, 2).sum(-1).argsort()[: len(hessians) // 8]
    form = hessians[flattest].median(0).values
    rest, chosen = slopes - y @ form, [0]
    while len(chosen) < OBLIQUE:  # each first center is far from the others, but no outlier
        apart = torch.cdist(rest, rest[chosen]).amin(-1)
        chosen.append(int(apart.argsort()[-len(y) // 50]))
    centers = rest[chosen]
    for _ in range(ROUNDS):
        members = nn.functional.one_hot(torch.cdist(rest, centers).argmin(-1)).to(y)
        members = members[:, members.any(0)]
        centers = members.T @ rest / members.sum(0)[:, None]
    heights = values - ((y @ form / 2 + members @ centers) * y).sum(-1)
    levels = heights @ members / members.sum(0)
    centers = centers - centers.mean(0)
    size = centers.norm(dim=-1).median().clamp(min=1e-9) / 4
    return Fit(1.0, centers / size, (levels - levels.mean()) / size, True)


def _shares(y: Tensor, fit: Fit) -> Tensor:
    """Of the points, for each piece."""
    return (y @ fit.slopes.T + fit.offsets).softmax(-1).mean(0)


def _is_one_ridge(y: Tensor, fit: Fit) -> bool:
    """Whether the busy pieces differ along one direction only, which the units find alone."""
    shares = _shares(y, fit)
    spreads = torch.linalg.svdvals(shares[:, None].sqrt() * (fit.slopes - shares @ fit.slopes))
    return len(spreads) < 2 or not spreads[1] > ACROSS * spreads[0]


def _merged(y: Tensor, fit: Fit) -> Fit:
    """Without twins and idle pieces, which would tilt the maximum at higher temperatures."""
    shares = _shares(y, fit)
    order = shares.argsort(descending=True)[: max(2, int((shares > IDLE).sum()))]
    slopes, offsets = fit.slopes[order], fit.offsets[order]
    apart = torch.cdist(slopes, slopes)
    groups = (apart <= TWINS * apart.max()).byte().argmax(-1)  # the busiest of each one's twins
    members = groups.unique()[:, None] == groups
    weights = members * shares[order]
    slopes = weights @ slopes / weights.sum(-1, keepdim=True)
    return Fit(1.0, slopes, offsets.where(members, -torch.inf).logsumexp(-1), True)


@torch.enable_grad()
def _improved(
    y: Tensor, rest: Tensor, unexplained: Callable[[Tensor], Tensor], fit: Fit, most: int
) -> Fit:
    """By L-BFGS, with F solved for at each step. Pieces along the axes keep their directions."""
    _, start, levels, oblique = fit
    size = start.norm(dim=-1).median()
    start, levels = start / size, levels / size
    turns, offsets, sizes = start.new_zeros(start.shape), levels.clone(), torch.zeros_like(levels)
    sharpness = 4 * (size.log() / math.log(SHARPEST)).clamp(-0.95, 0.95).atanh()
    free = [part.requires_grad_() for part in (offsets, sizes, sharpness, *[turns] * oblique)]

    def pieces() -> tuple[Tensor, Tensor]:
        """Within bounds, so that no trial step overflows."""
        factor = SHARPEST ** sharpness.div(4).tanh()
        return factor * (2 * sizes.div(2).tanh()).exp()[:, None] * (start + turns), factor * offsets

    def loss() -> Tensor:
        slopes, shifts = pieces()
        best = (y @ slopes.T + shifts).logsumexp(-1, keepdim=True)
        best = (best - best.mean()) / best.std()
        knots = KNOTS[: 0 if oblique else None].to(y)
        columns = unexplained(torch.cat([best, nn.functional.softplus(best - knots, 10)], dim=1))
        known = columns.detach()  # at the best F, its own change does not count
        ridge = 1e-4 * torch.eye(known.shape[1]).to(known)
        weights = torch.linalg.solve(known.T @ known + ridge, known.T @ rest)
        return ((columns @ weights - rest).square().mean() + 1e-5).log()

    def closure() -> Tensor:
        steps.zero_grad()
        (found := loss()).backward()
        return found

    steps = torch.optim.LBFGS(
        free, max_iter=most, history_size=20, tolerance_change=1e-4, line_search_fn="strong_wolfe"
    )
    steps.step(closure)
    misfit = (loss() / 2).exp().nan_to_num(torch.inf).item()
    slopes, shifts = pieces()
    return Fit(misfit, slopes.detach(), shifts.detach(), oblique)
