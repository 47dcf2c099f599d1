"""V's error at a start is the expected gap between it and the cost of a path from there."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.reach import reachable
from hjb_lightning.simulate.closed_loop import LEG, NEGLIGIBLE, ClosedLoop
from hjb_lightning.simulate.reflection import Pushes
from hjb_lightning.simulate.rollout import Paths
from hjb_lightning.solvers.gradient.critic_losses import VRLSTD
from hjb_lightning.solvers.residual import (
    date_mismatch,
    exit_mismatch,
    hjb_residual,
    leap_mismatch,
    push_mismatch,
)
from hjb_lightning.verify.layers import layer_residual, lingers, share_outside_layer

REPEATS = 4
MIXING = 10  # times to cross the domain, after which the paths have forgotten their starts
CROSSINGS = 50  # the budget of a path, in the same unit
MOST_STEPS = 2000
FADED = 0.02  # the paths' mean discount factor at which the rest can be made up by scaling
ENOUGH = 25.0  # paths' worth of exits and discount, which give the rate of fading to a fifth
UNSEEN = 3.0  # as many exits may have been due, at 95%, where none was seen
ROWS_FOR_A_LEG = 3000  # the residual is sampled at about this many points of each later leg
MOST_PUSHES = 10_000  # likewise; in many dimensions, each step has several
STILL_TO_COME = 5.0  # times what paths paid in the later half of their steps, at most
COARSE = 0.25  # of V: the most that plain costs are off by the length of the steps


class Gaps(NamedTuple):
    """Each tensor is (starts, repeats), but for the exits."""

    inner: Tensor  # the part of the gap that comes from the residual along the path
    outer: Tensor  # and from g - V at its exit, and the layer before it
    lifetime: Tensor  # ∫ e^(-γt) dt
    unfinished: float  # the mean discount factor of the paths that were cut short
    faded: float  # how many paths' worth exited or was discounted in the later half
    exits: Tensor
    mismatches: Tensor  # g - V at each
    lost: float = 0.0  # the mean discount factor of the paths that ran off
    average: tuple[float, float] | None = None  # ρ's error, and the margin of that
    bounds: tuple[float, float] | None = None  # under an obstacle: of the mean best cost less V
    unchecked: float = 0.0  # the value of waiting on the paths that were cut short
    unpaid: float = 0.0  # see `_unpaid`

    @property
    def gap(self) -> Tensor:
        return self.inner + self.outer

    @property
    def own(self) -> Tensor:
        """To the policy's own cost. Under an obstacle, `outer` leads on to the further bound."""
        return self.inner if self.bounds else self.gap


def follow(loop: ClosedLoop, starts: Tensor, step: float, generator: Generator) -> Gaps:
    """What a path would add after its budget is taken to fade as its later half did."""
    value = loop.value
    starts = starts.repeat_interleave(REPEATS, 0)
    sums, remaining = [starts.new_zeros(3, len(starts)).double()], [float(len(starts))]
    exits, mismatches, steps = [], [], min(MOST_STEPS, round(CROSSINGS / step))
    lost, paid = 0.0, [sums[0][0]]
    # A rare jump or exit may hold much of V, and never be drawn.
    rare = loop.equation.terms or loop.domain.has_walls
    seeks_bubble = loop.equation.coordinates.curved and not (rare or loop.scales.timed)
    for number, (index, _, discount, leg) in enumerate(loop.legs(starts, step, steps, generator)):
        at_exit, in_layer = exit_errors(loop, leg, generator)
        share = 1.0 if number == 0 else min(1.0, ROWS_FOR_A_LEG / len(leg.x))
        # What a lost path would still pay is unknown, so V there counts as an error.
        strayed = loop.lost(leg.end) & ~leg.exited
        ended = strayed | loop.arrived(leg.end)  # at the rest, V should be 0
        unknown = torch.zeros_like(at_exit).masked_scatter(ended, value(leg.end[ended]))
        lost += (discount * leg.end_discount)[strayed].sum().item() / len(starts)
        if seeks_bubble:
            onward = torch.zeros_like(at_exit)
            onward[leg.at_wall] = value(leg.end[leg.at_wall])  # a wall beyond the window
            costs = leg.running_cost(loop.equation) + leg.end_discount * (onward + unknown)
            paid.append(paid[-1].index_add(0, index, (discount * costs).double()))
        added = [
            td_errors(loop, leg, share, generator) - leg.end_discount * unknown,
            leg.end_discount * (at_exit + in_layer) + push_errors(loop, leg, generator),
            leg.total(leg.discount * leg.duration),
        ]
        sums.append(sums[-1].index_add(1, index, (discount * torch.stack(added)).double()))
        left = (discount.double() * leg.end_discount)[~leg.exited & ~ended]
        remaining.append(left[left >= NEGLIGIBLE].sum().item())
        exits.append(leg.end[leg.at_wall])
        mismatches.append(at_exit[leg.at_wall])
        half = len(sums) // 2 if number else 0
        faded = remaining[half] - remaining[-1]
        mixed = (number + 1) * LEG * step >= MIXING
        if remaining[-1] < FADED * len(starts) or (mixed and faded >= ENOUGH):
            break
    whole = sums[-1] + (sums[-1] - sums[half]) * remaining[-1] / max(faded, UNSEEN)
    inner, outer, lifetime = whole.view(3, -1, REPEATS)
    unfinished, at_walls = remaining[-1] / len(starts), (torch.cat(exits), torch.cat(mismatches))
    unpaid = 0.0
    if seeks_bubble and unfinished < FADED:
        unpaid = _unpaid(value(starts).double(), paid[half], paid[-1])
    return Gaps(inner, outer, lifetime, unfinished, faded, *at_walls, lost, unpaid=unpaid)


def _unpaid(values: Tensor, midway: Tensor, paid: Tensor) -> float:
    """By how much V at the starts surely exceeds, in size, what the paths from there have paid.

    Along a price the equation has other solutions, which grow too fast, as a bubble does. Their
    gaps are 0, and only the plain costs give them away. Those are noisy, so the margin is wide.
    """
    left = values - paid
    noise, to_come = 6 * left.std() / len(left) ** 0.5, STILL_TO_COME * (paid - midway).mean().abs()
    margin = noise + to_come + COARSE * values.square().mean().sqrt()
    return (left.mean() * values.mean().sign() - margin).relu().item()


def exit_errors(loop: ClosedLoop, leg: Paths, generator: Generator) -> tuple[Tensor, Tensor]:
    """g - V where each path exits, and the residual in the layer before that."""
    equation = loop.equation
    at_exit = exit_mismatch(equation, loop.value, leg)
    in_layer = torch.zeros_like(at_exit)
    if loop.networks.blueprint.smooth and leg.at_wall.any():
        # A long step can reach a wall that no true path does.
        ends = equation.domain.snap_to_boundary(leg.end[leg.at_wall])
        open_wall = reachable(equation, loop.scales, loop.control, ends)
        at_exit[leg.at_wall] *= open_wall
        in_layer[leg.at_wall] = open_wall * layer_residual(loop, ends, generator)
    return at_exit, in_layer


def push_errors(loop: ClosedLoop, leg: Paths, generator: Generator) -> Tensor:
    """What V misses of the reflecting walls' condition, over a leg."""
    # Otherwise `td_errors` holds it.
    if not (leg.pushes and loop.networks.blueprint.smooth):
        return torch.zeros_like(leg.end_time)
    share, misses = min(1.0, MOST_PUSHES / len(leg.pushes.x)), torch.zeros_like(leg.pushes.amount)
    rows = torch.rand(len(misses), generator=generator) < share
    misses[rows] = push_mismatch(loop.value.gradient, Pushes(*(part[rows] for part in leg.pushes)))
    return leg.pushed(misses / share).sum(0)


def td_errors(loop: ClosedLoop, leg: Paths, share: float, generator: Generator) -> Tensor:
    """A leg's cost, plus V at its end, less V at its start and less terms of mean zero."""
    equation, networks = loop.equation, loop.networks
    if not networks.blueprint.smooth:
        return VRLSTD().errors(equation, networks.value, networks.gradient, leg)
    # A smooth V lets the second-order term be a control variate too, which leaves the residual.
    rows = torch.rand(len(leg.x), generator=generator) < share
    residual = torch.zeros_like(leg.time)
    for piece in rows.nonzero()[:, 0].split(2048):
        x, u, drift, diffusion = (part[piece] for part in (leg.x, leg.u, leg.drift, leg.diffusion))
        residual[piece] = hjb_residual(equation, loop.value, x, u, drift, diffusion)
        residual[piece] *= share_outside_layer(loop, x, drift, diffusion)
        residual[piece] *= lingers(loop, x, diffusion, leg.duration[piece], generator)
    at_dates = date_mismatch(equation, loop.scales, loop.value, leg)
    added = leg.total(leg.discount * (leg.duration * residual / share + at_dates))
    return added + leap_mismatch(loop.equation, loop.value, leg).sum(0)


def mean_gap(gaps: Tensor) -> tuple[float, float, float]:
    """The L² norm of the expected gap, free of Monte Carlo noise, and its 95% interval."""
    squares = gaps.mean(-1).square() - gaps.var(-1) / gaps.shape[1]
    mean, margin = squares.mean(), 1.96 * squares.std() / len(squares) ** 0.5
    estimate, low, high = (
        torch.stack([mean, mean - margin, mean.relu() + margin]).relu().sqrt().tolist()
    )
    return estimate, low, high
