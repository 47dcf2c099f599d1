"""The check's findings, and its verdict."""

from dataclasses import dataclass

VALUE_LIMIT = 1e-2
CONTROL_LIMIT = 4e-2
SHAPE_LIMIT = 5e-2
UNFINISHED_LIMIT = 0.5


@dataclass(frozen=True)
class Report:
    """Estimates, not proofs. Errors are relative L² norms over uniform points of the domain.

    Attributes:
        value_error: The distance from V to the simulated cost of the learned policy.
        value_error_interval: Its 95% confidence interval.
        time_step_error: How much the estimate changes when the simulation's step doubles.
        shape_error: The same distance, relative to V's variation rather than its size.
        control_error: The distance from the policy to the best response to V.
        policy_loss: The cost that the best response would save, to first order, relative to V.
        residual: The HJB residual at the best response, relative to the equation's terms.
        boundary_error: The mismatch of V and g where paths exit, relative to V.
        unfinished: The share of paths, by their discount factor, that outlasted the budget.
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

    @property
    def ok(self) -> bool:
        return not self._faults()

    @property
    def error(self) -> float:
        """V's distance from the best cost: its own error at most, plus what the policy loses."""
        return self.value_error_interval[1] + self.policy_loss

    def meets(self, tolerance: float) -> bool:
        return self.error <= tolerance and self.ok

    @property
    def advice(self) -> str:
        """What to try, if the verdict is poor."""
        return " ".join(self._faults())

    def _faults(self) -> list[str]:
        # Each is written as "not good", so that NaN fails.
        faults = []
        if not (self.value_error_interval[1] <= VALUE_LIMIT and self.shape_error <= SHAPE_LIMIT):
            faults.append("V is not the cost of this policy. Train longer (effort precise).")
            if self.boundary_error > self.value_error:
                faults.append("V misses g. Check that boundary_cost has no jump or steep part.")
        if not (self.control_error <= CONTROL_LIMIT and self.policy_loss <= VALUE_LIMIT):
            faults.append(
                "The policy is not the best response to V. Train longer, or widen the actor."
            )
        if not self.unfinished <= UNFINISHED_LIMIT:
            faults.append(
                "Most paths did not exit. Raise the discount, or check that the policy can leave."
            )
        return faults

    def __str__(self) -> str:
        low, high = self.value_error_interval
        rows = [
            (
                "value error",
                f"{self.value_error:.1e}",
                f"95%: {low:.1e} to {high:.1e}; time step ±{self.time_step_error:.0e}",
            ),
            ("shape error", f"{self.shape_error:.1e}", "the same, against V's variation"),
            ("control error", f"{self.control_error:.1e}", "against the best response to V"),
            ("policy loss", f"{self.policy_loss:.1e}", "what that response would save"),
            ("HJB residual", f"{self.residual:.1e}", ""),
            ("boundary error", f"{self.boundary_error:.1e}", ""),
            ("unfinished paths", f"{self.unfinished:.1%}", ""),
        ]
        verdict = "Verdict: good." if self.ok else "Verdict: poor."
        return "\n".join(
            [
                "Check by simulation (an estimate, not a proof)",
                *(f"  {name:<17}{figure:<9}{remark}".rstrip() for name, figure, remark in rows),
                verdict,
                *(f"  {fault}" for fault in self._faults()),
            ]
        )
