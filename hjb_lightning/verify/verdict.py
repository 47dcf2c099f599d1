"""The check's findings, and its verdict."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hjb_lightning.problem.names import equalities

VALUE_LIMIT = 1e-2
CONTROL_LIMIT = 4e-2
SHAPE_LIMIT = 5e-2
WRONG_SIDE_LIMIT = 4e-2
OF_VALUE = {"value error", "shape error", "average error"}
LONGER = "Train longer (effort precise)."
FINDINGS = {"poor": "finds this solution poor", "unsure": "is unsure"}
CAUSES = {
    "residual": f"V does not meet the equation inside the domain. {LONGER}",
    "level": f"Paths live long, so a small residual shifts V's level. {LONGER}",
    "spot": f"V misses a narrow source in running_cost. Name it in look_at. {LONGER}",
    "wall": f"V misses g where paths exit, as at a thin layer or a sharp corner. {LONGER}",
    "jump": f"V misses g beside a jump of boundary_cost. Smooth the jump if you can. {LONGER}",
    "push": f"V's slope misses the condition at a reflecting wall. {LONGER}",
    "stop": f"The bounds on the value of stopping are far apart. {LONGER}",
    "runaway": "Paths run off to where V was not learned, so the cost may be infinite.",
    "infinite": "Under the learned policy, costs grow faster than they are discounted, so V is no "
    "cost at all. Raise the discount, or give a horizon.",
    "actor": f"The policy is not the best response to V. {LONGER}",
    "rival": "A constant control costs less: it reaches a far exit or reward, or never leaves. "
    "Widen the region to hold that place, or give waiting a cost.",
    "slope": f"V's derivatives are too rough to decide the control. {LONGER}",
}


@dataclass(frozen=True)
class Report:
    """Estimates, not proofs. Errors are relative L² norms over uniform points of the region.

    Attributes:
        value_error: The distance from V to the simulated cost of the learned policy.
        value_error_interval: Its 95% confidence interval.
        time_step_error: How much the estimate changes when the simulation's step doubles.
        shape_error: The same distance, relative to V's variation rather than its size.
        control_error: An estimate of u's error: its distance to the best response to V, where V's
            derivatives are as far off as its residual suggests. It leaves out `wrong_side`.
        policy_loss: The cost that the best response would save, to first order, relative to V; or
            what a constant control saves, if that is more.
        residual: The HJB residual at the best response, relative to the equation's terms.
        boundary_error: The mismatch of V and g where paths exit, relative to V.
        unfinished: The share of paths, by their discount factor, that were cut short.
        wrong_side: The share of points on the wrong side of a jump of the best control.
        level_measured: False if paths neither exit nor fade, so that V may be off by a constant.
        resolution: The share of the domain's width under which a feature may have been missed.
        value_point: Where V's error is largest.
        control_point: Where u's error is largest.
        value_cause: The largest source of V's error.
        control_cause: The largest source of u's error.
        average_error: With `average=True`, the upper end of the average cost's relative error.
        runaway: The share of paths, by their discount factor, that ran off in an unbounded domain.
        bounds: With stopping, a lower and an upper bound at 95% on the best value's mean over the
            region, given the learned control.
        names: Of the two points' entries, if the problem names its states or has `t`, parameters
            or regimes.
        at_points: For each point of `check(at=…)`: V's error, the ends of its interval, and the
            error's size relative to V there.
    """

    value_error: float
    value_error_interval: tuple[float, float]
    time_step_error: float
    shape_error: float
    control_error: float
    policy_loss: float
    residual: float
    boundary_error: float
    unfinished: float
    wrong_side: float = 0.0
    level_measured: bool = True
    resolution: float = 1.0
    value_point: tuple[float, ...] = ()
    control_point: tuple[float, ...] = ()
    value_cause: str = "residual"
    control_cause: str = "actor"
    average_error: float | None = None
    runaway: float = 0.0
    bounds: tuple[float, float] | None = None
    names: tuple[str, ...] = ()
    at_points: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Report":
        """From a file. Printing it once shows any field of the wrong type."""
        report = cls(**{one.name: data[one.name] for one in fields(cls) if one.name in data})
        str(report), report.error, report._at(report.value_point + report.control_point)
        return report

    @property
    def errors(self) -> np.ndarray:
        """V less the simulated cost of its policy, at each point of `check(at=…)`, (batch,)."""
        return np.array(self.at_points).reshape(-1, 4)[:, 0]

    @property
    def intervals(self) -> np.ndarray:
        """For those errors, at 95% and with the time step's bias, (batch, 2)."""
        return np.array(self.at_points).reshape(-1, 4)[:, 1:3]

    @property
    def verdict(self) -> str:
        """Good, poor, or unsure if nothing fails but V's level could not be measured."""
        return "poor" if self._failed() else "good" if self.level_measured else "unsure"

    @property
    def ok(self) -> bool:
        return self.verdict == "good"

    @property
    def error(self) -> float:
        """V's distance from the best cost: its own error at most, plus what the policy loses."""
        return max(self.value_error_interval[1], self.average_error or 0.0) + self.policy_loss

    def meets(self, tolerance: float) -> bool:
        return self.error <= tolerance and self.ok

    @property
    def advice(self) -> str:
        """What to try, if the verdict is not good."""
        return " ".join(self._faults())

    def _limited(self) -> dict[str, tuple[float, float]]:
        """Each row that has a limit: the figure that is held to it, and the limit."""
        return {
            "value error": (self.value_error_interval[1], VALUE_LIMIT),
            "shape error": (self.shape_error, SHAPE_LIMIT),
            "control error": (self.control_error, CONTROL_LIMIT),
            "wrong side": (self.wrong_side, WRONG_SIDE_LIMIT),
            "policy loss": (self.policy_loss, VALUE_LIMIT),
            "average error": (self.average_error or 0.0, VALUE_LIMIT),
            "point error": (self._at_worst_point, VALUE_LIMIT),
        }

    @property
    def _at_worst_point(self) -> float:
        return float(np.max([0.0, *(row[3] for row in self.at_points)]))

    def _failed(self) -> set[str]:
        # Written as "not good", so that NaN fails.
        return {name for name, (figure, limit) in self._limited().items() if not figure <= limit}

    def _faults(self) -> list[str]:
        faults, failed = [], self._failed()
        if failed & OF_VALUE:
            cause = CAUSES[self.value_cause]
            faults.append(f"V is furthest off{self._at(self.value_point)}. {cause}")
        if "point error" in failed:
            faults.append(
                "V is off at a point that you asked about; see `errors`. Solve with a region "
                "close around that point, so that larger values elsewhere do not outweigh it."
            )
        if failed - OF_VALUE - {"point error"}:
            cause = CAUSES[self.control_cause]
            faults.append(f"u is furthest off{self._at(self.control_point)}. {cause}")
        if not self.level_measured and self.average_error is not None:
            faults.append(
                "The paths did not forget their starts, so the average cost may depend on the "
                "start. Check that every part of the domain can be reached from every other."
            )
        elif not self.level_measured:
            faults.append(
                "The paths did not exit or fade enough, so V's level could not be measured, and "
                "may be infinite. Raise the discount, or check that the policy can leave."
            )
        return faults

    def __str__(self) -> str:
        low, high = self.value_error_interval
        interval = f"95%: {low:.1e} to {high:.1e}; time step ±{self.time_step_error:.0e}"
        rows = [
            ("value error", f"{self.value_error:.1e}", interval),
            ("shape error", f"{self.shape_error:.1e}", "the same, against V's variation"),
            ("control error", f"{self.control_error:.1e}", "away from jumps of the control"),
            ("wrong side", f"{self.wrong_side:.1e}", "share of points, at such jumps"),
            ("policy loss", f"{self.policy_loss:.1e}", "what the best response would save"),
            ("HJB residual", f"{self.residual:.1e}", ""),
            ("boundary error", f"{self.boundary_error:.1e}", ""),
            ("unfinished paths", f"{self.unfinished:.1%}", ""),
        ]
        if self.average_error is not None:
            rows.insert(0, ("average error", f"{self.average_error:.1e}", "at most, at 95%"))
        if self.at_points:
            rows.insert(0, ("point error", f"{self._at_worst_point:.1e}", "at your worst point"))
        if self.runaway:
            rows.append(("runaway paths", f"{self.runaway:.1%}", "beyond where V was learned"))
        between = []
        if self.bounds:
            least, most = self.bounds
            between = [
                f"  The best value's mean over the region is from {least:.5g} to {most:.5g}."
            ]
        limits = {
            name: f"{'FAILS' if name in self._failed() else 'limit'} {limit:.0e}"
            for name, (_, limit) in self._limited().items()
        }
        return "\n".join(
            [
                "Check by simulation (an estimate, not a proof)",
                *(
                    f"  {name:<17}{figure:<9}{limits.get(name, ''):<13}{remark}".rstrip()
                    for name, figure, remark in rows
                ),
                *between,
                f"  A source narrower than {self.resolution:.1g} of the domain may go unseen, "
                "unless look_at names it.",
                f"Verdict: {self.verdict}.",
                *(f"  {fault}" for fault in self._faults()),
            ]
        )

    def _at(self, point: tuple[float, ...]) -> str:
        if self.names:
            return f" near {equalities('x', self.names, point)}"
        shown = ", ".join(f"{entry:.3g}" for entry in point[:6]) + ", …" * (len(point) > 6)
        return f" near x = ({shown})" if point else ""
