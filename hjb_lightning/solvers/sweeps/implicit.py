"""The equations of one implicit step back in time, for a given control."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.networks.exponential import ExponentialValue
from hjb_lightning.networks.reads import Reads
from hjb_lightning.networks.value import KnownValue, Value, ValueNetwork
from hjb_lightning.networks.wide import Operator
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.hamiltonian import Derivatives
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import Window, is_unbounded
from hjb_lightning.solvers.least_squares import stencils
from hjb_lightning.solvers.least_squares.stencils import Stencil
from hjb_lightning.solvers.residual import further_terms
from hjb_lightning.solvers.sweeps.collocation import Collocation
from hjb_lightning.solvers.sweeps.logarithm import for_exponent
from hjb_lightning.solvers.sweeps.tuning import TUNING


class Rows(NamedTuple):
    """Each is (operator + reads)·V + constants + mass·past: h·H + past - V, or a wall's rule."""

    operator: Operator
    reads: Reads
    constants: Tensor
    mass: Tensor


class Level(Value):
    """A constant V. A row's error for it is the row's own constant."""

    def __init__(self, value: ValueNetwork) -> None:
        super().__init__()
        self.level, self.size = value.offset, value.size  # type: ignore[method-assign]

    def forward(self, x: Tensor) -> Tensor:
        return self.level.expand(len(x))

    def gradient(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def derivatives(self, x: Tensor, diffusion: Tensor) -> Derivatives:
        return Derivatives(self(x), self.gradient(x), torch.zeros_like(x[:, :1]))


def step_rows(
    equation: Equation, scales: Scales, points: Collocation, x: Tensor, u: Tensor, h: float
) -> tuple[Rows, Stencil]:
    """x are the points at the step's time."""
    value, inside, weight = points.value, points.inside, points.weight.clone()
    level, y, v = Level(value), x[:inside], u[:inside]
    drift, diffusion = equation.drift(y, v), equation.diffusion(y, v)
    steers = equation.controlled and not scales.controlled_diffusion  # or noise may come and go
    if steers and is_unbounded(window := equation.domain) and not points.is_exact:
        drift = drift * sponge(window, y, drift).where(variances(diffusion) == 0, 1.0)
    own = stencils.inside(equation, level, y, v, drift, diffusion)
    if len(walls := x[inside:]):
        given = level, lambda _: u[inside:], walls, own.diffusion
        outer, holds = stencils.on_walls(equation, scales, *given)
        balance = TUNING.wall_weight * (inside / len(walls)) ** 0.5 * max(1.0, h * scales.rate)
        weight[inside:] *= holds * torch.where(outer.mass > 0, 1.0, balance)
        own = stencils.joined([own, outer])
    reads = stencils.of_terms(equation, value, own)
    if isinstance(value, ExponentialValue):
        own = for_exponent(own, reads, value)
    mass, weight = weight * own.mass, weight * torch.where(own.mass > 0, h, 1.0)
    rows = weighted(points, own, reads, weight)
    rows.operator.decay.add_(mass)
    return rows._replace(mass=mass), own


def sponge(window: Window, x: Tensor, drift: Tensor) -> Tensor:
    """A factor for the drift, (batch, d), that falls to 0 where it leads out of the window.

    With no noise, V there would come from outside, where it is unknown. Its errors would grow
    from step to step, until they lured the policy.
    """
    low, usual_low, usual_high, high = window.reach[[0, 1, -2, -1]]
    room = ((high - x) / (high - usual_high)).where(drift > 0, (x - low) / (usual_low - low))
    room = (room / TUNING.sponge).clamp(0, 1)
    opened = window.edges.isfinite()
    return (room * (2 - room)).where(opened[1].where(drift > 0, opened[0]), 1.0)


def weighted(points: Collocation, own: Stencil, reads: Reads, weight: Tensor) -> Rows:
    value = points.value
    operator = value.operator(*own[1:-1]).scaled(weight)
    # The basis reads no input that ages, so only what it reads may tell two operators apart.
    operator = operator._replace(velocity=operator.velocity * points.network.read)
    reads = value.on_inputs(reads.scaled(weight / value.size(own.x)))
    return Rows(operator, reads, weight * own.errors / points.unit, 0 * weight)


def most_push(equation: Equation, x: Tensor, u: Tensor, h: float) -> Tensor:
    """A bound on the obstacle's multiplier: the rate of loss from going on for h, then stopping.

    Without it, the basis's own wiggles around ψ would count as contact, and ratchet V down.
    """
    diffusion = equation.diffusion(x, u)
    columns = (torch.diag_embed(diffusion) if diffusion.ndim == 2 else diffusion).unbind(-1)

    def height(y: Tensor) -> Tensor:
        return equation.obstacle_height(equation.domain.project(y))

    here, short = height(x), h / 100
    rate = (height(x + short * equation.drift(x, u)) - here) / short
    for column in filter(torch.any, columns):
        rate += (height(x + h**0.5 * column) + height(x - h**0.5 * column) - 2 * here) / (2 * h)
    rate += equation.running_cost(x, u) - equation.discount(x, u) * here
    rate += further_terms(equation, KnownValue(height), x)(u)
    return TUNING.most_push * rate.relu()


def differences(
    function: Callable[[Tensor], Tensor], equation: Equation, x: Tensor, gaps: Tensor
) -> Tensor:
    """Its gradient by the states, (batch, d), however the user's part of it is written."""
    here, found = function(x), torch.zeros_like(x)
    for axis, step in enumerate(torch.diag(gaps)[: equation.states]):
        ways = torch.where(equation.domain.contains(x + step), 1.0, -1.0)  # backward at a wall
        there = equation.domain.project(x + ways[:, None] * step)
        found[:, axis] = ways * (function(there) - here) / gaps[axis]
    return found
