"""Policy evaluation as least squares: one row for each point, inside and on the boundary."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.learning.critic_losses import CriticLoss
from hjb_lightning.learning.residual import hjb_residual
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.networks.wide import Operator
from hjb_lightning.paths.reach import reachable
from hjb_lightning.paths.rollout import Paths, Policy
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.scales import Scales

VISCOUS_ITERATIONS = 12  # the added noise halves in each, and is then dropped
INSIDE_WEIGHT = 3.0  # a path takes a few of the local times to leave, and V's error adds up on it
WALL_RATE = 3.0  # a wall's input spans its layer in about a third of its range
WILD = 5.0  # times the ninth decile of the errors


class Rows(NamedTuple):
    """Weighted errors in units of V's scale. Each is its operator applied to V, plus a constant."""

    errors: Tensor
    operator: Operator
    inside: int  # the first so many rows; the others are on the boundary
    magnitude: Tensor  # of V in those units, at least 1: probing misjudges it if paths live long


@dataclass
class PointResidual(CriticLoss):
    """The limit of TD₁ for short paths: 𝓛V + f - γV at each point, and g - V where paths can exit.

    Args:
        boundary_weight: The weight of (V - g)².
    """

    def boundary_points(self, paths: int, dim: int) -> int:
        # An interval has two ends, and in many dimensions all the volume is near the boundary.
        return max(16, round(paths * (1 - 1 / dim) ** 2))

    def __call__(  # type: ignore[override]
        self,
        equation: Equation,
        scales: Scales,
        value: ValueNetwork,
        policy: Policy,
        paths: Paths,
        boundary: Tensor,
        iteration: int,
    ) -> Rows:
        boundary = with_exits(equation, paths, boundary)
        # The starts alone, so that all ranks have as many rows.
        along = paths.x, paths.u, paths.drift, paths.diffusion
        x, u, drift, diffusion = (part[: len(paths.end)] for part in along)
        if iteration < VISCOUS_ITERATIONS:
            diffusion = with_viscosity(diffusion, scales, 0.3 / 2**iteration)
        errors = (
            torch.cat(
                [
                    hjb_residual(equation, value, x, u, drift, diffusion),
                    equation.boundary_cost(boundary) - value(boundary),
                ]
            )
            / scales.value_scale
        )

        # On the boundary nothing moves, and the operator is -V alone.
        def at_rest(part: Tensor) -> Tensor:
            return torch.cat([part, part.new_zeros(len(boundary), *part.shape[1:])])

        decay = torch.cat(
            [x.new_zeros(len(x)) + equation.discount(x, u), x.new_ones(len(boundary))]
        )
        operator = value.operator(
            torch.cat([x, boundary]), at_rest(drift), at_rest(diffusion), decay
        )
        on_boundary = reachable(equation, scales, policy, boundary).to(x)
        on_boundary *= (self.boundary_weight * len(x) / len(boundary)) ** 0.5
        weights = torch.cat([INSIDE_WEIGHT / local_rate(operator, scales)[: len(x)], on_boundary])
        weights[: len(x)] *= influence(operator)[: len(x)]
        weights = weights * tempered(errors * weights, len(x))
        magnitude = (value(x[:: len(x) // 64 + 1]) - value.offset).abs().mean() / value.scale
        scaled = (part * weights.view(-1, *[1] * (part.ndim - 1)) for part in operator[1:])
        return Rows(
            errors * weights, Operator(operator.inputs, *scaled), len(x), magnitude.clamp(min=1)
        )


def with_exits(equation: Equation, paths: Paths, boundary: Tensor) -> Tensor:
    """Exits replace up to half the points. They find a small obstacle, which the others miss."""
    first = (~paths.exited).byte().argsort(stable=True)[: len(boundary) // 2]
    if first.is_cpu:  # on a device, dropping rows would make the host wait
        first = first[paths.exited[first]]
    exits = equation.domain.snap_to_boundary(paths.end[first])
    exits = torch.where(paths.exited[first, None], exits, boundary[: len(first)])
    return torch.cat([exits, boundary[len(first) :]])


def with_viscosity(diffusion: Tensor, scales: Scales, share: float) -> Tensor:
    """σ, with noise added on each axis that has less than this share of the typical.

    A first policy may switch the noise off. V would then have no curvature to improve it by.
    """
    least = share * scales.rate / len(scales.length) * scales.length**2
    if diffusion.ndim == 2:
        return torch.maximum(diffusion.square(), least).sqrt()
    missing = (least - variances(diffusion)).relu().sqrt()
    return torch.cat([diffusion, torch.diag_embed(missing)], dim=-1)


def local_rate(operator: Operator, scales: Scales) -> Tensor:
    """How fast the network's inputs change. A residual over this is an error in V, (batch,)."""
    state, dim = operator.state_covariance, operator.state_covariance.shape[1]
    own = state if state.ndim == 2 else state.diagonal(dim1=1, dim2=2)
    walls = operator.wall_covariance[:, :, dim + 1 :].diagonal(dim1=1, dim2=2)
    rate = own.sum(-1) + operator.velocity[:, :dim].norm(dim=-1) + operator.decay
    rate = rate + WALL_RATE * (walls.sum(-1) + operator.velocity[:, dim:].norm(dim=-1))
    return rate.clamp(min=scales.rate / 20)


def influence(operator: Operator) -> Tensor:
    """How much of a residual reaches the rest of the domain, like Green's function, (batch,).

    Beside a noisy wall most paths end at once, and more so in a corner, where V is often singular.
    Where the drift across the wall matches the noise, the equation itself decides V.
    """
    dim = operator.state_covariance.shape[1]
    depth, speed = operator.inputs[:, dim + 1 :].abs(), operator.velocity[:, dim + 1 :].abs()
    noise = operator.wall_covariance[:, :, dim + 1 :].diagonal(dim1=1, dim2=2)
    peclet = (2 * speed * depth / noise).nan_to_num(1.0)
    return (torch.maximum(4 * depth, 0.3 * peclet) + 0.02).clamp(max=1).prod(-1)


def tempered(errors: Tensor, inside: int) -> Tensor:
    """Huber's weights, so that a few wild points cannot wreck V."""
    sizes = errors.abs()
    typical = torch.maximum(sizes[:inside].quantile(0.9), sizes[inside:].quantile(0.9))
    return (WILD * typical / sizes).nan_to_num(1.0).clamp(max=1).sqrt()
