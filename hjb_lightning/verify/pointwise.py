"""V's error at the user's own points, which a norm over the region may hide."""

from dataclasses import replace

import torch
from torch import Tensor

from hjb_lightning.problem.window import sample_typical
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.verify.check import gaps_from
from hjb_lightning.verify.verdict import Report

ROUNDS = 64  # of the check's paths from each point
AT_ONCE = 16  # points
SMALL = 1e-4  # of V's scale: a value nearer to 0 is judged as one of that size


@torch.no_grad()
def with_points(report: Report, loop: ClosedLoop, stated: Tensor, seed: int) -> Report:
    """The interval holds the sampling error at 95%, and the change when the time step doubles."""
    equation, generator = loop.equation, torch.Generator().manual_seed(seed)
    if not (inside := equation.stated_domain.contains(stated.to(equation.dtype))).all():
        point = equation.statement.point(stated[~inside][0])
        raise ValueError(f"The point {point} is outside {equation.stated_domain!r}.")
    x = loop.domain.wrapped(equation.coordinates.inward(stated)).to(equation.dtype)
    # With an average cost, V's error counts from its mean over these.
    others = sample_typical(loop.domain, 256, generator).to(x)[: 256 * loop.scales.average]

    def gaps(some: Tensor, coarser: int) -> Tensor:
        starts = torch.cat([some.repeat_interleave(ROUNDS, 0), others])
        found = gaps_from(loop, starts, generator, coarser).gap
        found = found - found[len(found) - len(others) :].sum(0).mean() / max(len(others), 1)
        return -equation.sign * found[: ROUNDS * len(some)].reshape(len(some), -1)

    fine, coarse = (torch.cat([gaps(some, by) for some in x.split(AT_ONCE)]) for by in (1, 2))
    errors = fine.mean(-1)
    margins = 1.96 * fine.std(-1) / fine.shape[1] ** 0.5 + (coarse.mean(-1) - errors).abs()
    sizes = loop.value(x).abs().clamp(min=loop.scales.value_scale * (1 if len(others) else SMALL))
    rows = torch.stack([errors, errors - margins, errors + margins, errors.abs() / sizes], dim=1)
    return replace(report, at_points=tuple(map(tuple, rows.tolist())))
