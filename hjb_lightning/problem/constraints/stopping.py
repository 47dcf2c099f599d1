"""Optimal stopping."""

from torch import Tensor

from hjb_lightning.problem.coefficients import Coefficients
from hjb_lightning.problem.constraints.obstacle import Obstacle


class Stopping(Obstacle):
    """One may stop at any time, and pay `stopping_cost(x)`."""

    name, method = "stopping", "stopping_cost"

    def height(self, equation: Coefficients, x: Tensor) -> Tensor:
        return equation.sign * equation.evaluate(self.method, x)
