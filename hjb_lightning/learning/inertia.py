"""In open space, or with a negative discount, a first policy may well have an infinite cost.

Its equation then has a solution that is no cost at all, and policy iteration would settle on the
wrong root, as on the unstable one of a Riccati equation. So the first steps are implicit steps in
time from V = 0, as toward a receding horizon. They lengthen as the policy tames the system.
"""

import math

import torch
from torch import Tensor

from hjb_lightning.learning.ranks import Ranks
from hjb_lightning.networks.value import ValueNetwork
from hjb_lightning.paths.rollout import Paths
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.problem.window import is_unbounded

FIRST, MOST, LAST = 2.0, 10.0, 0.01  # of the rate of crossing the domain
MARGIN = 2.5  # a quadratic cost grows twice as fast as the state
SLOWEST_FALL = 0.92  # in each iteration, for a state that the best policy lets grow too


def next_inertia(
    last: float | None,
    iteration: int,
    equation: Equation,
    scales: Scales,
    value: ValueNetwork,
    paths: Paths,
    ranks: Ranks,
) -> float:
    """One over the time step, and 0 for good once it is small."""
    if last == 0 or equation.extras.horizon:
        return 0.0
    along = paths.x, paths.u, paths.drift, paths.diffusion
    x, u, drift, diffusion = (part[: len(paths.end)] for part in along)
    opened = torch.zeros_like(x[0], dtype=torch.bool)
    if is_unbounded(window := equation.domain):
        opened = window.edges.isfinite().any(0)
    elif not _appreciates(equation, x, u, ranks):
        return 0.0
    zero, z = torch.zeros_like(x[:, 0]), (x - x.mean(0)) / scales.length * opened
    products = ranks.sum(torch.stack([z.T @ z, z.T @ (drift / scales.length * opened)]))
    # On a geometric axis the cost's own growth comes off the discount.
    rates = zero + equation.discount(x, u)
    decay = value.operator(x, drift, diffusion, rates, zero).decay.quantile(0.05)
    found = torch.cat([ranks.mean(torch.stack([rates.mean(), decay])), products.flatten()]).cpu()
    (discount, decay), products = found[:2].tolist(), found[2:].view_as(products)
    linear_part = torch.linalg.lstsq(*products.nan_to_num(0.0, 0.0, 0.0), driver="gelsd").solution
    needed = MARGIN * torch.linalg.eigvals(linear_part).real.max().item() - min(decay, 2 * decay)
    if last is None:
        return max(FIRST * scales.rate, needed)
    most = max(MOST * scales.rate * SLOWEST_FALL**iteration, SLOWEST_FALL * last)
    inertia = max(last / 2, min(needed, most))
    return inertia if inertia > min(LAST * scales.rate, max(discount, 0) / 4 or math.inf) else 0.0


def _appreciates(equation: Equation, x: Tensor, u: Tensor, ranks: Ranks) -> bool:
    """Whether the discount is negative at any rank's points."""
    if equation.fixed_discount is not None:
        return equation.fixed_discount < 0
    return bool(ranks.sum(equation.lowest_discount(x, u).clamp(max=0)) < 0)
