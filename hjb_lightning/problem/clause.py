"""What terms and interventions share: functions of the user's, which are inspected and recorded."""

from typing import Any, ClassVar

from torch import Tensor

from hjb_lightning.problem.coefficients import Coefficients


class Clause:
    """A part of the equation that an argument of `Problem` states.

    `equation.evaluate(name, x, u, z)` calls its functions. Each gets only what it names.
    """

    name: ClassVar[str]  # that argument
    functions: dict[str, Any]  # or constants; by their names in messages

    def offered(self, name: str) -> tuple[str, ...]:
        """Which of u and z that function may name."""
        return ("u",)

    def example(self, x: Tensor, u: Tensor) -> tuple[Tensor, ...]:
        """A u, and perhaps a z, to try the functions with at x."""
        return (u,)

    def axes(self, name: str) -> int:
        """How many axes that function's result has beyond the batch, unless it is a state."""
        return 0

    def require_sound(self, name: str, result: Tensor) -> None:
        """Before training, raise a ValueError if that function's results make no sense."""

    def require_well_posed(self, equation: Coefficients, x: Tensor, u: Tensor) -> None:
        """The same for the clause as a whole, at typical points and controls."""

    def as_text(self) -> str:
        """What defines it beside its functions. Runs record this, and resuming compares it."""
        return "True"
