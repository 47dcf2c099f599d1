"""Policy evaluation as least squares: one row for each point, inside and on the boundary."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.learning import conditions, weights
from hjb_lightning.learning.best_response import improved
from hjb_lightning.learning.critic_losses import CriticLoss
from hjb_lightning.learning.pace import HALVINGS
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.networks.wide import Operator
from hjb_lightning.paths.rollout import Paths
from hjb_lightning.paths.stepper import Policy
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import is_unbounded
from hjb_lightning.support.waits import sent, surely

GAP_WEIGHT = 5.0  # of ψ - V. With 1, V sinks under ψ beside the free boundary, and prices with it
UNSURE = 1e-4  # of V's scale: where stopping and going on differ by less, one goes on


class Rows(NamedTuple):
    """Weighted errors in units of V's scale. Each is its operator applied to V, plus a constant."""

    errors: Tensor
    operator: Operator  # at each row's own point, and then at further points of some rows
    owners: Tensor  # the row of each further point
    inside: int  # the first so many rows; those on the boundary follow
    edges: int  # the first row at a window's edges, whose error says nothing about V's
    magnitude: Tensor  # of V in those units, at least 1: probing misjudges it if paths live long
    stopping: Tensor | None  # whether it is clearly best to stop at each point inside

    def folded(self, by_point: Tensor) -> Tensor:
        """From one entry for each point to one for each row."""
        count = len(self.errors)
        if not len(self.owners):
            return by_point
        return by_point[:count].index_add_(0, self.owners, by_point[count:])


@dataclass
class PointResidual(CriticLoss):
    """The limit of TD₁ for short paths: 𝓛V + f - γV at each point, and each wall's own condition.

    Args:
        boundary_weight: The weight of the walls' conditions, such as (V - g)².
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
        halvings: int,
        inertia: float = 0.0,
    ) -> Rows:
        """With `inertia`, a step on the rows is an implicit time step of size 1 / inertia."""
        boundary = with_exits(equation, paths, boundary)
        # The starts alone, so that all ranks have as many rows.
        along = paths.x, paths.u, paths.drift, paths.diffusion
        x, u, drift, diffusion = (part[: len(paths.end)] for part in along)
        if scales.controlled_diffusion and equation.controlled and not equation.enclosed:
            # The best noise jumps with V's curvature, which the actor follows too slowly.
            u = improved(equation, scales, value, policy, x, u)  # type: ignore[arg-type]
            drift, diffusion = equation.drift(x, u), equation.diffusion(x, u)
        if halvings < HALVINGS:
            plain = (sent(equation.coordinates.side, x) == 0) & (
                torch.arange(x.shape[1], device=x.device) < equation.states
            )
            diffusion = with_viscosity(diffusion, scales, 0.3 / 2**halvings * plain.to(x))
        inner = conditions.inside(equation, value, x, u, drift, diffusion)
        outer, holds = conditions.on_walls(equation, scales, value, policy, boundary, diffusion)
        own, inside, edges = conditions.joined([inner, outer]), len(x), len(x) + len(boundary)
        further = conditions.of_terms(equation, own)
        owners, at_edges = torch.arange(edges, device=x.device).repeat(len(further)), x[:0, 0]
        if is_unbounded(window := equation.domain):
            (there, *others), at_edges = conditions.on_edges(
                equation, value, policy, window, inner, iteration
            )
            own, further = conditions.joined([own, there]), further + others
            owners = torch.cat(
                [owners, torch.arange(edges, len(own.x), device=x.device).repeat(len(others))]
            )
        every, count = conditions.joined([own, *further]), len(own.x)
        operator = value.operator(every.x, every.drift, every.diffusion, every.decay, every.lasting)
        errors = every.errors / (size := value.size(every.x))
        errors = errors[:count].index_add(0, owners, errors[count:]) / scales.value_scale

        on_walls = holds.to(x) * (self.boundary_weight * inside / max(len(holds), 1)) ** 0.5
        on_walls *= weights.by_time(operator, scales)[inside:edges].where(outer.lasting > 0, 1.0)
        weight = torch.cat([weights.inside(equation, scales, operator, x), on_walls, at_edges])
        operator = operator._replace(decay=operator.decay + inertia * every.lasting)
        kept, stopping = torch.ones_like(weight), None
        if obstacle := equation.obstacle:
            # min(residual, ψ - V) = 0, and the row is that of the smaller.
            gaps = obstacle.gap(equation, value, x) / size[:inside] / scales.value_scale
            gaps = GAP_WEIGHT * gaps
            going = (errors * weight)[:inside]
            stopping = going - gaps > UNSURE + 2 * torch.minimum(going, gaps).abs().mean()
            kept[:inside] = (gaps >= going).to(x)
            errors[:inside] = errors[:inside].where(gaps >= going, gaps / GAP_WEIGHT)
            weight = weight.where(kept > 0, GAP_WEIGHT)
        if is_unbounded(window):
            # At a fixed control, or a poor policy would make its own errors count less.
            costs = equation.running_cost(own.x, scales.control_center.to(x).expand(count, -1))
            weight *= weights.nearness(costs / size[:count], scales)
            weight[:inside] /= 1 + 4 * window.remoteness(x)
        weight[:edges] *= weights.tempered((errors * weight)[:edges], inside)
        if edges < count:
            weight[edges:] *= weights.modest(errors * weight, edges, bool(obstacle)).where(
                at_edges != 1, 1.0
            )

        each = torch.cat([weight * kept, (weight * kept)[owners]])
        scaled = [part * each.view(-1, *[1] * (part.ndim - 1)) for part in operator[1:]]
        operator = Operator(operator.inputs, *scaled)
        operator.decay[:count] += weight * (1 - kept)
        few = x[:: len(x) // 64 + 1]
        some = (value(few) - value.offset) / value.size(few)
        magnitude = ((some - scales.average * some.mean()).abs().mean() / value.scale).clamp(min=1)
        return Rows(errors * weight, operator, owners, inside, edges, magnitude, stopping)


def with_exits(equation: Equation, paths: Paths, boundary: Tensor) -> Tensor:
    """Exits replace up to half the points. They find a small obstacle, which the others miss."""
    first = (~paths.exited).byte().argsort(stable=True)[: len(boundary) // 2]
    if first.is_cpu:  # on a device, dropping rows would make the host wait
        first = first[paths.exited[first]]
    exits = equation.domain.snap_to_boundary(paths.end[first])
    exits = torch.where(paths.exited[first, None], exits, boundary[: len(first)])
    return torch.cat([exits, boundary[len(first) :]])


def with_viscosity(diffusion: Tensor, scales: Scales, share: Tensor) -> Tensor:
    """σ, with noise added on each axis that has less than this share of the typical.

    A first policy may switch the noise off. V would then have no curvature to improve it by.
    The extras get none, nor does a geometric axis, where it could make the cost infinite.
    """
    least = share * scales.rate / len(scales.length) * scales.length**2
    if diffusion.ndim == 2:
        return torch.maximum(diffusion.square(), least).sqrt()
    missing = (least - variances(diffusion)).relu().sqrt()
    if surely(~missing.any()):  # in 100d, the columns of zeros would take a gigabyte
        return diffusion
    return torch.cat([diffusion, torch.diag_embed(missing)], dim=-1)
