"""Errors that a norm over the region hides, since V is larger elsewhere."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.window import sample_wanted
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.verify.gaps import Gaps, mean_gap

SMALL = 1e-2  # of V's usual size: a value nearer to 0 is judged as one of that size
MOST_CORNERS, STARTS = 16, 256


def worst_start(values: Tensor, gaps: Tensor, size: float) -> tuple[float, int]:
    """The largest relative error that is sure, and its row. `gaps` is (starts, paths)."""
    # The worst of so many is unlucky, so the margin is wide.
    sure = gaps.mean(-1).abs() - 4 * gaps.std(-1) / gaps.shape[1] ** 0.5
    errors = sure.relu() / (values + gaps.mean(-1)).abs().clamp(min=SMALL * size)
    return errors.max().item(), int(errors.argmax())


def worst_corner(
    loop: ClosedLoop, follow: Callable[[Tensor], Gaps], size: float, generator: Generator
) -> tuple[float, dict[str, float]]:
    """V's relative L² error at the worst corner of the parameters' ranges, at least; and where."""
    extras = loop.equation.extras
    if not (count := len(extras.parameters)):
        return 0.0, {}
    ends = torch.tensor(list(extras.parameters.values()), dtype=torch.float64).T
    if 2**count <= MOST_CORNERS:
        sides = torch.arange(2**count)[:, None] >> torch.arange(count) & 1
    else:  # all low, all high, and some between
        shares = torch.linspace(0, 1, MOST_CORNERS)[:, None]
        sides = (torch.rand(MOST_CORNERS, count, generator=generator) < shares).long()
    corners, first = ends.gather(0, sides), loop.equation.states + bool(extras.horizon)
    x = sample_wanted(loop.domain, STARTS, generator)
    x[:, first : first + count] = corners.repeat_interleave(STARTS // len(corners), 0)
    x = x.to(loop.equation.dtype)
    errors, found = [], (part.chunk(len(corners)) for part in (loop.value(x), follow(x).own))
    for corner, values, gaps in zip(corners, *found, strict=True):
        costs = values + gaps.mean(-1)
        if loop.scales.average:
            gaps, costs = gaps - gaps.mean(), costs - costs.mean()
        cost = costs.square().mean().sqrt().item()
        # A parameter of 0 may switch all costs off, and a V of 0 has no relative error.
        vanishes = not cost or (not corner.all() and cost < SMALL * size)
        errors.append(mean_gap(gaps)[1] / (size if vanishes else cost))
    worst = errors.index(max(errors))
    return errors[worst], dict(zip(extras.parameters, corners[worst].tolist(), strict=True))
