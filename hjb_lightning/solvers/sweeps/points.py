"""The collocation points of one sweep. They serve all its times."""

import copy
import math

import torch
from torch import Generator, Tensor

from hjb_lightning.networks.beyond import Extended
from hjb_lightning.networks.bundle import Networks
from hjb_lightning.problem.enrichments import gathered
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import Window, is_unbounded, sample_walls
from hjb_lightning.simulate.starts import Mixed
from hjb_lightning.simulate.visits import visits
from hjb_lightning.solvers.sweeps.tuning import TUNING

OVERSAMPLING = 8  # points drawn for each that is kept


def collocation_points(
    equation: Equation, scales: Scales, networks: Networks | None, count: int, generator: Generator
) -> Tensor:
    """So many inside the domain, which must be a power of 2, on the CPU. Their t means nothing.

    In open space, most are near the paths of the networks' policy, if there are any networks.
    """
    equation, scales = equation.to(torch.float64), scales.to(torch.float64, torch.device("cpu"))
    space, states = equation.space, equation.states
    x = Mixed().sample(space, OVERSAMPLING * count, generator)
    x = x[torch.randperm(len(x), generator=generator)]
    if networks and is_unbounded(space) and states > 1:
        near = _near_paths(equation, scales, networks, space, len(x), generator)
        kept = torch.rand(len(x), generator=generator) < TUNING.scattered_share
        x = x.where((kept | ~space.contains(near) | (space.beyond(near) > 0))[:, None], near)
    axes = [axis for axis in range(space.dim) if axis != states]
    return stratified(gathered(space, scales, x, generator), count, axes[::-1])


def _near_paths(
    equation: Equation,
    scales: Scales,
    networks: Networks,
    window: Window,
    count: int,
    generator: Generator,
) -> Tensor:
    """States that paths visit, some of them shaken so that V is right beside the paths too."""
    networks = copy.deepcopy(networks).cpu()
    networks.control.controls = equation.controls
    policy = Extended(networks, window.edges)
    seen = visits(
        equation, scales, policy, window, generator, TUNING.cloud_paths, TUNING.cloud_step
    )
    odds = seen.time / seen.discount
    x, first, second = (
        seen.x[torch.multinomial(odds, count, True, generator=generator)] for _ in range(3)
    )
    # The difference of two others has the cloud's own shape. The rest keeps it from being flat.
    shake = (first - second) / 2**0.5 + 0.3 * seen.x.std(0).maximum(
        scales.length / 20
    ) * torch.randn(x.shape, generator=generator)
    shake[:, equation.states :] = 0
    size = TUNING.least_shake + TUNING.shake * torch.rand(count, 1, generator=generator) ** 2
    return window.wrapped(x + size * shake)


def wall_points(equation: Equation, count: int, generator: Generator) -> Tensor:
    """For so many inside. Their number is up to chance, so all ranks must draw the same."""
    equation, axes = equation.to(torch.float64), equation.space.dim - 1
    walls = sample_walls(
        equation.space, 2 * max(16, round(count * (1 - 1 / axes) ** 2 / 2)), generator
    )
    return walls[~equation.is_over(walls)]


def stratified(x: Tensor, count: int, axes: list[int]) -> Tensor:
    """One point from each of so many cells, which median cuts make equally full.

    Unlike random points, these leave no gaps in which a sharp unit could hide.
    """
    cells = x[None]
    for cut in range(int(math.log2(count))):
        order = cells[:, :, axes[cut % len(axes)]].argsort(1)
        cells = cells.gather(1, order[:, :, None].expand_as(cells)).view(
            2 * len(cells), -1, x.shape[1]
        )
    return cells[:, cells.shape[1] // 2]
