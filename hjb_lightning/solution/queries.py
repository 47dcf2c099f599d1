"""What a user does with a solved problem."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hjb_lightning.formats import archive
from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.problem import Problem
from hjb_lightning.problem.coefficients import controls_of
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.placement import moved
from hjb_lightning.problem.spots import find_spots
from hjb_lightning.solution.answers import Answers
from hjb_lightning.solution.check import check
from hjb_lightning.solution.closed_loop import ClosedLoop
from hjb_lightning.solution.long_run import stationary
from hjb_lightning.solution.simulation import Simulation, simulate
from hjb_lightning.solution.verdict import Report
from hjb_lightning.support import arguments

ROWS_AT_ONCE = 4096


class Solution:
    """V, u and ∇V of one problem, in its own units and sign.

    Each takes points (batch, d), or one point (d,). A tensor gives a tensor, and a NumPy array or
    nested lists give an array.

    Attributes:
        run_id: The MLflow run that made it, if there is one.
        report: The check that ended the fit, if one ran.
    """

    def __init__(self, snapshot: Snapshot, problem: Problem | None = None) -> None:
        # float64 costs little here, and keeps a domain far from the origin accurate.
        networks = copy.deepcopy(snapshot.networks).to("cpu", torch.float64).requires_grad_(False)
        if problem is not None:
            networks.control.controls = moved(controls_of(problem), torch.float64, "cpu")
        self.snapshot, self._problem = replace(snapshot, networks=networks), problem
        self._answers = Answers(self.snapshot, torch.float64)
        if networks.scales.average:
            center = snapshot.outline.coordinates.inward(snapshot.outline.wanted.mean(0)[None])
            networks.value.offset -= networks.value(center)[0]
        self.run_id: str | None = None
        self.report: Report | None = None

    def __repr__(self) -> str:
        return f"Solution(dim={self.snapshot.domain.dim}, run_id={self.run_id!r})"

    def value(self, x: Any) -> Any:
        """V(x), (batch,)."""
        return self._evaluate(self._answers.value, x)

    def gradient(self, x: Any) -> Any:
        """∇V(x), (batch, d). It is the network G if the run trained one."""
        return self._evaluate(self._answers.gradient, x)

    def control(self, x: Any) -> Any:
        """u(x), (batch, d_u), always inside the control set."""
        return self._evaluate(self._answers.control, x)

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
    ) -> Simulation:
        """Follow the learned policy from each start, `paths` times, until it exits."""
        starts = torch.atleast_2d(self._points(x0)).detach().to("cpu", torch.float64)
        return simulate(self._closed_loop(problem), starts, paths, seed, max_steps)

    def stationary(
        self, problem: Problem | None = None, *, count: int = 1000, seed: int = 0
    ) -> np.ndarray:
        """Samples of the state in the long run under the learned policy, (count, d)."""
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

    def _points(self, x: Any) -> Tensor:
        dim = self.snapshot.domain.dim
        if not isinstance(x, Tensor):
            try:
                array = np.asarray(x)
                is_narrow = array.dtype.kind == "f" and array.itemsize <= 4
                x = torch.from_numpy(
                    np.array(array, dtype=np.float32 if is_narrow else np.float64, order="C")
                )
            except (TypeError, ValueError) as error:
                raise TypeError(f"x must hold numbers, in rows of {dim}: {error}") from error
        if x.ndim not in (1, 2) or x.shape[-1] != dim:
            raise ValueError(
                f"x has shape {tuple(x.shape)}; it must be (batch, {dim}), or ({dim},) for one "
                "point."
            )
        return x if x.is_floating_point() else x.double()

    def _evaluate(self, function: Callable[[Tensor], Tensor], x: Any) -> Any:
        points = self._points(x)
        pieces = torch.atleast_2d(points).split(ROWS_AT_ONCE)
        result = torch.cat([function(piece.cpu()).to(points) for piece in pieces])
        result = result[0] if points.ndim == 1 else result
        return result if isinstance(x, Tensor) else result.numpy()


def require_match(snapshot: Snapshot, problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be an instance of a subclass of hjb.Problem, not {problem!r}."
        )
    found = snapshot.domain.dim, snapshot.controls, snapshot.maximize
    if found != (
        given := (problem.domain.dim, getattr(problem.controls, "dim", 0), bool(problem.maximize))
    ):
        raise ValueError(
            f"The solution has (dimensions, controls, maximize) = {found}, and the problem "
            f"{given}. Pass the problem that it solved."
        )
