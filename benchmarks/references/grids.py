"""References by finite differences and policy iteration, in one and two dimensions."""

from itertools import pairwise

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch


def graded(breaks, count):
    """Nodes that crowd toward each break. The stretches share them by the root of their length."""
    shares = np.diff(breaks) ** 0.5
    nodes = [breaks[:1]]
    for (start, stop), share in zip(pairwise(breaks), shares / shares.sum(), strict=True):
        even = np.linspace(0, 1, round(share * count) + 1)[1:-1]
        nodes += [start + (stop - start) * (even - 0.15 * np.sin(2 * np.pi * even)), [stop]]
    return np.concatenate(nodes)


def _differences(nodes):
    """The first and the second derivative, and the wider gap beside each node."""
    gaps = np.diff(nodes)
    left, right = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]

    def matrix(below, above):
        return scipy.sparse.diags([below[1:], -below - above, above[:-1]], [-1, 0, 1])

    both = left + right
    first = matrix(-right / left / both, left / right / both)
    return first, matrix(2 / left / both, 2 / right / both), np.maximum(left, right)


def solve_on_grid(problem, best, breaks=None, count=None):
    """Uniform points, and V and u there, for diagonal noise.

    `best` is a table of the controls to try, or a function of x and ∇V. Central differences get
    the least added noise that keeps them monotone.
    """
    dim, sign = problem.domain.dim, -1 if problem.maximize else 1
    inner = breaks or [[]] * dim
    axes = [
        graded([low.item(), *more, high.item()], count or (6000 if dim == 1 else 360))
        for low, high, more in zip(*problem.domain.bounds(), inner, strict=True)
    ]

    def along(axis, part, other):
        parts = [part if index == axis else other(len(nodes)) for index, nodes in enumerate(axes)]
        return parts[0] if dim == 1 else scipy.sparse.kron(*parts).tocsr()

    x = torch.tensor(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, dim))
    free = (problem.domain.signed_distance(x) < -1e-12).numpy()
    first, second, gap = [], [], []
    for axis, nodes in enumerate(axes):
        one, two, wider = _differences(nodes)
        first.append(along(axis, one.tocsr(), scipy.sparse.eye)[free])
        second.append(along(axis, two.tocsr(), scipy.sparse.eye)[free])
        gap.append(along(axis, scipy.sparse.diags(wider), scipy.sparse.eye).diagonal()[free])
    gap, y = np.stack(gap, -1), x[free]

    def coefficients(u):
        def full(result, like):
            return np.broadcast_to(np.asarray(result, dtype=float), like.shape)

        drift, rate = full(problem.drift(y, u), y), problem.discount
        spread = np.maximum(full(problem.diffusion(y, u), y) ** 2, abs(drift) * gap) / 2
        cost = sign * full(problem.running_cost(y, u), y[:, 0])
        return drift, spread, cost, full(rate(y, u) if callable(rate) else rate, y[:, 0])

    def hamiltonian(u):
        drift, spread, cost, rate = coefficients(u)
        return (drift * slope + spread * bend).sum(-1) + cost - rate * value[free]

    value = np.zeros(len(x))
    value[~free] = sign * np.asarray(problem.boundary_cost(x[~free]), dtype=float)
    slope = bend = np.zeros(y.shape)
    for _ in range(600):  # a far reward spreads by a few dozen nodes in each
        if callable(best):
            u = best(y, sign * torch.tensor(slope))
        else:
            u = best[np.stack([hamiltonian(one.expand(len(y), -1)) for one in best]).argmin(0)]
        drift, spread, cost, rate = coefficients(u)
        generator = sum(
            scipy.sparse.diags(drift[:, axis]) @ first[axis]
            + scipy.sparse.diags(spread[:, axis]) @ second[axis]
            for axis in range(dim)
        )
        matrix = (scipy.sparse.diags(rate) - generator[:, free]).tocsc()
        load, before = cost + generator[:, ~free] @ value[~free], value.copy()
        value[free] = scipy.sparse.linalg.spsolve(matrix, load, permc_spec="MMD_AT_PLUS_A")
        slope, bend = (np.stack([one @ value for one in kind], -1) for kind in (first, second))
        if abs(value - before).max() < 1e-7 * abs(value).max():
            break
    else:
        raise RuntimeError("Policy iteration did not settle.")
    volume = gap.prod(-1)
    chosen = np.random.default_rng(0).choice(len(y), 10_000, p=volume / volume.sum())
    return y[chosen], sign * torch.tensor(value[free][chosen]), u[chosen]
