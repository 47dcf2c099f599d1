"""V and ∇V of a problem with no noise, from Pontryagin's conditions along each best path.

A path that meets them may be only locally best. So two are sought, and the cheaper counts: the
one that is best for short horizons, lengthened by steps, and the one nearest to LQR's path.
"""

import numpy as np
import scipy.integrate
import scipy.interpolate
import torch

from benchmarks.entry import Truth
from examples.closed_loop import follow, linearised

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

    def solved(guess, reached, length):
        """Up to `length`, from a guess that holds up to `reached`."""
        t = length * np.linspace(0, 1, 80) ** 2
        tolerance = TOLERANCE if length == horizon else 1e-2
        return scipy.integrate.solve_bvp(
            flow, ends, t, guess(t.clip(max=reached)), tol=tolerance, max_nodes=3000
        )

    near_lqr = solved(_by_lqr(problem, start, horizon), horizon, horizon)
    paths = near_lqr, _lengthened(solved, start, horizon)
    if not (found := [path.y[:, 0] for path in paths if path.success]):
        raise RuntimeError(f"No best path was found from {start}.")
    cheapest = min(found, key=lambda first: first[-1])
    return cheapest[-1], cheapest[dim:-1]


def _lengthened(solved, start, horizon):
    """The path for the whole horizon, or the attempt that failed last."""

    def known(t):
        return np.r_[start, np.zeros(len(start) + 1)][:, None] + 0 * t

    reached, stride = 0.0, horizon / 100
    while reached < horizon and stride > 1e-4 * horizon:
        length = min(reached + stride, horizon)
        if (path := solved(known, reached, length)).success:
            reached, stride, known = length, 1.6 * stride, path.sol
        else:
            stride = (length - reached) / 3
    return path


def _by_lqr(problem, start, horizon):
    """The unknowns along LQR's path, as a function of the time."""
    form, policy = linearised(problem)
    times, states, costs = follow(problem, policy, torch.tensor(start[None]), horizon)
    x, paid = states[:, 0].numpy(), costs[:, 0].numpy()
    table = np.column_stack([x, 2 * x @ form, paid[-1] - paid])
    return scipy.interpolate.make_interp_spline(times, table.T, k=1, axis=1)
