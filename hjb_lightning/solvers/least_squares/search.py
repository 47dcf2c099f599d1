"""The control that minimises the Hamiltonian at each point."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hjb_lightning.networks.policy import ControlNetwork
from hjb_lightning.sets.extent import is_separable, open_axes
from hjb_lightning.solvers.curvature import LEASH, slope_and_bend
from hjb_lightning.solvers.least_squares.tuning import TUNING
from hjb_lightning.support.waits import surely

Hamiltonian = Callable[[Tensor], Tensor]
Projection = Callable[[Tensor], Tensor]


class Found(NamedTuple):
    """Derivatives are by the network's output. Where the set mixes the axes, `bend` is shared."""

    u: Tensor
    slope: Tensor
    bend: Tensor


def shared(policy: ControlNetwork, sizes: Tensor) -> Tensor:
    """One size for all the axes if the projection mixes them, and else each its own."""
    if is_separable(policy.controls):
        return sizes.abs()
    return sizes.norm(dim=-1, keepdim=True) / sizes.shape[1] ** 0.5


def descend(
    at: Hamiltonian,
    policy: ControlNetwork,
    admissible: Projection,
    u: Tensor,
    steps: int,
    slack: Tensor,
    rounding: float,
) -> Found:
    """Projected Newton steps with H's diagonal.

    One may raise H by `slack`, its rounding error. `rounding` is that of u, relative to its size.
    """
    stuck = torch.zeros_like(u[:, 0], dtype=torch.bool)  # a step that failed would fail again
    for step in range(steps + 1):
        output = policy.output_for(u)
        unit = policy.unit(output)
        slope, bend, convexity = slope_and_bend(at, u, unit)
        slope, bend = slope.nan_to_num(0.0, 0.0, 0.0), shared(policy, bend)
        # Where H does not curve upward, a step may at most triple the output.
        longest = torch.where(convexity > 0, 1e4, 2 + 2 * output.abs().amax(-1, keepdim=True))
        stiffness = torch.maximum(bend, shared(policy, slope) / longest)
        move = (unit * slope / stiffness).nan_to_num(0.0)
        if policy.margin:  # a step that overshoots a singular edge would be of no use at any length
            room = (u - policy.edge) * policy.softness.sign()
            move = move.where(move * policy.softness.sign() <= 0.9 * room, 0.9 * (u - policy.edge))
        left = ((admissible(u - move) - u) / unit).abs()
        enough = 1e-6 + rounding * output.abs().amax(-1, keepdim=True)
        if step == steps or surely(settled := ((left < enough).all(-1) | stuck).all()):
            break
        if step == 0:
            cost = at(u)
        waiting = ~settled & ~stuck  # a device goes on, but must end where the CPU does
        for shortening in TUNING.shortenings:
            tried = admissible(u - shortening * move)
            tried_cost = at(tried)
            better = waiting & (tried_cost <= cost + slack)
            u, cost = torch.where(better[:, None], tried, u), torch.where(better, tried_cost, cost)
            if surely(~(waiting := waiting & ~better).any()):
                break
            # Where H is as flat as u⁴ at 0, any share of Newton's step would be too long.
            move = move.clamp(-(reach := LEASH * unit * (1 + output.abs())), reach)
        stuck |= waiting
    # A wrong V can leave H with no minimum, and the policy would run off for good.
    runaway = open_axes(policy.controls, policy.center) & (output.abs() > LEASH)
    runaway &= (left > 0.1 * output.abs()) | (convexity < 0)
    leashed = admissible(policy.in_units(output.clamp(-LEASH, LEASH)))
    return Found(torch.where(runaway, leashed, u), slope * ~runaway, bend)


def dislodge(
    at: Hamiltonian, admissible: Projection, u: Tensor, unit: Tensor, slack: Tensor
) -> Tensor:
    """A better control, where H's slope at u says nothing of where one lies.

    A new policy is at u = 0, where √(u·u) has the slope NaN, and u³ has 0 whatever V is. The
    slopes just beside u point the way. Across a kink their mean is a subgradient.
    """
    # Uneven, so that no symmetry of H cancels them.
    aside = TUNING.nudge * unit * torch.linspace(1, 0.5, u.shape[1], dtype=u.dtype, device=u.device)
    sides = [slope_and_bend(at, admissible(u + side * aside), unit)[0] for side in (1.0, -0.5)]
    slope = torch.stack(sides).nanmean(0)
    move, start, cost = (
        unit * (slope / slope.abs().amax(-1, keepdim=True)).nan_to_num(0.0),
        u,
        at(u),
    )
    for shortening in TUNING.shortenings:
        tried_cost = at(tried := admissible(start - shortening * move))
        better = tried_cost < cost - slack
        u, cost = torch.where(better[:, None], tried, u), torch.where(better, tried_cost, cost)
    return u


def scan(
    at: Hamiltonian, admissible: Projection, u: Tensor, low: Tensor, high: Tensor, slack: Tensor
) -> Tensor:
    """The best of u and a few levels from low to high, on each axis in turn where they differ."""
    cost = at(u)
    for axis, differs in enumerate((low < high).any(0)):
        if surely(~differs):
            continue
        for share in torch.linspace(0, 1, TUNING.scan_levels).tolist():
            tried = u.clone()
            tried[:, axis] = low[:, axis].lerp(high[:, axis], share)
            tried_cost = at(tried := admissible(tried))
            better = differs & (tried_cost < cost - slack)
            u, cost = torch.where(better[:, None], tried, u), torch.where(better, tried_cost, cost)
    return u
