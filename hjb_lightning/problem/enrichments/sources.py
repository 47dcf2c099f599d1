"""The search for sources that are too narrow for a batch to meet."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.recursion import with_level_guess
from hjb_lightning.problem.scales import Scales

SCANNED = {1: 2**15, 2: 2**18, 3: 2**18}  # points; in more dimensions no scan is fine enough
MOST_SOURCES = 8
CLOUD = 2048
WIDEST = 0.06  # of the domain's size: batches meet what is wider


def resolution(dim: int) -> float:
    """The share of the domain's width under which a feature may be missed."""
    return SCANNED.get(dim, 4096) ** (-1 / dim)


@torch.no_grad()
def find_sources(equation: Equation, scales: Scales) -> Tensor:
    """Peaks and pits of f: a center, then a width in units of `scales.length`, in each row.

    The search starts from each of the user's hints, and from the outliers of a scan. A source
    is narrow in the state alone: it stands there at every time, parameter and regime.
    """
    equation = equation.to(torch.float64)
    domain, dim, hints = equation.domain, equation.states, equation.hints
    length, control = scales.length.to(hints)[:dim], scales.control_center.to(hints)
    if dim not in SCANNED and not len(hints):
        return hints.new_zeros(0, domain.dim + 1)
    equation = with_level_guess(equation, domain.sample(64, torch.Generator().manual_seed(0)))

    def cost(x: Tensor) -> Tensor:
        inside, found = domain.contains(x), x.new_full((len(x),), torch.nan)
        for rows in inside.nonzero()[:, 0].split(2**15) if inside.any() else ():
            found[rows] = equation.running_cost(x[rows], control.expand(len(rows), -1))
        return found.nan_to_num(torch.nan, torch.nan, torch.nan)

    def cost_beside(extras: Tensor, states: Tensor) -> Tensor:
        return cost(torch.cat([states, extras.expand(len(states), -1)], dim=1))

    engine = torch.quasirandom.SobolEngine(domain.dim, True, 0)
    cube = 2 * engine.draw(SCANNED.get(dim, CLOUD), dtype=torch.float64) - 1
    center, half_width = domain.frame()
    costs = cost(x := center + half_width * cube)
    low, middle, high = costs[:8192].nanquantile(costs.new_tensor([0.02, 0.5, 0.98]))
    excess = (costs - middle).abs().nan_to_num(0.0)
    excess = excess * (excess > 2 * (high - low) + 1e-3 * scales.value_scale * scales.rate)
    sources: list[Tensor] = []
    for attempt in range(len(hints) + 2 * MOST_SOURCES):
        hinted = attempt < len(hints)
        if not hinted and (not excess.any() or len(sources) >= MOST_SOURCES):
            break
        if hinted:  # at the time, parameters and regime where it stands out most
            tries = torch.cat([hints[attempt].expand(CLOUD, -1), x[:CLOUD, dim:]], dim=1)
            start = tries[(cost(tries) - middle).abs().nan_to_num(0.0).argmax()]
        else:
            start = x[excess.argmax()]
        state, extras = start.tensor_split([dim])
        cloud = cube[:CLOUD, :dim] / dim**0.5
        point, width = _peak(partial(cost_beside, extras), state, length, cloud)
        known = any(((source[:dim] - point) / length).norm() < source[-1] / 2 for source in sources)
        if (width < WIDEST or hinted) and not known:
            sources.append(torch.cat([point, extras, point.new_tensor([min(width, WIDEST)])]))
        radius = 6 * min(width, WIDEST)
        for place in state, point:
            excess[((x[:, :dim] - place) / length).norm(dim=-1) < radius] = 0
    return torch.stack(sources) if sources else hints.new_zeros(0, domain.dim + 1)


def mean_source(equation: Equation, scales: Scales) -> float:
    """Roughly, what the narrow sources add to the mean of |f| over the domain."""
    if not len(spots := scales.spots):
        return 0.0
    heights = equation.running_cost(spots[:, :-1], scales.control_center.expand(len(spots), -1))
    return (heights.abs().nan_to_num(0.0, 0.0) @ spots[:, -1] ** equation.states).item()


def _peak(
    cost: Callable[[Tensor], Tensor], start: Tensor, length: Tensor, cloud: Tensor
) -> tuple[Tensor, float]:
    """Zoom in on the peak near `start`. Its width is infinite if it does not fall on all sides."""
    rim = torch.nn.functional.normalize(cloud[:64], dim=-1)
    # From the narrowest peak that float32 can place, out to where it has halved all around.
    radii = torch.logspace(-5, math.log10(4 * WIDEST), 40, dtype=start.dtype)
    point, width = start, math.inf
    for _ in range(6):
        rings = cost((point + length * radii[:, None, None] * rim).flatten(0, 1)).view(40, -1)
        here = cost(point[None])[0]
        base = rings[-1].nanmedian()
        heights = ((rings - base) / (here - base)).nan_to_num(1.0)
        fallen = (heights < 0.5).all(-1)
        if not fallen.any():
            return start, math.inf
        width = radii[fallen.int().argmax()].item()
        near = point + 2 * width * length * torch.cat([cloud, -cloud]) * len(point) ** 0.25
        weights = ((cost(near) - base) / (here - base)).nan_to_num(0.0)
        weights = (weights - weights.max() / 2).relu()
        if weights.any():
            point = weights @ near / weights.sum()
    return point, width
