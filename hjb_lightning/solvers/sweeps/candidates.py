"""Sigmoid units that might join the basis."""

import math

import torch
from torch import Generator, Tensor, nn

from hjb_lightning.networks.timed import TimedNetwork
from hjb_lightning.solvers.sweeps.tuning import TUNING

EACH = 8  # units along one direction, which share the sorting of the points
TAIL = 14.0  # so far below its middle, a sigmoid is an exponential to six digits


def candidates(
    network: TimedNetwork,
    y: Tensor,
    errors: Tensor,
    slopes: Tensor,
    count: int,
    generator: Generator,
    pooled: int = 0,
) -> tuple[Tensor, Tensor]:
    """Their weights, (count, inputs), and prior scales. `slopes` is ∇V by the inputs y.

    The last `pooled` inputs are a pool's, and half the units then read those alone.

    Each passes through a point that is drawn by its error. It is as wide as a random number of
    points along its direction, so that the rows resolve it.
    """
    y, errors, slopes, lines = y.cpu(), errors.cpu(), slopes.cpu(), count // EACH
    odds = errors.abs() + errors.abs().mean() / 4 + 1e-300
    through = torch.multinomial(odds, lines * EACH, True, generator=generator).view(lines, EACH)
    directions = _directions(network.read.cpu(), y, slopes, through[:, 0], pooled, generator)
    along = directions @ y.T
    ordered, centers = along.sort().values, along.gather(1, through)
    place = torch.searchsorted(ordered, centers)
    fewest = TUNING.narrowest if network.is_line else TUNING.narrowest_share * len(y)
    span = (fewest * (2 * len(y) / fewest) ** torch.rand(lines, EACH, generator=generator)).long()
    low, high = (ordered.gather(1, (place + side * span).clamp(0, len(y) - 1)) for side in (-1, 1))
    spread = along.std(-1, keepdim=True)
    width = ((high - low) / 4 * (span / len(y) * 2).clamp(min=1)).maximum(1e-4 * spread)
    units = directions[:, None] / width[:, :, None]
    units[:, :, network.dim] = torch.randn(lines, EACH, generator=generator) / 2 - centers / width
    sizes = (width / spread).clamp(max=3) ** TUNING.smoothness
    return units.flatten(0, 1).to(network.units), sizes.flatten().to(network.units)


def powers(y: Tensor, dim: int, rates: Tensor) -> tuple[Tensor, Tensor]:
    """Units that stand for exp(rate·y), for each row of `rates`, and their prior scales.

    On a logarithmic axis these are powers of the state itself, in which V is often a polynomial.
    """
    units = nn.functional.pad(rates, (0, y.shape[1] - rates.shape[1]))
    units[:, dim] = -(y @ units.T).amax(0) - TAIL
    return units, y.new_full((len(units),), TUNING.polynomial_size * math.exp(TAIL))


def _directions(
    read: Tensor, y: Tensor, slopes: Tensor, through: Tensor, pooled: int, generator: Generator
) -> Tensor:
    """Along one input; at random; or, for half of them, along a change of ∇V, as across a kink."""
    varying, count = read * (y.std(0) > 0), len(through)
    axes = torch.eye(len(read)).to(y)[torch.multinomial(varying, count, True, generator=generator)]
    noise = torch.randn(axes.shape, generator=generator, dtype=y.dtype) / y.std(0).clamp(min=1e-9)
    near = torch.cdist((y * varying)[through], y * varying).argsort(-1)
    ranks = (len(y) / 2) ** torch.rand(count, 1, generator=generator)
    bends = slopes[through] - slopes[near.gather(1, ranks.long())[:, 0]]
    kinds = torch.arange(count)[:, None] % 4
    found = torch.where(kinds == 0, axes, torch.where(kinds == 1, noise, bends)) * varying
    if pooled:  # among many coordinates, chance would never pick these alone
        alone = noise * (torch.arange(len(read)) >= len(read) - pooled) * y.std(0) ** 0.5
        found = alone.where(torch.arange(count)[:, None] % 8 >= 4, found)
    return found.where((found.isfinite().all(-1) & found.any(-1))[:, None], axes)
