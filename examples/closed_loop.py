"""The cost of a feedback with no noise, by SciPy, and the linear-quadratic regulator to beat."""

import numpy as np
import scipy.integrate
import scipy.linalg
import torch
from torch.autograd.functional import hessian, jacobian

FAR = 1e3  # a path that gets so far from the origin has run off


def linearised(problem):
    """LQR about x = 0 and u = 0: P in V = xᵀPx, and the policy, clipped to the control set."""
    rest = tuple(torch.zeros(1, space.dim).double() for space in (problem.domain, problem.controls))
    a, b = (part[0, :, 0].numpy() for part in jacobian(problem.drift, rest))
    weights = hessian(lambda x, u: problem.running_cost(x, u).sum() / 2, rest)
    q, r = (weights[part][part][0, :, 0].numpy() for part in (0, 1))
    form = scipy.linalg.solve_continuous_are(a - problem.discount / 2 * np.eye(len(a)), b, q, r)
    gain = torch.tensor(np.linalg.solve(r, b.T @ form))
    return form, lambda x: problem.controls.project(-x @ gain.T)


def follow(problem, policy, starts, duration, tolerance=1e-6):
    """The times, and at each the states (times, starts, dim) and the costs paid (times, starts)."""

    def flow(t, y):
        x = torch.tensor(y.reshape(len(starts), -1)[:, :-1])
        u = policy(x)
        cost = problem.running_cost(x, u) * np.exp(-problem.discount * t)
        rates = torch.cat([problem.drift(x, u), cost[:, None]], dim=1)
        # Slowing the paths that run off keeps the others' steps long.
        slowed = rates / (1 + (rates[:, :-1].norm(dim=-1, keepdim=True) / FAR) ** 8) ** (1 / 8)
        return (slowed * (1 - (x.norm(dim=-1, keepdim=True) / FAR) ** 8)).numpy().ravel()

    first = torch.nn.functional.pad(starts, (0, 1)).numpy().ravel()
    path = scipy.integrate.solve_ivp(flow, (0, duration), first, rtol=tolerance, atol=tolerance)
    table = torch.tensor(path.y.T).view(len(path.t), len(starts), -1)
    return path.t, table[..., :-1], table[..., -1]


def costs_if_held(problem, policy, starts, duration=15.0):
    """Infinite where the path has not come within a twentieth of the starts' size of the origin."""
    _, states, costs = follow(problem, policy, starts, duration, 1e-4)
    held = states[-1].norm(dim=-1) < starts.norm(dim=-1).mean() / 20
    return costs[-1].where(held, torch.inf)
