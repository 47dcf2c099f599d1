"""Policy evaluation: temporal-difference losses for V."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from hjb_lightning.networks.value import Value
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.simulate.rollout import Paths
from hjb_lightning.solvers.huber import huber_loss
from hjb_lightning.solvers.residual import (
    Gradient,
    exit_mismatch,
    hjb_residual,
    push_mismatch,
    wall_mismatch,
)
from hjb_lightning.solvers.roles import CriticLoss
from hjb_lightning.support import arguments
from hjb_lightning.support.deterministic import running_sum


@dataclass
class TemporalDifference(CriticLoss):
    def boundary_points(self, paths: int, dim: int) -> int:
        return paths

    @abstractmethod
    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        value: Value,
        gradient: Gradient,
        paths: Paths,
        boundary: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The mean squared TD error and the boundary term, in units of V's scale."""


@dataclass
class LSTD(TemporalDifference):
    """The square of TD₂ = ∫ e^(-γs) f ds + e^(-γT) V(X_T) - V(X₀), with its full gradient.

    Args:
        boundary_weight: η, the weight of (V - g)² on uniform boundary points.
    """

    def errors(self, equation: Equation, value: Value, gradient: Gradient, paths: Paths) -> Tensor:
        """The TD error of each path."""
        start, end = value(torch.cat([paths.x[: len(paths.end)], paths.end])).chunk(2)
        cost = paths.running_cost(equation) - value.average() * paths.end_time
        return cost + paths.end_discount * end - start

    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        value: Value,
        gradient: Gradient,
        paths: Paths,
        boundary: Tensor,
    ) -> tuple[Tensor, Tensor]:
        errors = self.errors(equation, value, gradient, paths) / scales.value_scale
        mismatch = wall_mismatch(equation, scales, value, gradient, boundary) / scales.value_scale
        return errors.square().mean(), mismatch.square().mean() if len(boundary) else mismatch.sum()


@dataclass
class VRLSTD(LSTD):
    """The square of TD₁ = TD₂ - ∫ e^(-γs) Gᵀσ dW, with its full gradient.

    Args:
        boundary_weight: η, the weight of (V - g)² on uniform boundary points.
    """

    def errors(self, equation: Equation, value: Value, gradient: Gradient, paths: Paths) -> Tensor:
        martingale = paths.martingale(gradient)
        return super().errors(equation, value, gradient, paths) - martingale


@dataclass
class ItoTD(TemporalDifference):
    """TD₁ after Itô's formula: ∫ e^(-γs) (𝓛V + f - γV) ds, plus e^(-γτ) (g - V) at an exit.

    It vanishes for the true V on every path and at any step size, so it has neither noise nor
    time-step bias there. Every point of a path counts as a start.

    Args:
        boundary_weight: The weight of (V - g)² where the paths exit. A part of the boundary that
            no path can reach puts no condition on V.
        residual_weight: The weight of the squared residual at each point, over one mean step.
    """

    residual_weight: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        arguments.positive("residual_weight", self.residual_weight, or_zero=True)

    def boundary_points(self, paths: int, dim: int) -> int:
        return 0

    def errors(
        self,
        equation: Equation,
        paths: Paths,
        residual: Tensor,
        at_exit: Tensor,
        pushed: Tensor | float = 0.0,
    ) -> Tensor:
        """The TD error from each row of `paths` on, given g - V for each path (0 if no exit)."""
        discount = paths.discount
        each = paths.by_step(discount * residual * paths.duration) + pushed
        to_go = running_sum(each.flip(0)).flip(0)
        to_go = to_go + paths.end_discount * at_exit
        return to_go.flatten()[paths.slot] / discount

    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        value: Value,
        gradient: Gradient,
        paths: Paths,
        boundary: Tensor,
    ) -> tuple[Tensor, Tensor]:
        residual = (
            hjb_residual(equation, value, paths.x, paths.u, paths.drift, paths.diffusion)
            / scales.value_scale
        )
        mismatch = exit_mismatch(equation, value, paths) / scales.value_scale
        pushed: Tensor | float = 0.0
        if paths.pushes:
            pushed = paths.pushed(push_mismatch(gradient, paths.pushes)) / scales.value_scale
        # Masked and not indexed, which would make the host wait for a device.
        errors = torch.where(
            paths.running, self.errors(equation, paths, residual, mismatch, pushed), 0.0
        )
        count = paths.running.sum()
        # Steps shrink to nothing at the boundary, which would leave V's curvature free there.
        local = torch.where(paths.running, residual, 0.0) * (paths.duration.sum() / count)
        loss = huber_loss(errors, errors.new_ones(())) + self.residual_weight * huber_loss(
            local, (errors.detach().abs().sum() / count).clamp(max=0.3) * 3
        )
        return loss.sum() / count, mismatch.square().sum() / count
