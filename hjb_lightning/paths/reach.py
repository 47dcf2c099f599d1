"""Which parts of the boundary a path can reach. V must equal g there, and only there."""

import torch
from torch import Tensor

from hjb_lightning.paths.rollout import Policy
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.scales import Scales
from hjb_lightning.sets import Domain

DEPTH = 1e-4  # of the domain's size: a thinner boundary layer counts as none
PROMPT = 30  # times the rate of crossing the domain; noise like σx never gets above about 1


def outward_normals(domain: Domain, x: Tensor, length: Tensor) -> Tensor:
    # Exactly on the boundary, a distance may have no slope.
    nudge = 1e-9 * length * torch.arange(1, x.shape[1] + 1, device=x.device).to(x).sin()
    with torch.enable_grad():
        x = (x + nudge).requires_grad_()
        (slope,) = torch.autograd.grad(domain.signed_distance(x).sum(), x)
    return torch.nn.functional.normalize(slope.nan_to_num(0.0), dim=-1)


def across(drift: Tensor, diffusion: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
    """The variance and the drift along the normals, each (batch,)."""
    noise = diffusion * normals if diffusion.ndim == 2 else (normals[:, None] @ diffusion)[:, 0]
    return noise.square().sum(-1), (drift * normals).sum(-1)


def reachable(equation: Equation, scales: Scales, policy: Policy, boundary: Tensor) -> Tensor:
    """Feller's test at a small depth ε behind each point, (batch,).

    With variance a and outward drift b across the wall, a path gets out promptly if a/ε² + 2b/ε is
    large. For √x noise this is the Feller condition, and with no noise it is the drift's sign.
    """
    normals = outward_normals(equation.domain, boundary, scales.length)
    depth = DEPTH * (normals * scales.length).norm(dim=-1)
    x = boundary - depth[:, None] * normals
    inside = equation.domain.contains(x)  # not so at a sharp corner, which has no area
    x = torch.where(inside[:, None], x, x[inside.int().argmax(0, keepdim=True)])
    u = policy(x)
    variance, outward = across(equation.drift(x, u), equation.diffusion(x, u), normals)
    return inside & (variance / depth**2 + 2 * outward / depth > PROMPT * scales.rate)
