"""The error of an average cost, from paths that never end."""

import torch
from torch import Generator, Tensor

from hjb_lightning.simulate.closed_loop import LEG, ClosedLoop
from hjb_lightning.verify.gaps import (
    MIXING,
    MOST_STEPS,
    REPEATS,
    ROWS_FOR_A_LEG,
    UNSEEN,
    Gaps,
    mean_gap,
    push_errors,
    td_errors,
)

FORGOTTEN = 0.03  # of V's spread over the starts: what may be left of it in the paths' ends


def follow_for_good(loop: ClosedLoop, starts: Tensor, step: float, generator: Generator) -> Gaps:
    """Once the paths have forgotten their starts, the gap grows at the rate of ρ's error.

    What it gained before that, beyond this rate, is V's error up to a constant.
    """
    value, x = loop.value, starts.repeat_interleave(REPEATS, 0)
    sums, spread, mixed = [x.new_zeros(3, len(x)).double()], value(starts).std().item(), 0
    levels = [value(x)]
    for index, _, _, leg in loop.legs(x.clone(), step, MOST_STEPS, generator):
        share = 1.0 if len(sums) == 1 else min(1.0, ROWS_FOR_A_LEG / len(leg.x))
        added = [
            td_errors(loop, leg, share, generator),
            push_errors(loop, leg, generator),
            leg.end_time,
        ]
        sums.append(sums[-1].index_add(1, index, torch.stack(added).double()))
        x[index], legs = leg.end, len(sums) - 1
        levels.append(value(x))
        # Paths that go round a cycle keep their phase, and forget their starts only on average.
        ends = levels[-1], torch.stack(levels[len(levels) // 2 :]).mean(0)
        left = min(mean_gap((one - one.mean()).view(-1, REPEATS))[1] for one in ends)
        forgotten = left <= FORGOTTEN * spread
        if not mixed and forgotten and 2 * legs * LEG * step >= MIXING:
            mixed = legs
        if legs == 2 * mixed:
            if _is_steady(levels):
                break
            mixed = legs
    mixed *= _is_steady(levels)
    early = sums[min(mixed or len(sums), len(sums) // 2)]
    later = sums[-1] - early
    rates = later[:2].sum(-1, keepdim=True) / later[2].sum()
    noise = (later[:2] - rates * later[2]).sum(0).std() / later[2].mean()
    inner, outer = (
        part - part.mean() for part in (early[:2] - rates * early[2]).view(2, -1, REPEATS)
    )
    return Gaps(
        inner,
        outer,
        early[2].view(-1, REPEATS),
        unfinished=0.0 if mixed else 1.0,
        faded=UNSEEN * bool(mixed),
        exits=x[:0],
        mismatches=x[:0, 0],
        lost=loop.lost(x).double().mean().item(),
        average=(rates.sum().item(), 1.96 * noise.item() / len(x) ** 0.5),
    )


def _is_steady(levels: list[Tensor]) -> bool:
    """Whether the mean of V(X) stood still in the later half of the legs.

    The paths' mean cost is ρ less its rate of change. Where they spread for ever, the equation
    has a solution for any ρ, and no gap shows it.
    """
    change = (levels[-1] - levels[len(levels) // 2]).double()
    return bool(change.mean().abs() <= (FORGOTTEN + 3 / len(change) ** 0.5) * change.std())
