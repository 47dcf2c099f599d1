"""New units turn to where they explain most. Among many states no random direction is near it."""

import torch
from torch import Tensor

from hjb_lightning.solvers.sweeps.system import System
from hjb_lightning.solvers.sweeps.tuning import TUNING


@torch.enable_grad()
def polished(system: System, units: Tensor, sizes: Tensor, errors: Tensor) -> tuple[Tensor, float]:
    """Their weights after L-BFGS, and by what factor the errors' square then falls.

    This is variable projection: all coefficients are solved for anew at each trial, so the
    gradient may take them as fixed.
    """
    ranks, network = system.ranks, system.network
    y = ranks.stack(system.operator.inputs)
    varying = network.read * (y.std(0) > 0)
    # A move of 1 turns a unit by about a radian, around the middle of the points, or shifts it.
    axes = torch.diag(varying / y.std(0).clamp(min=1e-9))
    axes[:, network.dim] = -axes @ y.mean(0)
    axes[network.dim, network.dim] = 2
    # A unit along one axis stays along it: where V is a sum over the axes, any turn is noise.
    reach = (y @ units.T).std(0).clamp(min=0.5)[:, None] * (units != 0)
    reach[:, network.dim] = 1
    moves, before = torch.zeros_like(units).requires_grad_(), ranks.sum(errors @ errors)

    def moved() -> Tensor:
        return units + (reach * moves) @ axes

    def loss() -> Tensor:
        columns = system.columns(moved(), sizes)
        coefficients, left = system.refitted(columns.detach(), errors)
        after = ranks.sum(left @ left) + system.ridge * coefficients @ coefficients
        (slope,) = torch.autograd.grad(-2 * left @ (columns @ coefficients), moves)
        moves.grad = ranks.sum(slope) / after + 2 * TUNING.leash * moves.detach()
        return (after / before).log() + TUNING.leash * moves.detach().square().sum()

    torch.optim.LBFGS([moves], max_iter=TUNING.polish, line_search_fn="strong_wolfe").step(loss)
    return moved().detach(), (-loss()).exp().item()
