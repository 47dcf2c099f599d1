"""The residual just behind a wall, where the check's steps seldom land.

V could meet g there by a layer that the true V lacks. So each exit takes the residual from a
quadrature across the layer, and the steps that do land in it leave that share out.
"""

import torch
from torch import Generator, Tensor

from hjb_lightning.problem.equation import across, noise
from hjb_lightning.sets.domain import outward_normals
from hjb_lightning.simulate.closed_loop import ClosedLoop
from hjb_lightning.simulate.reflection import Exits
from hjb_lightning.solvers.residual import hjb_residual

NODES = 3  # for each exit; they are drawn at random, so more only lower the noise
SPAN = 8.0  # the logarithm of the deepest node's depth over the shallowest's
LAST = 0.01  # of the horizon: the layer before it
OVERSHOOT = 0.58  # steps, by which a random walk passes a level on average (Siegmund)
BRIEF = 100.0  # a layer that noise crosses so much sooner than the domain holds no path for long


def _thickness(loop: ClosedLoop) -> Tensor:
    # In d dimensions, most of the volume is within 1/d of a wall.
    return 0.04 * loop.scales.length.min() / max(loop.domain.dim, 2)


def layer_residual(loop: ClosedLoop, exits: Tensor, generator: Generator) -> Tensor:
    """∫ residual dt over the time that a path spent in the layer before each exit, (exits,)."""
    equation, thickness = loop.equation, _thickness(loop)
    normals = outward_normals(equation.domain, exits, loop.scales.length).repeat(NODES, 1)
    strata = torch.arange(NODES)[:, None] + torch.rand(len(exits), generator=generator)
    over = equation.is_over(exits).repeat(NODES)
    # At the horizon a path may also stand on a wall, which it did not leave by.
    normals[over] = (torch.arange(exits.shape[1]) == equation.states).to(normals)
    thickness = torch.where(over, LAST * (equation.extras.horizon or 0.0), thickness)
    depth = thickness * (-SPAN * strata.flatten().to(exits) / NODES).exp()
    x = exits.repeat(NODES, 1) - depth[:, None] * normals
    inside = over | (equation.domain.signed_distance(x) < -depth / 2)  # not so in a corner
    if loop.decide:  # a last move may have taken the path away from where it spent that time
        inside &= ~over
    total = torch.zeros_like(depth)
    if inside.any():
        x, depth, normals, thickness = (part[inside] for part in (x, depth, normals, thickness))
        u = loop.control(x)
        variance, outward = across(equation.drift(x, u), equation.diffusion(x, u), normals)
        # The speed at which noise or drift carry a path through that depth.
        speed = (
            variance / (2 * depth) + outward.abs() + loop.scales.rate * thickness * ~over[inside]
        )
        residual = hjb_residual(equation, loop.networks.value, x, u)
        residual = residual.where(~loop.in_contact(x), residual.clamp(max=0))  # no path waits there
        total[inside] = residual * (1 - depth / thickness) * depth / speed * SPAN / NODES
    return total.view(NODES, -1).sum(0)


def share_outside_layer(loop: ClosedLoop, x: Tensor, drift: Tensor, diffusion: Tensor) -> Tensor:
    """The share of the residual at each point that `layer_residual` does not count, (batch,)."""
    domain, thickness = loop.equation.domain, _thickness(loop)
    exits = domain if loop.equation.statement.only_exits else Exits(loop.equation)
    share = (-exits.signed_distance(x) / thickness).clamp(0, 1)
    if (near := share < 1).any():
        normals = outward_normals(domain, x[near], loop.scales.length)
        variance, _ = across(drift[near], diffusion[near], normals)
        share[near] = share[near].where(variance / thickness**2 > BRIEF * loop.scales.rate, 1.0)
    if (horizon := loop.equation.extras.horizon) and not loop.decide:
        share = share * ((1 - x[:, loop.equation.states] / horizon) / LAST).clamp(0, 1)
    return share


def lingers(
    loop: ClosedLoop, x: Tensor, diffusion: Tensor, duration: Tensor, generator: Generator
) -> Tensor | bool:
    """True with the chance d / (d + overshoot), at the distance d from where an impulse is due.

    A path's time there is in proportion to d. That of its steps is to d + overshoot.
    """
    if not loop.decide or all(one.reflects for one in loop.equation.interventions):
        return True
    takes_away = torch.tensor([not one.reflects for one in loop.equation.interventions] + [False])
    coin = torch.rand(len(x), generator=generator).to(x)
    reach = (OVERSHOOT * coin / (1 - coin)).clamp(max=2) * duration.sqrt()
    signs = torch.randn(len(x), diffusion.shape[-1], generator=generator).sign().to(x)
    move, domain = reach[:, None] * noise(diffusion, signs), loop.equation.domain
    due = (takes_away[loop.decide(domain.project(x + way * move))[0]] for way in (-1, 1))
    return ~torch.logical_or(*due)
