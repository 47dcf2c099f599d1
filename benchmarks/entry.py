"""An entry of the scoreboard: a problem, its independent answer, and its target."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

import hjb_lightning as hjb

MOST_ON_WRONG_SIDE = 2e-2  # the target for a control that jumps


class Truth(NamedTuple):
    """The points where a solution is judged, and the answer there. What is None is not judged."""

    x: Tensor | None
    value: Tensor | None
    control: Tensor | None = None
    at: dict[str, Any] | None = None  # t, the regime and the parameters
    average: float | None = None  # V is then known up to a constant
    gradient: Tensor | None = None  # judged in place of the control
    rule: Callable[[hjb.Solution], float] | None = None  # the same: its thresholds' error


class Lap(NamedTuple):
    """A solver's errors after so many CPU seconds."""

    seconds: float
    value: float
    control: float | None = None


class Rival(NamedTuple):
    """Another solver. It races only if its module is installed."""

    name: str
    module: str
    race: Callable[[Any, Truth, int], list[Lap]]  # from the problem, its truth and a seed


@dataclass(frozen=True)
class Entry:
    """One line of the scoreboard.

    Attributes:
        problem: Makes it, on the public interface.
        truth: Its answer, from the problem. None if it has no finite one, and must be refused.
        target: The relative errors of V and u that count as right.
        worst: Judge V at its worst point, and not in L².
        size: What V's error is relative to, if V is 0.
        jumps: u's error is then the share of points that miss it by a tenth of its range.
        period: Of a control that is an angle.
    """

    name: str
    kind: str
    problem: Callable[[], hjb.Problem]
    truth: Callable[[Any], tuple] | None
    target: tuple[float, float] = (1e-3, 1e-2)
    worst: bool = False
    size: float | None = None
    jumps: bool = False
    period: float | None = None
    rival: Rival | None = None
    notes: dict[str, Any] = field(default_factory=dict)  # copied into the result

    def errors(self, solution: hjb.Solution, truth: Truth) -> tuple[float, float | None]:
        """Of V, or of the average cost if that is larger; and of u, if it is known."""
        at, of_value = truth.at or {}, []
        if truth.average is not None:
            of_value.append(abs(solution.average_cost / truth.average - 1))
        if truth.value is not None:
            found, wanted = solution.value(truth.x, **at), truth.value
            if truth.average is not None:
                found, wanted = found - found.mean(), wanted - wanted.mean()
            if self.size:
                found, wanted = found - wanted + self.size, 0 * wanted + self.size
            of_value.append(relative_error(found, wanted, self.worst))
        largest = max(of_value, key=lambda error: (error != error, error))  # NaN is the worst
        if truth.rule:
            return largest, truth.rule(solution)
        if truth.gradient is not None:
            return largest, relative_error(solution.gradient(truth.x, **at), truth.gradient)
        if truth.control is None or not truth.control.numel():
            return largest, None
        misses = solution.control(truth.x, **at) - truth.control
        if self.period:
            misses = (misses + self.period / 2) % self.period - self.period / 2
        if self.jumps:
            near = misses.abs() <= (truth.control.amax(0) - truth.control.amin(0)) / 10 + 1e-9
            return largest, 1 - near.all(-1).double().mean().item()
        return largest, (misses.norm() / truth.control.norm()).item()

    def is_right(self, of_value: float, of_control: float | None) -> bool:
        limit = MOST_ON_WRONG_SIDE if self.jumps else self.target[1]
        return of_value <= self.target[0] and (of_control is None or of_control <= limit)


def relative_error(found: Tensor, wanted: Tensor, worst: bool = False) -> float:
    if worst:
        return ((found - wanted) / wanted).abs().max().item()
    return ((found - wanted).norm() / wanted.norm()).item()
