"""What ending or intervening would cost, and the rule that is learned from where that wins."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hjb_lightning.networks.decisions import INSIDE
from hjb_lightning.networks.value import Value
from hjb_lightning.problem.constraints.intervention import Intervention, Offer
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.solvers.least_squares.linear_algebra import factor, gram, solved
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.support.rows import rows_where

RIDGE = 1e-7  # for each row: the targets jump, and a closer fit would ring beside that
LINEAR = 100.0  # the prior scale of an input, over that of a unit: sizes are often linear in x


class Best(NamedTuple):
    offer: Offer
    kind: Tensor  # the intervention's number, or -1 for the obstacle
    sizes: list[Tensor]  # the best of each intervention


def best_offer(
    equation: Equation,
    scales: Scales,
    value: Value,
    x: Tensor,
    ends: int = 0,
    whole: Tensor | bool = False,
) -> Best:
    """The one with the least gap at each point. The obstacle takes part at the first `ends`.

    `whole` says where a push is judged as one move, and not by its first step.
    """
    zero, length = torch.zeros_like(x[:, 0]), scales.length.to(x)
    best, kind, sizes = (
        Offer(zero + torch.inf, zero + torch.inf, 0 * x, x, zero, zero + 1),
        zero.long() - 1,
        [],
    )
    if equation.obstacle and ends:
        best.gap[:ends] = equation.obstacle.gap(equation, value, x[:ends])
    for number, intervention in enumerate(equation.interventions):
        given = equation, value, x, length
        offer, size = (intervention.offer if whole is False else intervention.whole_offer)(*given)
        if isinstance(whole, Tensor) and intervention.reflects:
            offer = offer.where(whole, intervention.offer(*given)[0])
        better = offer.gap < best.gap
        best, kind = offer.where(better, best), kind.masked_fill(better, number)
        sizes.append(size)
    return Best(best, kind, sizes)


def leads_back(offer: Offer, x: Tensor, low: Tensor, high: Tensor, states: int) -> Tensor:
    """Whether it leads inward from a window's edge, `low` or `high`, or leaves the state as it is.

    A move along an edge says nothing of the paths that cross it.
    """
    way = offer.direction + offer.point - x
    way = way * (way.abs() > 1e-9 * (1 + x.abs()))  # the rounding of a logarithm is no move
    back = ((x <= low) & (way > 0) | (x >= high) & (way < 0)).any(-1)
    return back | ~way[:, :states].any(-1)


class Verdicts(NamedTuple):
    """At a step's points: those inside, and then those on the walls."""

    x: Tensor
    inside: int
    best: Best
    wins: Tensor  # whether the offer is clearly better than going on
    unclear: Tensor | None = None  # the gap up to which a push goes on, unless the sizes are whole

    def where(self, chosen: Tensor, other: "Verdicts") -> "Verdicts":
        """At the same points."""
        (offer, kind, sizes), theirs = self.best, other.best
        sizes = rows_where(chosen, sizes, theirs.sizes)
        best = Best(offer.where(chosen, theirs.offer), kind.where(chosen, theirs.kind), sizes)
        return other._replace(best=best, wins=self.wins.where(chosen, other.wins))

    def first(self, count: int) -> "Verdicts":
        return self._at(torch.arange(count, device=self.x.device), self.inside)

    def thinned(self, every: int) -> "Verdicts":
        """With every so many of the points inside."""
        rows = torch.arange(len(self.x), device=self.x.device)
        inside = rows[: self.inside : every]
        return self._at(torch.cat([inside, rows[self.inside :]]), len(inside))

    def _at(self, rows: Tensor, inside: int) -> "Verdicts":
        offer, kind, sizes = self.best
        best = Best(Offer(*(part[rows] for part in offer)), kind[rows], [z[rows] for z in sizes])
        unclear = None if self.unclear is None else self.unclear[rows]
        return Verdicts(self.x[rows], inside, best, self.wins[rows], unclear)


def fitted_decisions(
    equation: Equation,
    scales: Scales,
    value: Value,
    verdicts: Verdicts,
    basis: Callable[[Tensor], Tensor],
    inputs: int,
    ranks: Ranks,
) -> Tensor:
    """The coefficients of `networks.decisions`, (size, outputs). The basis starts with `inputs`."""
    x, inside, (_, kind, sizes), wins, unclear = verdicts
    acts, within = wins & (kind >= 0), torch.arange(len(x), device=x.device) < inside
    prior = torch.ones_like((columns := basis(x))[0])
    prior[:inputs] = LINEAR
    columns = columns * prior

    def fit(rows: Tensor, targets: Tensor) -> Tensor:
        chosen = columns[rows]
        cholesky = factor(ranks.sum(gram(chosen.T)), RIDGE * inside * ranks.count)
        known = ranks.sum(chosen.T @ targets.to(x).nan_to_num(0.0, 0.0, 0.0))
        return 0 * known if cholesky is None else prior[:, None] * solved(cholesky, known)

    def pays(one: Intervention, most: Tensor, y: Tensor) -> Tensor:
        gap = one.offer(equation, value, y, scales.length)[0].gap
        return ((basis(y) @ found[INSIDE])[:, 0] > 0) & (gap < most.repeat(len(y) // len(most)))

    signs = 2 * acts[:, None].to(x) - 1
    found = [fit(within, signs[within]), fit(~within, signs[~within])]
    found.append(fit(acts, nn.functional.one_hot(kind[acts], len(sizes))))
    for number, intervention in enumerate(equation.interventions):
        z = sizes[number][rows := acts & (kind == number)]
        if len(z) and unclear is not None:
            z = intervention.completed(
                equation, x[rows], z, partial(pays, intervention, unclear[rows])
            )
        found.append(fit(rows, z))
    return torch.cat(found, dim=1)
