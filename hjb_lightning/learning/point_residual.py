"""Policy evaluation as least squares: one row for each point, inside and on the boundary."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.learning import conditions
from hjb_lightning.learning.critic_losses import CriticLoss
from hjb_lightning.learning.pace import HALVINGS
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.networks.wide import Operator
from hjb_lightning.paths.rollout import Paths, Policy
from hjb_lightning.problem.equation import Equation, variances
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Reflect
from hjb_lightning.problem.window import is_unbounded

INSIDE_WEIGHT = 3.0  # a path takes a few of the local times to leave, and V's error adds up on it
WALL_RATE = 3.0  # a wall's input spans its layer in about a third of its range
EDGE_SHARE = 0.1  # the most that the rows at a window's edges weigh, against the others
WILD = 5.0  # times the ninth decile of the errors


class Rows(NamedTuple):
    """Weighted errors in units of V's scale. Each is its operator applied to V, plus a constant."""

    errors: Tensor
    operator: Operator  # at each row's own point, and then at further points of some rows
    owners: Tensor  # the row of each further point
    inside: int  # the first so many rows; those on the boundary follow
    edges: int  # the first row at a window's edges, whose error says nothing about V's
    magnitude: Tensor  # of V in those units, at least 1: probing misjudges it if paths live long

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
        if halvings < HALVINGS:
            diffusion = with_viscosity(
                diffusion, scales, 0.3 / 2**halvings * (equation.coordinates.side.to(x) == 0)
            )
        inner = conditions.inside(equation, value, x, u, drift, diffusion)
        outer, holds = conditions.on_walls(equation, scales, value, policy, boundary, diffusion)
        others: list[conditions.Conditions] = []
        rows, weights = [inner, outer], [self._on_boundary(holds, len(x)).to(x)]
        if is_unbounded(window := equation.domain):
            (there, *others), at_edges = conditions.on_edges(
                equation, value, window, inner, u, iteration
            )
            rows, weights = [*rows, there], [*weights, at_edges]
        every = conditions.Conditions(*map(torch.cat, zip(*rows, *others, strict=True)))
        errors, terms, lasting = every.errors, every[1:], every.lasting
        operator, count = value.operator(*terms), sum(len(one.x) for one in rows)
        edges = len(x) + len(boundary)
        errors = errors / (size := value.size(terms[0]))
        owners = torch.arange(edges, count, device=x.device).repeat(len(others))
        errors = errors[:count].index_add(0, owners, errors[count:]) / scales.value_scale

        by_time = (INSIDE_WEIGHT / local_rate(operator, scales)).where(lasting > 0, 1.0)[:count]
        weight = torch.cat([influence(operator)[: len(x)], *weights]) * by_time
        if equation.has(Reflect) and equation.space.has_walls:
            # A residual in a layer there changes V's slope, which all of the domain feels.
            soft = equation.sides(equation.domain.snap_to_boundary(x)).reflects
            by_slope = by_time * INSIDE_WEIGHT / local_rate(operator, scales, of_walls=0.0)[:count]
            weight[: len(x)] = by_slope[: len(x)].sqrt().where(soft, weight[: len(x)])
        if is_unbounded(window):
            weight = (
                weight
                * nearness(equation.running_cost(terms[0], policy(terms[0])) / size, scales)[:count]
            )
        if is_unbounded(window):
            weight[: len(x)] /= 1 + 4 * window.remoteness(x)
        weight[:edges] *= tempered((errors * weight)[:edges], len(x))
        if edges < count:
            # The true V does not quite meet that condition, so it must never outweigh the rest.
            ours, theirs = (
                part.square().mean() for part in (errors * weight).tensor_split([edges])
            )
            weight[edges:] *= (
                (EDGE_SHARE * ours / theirs)
                .nan_to_num(1.0)
                .clamp(max=1)
                .sqrt()
                .where(weights[-1] != 1, 1.0)
            )

        few = x[:: len(x) // 64 + 1]
        some = (value(few) - value.offset) / value.size(few)
        magnitude = ((some - scales.average * some.mean()).abs().mean() / value.scale).clamp(min=1)
        operator = operator._replace(decay=operator.decay + inertia * lasting)
        each = torch.cat([weight, weight[owners]])
        scaled = (part * each.view(-1, *[1] * (part.ndim - 1)) for part in operator[1:])
        operator = Operator(operator.inputs, *scaled)
        return Rows(errors * weight, operator, owners, len(x), edges, magnitude)

    def _on_boundary(self, holds: Tensor, inside: int) -> Tensor:
        return holds.double() * (self.boundary_weight * inside / max(len(holds), 1)) ** 0.5


def nearness(costs: Tensor, scales: Scales) -> Tensor:
    """Far out in a window costs are huge and paths are rare, so errors count in proportion."""
    costs = costs.abs()
    usual = 2 * costs.median().clamp(min=scales.value_scale * scales.rate)
    return (1 + (costs / usual) ** 2).rsqrt()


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
    A geometric axis gets none, since more noise there could make the cost infinite.
    """
    least = share * scales.rate / len(scales.length) * scales.length**2
    if diffusion.ndim == 2:
        return torch.maximum(diffusion.square(), least).sqrt()
    missing = (least - variances(diffusion)).relu().sqrt()
    return torch.cat([diffusion, torch.diag_embed(missing)], dim=-1)


def local_rate(operator: Operator, scales: Scales, of_walls: float = WALL_RATE) -> Tensor:
    """How fast the network's inputs change. A residual over this is an error in V, (batch,)."""
    state, dim = operator.state_covariance, operator.state_covariance.shape[1]
    own = state if state.ndim == 2 else state.diagonal(dim1=1, dim2=2)
    walls = operator.wall_covariance[:, :, dim + 1 :].diagonal(dim1=1, dim2=2)
    rate = own.sum(-1) + operator.velocity[:, :dim].norm(dim=-1) + operator.decay.abs()
    rate = rate + of_walls * (walls.sum(-1) + operator.velocity[:, dim:].norm(dim=-1))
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
    typical = torch.stack(
        [part.quantile(0.9) for part in sizes.tensor_split([inside]) if len(part)]
    ).max()
    return (WILD * typical / sizes).nan_to_num(1.0).clamp(max=1).sqrt()
