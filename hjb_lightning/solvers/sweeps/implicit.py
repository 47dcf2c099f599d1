"""The equations of one implicit step back in time, for a given control."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.networks.value import Value
from hjb_lightning.networks.wide import Operator
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.hamiltonian import Derivatives
from hjb_lightning.problem.scales import Scales
from hjb_lightning.solvers.least_squares import stencils
from hjb_lightning.solvers.sweeps.collocation import Collocation
from hjb_lightning.solvers.sweeps.tuning import TUNING


class Rows(NamedTuple):
    """Each is operator·V + constants + mass·past: h·H + past - V inside, or else a wall's rule."""

    operator: Operator
    owners: Tensor  # as in `System`
    constants: Tensor
    mass: Tensor


class Level(Value):
    """A constant V. A row's error for it is the row's own constant."""

    def __init__(self, level: Tensor) -> None:
        super().__init__()
        self.level = level

    def forward(self, x: Tensor) -> Tensor:
        return self.level.expand(len(x))

    def gradient(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x)

    def derivatives(self, x: Tensor, diffusion: Tensor) -> Derivatives:
        return Derivatives(self(x), self.gradient(x), torch.zeros_like(x[:, :1]))


def step_rows(
    equation: Equation, scales: Scales, points: Collocation, x: Tensor, u: Tensor, h: float
) -> Rows:
    """x are the points at the step's time."""
    value, inside, weight = points.value, points.inside, points.weight.clone()
    level, y, v = Level(value.offset), x[:inside], u[:inside]
    own = stencils.inside(equation, level, y, v, equation.drift(y, v), equation.diffusion(y, v))
    if len(walls := x[inside:]):
        given = level, lambda _: u[inside:], walls, own.diffusion
        outer, holds = stencils.on_walls(equation, scales, *given)
        balance = TUNING.wall_weight * (inside / len(walls)) ** 0.5 * max(1.0, h * scales.rate)
        weight[inside:] *= holds * torch.where(outer.mass > 0, 1.0, balance)
        own = stencils.joined([own, outer])
    mass, weight = weight * own.mass, weight * torch.where(own.mass > 0, h, 1.0)
    further = stencils.of_terms(equation, own)
    every = stencils.joined([own, *further])
    owners = torch.arange(len(x), device=x.device).repeat(1 + len(further))
    factors = (weight / points.unit)[owners] * value.scale * value.size(every.x)
    inputs, *parts = value.operator(every.x, every.drift, every.diffusion, every.decay, every.mass)
    operator = Operator(
        inputs, *(part * factors.view(-1, *[1] * (part.ndim - 1)) for part in parts)
    )
    operator.decay[: len(x)] += mass
    # The basis reads no input that ages, so only what it reads may tell two operators apart.
    operator = operator._replace(velocity=operator.velocity * points.network.read)
    return Rows(operator, owners[len(x) :], weight * own.errors / points.unit, mass)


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
    rate += sum(term.applied(equation, height, x)(u) for term in equation.terms)
    return TUNING.most_push * rate.relu()


def differences(
    function: Callable[[Tensor], Tensor], equation: Equation, x: Tensor, gaps: Tensor
) -> Tensor:
    """Its gradient by the states, (batch, d), however the user's part of it is written."""
    here, found = function(x), torch.zeros_like(x)
    for axis, step in enumerate(torch.diag(gaps)[: equation.states]):
        found[:, axis] = (function(equation.domain.project(x + step)) - here) / gaps[axis]
    return found
