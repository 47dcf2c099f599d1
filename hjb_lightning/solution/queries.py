"""What a user does with a solved problem."""

import copy
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from hjb_lightning.formats import archive
from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.formats.traced_sets import is_lost
from hjb_lightning.problem import Problem
from hjb_lightning.problem.calling import controls_of
from hjb_lightning.problem.confinement import holding_of
from hjb_lightning.problem.constraints.intervention import outcome_of
from hjb_lightning.problem.enrichments.sources import find_sources
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.placement import kept_action, moved
from hjb_lightning.problem.policies import by_action
from hjb_lightning.sets import Domain
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.solution import columns, coverage, frames, summary
from hjb_lightning.solution.answers import ROWS_AT_ONCE, Answers, untrained
from hjb_lightning.solution.export import export
from hjb_lightning.solution.law import Law
from hjb_lightning.solution.long_run import observable, stationary
from hjb_lightning.solution.loops import closed_loop, under
from hjb_lightning.solution.points import joined
from hjb_lightning.solution.simulation import Simulation, simulate
from hjb_lightning.support import arguments
from hjb_lightning.support.warning import warn
from hjb_lightning.verify.check import check
from hjb_lightning.verify.pointwise import with_points
from hjb_lightning.verify.verdict import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Decision(NamedTuple):
    """What to do at once at each point.

    Attributes:
        kind: The intervention's place in the problem's list, or -1 for none, (batch,).
        state: The state after it, (batch, d).
        regime: The regime after it, (batch,), or None if the problem has none.
    """

    kind: Any
    state: Any
    regime: Any


class Solution:
    """V, u and ∇V of one problem, in its own units and sign.

    Each takes points (batch, d), or one point (d,). A tensor gives a tensor, and a NumPy array or
    nested lists give an array. `t`, `regime` and the parameters go by name, each a number or
    (batch,). A data frame or a dict is read by its columns' names. If the problem names its states,
    a data frame gives a series or a data frame.

    Attributes:
        run_id: The MLflow run that made it, if there is one.
        report: The check that ended the fit, if one ran.
    """

    def __init__(self, snapshot: Snapshot, problem: Problem | None = None) -> None:
        # float64 costs little here, and keeps a domain far from the origin accurate.
        networks = copy.deepcopy(snapshot.networks).to("cpu", torch.float64).requires_grad_(False)
        if problem is not None and not snapshot.outline.own_policy:
            networks.control.controls = moved(controls_of(problem), torch.float64, "cpu")
            action = kept_action(problem, snapshot.dtype, snapshot.outline.learned)
            snapshot = replace(snapshot, action=action or snapshot.action)
        if problem is not None and any(map(is_lost, (snapshot.outcome, snapshot.holding))):
            known = networks.scales.reach, snapshot.outline.coordinates
            equation, scales = examine(problem, snapshot.dtype, *known)
            holding = snapshot.holding and holding_of(equation, scales)
            snapshot = replace(snapshot, outcome=outcome_of(equation), holding=holding)
        self.snapshot, self._problem = replace(snapshot, networks=networks), problem
        self._answers = Answers(self.snapshot, torch.float64)
        if networks.scales.average:
            center = snapshot.outline.coordinates.inward(
                nn.functional.pad(
                    snapshot.outline.wanted.mean(0), (0, len(snapshot.outline.extras.ranges))
                )[None]
            )
            networks.value.offset -= networks.value(center)[0]
        self.run_id: str | None = None
        self.report: Report | None = None
        self._last_law: tuple[Problem, tuple[float, ...], Law] | None = None
        self._warned: set[str] = set()

    def __repr__(self) -> str:
        return f"Solution(dim={self.snapshot.domain.dim}, run_id={self.run_id!r})"

    def _repr_html_(self) -> str:
        average = self.snapshot.networks.scales.average and f"{self.average_cost:.6g}"
        return summary.as_html(self.snapshot, self.report, {"average": average, "run": self.run_id})

    @property
    def domain(self) -> Domain:
        """The problem's domain."""
        return self.snapshot.domain

    def value(self, x: Any, **extras: Any) -> Any:
        """V(x), (batch,)."""
        return self._evaluate("value", x, extras)

    def gradient(self, x: Any, **extras: Any) -> Any:
        """∇V(x), (batch, d). It is the network G if the run trained one."""
        return self._evaluate("gradient", x, extras)

    def hessian(self, x: Any, **extras: Any) -> Any:
        """V's second derivatives by the states, (batch, d, d). A data frame gives an array."""
        if not self.snapshot.networks.blueprint.smooth:
            raise ValueError(
                "This V is a ReLU network, which has no second derivatives. Solve with the "
                "default method."
            )
        return self._evaluate("hessian", x, extras)

    def derivative(self, name: str, x: Any, /, **extras: Any) -> Any:
        """Of V, by "t" or by the parameter of that name, (batch,)."""
        known = [one for one in self.snapshot.outline.extras.ranges if one != "regime"]
        if not isinstance(name, str) or name not in known:
            has = f"only by {' or '.join(known)}" if known else "since it has no t and no parameter"
            raise ValueError(
                f"V has no derivative by {name!r}, {has}. For the states, use gradient."
                f"{arguments.hint(name, known)}"
            )
        column = self.domain.dim + known.index(name)
        return self._evaluate(
            f"dV/d{name}", x, extras, lambda x: self._answers.slopes(x)[:, column]
        )

    def control(self, x: Any, **extras: Any) -> Any:
        """u(x), (batch, d_u), always inside the control set."""
        return self._evaluate("control", x, extras)

    def disturbance(self, x: Any, **extras: Any) -> Any:
        """w(x), the opponent's answer to u(x), (batch, d_w)."""
        if not self.snapshot.outline.disturbances:
            raise ValueError("Only a problem with disturbances has an opponent.")
        return self._evaluate("disturbance", x, extras)

    def stops(self, x: Any, **extras: Any) -> Any:
        """Whether it is best to stop at each point, (batch,)."""
        if not self.snapshot.networks.scales.stopping:
            raise ValueError("Only a problem with stopping=True or dates has a rule for stopping.")
        return self._evaluate("stops", x, extras)

    def intervene(self, x: Any, **extras: Any) -> Decision:
        """Which intervention to make at each point, if any, and where it leads."""
        if not self.snapshot.outcome:
            raise ValueError("Only a problem with interventions has a rule for them.")
        answers, dim, regime = self._answers, self.domain.dim, None
        state = self._evaluate("state", x, extras, lambda x: answers.after(x)[:, :dim])
        if self.snapshot.outline.extras.regimes:
            regime = self._evaluate("regime", x, extras, lambda x: answers.after(x)[:, -1].long())
        return Decision(self._evaluate("intervention", x, extras), state, regime)

    def predict(self, frame: Any, **extras: Any) -> Any:
        """A data frame with the given columns, and those that the command `predict` adds."""
        if not frames.is_frame(frame):
            raise TypeError("predict takes a pandas data frame. For arrays, use value and control.")
        points = self._points(frame, extras)
        found = self._answers.table(points.double())
        given = columns.apart(list(frame.columns), list(found))
        self._note_reach(points)
        self._note_training("value")
        return frame.set_axis(given, axis=1).assign(**found)

    @property
    def average_cost(self) -> float:
        """The long-run average cost, or reward, of a problem with `average=True`."""
        if not self.snapshot.networks.scales.average:
            raise AttributeError("Only a problem with average=True has an average_cost.")
        return self._answers.sign * float(self.snapshot.networks.value.average())

    def check(
        self, problem: Problem | None = None, *, seed: int = 0, at: Any = None, **extras: Any
    ) -> Report:
        """Estimate how good this solution is, with no exact one. A loaded one needs its problem.

        With points `at`, and their `t`, `regime` or parameters, the report also has V's `errors`
        there, and is poor if one is over 1% of V at its point.
        """
        if at is None and extras:
            raise TypeError(f"check takes {', '.join(extras)} only with points, as in at=[1.0].")
        points = None if at is None else torch.atleast_2d(self._points(at, extras))
        loop = self._closed_loop(problem)
        # Searched anew, since training may have known of none.
        spots = find_sources(loop.equation, loop.scales)
        report = check(loop := replace(loop, scales=replace(loop.scales, spots=spots)), seed)
        report = replace(report, stalled=self.snapshot.stalled)
        if points is None:
            return report
        return with_points(report, loop, points.detach().to("cpu", torch.float64), seed)

    def simulate(
        self,
        x0: Any,
        problem: Problem | None = None,
        *,
        paths: int = 1,
        seed: int = 0,
        max_steps: int = 10_000,
        policy: "Callable[..., Any] | Solution | None" = None,
        **extras: Any,
    ) -> Simulation:
        """Follow the learned policy from each start, `paths` times, until it ends.

        `policy` replaces it by your own function of x, or by another solution's control. Runs with
        the same starts, `paths` and `seed` have the same noise; see `Simulation.compare`.
        """
        timed = (frames.is_frame(x0) or frames.is_row(x0)) and "t" in x0
        if self.snapshot.outline.extras.horizon and not timed:
            extras = {"t": 0.0} | extras
        starts = torch.atleast_2d(self._points(x0, extras)).detach().to("cpu", torch.float64)
        self._note_training("value")
        if isinstance(policy, Solution):
            policy = by_action(
                Answers(other := policy.snapshot, torch.float64).action_taken, other.outline.extras
            )
        loop = self._closed_loop(problem)
        if policy is None:
            self._note_training("control")
        else:
            loop = under(loop, self._own(problem), policy)
        return simulate(loop, starts, paths, seed, max_steps, foreign=policy is not None)

    def stationary(
        self, problem: Problem | None = None, *, count: int = 1000, seed: int = 0
    ) -> np.ndarray:
        """Samples of the state in the long run, (count, d). Any extras follow as columns."""
        count, law = arguments.count("count", count), None
        if self.domain.dim <= 2 and not self.snapshot.outline.extras.parameters:
            with suppress(ValueError):  # the paths will tell why there is none
                self._require_long_run()
                law = self._law(problem, ())
        return stationary(self._closed_loop(problem), count, seed, law).numpy()

    def density(self, x: Any, problem: Problem | None = None, **extras: Any) -> Any:
        """Of the long-run law, away from any atoms, (batch,).

        With regimes it is that of being at x in that `regime`, so all of them add up to 1.
        """

        def at(points: Tensor) -> Tensor:
            points, found = points.detach().double(), torch.zeros_like(points[:, 0])
            given = points[:, self.domain.dim :][:, : len(self.snapshot.outline.extras.parameters)]
            for fixed in {*map(tuple, given.tolist())}:
                law, rows = self._law(problem, fixed), (given == given.new_tensor(fixed)).all(-1)
                y = law.equation.space.wrapped(law.equation.coordinates.inward(points[rows]))
                found[rows] = law.density(y).to(found)
            return found

        self._require_long_run()
        return self._evaluate("density", x, extras, torch.no_grad()(at))

    def long_run_mean(
        self, function: Callable[..., Any], problem: Problem | None = None, **parameters: float
    ) -> float:
        """The mean of a function of x under the long-run law, with no sampling noise.

        The function gives (batch,), and gets `u`, `regime` or a parameter by naming it.
        """
        self._require_long_run()
        extras = replace(self.snapshot.outline.extras, regimes=0)
        fixed = joined([0.0], 1, extras, parameters).flatten()[1:].tolist()
        law = self._law(problem, tuple(fixed))
        return law.mean(observable(self._own(problem), function, self._answers.control))

    def _require_long_run(self) -> None:
        if self.snapshot.outline.extras.horizon or self.snapshot.networks.scales.stopping:
            raise ValueError("With a horizon or stopping, the state has no long run. Use simulate.")

    @torch.no_grad()
    def _law(self, problem: Problem | None, fixed: tuple[float, ...]) -> Law:
        key = self._own(problem), fixed
        if not (self._last_law and self._last_law[0] is key[0] and self._last_law[1] == fixed):
            loop = closed_loop(self.snapshot, key[0], torch.float64)
            loop = replace(loop, equation=loop.equation.plain)
            self._last_law = *key, Law(loop, torch.tensor(fixed, dtype=torch.float64))
        return self._last_law[2]

    def plot(
        self,
        *axes: str | int,
        show: str | Sequence[str] | None = None,
        path: str | os.PathLike[str] | None = None,
        problem: Problem | None = None,
        **fixed: Any,
    ) -> "Figure":
        """V and u along one or two axes, as in `plot("wealth", "t", price=2.0)`.

        Args:
            *axes: States, `t` or parameters, by name or number. By default the one state, with
                time if there is a horizon, or else the two states along which V varies most.
            show: Any of "value", "control", an action's name, "stops", "intervene",
                "disturbance_0" and so on, "density", "paths" and "error". The last three need the
                problem. By default V, the first controls, and any rule or opponent.
            path: A file to save the figure in.
            problem: For a loaded solution.
            **fixed: For an axis that is drawn, its range (low, high). For any other its value,
                which beside one axis may be a list: each gives a curve. By default states and
                parameters are in the middle of their range, t is 0, and each regime has a curve.
        """
        from hjb_lightning.solution.pictures import picture  # matplotlib is slow to import

        known, dim = self._problem if problem is None else problem, self.domain.dim
        figure = picture(
            self.snapshot,
            self._answers,
            known,
            lambda: self._closed_loop(problem),
            lambda x: self.density(x[:, :dim], problem, **self.snapshot.outline.extras.named(x)),
            axes,
            show,
            fixed,
        )
        self._note_training("value")
        if path is not None:
            figure.savefig(path)
        return figure

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write V, u and ∇V as a graph: FILE.onnx, or FILE.pt2 for torch.export."""
        self._note_training("value")
        export(self.snapshot, Path(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, whole or not at all."""
        content = {"solution": self.snapshot.to_data(), "run_id": self.run_id}
        archive.write(path, "solution", content | {"report": self.report and asdict(self.report)})

    def _own(self, problem: Problem | None) -> Problem:
        problem = self._problem if problem is None else problem
        if problem is None:
            raise ValueError(
                "A loaded solution does not hold its problem. Pass it, as in check(problem)."
            )
        return problem

    def _closed_loop(self, problem: Problem | None) -> ClosedLoop:
        return closed_loop(self.snapshot, self._own(problem))

    def _points(self, x: Any, extras: dict[str, Any]) -> Tensor:
        x, extras = frames.unpacked(x, self.snapshot.outline, extras)
        return joined(x, self.snapshot.domain.dim, self.snapshot.outline.extras, extras)

    def _evaluate(
        self, name: str, x: Any, extras: dict[str, Any], function: Callable[..., Any] | None = None
    ) -> Any:
        points, function = self._points(x, extras), function or getattr(self._answers, name)
        pieces = torch.atleast_2d(points).split(ROWS_AT_ONCE)
        result = torch.cat([function(piece.cpu()).to(points.device) for piece in pieces])
        result = result[0] if points.ndim == 1 else result
        self._note_training(name)
        self._note_reach(torch.atleast_2d(points))
        if frames.is_frame(x) and self.snapshot.outline.names.states and result.ndim < 3:
            return frames.like(x, result.detach().numpy(), self._answers.columns.get(name, [name]))
        tensors = any(isinstance(given, Tensor) for given in (x, *extras.values()))
        return result if tensors else result.numpy()

    def _note_training(self, asked: str) -> None:
        if self.snapshot.outline.learned == ("critic" if asked == "control" else "actor"):
            self._warn_once("training", untrained(self.snapshot))

    def _note_reach(self, points: Tensor) -> None:
        if "reach" in self._warned:
            return
        with suppress(RuntimeError):  # under vmap or an exporter, points have no values
            if len(outside := points[~coverage.covered(self.snapshot, points).to(points.device)]):
                outline = self.snapshot.outline
                point = outline.names.point(outside[0], outline.extras)
                limit = coverage.limit(self.snapshot, outside[0])
                self._warn_once("reach", f"The point {point} lies outside {limit}.")

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)
