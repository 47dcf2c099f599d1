"""Optimal stopping."""

from typing import Any

from torch import Tensor

from hjb_lightning.problem.coefficients import Coefficients
from hjb_lightning.problem.constraints.obstacle import Obstacle
from hjb_lightning.problem.schedule import dates_in, require_within
from hjb_lightning.support import arguments


class Stopping(Obstacle):
    """One may stop, and pay `stopping_cost(x)`."""

    name, method = "stopping", "stopping_cost"

    def height(self, equation: Coefficients, x: Tensor) -> Tensor:
        return equation.sign * equation.evaluate(self.method, x)


def checked_stopping(given: Any, horizon: float | None) -> Stopping | None:
    try:
        if isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0:
            require_within("stopping", dates := dates_in("stopping", given), horizon)
            return Stopping(dates)
        return Stopping() if arguments.flag("stopping", given) else None
    except TypeError:
        raise TypeError(
            f"stopping must be True or False, or a list of times, not {given!r}."
        ) from None
