"""The critic's loss and both optimisers, as settings. `PolicyIteration` carries them out."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import nn

from hjb_lightning.solvers.roles import CriticLoss, Optimizer
from hjb_lightning.support import arguments


@dataclass
class PointResidual(CriticLoss):
    """The limit of TD₁ for short paths: 𝓛V + f - γV at each point, and each wall's own condition.

    Args:
        boundary_weight: The weight of the walls' conditions, such as (V - g)².
    """

    def boundary_points(self, paths: int, dim: int) -> int:
        # An interval has two ends, and in many dimensions all the volume is near the boundary.
        return max(16, round(paths * (1 - 1 / dim) ** 2))


class LeastSquaresOptimizer(Optimizer):
    """It steps on the rows of a least-squares problem, not on a gradient, and has no rate."""

    def build(self, parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
        raise TypeError(f"{type(self).__name__} needs a Wide network, not its parameters.")

    def rate_at(self, iteration: int, iterations: int) -> float:
        return 1.0


@dataclass
class GaussNewton(LeastSquaresOptimizer):
    """Damped Gauss-Newton steps for the critic. Its units and points double when progress slows.

    Args:
        goal: The run ends once the root mean square of the rows is under this.
        patience: It also ends once so many iterations with all units have gained little.
    """

    goal: float = 4e-6
    patience: int = 15

    def __post_init__(self) -> None:
        arguments.positive("goal", self.goal)
        self.patience = arguments.count("patience", self.patience)


@dataclass
class Regression(LeastSquaresOptimizer):
    """For the actor: an exact solve for the last layer, and Gauss-Newton steps for the units."""
