"""Bounds on V under an obstacle, from paths that go on through the contact set.

The cost of ending there is one bound. The other is that of a prophet, who sees the whole path and
pays for it by V's martingale (Rogers; Haugh and Kogan). Both are gaps from V, with little noise.
"""

import torch
from torch import Generator, Tensor

from hjb_lightning.simulate.closed_loop import LEG, NEGLIGIBLE, ClosedLoop
from hjb_lightning.simulate.rollout import Paths
from hjb_lightning.solvers.residual import date_mismatch, hjb_residual, leap_mismatch, push_mismatch
from hjb_lightning.verify.gaps import FADED, MOST_STEPS, REPEATS, Gaps, exit_errors, mean_gap
from hjb_lightning.verify.layers import share_outside_layer

PIECE = 2048  # points, whose units still fit the processor's cache
FINER = 8  # than the usual step, at first: a path overshoots into the contact set by one
LONGER = 4  # than the usual step, at most
PACE = 0.2  # usual steps, by which a step may grow with each crossing of the domain


def follow_to_contact(loop: ClosedLoop, starts: Tensor, step: float, generator: Generator) -> Gaps:
    """The gaps are those of the bound that is further from V."""
    equation, value, obstacle = loop.equation, loop.value, loop.equation.obstacle
    assert obstacle
    finest, left, crossings = step if obstacle.dates else step / FINER, 1.0, 0.0

    def next_step() -> float:
        """The overshoot counts less as paths get older, and as fewer are still to end."""
        by_weight = min(step, finest / max(left, 1e-9) ** 0.5)
        return max(by_weight, step * min(PACE * crossings, LONGER))

    x = starts.repeat_interleave(REPEATS, 0)
    total, lifetime, weight = x.new_zeros(len(x)), x.new_zeros(len(x)), x.new_ones(len(x))
    ruled, least, settled = total + torch.nan, total + torch.inf, 0.0
    unchecked, history = torch.zeros_like(total), []
    for index, _, discount, leg in loop.legs(x, next_step, MOST_STEPS // 2, generator):
        crossings += LEG * next_step()
        added = discount * _residuals(loop, leg)
        before = total[index] + added.cumsum(0) - added
        pieces = leg.x.split(PIECE)
        contacts = leg.by_step(torch.cat([loop.in_contact(y) for y in pieces]))
        to_obstacle = torch.cat([obstacle.gap(equation, value, y) for y in pieces])
        gaps = before + discount * leg.by_step(leg.discount * to_obstacle)
        taken = leg.by_step(leg.running)
        total[index] += added.sum(0)
        at_end = total[index] + discount * leg.end_discount * sum(exit_errors(loop, leg, generator))
        # The path's end is one more chance to end, and one that must be taken.
        gaps = torch.cat(
            [gaps.masked_fill(~taken, torch.inf), at_end.masked_fill(~leg.exited, torch.inf)[None]]
        )
        contacts, waiting = torch.cat([contacts, leg.exited[None]]), ruled[index].isnan()
        first = gaps.gather(0, contacts.byte().argmax(0, keepdim=True))[0]
        ruled[index] = first.where(waiting & contacts.any(0), ruled[index])
        least[index] = least[index].minimum(gaps.amin(0))
        lifetime[index] += waiting * discount * leg.total(leg.discount * leg.duration)
        weight[index] = discount * leg.end_discount * ~leg.exited
        # If a path is cut short here, only the network says that waiting is worth ψ - V.
        worth = weight[index] * obstacle.gap(equation, value, leg.end)
        unchecked[index] = worth.where(ruled[index].isnan(), 0.0)
        history.append((crossings, unchecked.abs().mean().item()))
        left = (weight * ruled.isnan() * (weight >= NEGLIGIBLE)).mean().item()
        settled = settled or crossings * (left < FADED / 4)
        if settled and crossings >= max(2 * settled, 1):
            break
    least = least.minimum(total.where(weight > 0, torch.inf))
    ruled, least = (
        part.view(-1, REPEATS).double() for part in (ruled.where(~ruled.isnan(), total), least)
    )
    margins = [1.96 * part.mean(-1).std().item() / len(part) ** 0.5 for part in (least, ruled)]
    further = max(ruled, least, key=lambda gaps: mean_gap(gaps)[0])
    by_start = unchecked.abs().view(-1, REPEATS).mean(-1)
    return Gaps(
        ruled,
        further - ruled,
        lifetime.view(-1, REPEATS),
        unfinished=left,
        faded=len(x) * (1 - left),
        exits=x[:0],
        mismatches=x[:0, 0],
        unchecked=_lasting(history) * by_start.square().mean().sqrt().item(),
        bounds=(least.mean().item() - margins[0], ruled.mean().item() + margins[1]),
    )


def _lasting(history: list[tuple[float, float]]) -> float:
    """The share of the unchecked worth that outlasted the later half of the time.

    The true V's worth fades for good. What a V owes to a wrong root of the equation stays.
    """
    time, last = history[-1]
    midway = next(worth for then, worth in history if then >= time / 2)
    return last / midway if last < midway else 1.0


def _residuals(loop: ClosedLoop, leg: Paths) -> Tensor:
    """What each step adds to the gap, (steps, paths)."""
    # A costly residual is held for some steps, since only the contacts need the finer ones.
    late = leg.slot // leg.shape[1] % min(FINER, round(2 * loop.burden) - 1)
    along = leg.x, leg.u, leg.drift, leg.diffusion
    residual = torch.zeros_like(leg.time)
    for rows in (late == 0).nonzero()[:, 0].split(PIECE):
        residual[rows] = hjb_residual(loop.equation, loop.value, *(part[rows] for part in along))
    residual = leg.by_step(residual).flatten()[leg.slot - late * leg.shape[1]]
    residual *= share_outside_layer(loop, leg.x, leg.drift, leg.diffusion)
    at_dates = date_mismatch(loop.equation, loop.scales, loop.value, leg)
    added = leg.by_step(leg.discount * (leg.duration * residual + at_dates))
    added = added + leap_mismatch(loop.equation, loop.value, leg)
    return (
        added + leg.pushed(push_mismatch(loop.value.gradient, leg.pushes)) if leg.pushes else added
    )
