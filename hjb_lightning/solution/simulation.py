"""Paths, exit times and costs under a learned policy."""

import math
import os
import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hjb_lightning.problem.framing import shown_part
from hjb_lightning.problem.walls import Exit
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.simulate.leaps import Leaps
from hjb_lightning.simulate.rollout import Paths
from hjb_lightning.support import arguments

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEP = 0.003  # as a share of the time to cross the domain
FADED = 1e-4  # the discount factor at which a path that may never exit is ended
MOST_UNFINISHED = 0.01
FAR = 10.0  # widths of the window, beyond which a path is ended


class Estimate(NamedTuple):
    """A mean over paths. Its standard error is NaN if there is one path in all."""

    mean: float
    standard_error: float

    def __repr__(self) -> str:
        return f"{self.mean:.5g} ± {self.standard_error:.2g}"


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
        starts: Each start once, with any extras as further columns.
        interventions: If the problem has any, the number of the one that is made at each state but
            the last, or -1. The next state then has the same time.
        disturbances: In a game, the opponent's choice at each state but the last.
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
    starts: np.ndarray
    interventions: list[np.ndarray] = field(default_factory=list)
    disturbances: list[np.ndarray] = field(default_factory=list)

    @property
    def mean(self) -> float:
        """Of the costs."""
        return float(self.costs.mean())

    @property
    def standard_error(self) -> float:
        """Of that mean. It leaves out the bias of the time step."""
        return self._estimate(self.costs).standard_error

    def compare(self, other: "Simulation") -> Estimate:
        """The mean of these costs less the other's, path by path.

        With the same seed both have the same noise, most of which cancels.
        """
        if len(self.costs) != len(other.costs) or not np.array_equal(self.starts, other.starts):
            raise ValueError("To compare two simulations, give both the same starts and paths.")
        return self._estimate(self.costs - other.costs)

    def _estimate(self, costs: np.ndarray) -> Estimate:
        # The starts are given, so how they differ is no noise, where that can be told apart.
        groups = costs.reshape(len(self.starts) if len(costs) > len(self.starts) else 1, -1)
        variance = groups.var(-1, ddof=1).mean() if len(costs) > 1 else math.nan
        return Estimate(float(costs.mean()), math.sqrt(variance / len(costs)))

    def __repr__(self) -> str:
        return (
            f"Simulation({len(self.costs)} paths, {self.exited.sum()} exited, mean cost "
            f"{self._estimate(self.costs)})"
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The first paths and the histogram of costs. Saved if a path is given."""
        from hjb_lightning.plots.paths import simulated_paths  # matplotlib is slow to import

        equation = self._closed_loop.equation
        names = equation.statement.names.of_states(equation.states, "x[{}]")
        figure = simulated_paths(shown_part(equation), names, self.paths, self.times, self.costs)
        if path is not None:
            figure.savefig(path)
        return figure


def _step(loop: ClosedLoop) -> float:
    """Longer where paths would otherwise not end in the usual number of steps."""
    if (horizon := loop.equation.extras.horizon) and loop.equation.terms:  # frequent jumps
        return min(max(STEP, loop.scales.rate * horizon / 5000), 30 * STEP)
    if loop.equation.has(Exit) or loop.equation.obstacle or not loop.equation.fixed_discount:
        return STEP
    return min(max(STEP, 6 * loop.scales.rate / loop.equation.fixed_discount / 10_000), 10 * STEP)


def simulate(
    loop: ClosedLoop, starts: Tensor, repeats: int, seed: int, max_steps: int, foreign: bool = False
) -> Simulation:
    """With `foreign`, the policy is not the one whose cost V is."""
    loop = replace(loop, equation=loop.equation.plain)
    equation, given = loop.equation, starts.numpy().copy()
    if not (inside := equation.stated_domain.contains(starts.to(equation.dtype))).all():
        point = equation.statement.point(starts[~inside][0])
        raise ValueError(f"The start {point} is outside {equation.stated_domain!r}.")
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
    owing = ~exited  # false once a jump has ended the path, and paid for that
    for index, time, discount, leg in loop.legs(
        starts,
        _step(loop),
        max_steps,
        torch.Generator().manual_seed(seed),
        negligible=0.0 if equation.enclosed else FADED,
        strays=FAR,
        ends=loop.in_contact if equation.obstacle else None,
        common_noise=True,
    ):
        costs[index] += discount * leg.running_cost(equation)
        end_discount[index] = discount * leg.end_discount
        end[index], end_time[index], exited[index] = leg.end, time + leg.end_time, leg.exited
        owing[index] = leg.at_wall | ~leg.exited
        steps, x, kind = _with_interventions(leg)
        local, u = leg.slot[steps] % len(index), equation.stated_control(leg.x, leg.u)[steps]
        clock = (begun[index] + time)[local] + leg.time[steps]
        rows.append((index[local], equation.stated(x), u, clock, kind, leg.u[steps, u.shape[1] :]))
    stopped = torch.zeros_like(exited)
    if equation.obstacle:
        at_wall = equation.domain.signed_distance(end) > -1e-9 * loop.scales.length.min()
        exits = equation.sides(equation.domain.snap_to_boundary(end)).exits
        stopped = exited & owing & ~(at_wall & exits)
    walled = exited & owing & ~stopped
    end[walled] = equation.domain.snap_to_boundary(end[walled])
    final = loop.value(end)
    final[walled] = equation.boundary_cost(end[walled])
    if stopped.any():
        final[stopped] = equation.obstacle_height(end[stopped])
    costs += end_discount * final.where(owing, 0.0)
    unfinished = (end_discount * ~(exited | loop.arrived(end))).mean().item()
    if foreign and unfinished > MOST_UNFINISHED and not loop.scales.average:
        warnings.warn(
            f"{unfinished:.0%} of the paths, by their discount, ran out of steps or ran off. V "
            "stands for their rest, and it is not this policy's cost. Raise max_steps.",
            stacklevel=3,
        )
    if loop.scales.average:
        costs = (costs - loop.value(starts)) / end_time

    end_time = begun + end_time
    ends = equation.stated(end).where(owing[:, None], equation.coordinates.outward(end))
    owner, *columns = map(torch.cat, zip(*rows, strict=True))
    order, lengths = owner.argsort(stable=True), owner.bincount().tolist()
    states, controls, times, kinds, answers = (column[order].split(lengths) for column in columns)
    points = [
        np.vstack([path.numpy(), last.numpy()]) for path, last in zip(states, ends, strict=True)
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
        starts=given,
        interventions=[kind.numpy() for kind in kinds] if equation.interventions else [],
        disturbances=[w.numpy() for w in answers] if equation.statement.opposing else [],
    )


def _with_interventions(leg: Paths) -> tuple[Tensor, Tensor, Tensor]:
    """The leg's rows, with one more before each intervention: their steps, points and kinds."""
    steps, kind = torch.arange(len(leg.x)), torch.full_like(leg.slot, -1)
    if not leg.leaps:
        return steps, leg.x, kind
    leaps = Leaps(*(part[leg.leaps.kind >= 0] for part in leg.leaps))
    steps = torch.cat([torch.searchsorted(leg.slot, leaps.slot), steps])
    steps, order = steps.sort(stable=True)
    return steps, torch.cat([leaps.start, leg.x])[order], torch.cat([leaps.kind, kind])[order]
