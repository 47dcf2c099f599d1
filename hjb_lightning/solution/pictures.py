"""What `Solution.plot` computes for each panel."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.plots.slices import Field, Tracks, slices
from hjb_lightning.problem import Problem
from hjb_lightning.problem.calling import method
from hjb_lightning.problem.placement import moved
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.solution.answers import ROWS_AT_ONCE, Answers
from hjb_lightning.solution.cuts import Cut, cut_of
from hjb_lightning.solution.simulation import simulate
from hjb_lightning.support import arguments
from hjb_lightning.verify.check import gaps_from

# Along one axis, and along each of two.
CELLS, SIMULATED_CELLS, STARTS = (400, 120), (96, 20), (8, 3)
USUAL_CONTROLS, MOST_CONTROLS = (4, 2), 8
PATH_STEPS = 2000
ROUNDS = 3  # of the check's paths from each point, since no mean over points hides their noise


@torch.no_grad()
def picture(
    snapshot: Snapshot,
    answers: Answers,
    problem: Problem | None,
    make_loop: Callable[[], ClosedLoop],
    density: Callable[[Tensor], Tensor],
    axes: Sequence[Any],
    show: str | Sequence[str] | None,
    fixed: dict[str, Any],
) -> Figure:
    cut, loop = cut_of(snapshot, answers, axes, fixed), cache(make_loop)
    actions, plane = (
        snapshot.outline.names.of_actions(snapshot.outline.controls, "u[{}]"),
        len(cut.axes) - 1,
    )
    stopping = ["stops"] * snapshot.networks.scales.stopping + ["intervene"] * bool(
        snapshot.outcome
    )
    wanted = ["value", *actions[: USUAL_CONTROLS[plane]], *stopping] if show is None else show
    stopping += answers.columns["disturbance"]
    known = [
        "value",
        *["control"] * bool(actions),
        *stopping,
        "density",
        "paths",
        "error",
        *actions,
    ]
    names: list[str] = []
    # Where interventions lead is drawn for the states on the axes, and for the regime.
    afters = answers.columns["after"]
    drawn = [one for at, one in enumerate(afters) if at in cut.axes or at >= snapshot.domain.dim]
    groups = {"control": actions[:MOST_CONTROLS], "intervene": ["intervene", *drawn]}
    for name in [wanted] if isinstance(wanted, str) else wanted:
        arguments.choice("show", name, known)
        names += [name] if name in actions else groups.get(name, [name])
    if not names:
        raise ValueError(f"show must name at least one of {', '.join(known)}.")

    def field(function: Callable[[Tensor], Tensor], count: int = CELLS[plane]) -> Tensor:
        points = cut.points(count)
        inside = snapshot.domain.contains(points[:, : snapshot.domain.dim])
        if not inside.any():
            raise ValueError("No point of this picture is in the domain. Fix the others elsewhere.")
        found = torch.full((len(points),), torch.nan, dtype=torch.float64)
        found[inside] = torch.cat(
            [function(x) for x in points[inside].split(ROWS_AT_ONCE)]
        ).double()
        return found.view(-1, count)

    def of(name: str, function: Callable[[Tensor], Tensor]) -> Tensor:
        if name not in actions:
            return field(function)
        return field(lambda x: function(x)[:, actions.index(name)])

    def panel(name: str) -> Field | Tracks | None:
        if name == "error" and name not in actions:
            errors = field(lambda x: _errors(loop(), x), SIMULATED_CELLS[plane])
            return Field("V less its simulated cost", errors, "signed")
        if name == "paths" and name not in actions:
            return _tracks(snapshot, loop(), cut, field(answers.value))
        if name == "intervene" and name not in actions:
            kinds = range(len(snapshot.networks.scales.interventions))
            levels = ("none", *(f"number {kind}" for kind in kinds))
            return Field(
                "Which intervention", field(answers.intervention) + 1, "flag", None, levels
            )
        if name in drawn and name not in actions:
            column = afters.index(name)
            there = field(lambda x: answers.after(x)[:, column])
            label = cut.labels[column] if column < snapshot.domain.dim else "regime"
            there = there.where(field(answers.intervention) >= 0, torch.nan)
            return Field(f"{label} after it", there, "value") if there.isfinite().any() else None
        if name in (opposing := answers.columns["disturbance"]) and name not in actions:
            return Field(
                name, field(lambda x: answers.disturbance(x)[:, opposing.index(name)]), "control"
            )
        if name == "density" and name not in actions:
            return Field("The long-run density", field(density), "value")
        if name == "stops":
            return Field("Where to stop", field(answers.stops), "flag")
        kind, exact = "control" if name in actions else "value", None
        if problem is not None and not plane and hasattr(problem, f"exact_{kind}"):
            truth = method(moved(problem, snapshot.dtype, "cpu"), f"exact_{kind}")
            exact = of(name, lambda x: truth(x.to(snapshot.dtype)))
        values = of(name, getattr(answers, kind))
        return Field(name if name in actions else "V", values, kind, exact)

    others = [at for at in range(len(cut.labels)) if at not in (*cut.axes, *cut.listed)]
    states = [at for at in others if at < snapshot.domain.dim]
    rest = cut.text(states[:3]) + ", …" * (len(states) > 3), cut.text(others[len(states) :])
    title = [type(problem).__name__ if problem is not None else "", *rest]
    return slices(
        [found for name in names if (found := panel(name)) is not None],
        [(cut.labels[at], cut.ends[0, at].item(), cut.ends[1, at].item()) for at in cut.axes],
        [cut.text(cut.listed, curve) for curve in range(len(cut.anchors))],
        ", ".join(filter(None, title)),
    )


def _errors(loop: ClosedLoop, points: Tensor) -> Tensor:
    starts = loop.domain.wrapped(loop.equation.coordinates.inward(points)).to(loop.equation.dtype)
    gaps = gaps_from(loop, starts.repeat_interleave(ROUNDS, 0), torch.Generator().manual_seed(0))
    return -loop.equation.sign * gaps.gap.view(len(starts), -1).mean(-1)


def _tracks(snapshot: Snapshot, loop: ClosedLoop, cut: Cut, value: Tensor) -> Tracks:
    """In the plane if both axes are states, and else the one state against time."""
    dim, timed = snapshot.domain.dim, snapshot.outline.extras.horizon
    if not (states := [axis for axis in cut.axes if axis < dim]):
        raise ValueError('show="paths" needs a state among the axes.')
    starts = cut.points(STARTS[len(cut.axes) - 1])
    if timed and dim in cut.axes:
        starts[:, dim] = cut.ends[0, dim]
    if not (inside := snapshot.domain.contains(starts[:, :dim])).any():
        starts = cut.points(CELLS[len(cut.axes) - 1])
        inside = snapshot.domain.contains(starts[:, :dim])
        inside &= inside.cumsum(0) % (inside.sum() // 9 + 1) == 0
    run = simulate(loop, starts[inside], 1, 0, PATH_STEPS)
    if len(states) == 2:
        periods = snapshot.domain.periods()[states].tolist()
        return Tracks([path[:, states].T for path in run.paths], periods, behind=value)
    lines = [(time, path[:, states[0]]) for time, path in zip(run.times, run.paths, strict=True)]
    periods = [0.0, snapshot.domain.periods()[states[0]].item()]
    return Tracks(lines, periods, labels=("t", cut.labels[states[0]]))
