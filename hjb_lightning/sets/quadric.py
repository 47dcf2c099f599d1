"""Where a segment meets the unit sphere."""

import torch
from torch import Tensor


def _roots(x: Tensor, move: Tensor, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """|x + t·move| = 1 at t = middle ± √spread. Also returns whether the line meets it.

    The sphere is moved a little to the path's side, so that rounding cannot carry a path across.
    """
    square = 1 + side * 200 * torch.finfo(x.dtype).eps
    speed = move.square().sum(-1).clamp(min=1e-18)
    middle = -(x * move).sum(-1) / speed
    spread = middle.square() + (square - x.square().sum(-1)) / speed
    return middle, spread.clamp(min=1e-30).sqrt(), spread > 0


def leave_unit_ball(x: Tensor, move: Tensor) -> Tensor:
    middle, reach, _ = _roots(x, move, side=-1)
    return (middle + reach).clamp(0, 1)


def enter_unit_ball(x: Tensor, move: Tensor) -> Tensor:
    middle, reach, meets = _roots(x, move, side=1)
    return torch.where(meets & (middle > 0), (middle - reach).clamp(0, 1), 1.0)
