"""Rules for the time step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales, crossing_rate
from hjb_lightning.problem.window import sample_typical
from hjb_lightning.simulate.reflection import Exits
from hjb_lightning.support import arguments


class StepRule(ABC):
    @abstractmethod
    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        x: Tensor,
        drift: Tensor,
        diffusion: Tensor,
        steps: int,
    ) -> Tensor:
        """Δt for each point, (batch,), on a path of `steps` steps."""


@dataclass
class NaiveStep(StepRule):
    """Δt = T / N.

    Args:
        horizon: The path's length in time, T.
    """

    horizon: float = 0.2

    def __post_init__(self) -> None:
        arguments.positive("horizon", self.horizon)

    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        x: Tensor,
        drift: Tensor,
        diffusion: Tensor,
        steps: int,
    ) -> Tensor:
        return x.new_full((len(x),), self.horizon / steps)


@dataclass
class AdaptiveStep(StepRule):
    """h = dist(x, ∂Ω)² / (3dς²), kept between Δt / 10⁴ and Δt = T / N.

    Args:
        horizon: T. Every path takes N steps, so one near the boundary covers less time.
        diffusion_bound: ς, a bound on σ's operator norm. By default, the largest found by probing.
    """

    horizon: float = 0.2
    diffusion_bound: float | None = None

    def __post_init__(self) -> None:
        arguments.positive("horizon", self.horizon)
        if self.diffusion_bound is not None:
            arguments.positive("diffusion_bound", self.diffusion_bound)

    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        x: Tensor,
        drift: Tensor,
        diffusion: Tensor,
        steps: int,
    ) -> Tensor:
        basic = self.horizon / steps
        bound = self.diffusion_bound or scales.diffusion_bound
        domain = equation.domain if equation.statement.only_exits else Exits(equation)
        distance = domain.signed_distance(x)
        return (distance.square() / (3 * x.shape[1] * bound**2)).clamp(basic / 1e4, basic)


@dataclass
class ScaledStep(StepRule):
    """Δt = size / (tr σσᵀ/L² + |b|/L + γ), so that a step covers a set share of the domain.

    Args:
        size: The step as a share of the time that it takes to cross the domain.
    """

    size: float = 0.2

    def __post_init__(self) -> None:
        arguments.positive("size", self.size)

    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        x: Tensor,
        drift: Tensor,
        diffusion: Tensor,
        steps: int,
    ) -> Tensor:
        with torch.no_grad():
            u = scales.control_center.to(x).expand(len(x), -1)
            # What V in the coefficients adds to γ is dear to find, and the usual rate includes it.
            rate = crossing_rate(drift, diffusion, scales.length, equation.plain.killing_rate(x, u))
            return self.size / rate.clamp(min=scales.rate / 4)


class EvenStep(ScaledStep):
    """The same Δt everywhere, but for places that move far faster than the domain's usual."""

    def __call__(
        self,
        equation: Equation,
        scales: Scales,
        x: Tensor,
        drift: Tensor,
        diffusion: Tensor,
        steps: int,
    ) -> Tensor:
        local = super().__call__(equation, scales, x, drift, diffusion, steps)
        return (3 * local).clamp(max=self.size / scales.rate)


@torch.no_grad()
def paced(equation: Equation, scales: Scales, policy: Callable[[Tensor], Tensor]) -> Scales:
    """With a horizon, the usual rate is at most a few times that of this policy.

    The probe sizes the controls by the terminal cost. A steep one needs those only at the very end.
    """
    if not (equation.extras.horizon and equation.controlled):
        return scales
    x = sample_typical(equation.space, 256, torch.Generator().manual_seed(0)).to(scales.length)
    given = equation.drift(x, u := policy(x)), equation.diffusion(x, u), scales.length
    rate = crossing_rate(*given, equation.plain.killing_rate(x, u)).nanquantile(0.75).item()
    return replace(scales, rate=min(scales.rate, 2 * rate))


def relative_step(rule: StepRule, scales: Scales, steps: int) -> float:
    """The rule's usual step, in the units of `ScaledStep.size`."""
    if isinstance(rule, NaiveStep | AdaptiveStep):
        return rule.horizon / steps * scales.rate
    return rule.size if isinstance(rule, ScaledStep) else ScaledStep.size
