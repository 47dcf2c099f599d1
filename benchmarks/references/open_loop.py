"""V and ∇V of a problem with no noise, from Pontryagin's conditions along each best path.

A path that meets them may be only locally best. Lengthening the horizon by steps follows the
branch that is best for short ones.
"""

import numpy as np
import scipy.integrate
import torch

from benchmarks.entry import Truth

TOLERANCE = 1e-5


def along_best_paths(problem, best, starts, horizon, terminal=None):
    """`best(x, p)` is the control that minimises f + p·b."""
    found = [_solve(problem, best, start.numpy(), horizon, terminal) for start in starts]
    value, gradient = (torch.tensor(np.array(part)) for part in zip(*found, strict=True))
    return Truth(starts, value, gradient=gradient, at={"t": 0} if terminal else {})


def _solve(problem, best, start, horizon, terminal):
    """The unknowns are the state x, the costate p = ∇V, and the cost that is still to come."""
    dim = len(start)

    def flow(t, y):
        x, p = torch.tensor(y[:dim].T).requires_grad_(), torch.tensor(y[dim:-1].T)
        u = best(x.detach(), p)
        drift, cost = problem.drift(x, u), problem.running_cost(x, u)
        (slope,) = torch.autograd.grad(cost.sum() + (p * drift).sum(), x)
        return torch.cat([drift, -slope, -cost[:, None]], dim=1).detach().numpy().T

    def ends(first, last):
        x = torch.tensor(last[None, :dim]).requires_grad_()
        cost = terminal(x).sum() if terminal else 0 * x.sum()
        (slope,) = torch.autograd.grad(cost, x)
        return np.r_[first[:dim] - start, last[dim:-1] - slope[0].numpy(), last[-1] - cost.item()]

    def guess(t):
        return np.r_[start, np.zeros(dim + 1)][:, None] + 0 * t

    reached, stride = 0.0, horizon / 100
    while reached < horizon:
        length = min(reached + stride, horizon)
        t = length * np.linspace(0, 1, 80) ** 2
        tolerance = TOLERANCE if length == horizon else 1e-2
        path = scipy.integrate.solve_bvp(
            flow, ends, t, guess(t.clip(max=reached)), tol=tolerance, max_nodes=3000
        )
        if path.success:
            reached, stride, guess = length, 1.6 * stride, path.sol
        elif (stride := (length - reached) / 3) < 1e-4 * horizon:
            raise RuntimeError(f"No best path was found from {start}.")
    return path.y[-1, 0], path.y[dim:-1, 0]
