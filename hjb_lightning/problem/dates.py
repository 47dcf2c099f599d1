"""The times at which V, or its slope in time, may jump. A march and a path stop at each."""

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.schedule import HAIR, PAST
from hjb_lightning.problem.window import sample_typical, sample_walls
from hjb_lightning.sets.extent import typical_controls

SCANNED = 5040  # steps in time, so that quarters, months, tenths and trading days are among them
POINTS = 8  # at which the functions are watched
MOST_JUMPS = 400


@torch.no_grad()
def find_dates(equation: Equation, scales: Scales) -> Tensor:
    """Those that the problem states, and the jumps of its functions in t, in order, (dates,)."""
    horizon, dates = equation.extras.horizon or 0.0, scales.dates.tolist()
    for jump in _jumps(equation.to(torch.float64), scales, horizon).tolist():
        if all(abs(jump - known) > 10 * HAIR * horizon for known in (*dates, 0, horizon)):
            dates.append(jump)
    return torch.tensor(sorted(dates), dtype=torch.float64)


def just_after(equation: Equation, x: Tensor) -> tuple[Tensor, Tensor]:
    """For points on a date: where they are once it is over, and what its events cost."""
    there, cost = equation.after_events(x)
    later = x[:, equation.states] + PAST * (equation.extras.horizon or 0.0)
    return equation.at_time(there, later), cost


def _jumps(equation: Equation, scales: Scales, horizon: float) -> Tensor:
    """Halve each step whose change stands out from its neighbours'. A jump's does not shrink."""
    generator, space = torch.Generator().manual_seed(0), equation.space
    x = sample_typical(space, POINTS, generator)
    u = typical_controls(equation.controls, POINTS, x.dtype, generator, scales.control_size)
    walls = sample_walls(space, 8 * POINTS, generator)
    walls = walls[~equation.is_over(walls)][:POINTS]

    def summary(times: Tensor) -> Tensor:
        """Each function at each point, summed over its own axes, (times, entries)."""
        count, found = len(times), []
        inside, outside = (
            equation.at_time(one.repeat(count, 1), times.repeat_interleave(len(one)))
            for one in (x, walls)
        )
        given = (
            equation.coordinates.outward(inside),
            u.repeat(count, 1),
            equation.coordinates.outward(outside),
        )
        for result in equation.as_stated(*given, only_timed=True).values():
            result = result.reshape(count, -1, result[0].numel()).double()
            found.append(result @ torch.linspace(1, 2, result.shape[2]).double())
        return torch.cat([times[:, None] * 0, *found], dim=1).nan_to_num(0.0, 0.0, 0.0)

    grid = torch.linspace(0, horizon, SCANNED + 1, dtype=torch.float64)
    values = torch.cat([summary(times) for times in grid.split(256)])
    size = values.abs().amax(0).clamp(min=1e-300)
    changes = (values.diff(dim=0) / size).abs().amax(-1)
    usual = torch.nn.functional.pad(changes, (3, 3)).unfold(0, 7, 1).median(-1).values
    steps = (changes > 2 * usual + 1e-5).nonzero()[:MOST_JUMPS, 0]
    if not len(steps):
        return grid[:0]
    early, late = grid[steps], grid[steps + 1]
    for _ in range(16):
        middle = (early + late) / 2
        before, here, after = (summary(times) / size for times in (early, middle, late))
        sooner = (here - before).abs().amax(-1) > (after - here).abs().amax(-1)
        early, late = early.where(sooner, middle), middle.where(sooner, late)
    sharp = ((summary(late) - summary(early)) / size).abs().amax(-1) > changes[steps] / 4
    # A payoff that lasts an instant is then met at the very time at which the scan saw it.
    nearest = (early / horizon * SCANNED).round() / SCANNED * horizon
    return nearest.where((nearest - early).abs() < 2.5 * HAIR * horizon, early)[sharp]
