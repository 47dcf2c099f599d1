"""Which parts of the boundary a path can reach. V must equal g there, and only there."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_lightning.problem.equation import Equation, across
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets.domain import outward_normals

DEPTH = 1e-4  # of the domain's size: a thinner boundary layer counts as none
NEAR = 0.03  # of the same: a depth at which the policy clearly moves
PROMPT = 30  # times the rate of crossing the domain; noise like σx never gets above about 1


def comes_to_rest(
    equation: Equation, scales: Scales, policy: Callable[[Tensor], Tensor], x: Tensor
) -> Tensor:
    """Whether paths near each point of the boundary ever more slowly, and pay nothing there.

    So it is when a position is sold with no deadline. With no discount, that sets V's level.
    """
    if not (equation.may_drift_off and len(x)) or equation.terms:
        return torch.zeros_like(x[:, 0], dtype=torch.bool)
    normals = outward_normals(equation.domain, x, scales.length)
    near = equation.domain.project(x - NEAR * scales.length * normals)
    heads_out = (equation.drift(near, policy(near)) * normals).sum(-1) > 0
    u = equation.no_effort(x)
    moves = equation.drift(x, u).any(-1) | equation.diffusion(x, u).flatten(1).any(-1)
    return heads_out & ~moves & (equation.running_cost(x, u) == 0)


def reachable(
    equation: Equation, scales: Scales, policy: Callable[[Tensor], Tensor], boundary: Tensor
) -> Tensor:
    """Feller's test at a small depth ε behind each point, (batch,).

    With variance a and outward drift b across the wall, a path gets out promptly if a/ε² + 2b/ε is
    large. For √x noise this is the Feller condition, and with no noise it is the drift's sign.
    """
    if not len(boundary):
        return torch.zeros_like(boundary[:, 0], dtype=torch.bool)
    normals = outward_normals(equation.domain, boundary, scales.length)
    depth = DEPTH * (normals * scales.length).norm(dim=-1)
    x = boundary - depth[:, None] * normals
    inside = equation.domain.contains(x)  # not so at a sharp corner, which has no area
    x = torch.where(inside[:, None], x, x[inside.int().argmax(0, keepdim=True)])
    u = policy(x)
    variance, outward = across(equation.drift(x, u), equation.diffusion(x, u), normals)
    return inside & (variance / depth**2 + 2 * outward / depth > PROMPT * scales.rate)
