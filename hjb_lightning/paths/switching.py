"""Jumps between regimes."""

import torch
from torch import Tensor

from hjb_lightning.paths.wall_rules import Move
from hjb_lightning.problem.equation import Equation
from hjb_lightning.support.deterministic import running_sum


def switched(
    equation: Equation, x: Tensor, u: Tensor, move: Move, duration: Tensor, coin: Tensor
) -> Move:
    """After each step, with probability rate · duration, which keeps the long-run shares."""
    # The coin's later digits: its first ones have decided the step at a wall.
    odds, coin = running_sum(equation.switching(x, u) * duration[:, None], -1), (64 * coin).frac()
    passed = (coin[:, None] >= odds).sum(-1, keepdim=True)
    regime = (x[:, -1:].round() + (passed + 1) * ~move.exited[:, None]) % equation.extras.regimes
    return move._replace(end=torch.cat([move.end[:, :-1], regime], dim=1))
