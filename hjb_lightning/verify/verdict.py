"""The check's findings, and its verdict."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from hjb_lightning.problem.names import equalities
from hjb_lightning.verify import advice

VALUE_LIMIT = 1e-2
CONTROL_LIMIT = 4e-2
SHAPE_LIMIT = 5e-2
WRONG_SIDE_LIMIT = 4e-2
WORTH_A_WORD = 3e-2  # a local error, in a good report
OF_VALUE = {"value error", "shape error", "average error"}
OF_CONTROL = {"control error", "wrong side", "policy loss"}
FINDINGS = {"poor": "finds this solution poor", "unsure": "is unsure"}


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
        seen_off: False if V is within its limits of its own policy's cost, by the estimate alone.
        local_error: The largest relative error of V at any of the starts, at least.
        local_point: That start.
        corner_error: V's error at the worst corner of the parameters' ranges, at least.
        corner: The parameters there.
        controlled: Whether the problem has a control.
        stalled: Whether the residual had stopped falling when the fit ended.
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
    seen_off: bool = True
    local_error: float = 0.0
    local_point: tuple[float, ...] = ()
    corner_error: float = 0.0
    corner: dict[str, float] = field(default_factory=dict, hash=False)
    controlled: bool = True
    stalled: bool = False

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Report":
        """From a file. Printing it once shows any field of the wrong type."""
        report = cls(**{one.name: data[one.name] for one in fields(cls) if one.name in data})
        report.details, report._at(report.value_point + report.control_point)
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
        """Good; poor; or unsure, if V can be shown neither within its limits nor beyond them."""
        failed = self._failed()
        if failed if self.seen_off else failed - OF_VALUE:
            return "poor"
        return "good" if self.level_measured and not failed else "unsure"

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
            "corner error": (self.corner_error, VALUE_LIMIT),
        }

    @property
    def _at_worst_point(self) -> float:
        return float(np.max([0.0, *(row[3] for row in self.at_points)]))

    def _failed(self) -> set[str]:
        # Written as "not good", so that NaN fails.
        return {name for name, (figure, limit) in self._limited().items() if not figure <= limit}

    def _faults(self) -> list[str]:
        """Where each error is and why, and then what to do."""
        failed, faults, causes = self._failed(), [], []
        if failed & OF_VALUE:
            causes.append(advice.CAUSES[self.value_cause])
            where = f"V is furthest off{self._at(self.value_point)}."
            faults.append(f"{where if self.seen_off else advice.UNDECIDED} {causes[-1][0]}")
        if failed & OF_CONTROL:
            causes.append(advice.CAUSES[self.control_cause])
            faults.append(f"u is furthest off{self._at(self.control_point)}. {causes[-1][0]}")
        if causes:
            effort = "" if self.stalled else advice.MORE_EFFORT
            remedies = dict.fromkeys(remedy or effort for _, remedy in causes)
            faults.append(" ".join(filter(None, remedies)) or advice.NO_MORE_EFFORT)
        if "point error" in failed:
            faults.append(advice.AT_POINT)
        if "corner error" in failed:
            faults.append(f"V is off by {self.corner_error:.0%} {self._corner}. {advice.AT_CORNER}")
        if not self.level_measured:
            faults.append(advice.NEVER_ENDED if self.average_error is None else advice.NEVER_MIXED)
        return faults

    @property
    def _corner(self) -> str:
        return "at " + ", ".join(f"{name} = {end:g}" for name, end in self.corner.items())

    def __str__(self) -> str:
        """The verdict and the two errors; then only what needs attention."""
        likely = self.value_error + self.policy_loss
        about = f"about {likely:.1e}, " * (self.value_error > 0)
        lines = [f"Relative error of V: {about}at most {self.error:.1e}"]
        if self.controlled:
            wrong = f", and {self.wrong_side:.1%} of points are on the wrong side of a jump of u"
            lines.append(
                f"Relative error of u: about {self.control_error:.1e}"
                + wrong * (self.wrong_side > 1e-3)
            )
        if self.at_points:
            lines.append(f"Relative error of V at your worst point: {self._at_worst_point:.1e}")
        if self.ok and self.local_error > WORTH_A_WORD:
            lines.append(
                f"But V is off by {self.local_error:.0%} or more{self._at(self.local_point)}. "
                "If that place matters, see check(at=…)."
            )
        heading = f"Verdict: {self.verdict}. It is an estimate by simulation, not a proof."
        return "\n  ".join([heading, *lines, *self._faults()])

    @property
    def details(self) -> str:
        """The printed report, and then every figure beside its limit."""
        low, high = self.value_error_interval
        interval = f"95%: {low:.1e} to {high:.1e}"
        if math.isfinite(self.time_step_error):
            interval += f"; time step ±{self.time_step_error:.0e}"
        rows = [
            ("point error", self._at_worst_point if self.at_points else None, "at your worst one"),
            ("average error", self.average_error, "at most, at 95%"),
            ("value error", self.value_error, interval),
            ("shape error", self.shape_error, "the same, against V's variation"),
            ("local error", self.local_error or None, f"at least,{self._at(self.local_point)}"),
            ("corner error", self.corner_error or None, f"at least, {self._corner}"),
            ("control error", self.control_error, "away from jumps of the control"),
            ("wrong side", self.wrong_side, "share of points, at such jumps"),
            ("policy loss", self.policy_loss, "what the best response would save, if V is right"),
            ("HJB residual", self.residual, ""),
            ("boundary error", self.boundary_error, ""),
            ("unfinished paths", self.unfinished or None, "share whose rest was extrapolated"),
            ("runaway paths", self.runaway or None, "share that went beyond where V was learned"),
        ]
        limits = {
            name: f"{'FAILS' if name in self._failed() else 'limit'} {limit:.0e}"
            for name, (_, limit) in self._limited().items()
        }
        lines = [
            f"{name:<17}{figure:<9.1e}{limits.get(name, ''):<13}{remark}".rstrip()
            for name, figure, remark in rows
            if figure is not None
        ]
        if self.bounds:
            least, most = self.bounds
            lines.append(
                f"The best value's mean over the region is from {least:.5g} to {most:.5g}."
            )
        lines.append(
            "It cannot rule out a better policy that goes far from these paths, or a source "
            f"narrower than {self.resolution:.1g} of the domain that look_at does not name."
        )
        return "\n  ".join([f"{self}\nDetails", *lines])

    def _at(self, point: tuple[float, ...]) -> str:
        if self.names:
            return f" near {equalities('x', self.names, point)}"
        shown = ", ".join(f"{entry:.3g}" for entry in point[:6]) + ", …" * (len(point) > 6)
        return f" near x = ({shown})" if point else ""
