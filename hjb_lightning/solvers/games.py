"""Two players. The solver's control is (u, w): u lowers the Hamiltonian H, and w raises it."""

from collections.abc import Callable

import torch
from torch import Tensor

MOST_ROUNDS = 8
SETTLED = 1e-5  # of the controls' size


def saddle(respond: Callable[[Tensor], Tensor], u: Tensor, size: Tensor) -> Tensor:
    """A fixed point of both players' best responses, at each point.

    Two responses in a row overshoot it if the players react strongly to each other, so the secant
    method chooses how far to follow them.
    """
    before = missed = None
    for _ in range(MOST_ROUNDS):
        first = respond(u)
        if torch.equal(first, u):
            break
        miss = (respond(first) - u) / size
        if ((first - u) / size - miss).abs().quantile(0.99) < SETTLED:
            return u + miss * size
        share: Tensor | float = 0.5
        if before is not None and missed is not None:
            moved, change = (u - before) / size, miss - missed
            share = -(moved * change).sum(-1, keepdim=True) / change.square().sum(-1, keepdim=True)
            share = share.nan_to_num(1.0).clamp(0.02, 1)
        before, missed, u = u, miss, u + share * miss * size
    return u
