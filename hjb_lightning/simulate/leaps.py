"""Moves of a path that take no time: the terms' jumps, and interventions."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.decisions import is_on_wall
from hjb_lightning.problem.constraints.intervention import split_sizes
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.extras import base_of
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.terms.laws import scrambled
from hjb_lightning.problem.window import edges_of

Decide = Callable[[Tensor], tuple[Tensor, Tensor]]  # the intervention's number or -1, and all sizes
JUMP, LAST_JUMP = -1, -2  # the second ends its path
MORE_ROUNDS = 3  # than there are interventions, in a chain at one moment
SLIGHT = 1e-3  # of a length: no other follows a move so short


class Leaps(NamedTuple):
    slot: Tensor  # the step's, as in `Paths`
    start: Tensor
    end: Tensor
    cost: Tensor
    kind: Tensor  # the intervention's number, or one of the two above


def decider(equation: Equation, value: Extended) -> Decide | None:
    """The learned rule, if there are any interventions."""
    if not equation.interventions:
        return None
    domain, scales = base_of(equation.stated_domain), value.networks.scales

    def decide(x: Tensor) -> tuple[Tensor, Tensor]:
        states = equation.coordinates.outward(x)[:, : equation.states]
        return value.decided(x, is_on_wall(domain, states, scales))

    return decide


def in_strides(equation: Equation, scales: Scales, decide: Decide) -> Decide:
    """That rule, with each push cut short. A rough fit's sizes could throw a path anywhere."""

    def cut(x: Tensor) -> tuple[Tensor, Tensor]:
        kind, sizes = decide(x)
        longest = [one.longest(equation, x, scales.length) for one in equation.interventions]
        return kind, sizes.minimum(torch.cat(longest, dim=1))

    return cut


def intervened(
    equation: Equation, scales: Scales, decide: Decide, x: Tensor
) -> tuple[Tensor, list[Leaps]]:
    """The points once the rule is content. A slot here is a row of x."""
    rows, leaps = torch.arange(len(x), device=x.device), []
    edges = edges_of(equation.space).to(x)
    for _ in range(len(equation.interventions) + MORE_ROUNDS):
        kind, sizes = decide(x[rows])
        if not (acts := kind >= 0).any():
            break
        rows, kind, each = rows[acts], kind[acts], split_sizes(equation, sizes[acts])
        stated = equation.stated(start := x[rows])
        there, cost = stated.clone(), torch.zeros_like(start[:, 0])
        for number in kind.unique().tolist():
            one, its = equation.interventions[number], kind == number
            there[its], cost[its] = one.moved(equation, stated[its], each[number][its])
        end = equation.coordinates.inward(equation.stated_domain.project(there))
        leaps.append(Leaps(rows, start, end, equation.sign * cost, kind))
        x = x.index_copy(0, rows, end)
        left = (end != end.clamp(*edges)).any(-1) & (start == start.clamp(*edges)).all(-1)
        # Beyond the window the rule is a guess, so a move that leaves it is the last.
        if not len(rows := rows[(((end - start) / scales.length).norm(dim=-1) > SLIGHT) & ~left]):
            break
    return x, leaps


def jumped(
    equation: Equation, x: Tensor, u: Tensor, odds: Tensor, coin: Tensor
) -> tuple[Tensor, Tensor, list[Leaps]]:
    """The points after at most one move, and whether it ends the path.

    `odds` is each term's rate times the step, (terms, batch). That probability, unlike
    1 - exp(-rate · step), keeps the long-run shares of time. `coin` is uniform.
    """
    # Its later digits, since the first ones have been used, and more of them for the rare sizes.
    coin = (64 * coin.double() + scrambled(x, 2) / 2**18).frac().to(x)
    ended, leaps = torch.zeros_like(coin, dtype=torch.bool), []
    for term, chance in zip(equation.terms, odds, strict=True):
        (rows,) = ((coin >= 0) & (coin < chance)).nonzero(as_tuple=True)
        if len(rows):
            rates, *outcomes = term.moves(equation, x[rows])(u[rows])
            share, summed = (coin / chance)[rows, None], rates.cumsum(-1)
            chosen = (share * summed[:, -1:] >= summed).sum(-1).clamp(max=rates.shape[1] - 1)
            end, cost, ends = (part[torch.arange(len(rows)), chosen] for part in outcomes)
            leaps.append(Leaps(rows, x[rows], end, cost, torch.where(ends, LAST_JUMP, JUMP)))
            x, ended = x.index_copy(0, rows, end), ended.index_copy(0, rows, ends)
        coin = coin - chance
    return x, ended, leaps
