"""What a user does with a solved problem."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hjb_lightning.formats import archive
from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.problem import Problem
from hjb_lightning.problem.calling import controls_of, count_regimes
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.placement import kept_action, moved
from hjb_lightning.problem.policies import by_action, following
from hjb_lightning.problem.spots import find_spots
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.solution.answers import Answers
from hjb_lightning.solution.check import check
from hjb_lightning.solution.closed_loop import ClosedLoop
from hjb_lightning.solution.long_run import stationary
from hjb_lightning.solution.points import joined
from hjb_lightning.solution.simulation import Simulation, simulate
from hjb_lightning.solution.verdict import Report
from hjb_lightning.support import arguments

ROWS_AT_ONCE = 4096


class Solution:
    """V, u and ∇V of one problem, in its own units and sign.

    Each takes points (batch, d), or one point (d,). A tensor gives a tensor, and a NumPy array or
    nested lists give an array. `t`, `regime` and the parameters go by name, each a number or
    (batch,).

    Attributes:
        run_id: The MLflow run that made it, if there is one.
        report: The check that ended the fit, if one ran.
    """

    def __init__(self, snapshot: Snapshot, problem: Problem | None = None) -> None:
        # float64 costs little here, and keeps a domain far from the origin accurate.
        networks = copy.deepcopy(snapshot.networks).to("cpu", torch.float64).requires_grad_(False)
        if problem is not None and not snapshot.outline.own_policy:
            networks.control.controls = moved(controls_of(problem), torch.float64, "cpu")
            snapshot = replace(snapshot, action=kept_action(problem, snapshot.dtype))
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

    def __repr__(self) -> str:
        return f"Solution(dim={self.snapshot.domain.dim}, run_id={self.run_id!r})"

    def value(self, x: Any, **extras: Any) -> Any:
        """V(x), (batch,)."""
        return self._evaluate(self._answers.value, x, extras)

    def gradient(self, x: Any, **extras: Any) -> Any:
        """∇V(x), (batch, d). It is the network G if the run trained one."""
        return self._evaluate(self._answers.gradient, x, extras)

    def control(self, x: Any, **extras: Any) -> Any:
        """u(x), (batch, d_u), always inside the control set."""
        return self._evaluate(self._answers.control, x, extras)

    def stops(self, x: Any, **extras: Any) -> Any:
        """Whether it is best to stop at each point, (batch,)."""
        if not self.snapshot.networks.scales.stopping:
            raise ValueError("Only a problem with stopping=True has a rule for stopping.")
        return self._evaluate(self._answers.stops, x, extras)

    @property
    def average_cost(self) -> float:
        """The long-run average cost, or reward, of a problem with `average=True`."""
        if not self.snapshot.networks.scales.average:
            raise AttributeError("Only a problem with average=True has an average_cost.")
        return self._answers.sign * float(self.snapshot.networks.value.average())

    def check(self, problem: Problem | None = None, *, seed: int = 0) -> Report:
        """Estimate how good this solution is, with no exact one. A loaded one needs its problem."""
        loop = self._closed_loop(problem)
        # Searched anew, since training may have known of none.
        return check(
            replace(
                loop, scales=replace(loop.scales, spots=find_spots(loop.equation, loop.scales))
            ),
            seed,
        )

    def simulate(
        self,
        x0: Any,
        problem: Problem | None = None,
        *,
        paths: int = 1,
        seed: int = 0,
        max_steps: int = 10_000,
        **extras: Any,
    ) -> Simulation:
        """Follow the learned policy from each start, `paths` times, until it ends."""
        extras = {"t": 0.0} | extras if self.snapshot.outline.extras.horizon else extras
        starts = torch.atleast_2d(self._points(x0, extras)).detach().to("cpu", torch.float64)
        return simulate(self._closed_loop(problem), starts, paths, seed, max_steps)

    def stationary(
        self, problem: Problem | None = None, *, count: int = 1000, seed: int = 0
    ) -> np.ndarray:
        """Samples of the state in the long run, (count, d). Any extras follow as columns."""
        return stationary(self._closed_loop(problem), arguments.count("count", count), seed).numpy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, whole or not at all."""
        archive.write(
            path, "solution", {"solution": self.snapshot.to_data(), "run_id": self.run_id}
        )

    def _closed_loop(self, problem: Problem | None) -> ClosedLoop:
        problem = self._problem if problem is None else problem
        if problem is None:
            raise ValueError(
                "A loaded solution does not hold its problem. Pass it, as in check(problem)."
            )
        require_match(self.snapshot, problem)
        if (
            self.snapshot.outline.own_policy
            and (action := self.snapshot.action)
            and not statement_of(problem).policy
        ):
            problem = following(problem, by_action(action, self.snapshot.outline.extras))
        equation, scales = examine(
            problem, self.snapshot.dtype, self.snapshot.networks.scales.reach
        )
        working = self.snapshot.networks.blueprint.working_dtype(equation.dtype)
        equation = equation.to(working)
        networks = copy.deepcopy(self.snapshot.networks).to(equation.dtype)
        networks.control.controls = equation.controls
        return ClosedLoop(
            equation,
            scales.to(equation.dtype, equation.device),
            networks,
            equation.space,
            self.snapshot.step,
        )

    def _points(self, x: Any, extras: dict[str, Any]) -> Tensor:
        return joined(x, self.snapshot.domain.dim, self.snapshot.outline.extras, extras)

    def _evaluate(
        self, function: Callable[[Tensor], Tensor], x: Any, extras: dict[str, Any]
    ) -> Any:
        points = self._points(x, extras)
        pieces = torch.atleast_2d(points).split(ROWS_AT_ONCE)
        result = torch.cat([function(piece.cpu()).to(points.device) for piece in pieces])
        result = result[0] if points.ndim == 1 else result
        tensors = any(isinstance(given, Tensor) for given in (x, *extras.values()))
        return result if tensors else result.numpy()


def require_match(snapshot: Snapshot, problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be an instance of a subclass of hjb.Problem, not {problem!r}."
        )
    found = snapshot.domain.dim, snapshot.outline.controls, snapshot.maximize
    if found != (
        given := (problem.domain.dim, getattr(problem.controls, "dim", 0), bool(problem.maximize))
    ):
        raise ValueError(
            f"The solution has (dimensions, controls, maximize) = {found}, and the problem "
            f"{given}. Pass the problem that it solved."
        )
    statement, scales = statement_of(problem), snapshot.networks.scales
    count_regimes(problem)
    for name, ours, theirs in (
        ("horizon, parameters or regimes", snapshot.outline.extras, statement.extras),
        ("average", scales.average, statement.average),
        ("stopping", scales.stopping, statement.stopping),
    ):
        if ours != theirs:
            raise ValueError(
                f"The solution and the problem differ in {name}: {ours} and {theirs}. Pass the "
                "problem that it solved."
            )
