"""Paths, exit times and costs under a learned policy."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from hjb_lightning.problem.framing import shown_part
from hjb_lightning.solution.closed_loop import ClosedLoop
from hjb_lightning.support import arguments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEP = 0.002  # as a share of the time to cross the domain
FADED = 1e-4  # the discount factor at which a path that may never exit is ended
FAR = 10.0  # widths of the window, beyond which a path is ended


@dataclass
class Simulation:
    """One entry for each path, those of the first start first.

    Attributes:
        paths: The states, each (steps + 1, d).
        times: The time of each state.
        controls: The control at each state but the last.
        exited: Whether the path reached an exit or the horizon, or stopped, within `max_steps`.
        exit_times: When it did, or NaN.
        costs: The discounted cost, or reward. For a path that did not exit, V stands for the rest.
            With `average=True`, the cost for each unit of time.
        stopped: Whether it ended by stopping.
        regimes: The regime at each state, if the problem has any.
    """

    paths: list[np.ndarray]
    times: list[np.ndarray]
    controls: list[np.ndarray]
    exited: np.ndarray
    exit_times: np.ndarray
    costs: np.ndarray
    _closed_loop: ClosedLoop
    stopped: np.ndarray
    regimes: list[np.ndarray]

    def __repr__(self) -> str:
        return (
            f"Simulation({len(self.costs)} paths, {self.exited.sum()} exited, mean cost "
            f"{self.costs.mean():.4g})"
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The first paths and the histogram of costs. Saved if a path is given."""
        from hjb_lightning.plots.paths import simulated_paths  # matplotlib is slow to import

        figure = simulated_paths(
            shown_part(self._closed_loop.equation), self.paths, self.times, self.costs
        )
        if path is not None:
            figure.savefig(path)
        return figure


def simulate(
    loop: ClosedLoop, starts: Tensor, repeats: int, seed: int, max_steps: int
) -> Simulation:
    equation = loop.equation
    outward = equation.coordinates.outward
    if not (inside := equation.stated_domain.contains(starts.to(equation.dtype))).all():
        raise ValueError(
            f"The start {starts[~inside][0].tolist()} is outside {equation.stated_domain!r}."
        )
    starts = loop.domain.wrapped(equation.coordinates.inward(starts))
    starts = starts.repeat_interleave(arguments.count("paths", repeats), 0).to(equation.dtype)
    max_steps = arguments.count("max_steps", max_steps)
    begun = starts[:, equation.states] if equation.extras.horizon else starts.new_zeros(len(starts))
    end, end_time, costs = (
        starts.clone(),
        starts.new_zeros(len(starts)),
        starts.new_zeros(len(starts)),
    )
    end_discount = torch.ones_like(costs)
    exited, rows = torch.zeros(len(starts), dtype=torch.bool), []
    for index, time, discount, leg in loop.legs(
        starts,
        STEP,
        max_steps,
        torch.Generator().manual_seed(seed),
        negligible=0.0 if equation.enclosed else FADED,
        strays=FAR,
        stops=loop.value.stops if loop.scales.stopping else None,
    ):
        costs[index] += discount * leg.running_cost(equation)
        end_discount[index] = discount * leg.end_discount
        end[index], end_time[index], exited[index] = leg.end, time + leg.end_time, leg.exited
        local = leg.slot % len(index)
        rows.append(
            (
                index[local],
                outward(leg.x),
                equation.stated_control(leg.x, leg.u),
                (begun[index] + time)[local] + leg.time,
            )
        )
    stopped = torch.zeros_like(exited)
    if loop.scales.stopping:
        at_wall = equation.domain.signed_distance(end) > -1e-9 * loop.scales.length.min()
        stopped = exited & ~(at_wall & equation.sides(equation.domain.snap_to_boundary(end)).exits)
    walled = exited & ~stopped
    end[walled] = equation.domain.snap_to_boundary(end[walled])
    final = loop.value(end)
    final[walled] = equation.boundary_cost(end[walled])
    if stopped.any():
        final[stopped] = equation.stopping_cost(end[stopped])
    costs += end_discount * final
    if loop.scales.average:
        costs = (costs - loop.value(starts)) / end_time

    end_time = begun + end_time
    owner, *columns = map(torch.cat, zip(*rows, strict=True))
    order, lengths = owner.argsort(stable=True), owner.bincount().tolist()
    states, controls, times = (column[order].split(lengths) for column in columns)
    points = [
        np.vstack([path.numpy(), last.numpy()])
        for path, last in zip(states, outward(end), strict=True)
    ]
    return Simulation(
        paths=[path[:, : equation.states] for path in points],
        regimes=[path[:, -1].round().astype(int) for path in points] if loop.scales.regimes else [],
        stopped=stopped.numpy(),
        times=[
            np.append(time.numpy(), last.item()) for time, last in zip(times, end_time, strict=True)
        ],
        controls=[control.numpy() for control in controls],
        exited=exited.numpy(),
        exit_times=torch.where(exited, end_time, torch.nan).numpy(),
        costs=(equation.sign * costs).double().numpy(),
        _closed_loop=loop,
    )
