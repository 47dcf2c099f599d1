"""Levenberg-Marquardt steps for a deep network."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from hjb_lightning.networks.deep import DeepNetwork
from hjb_lightning.solvers.least_squares.linear_algebra import LeastSquares
from hjb_lightning.solvers.particles.rows import Rows
from hjb_lightning.solvers.particles.tuning import TUNING
from hjb_lightning.solvers.ranks import Ranks


class DampedSteps(torch.optim.Optimizer):
    """A step also avoids changing the rows of earlier steps, as in recursive least squares.

    One batch leaves many combinations of weights undecided, which would wreck V elsewhere. The one
    group also holds whatever else the solver needs to resume.
    """

    def __init__(self, network: DeepNetwork, **record: Any) -> None:
        own = {"damping": TUNING.first_damping, "gram": torch.zeros((), dtype=torch.float32)}
        super().__init__(network.parameters(), own | record)
        self.network = network

    def _move_to(self, weights: Tensor) -> None:
        parameters = list(self.network.parameters())
        for one, part in zip(
            parameters, weights.split([one.numel() for one in parameters]), strict=True
        ):
            one.copy_(part.view_as(one))

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Any = None, *, rows: list[Rows], ranks: Ranks, length: float
    ) -> None:
        """The least damping that lowers the loss. The step bends with the errors' curvature."""
        if closure:
            closure()
        network, (group,) = self.network, self.param_groups

        def errors_at(weights: Tensor) -> Tensor:
            self._move_to(weights)
            return torch.cat([part.errors(network) for part in rows])

        errors = errors_at(start := parameters_to_vector(network.parameters()))
        loss = ranks.mean(errors.square().mean())
        jacobian = torch.cat([network.jacobian(*part[1:]) for part in rows])
        system = LeastSquares(jacobian, ranks, earlier=TUNING.memory * group["gram"])
        group["gram"] = system.product
        for _ in range(TUNING.tries):
            if system.damp(group["damping"] * system.size.item()):
                step = system.step(errors)
                bend = system.step(errors_at(start + step) - errors - system.change(step))
                if ranks.mean(errors_at(start + step + bend).square().mean()) < loss:
                    self._move_to(start + length * step + length**2 * bend)
                    group["damping"] = max(group["damping"] / 3, TUNING.least_damping)
                    return
            group["damping"] = min(group["damping"] * 5, 1e3)
        self._move_to(start)
