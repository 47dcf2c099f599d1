"""How much each row of the critic's least-squares problem counts."""

import torch
from torch import Tensor

from hjb_lightning.networks.wide import Operator
from hjb_lightning.problem.enrichments.corners import RATES
from hjb_lightning.problem.enrichments.sources import WIDEST
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.walls import Reflect
from hjb_lightning.problem.window import Window
from hjb_lightning.solvers.huber import huber_weights
from hjb_lightning.solvers.least_squares.tuning import TUNING


def by_time(operator: Operator, scales: Scales, with_layers: bool = True) -> Tensor:
    """The time over which a residual adds up to an error in V, (batch,)."""
    return TUNING.inside_weight / local_rate(operator, scales, TUNING.wall_rate * with_layers)


def inside(equation: Equation, scales: Scales, operator: Operator, x: Tensor) -> Tensor:
    """Of the equation at x, the operator's first points."""
    times = by_time(operator, scales)[: len(x)]
    weights = times * influence(operator, _further(scales))[: len(x)]
    if (equation.has(Reflect) or equation.interventions) and equation.space.has_walls:
        # A residual in a layer there changes V's slope, which all of the domain feels.
        soft = equation.sides(equation.domain.snap_to_boundary(x)).reflects
        soft |= bool(equation.interventions)  # one may do so at any wall
        weights = (
            (times * by_time(operator, scales, with_layers=False)[: len(x)])
            .sqrt()
            .where(soft, weights)
        )
    return weights.maximum(by_volume(equation, scales, x)) if len(scales.spots) else weights


def by_volume(equation: Equation, scales: Scales, x: Tensor) -> Tensor:
    """Near a narrow source, a residual within a distance ρ moves all of V by its mass, ρᵈ times it.

    The local rate alone would make it cheaper to leave the source out. Corners are no sources.
    """
    states, (centers, widths) = scales.states, (scales.spots[:, :-1], scales.spots[:, -1])
    offsets = ((x[:, None] - centers) / scales.length)[:, :, :states]
    distances = offsets.norm(dim=-1).maximum(widths)
    is_source = equation.domain.signed_distance(centers) < -widths * scales.length[:states].min()
    near = is_source & (distances < WIDEST)
    return (near * distances**states).amax(-1) / scales.rate


def nearness(costs: Tensor, scales: Scales) -> Tensor:
    """Far out in a window costs are huge and paths are rare, so errors count in proportion."""
    usual = 2 * costs.abs().median().clamp(min=scales.value_scale * scales.rate)
    return (1 + (costs / usual) ** 2).rsqrt()


def by_remoteness(window: Window, x: Tensor) -> Tensor:
    """From 1 where paths usually are, to a fifth at the window's edges, (batch,)."""
    return 1 / (1 + 4 * window.remoteness(x))


def centrality(x: Tensor, inside: int) -> Tensor:
    """1 in the bulk of the first `inside` points, and less where paths seldom go, (batch,)."""
    scores = ((x - x[:inside].mean(0)) / x[:inside].std(0)).nan_to_num(0.0).abs().amax(-1)
    return 1 / (1 + TUNING.remoteness * (scores / scores[:inside].quantile(0.8) - 1).relu() ** 2)


def modest(errors: Tensor, edges: int, apart: bool) -> Tensor:
    """The true V does not quite meet the edges' condition, so it must not outweigh the rest.

    With `apart` each row is judged alone: where V is its obstacle, it may be far from meeting it.
    """
    ours, theirs = errors[:edges].square().mean(), errors[edges:].square()
    theirs = theirs if apart else theirs.mean()
    return huber_weights(theirs, TUNING.edge_share * ours)


def local_rate(operator: Operator, scales: Scales, of_walls: float) -> Tensor:
    """How fast the network's inputs change. A residual over this is an error in V, (batch,)."""
    state, dim = operator.state_covariance, operator.state_covariance.shape[1]
    own = state if state.ndim == 2 else state.diagonal(dim1=1, dim2=2)
    walls = operator.wall_covariance[:, :, dim + 1 :].diagonal(dim1=1, dim2=2)
    last = walls.shape[1] - _further(scales)  # V need not be sharp all along a ridge
    if len(scales.survival) and not last:  # then only the corners' inputs show the walls
        last = walls.shape[1]
    walls, speeds = walls[:, :last], operator.velocity[:, dim : dim + 1 + last]
    rate = own.sum(-1) + operator.velocity[:, :dim].norm(dim=-1) + operator.decay.abs()
    rate = rate + of_walls * (walls.sum(-1) + speeds.norm(dim=-1))
    return rate.clamp(min=scales.rate / 20)


def _further(scales: Scales) -> int:
    """How many of the last inputs are no walls."""
    return scales.guides + len(RATES) * bool(len(scales.survival))


def influence(operator: Operator, further: int) -> Tensor:
    """How much of a residual reaches the rest of the domain, like Green's function, (batch,).

    Beside a noisy wall most paths end at once, and more so in a corner, where V is often singular.
    Where the drift across the wall matches the noise, the equation itself decides V.
    """
    dim = operator.state_covariance.shape[1]
    depth, speed = operator.inputs[:, dim + 1 :].abs(), operator.velocity[:, dim + 1 :].abs()
    noise = operator.wall_covariance[:, :, dim + 1 :].diagonal(dim1=1, dim2=2)
    peclet = (2 * speed * depth / noise).nan_to_num(1.0)
    each = (torch.maximum(4 * depth, 0.3 * peclet) + 0.02).clamp(max=1)
    return each[:, : each.shape[1] - further].prod(-1)


def robust(errors: Tensor, inside: int) -> Tensor:
    """Huber's weights. The limit follows the rows inside or on the walls, whichever are larger."""
    sizes = errors.abs()
    typical = torch.stack(
        [part.quantile(0.9) for part in sizes.tensor_split([inside]) if len(part)]
    ).max()
    return huber_weights(sizes, TUNING.huber_limit * typical)
