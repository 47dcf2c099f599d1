"""The Hamiltonian's slope and curvature in the control, which both actors and the check use."""

from collections.abc import Callable

import torch
from torch import Tensor

from hjb_lightning.support.deterministic import column_medians

LEASH = 4.0  # the largest output that a Hamiltonian with no minimum can call for
SHALLOW = 0.05  # how far past the set's edge, in units of the output, accuracy still matters


def typical_slope(steepness: Tensor) -> Tensor:
    """For each axis. The median is 0 if H is flat at most points, so the mean bounds it below."""
    return torch.maximum(column_medians(steepness), steepness.mean(0) / 10)


def slope_and_bend(
    function: Callable[[Tensor], Tensor], u: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient, the size of the Hessian's diagonal, and its trace, in steps of `unit`."""
    with torch.enable_grad():
        u = u.detach().requires_grad_()
        slope = unit * torch.autograd.grad(function(u).sum(), u, create_graph=True)[0]

        def product(signs: Tensor | int) -> Tensor:
            (found,) = torch.autograd.grad((slope * signs).sum(), u, retain_graph=True)
            return signs * unit * found.nan_to_num(0.0, 0.0, 0.0)

        # Two products with the Hessian are exact if it is diagonal, and the right size otherwise.
        alternating = 1 - 2 * (torch.arange(u.shape[1], device=u.device) % 2)
        first = product(1)
        second = product(alternating) if u.shape[1] > 1 else first
    return (
        slope.detach(),
        torch.maximum(first.abs(), second.abs()),
        (first + second).sum(-1, keepdim=True) / 2,
    )
