"""The equation at a point, as a weighted sum of V at a few points around it."""

from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.networks.deep import DeepNetwork
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales, crossing_rate
from hjb_lightning.simulate.rollout import Paths
from hjb_lightning.solvers.huber import huber_weights
from hjb_lightning.solvers.particles.tuning import TUNING
from hjb_lightning.solvers.residual import hjb_residual


class Rows(NamedTuple):
    """Each row's error is source + Σₖ weightsₖ·network(inputsₖ), in units of V's scale."""

    source: Tensor  # (rows,)
    inputs: Tensor  # (rows, k, inputs)
    weights: Tensor  # (rows, k)

    def errors(self, network: DeepNetwork) -> Tensor:
        values = network(self.inputs.flatten(0, 1)).view_as(self.weights)
        return self.source + (self.weights * values).sum(-1)

    def weighted(self, factors: Tensor) -> "Rows":
        return Rows(self.source * factors, self.inputs, self.weights * factors[:, None])


def _inputs(value: ValueNetwork, points: Tensor) -> Tensor:
    return value.features(points.flatten(0, 1)).unflatten(0, points.shape[:2])


def importance(value: ValueNetwork, x: Tensor, usual: Tensor) -> Tensor:
    """Errors count against V's own height, since every path ends where that is small."""
    return 1 / (TUNING.small_value * usual + heights(value, x))


def heights(value: ValueNetwork, x: Tensor) -> Tensor:
    """About how far V is above its level at the rest, in units of its scale."""
    assert isinstance(value.network, DeepNetwork)
    return value.network.squares(value.features(x))


def equation_rows(
    equation: Equation, scales: Scales, value: ValueNetwork, x: Tensor, u: Tensor, pace: float
) -> Rows:
    """f + 𝓛ᵘV - γV - pace·(V - the present V), over the local rate.

    The derivatives are central differences, along b and along each column of σ. The last term makes
    it an implicit step in pseudo-time, which keeps to the root that is a cost.
    """
    drift, diffusion, discount = (
        equation.drift(x, u),
        equation.diffusion(x, u),
        equation.discount(x, u),
    )
    columns = torch.diag_embed(diffusion) if diffusion.ndim == 2 else diffusion.mT
    ways = torch.cat([drift[:, None], columns[:, (columns != 0).any(-1).any(0)]], dim=1)
    speeds = (ways / scales.length).norm(dim=-1) / TUNING.gap
    moves = ways / speeds.clamp(min=1e-30)[:, :, None]
    first, second = speeds[:, :1] / 2, speeds[:, 1:].square() / 2
    here = -2 * second.sum(-1, keepdim=True) - discount - pace
    points = x[:, None] + torch.cat([0 * moves[:, :1], moves, -moves], dim=1)
    source = (
        equation.running_cost(x, u) - discount * value.offset + pace * (value(x) - value.offset)
    )
    weights = torch.cat([here, first, second, -first, second], dim=1)
    rate = (
        crossing_rate(drift, diffusion, scales.length, discount) + TUNING.least_rate * scales.rate
    )
    rows = Rows(source / value.scale, _inputs(value, points), weights)
    return rows.weighted(1 / rate)


def value_rows(value: ValueNetwork, x: Tensor, wanted: Tensor) -> Rows:
    """V = wanted."""
    source = (wanted - value.offset) / value.scale
    return Rows(source, _inputs(value, x[:, None]), -torch.ones_like(x[:, :1]))


def path_costs(
    equation: Equation, value: ValueNetwork, paths: Paths, sound: Tensor, pace: float
) -> Tensor:
    """The policy's cost from each point of the paths: V + ∫ exp(-(γ + pace) t) R dt, (points,).

    That is the paper's temporal difference with its martingale taken off. It is exact where R = 0,
    however long the steps are. The sum ends at the first point that is not `sound`.
    """
    residual = hjb_residual(equation, value, paths.x, paths.u, paths.drift, paths.diffusion)
    sound = sound & residual.isfinite()
    fades = (-(equation.discount(paths.x, paths.u) + pace) * paths.duration).exp()
    gains = (1 + fades) / 2 * paths.duration * residual
    gains, fades = (paths.by_step(part.where(sound, 0.0)) for part in (gains, fades))
    for step in reversed(range(len(gains) - 1)):
        gains[step] += fades[step] * gains[step + 1]
    return value(paths.x) + gains.flatten()[paths.slot]


def robust(rows: Rows, network: DeepNetwork) -> Rows:
    """With Huber's weights, and none for a row where a coefficient is no number."""
    errors = rows.errors(network).abs()
    sound = errors.isfinite()
    rows = Rows(*(part.nan_to_num(0.0, 0.0, 0.0) for part in rows))
    return rows.weighted(huber_weights(errors, errors.nanquantile(TUNING.bulk)) * sound)
