"""A household whose productivity diffuses, by the upwind scheme of Achdou et al. (2022)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu, spsolve


class Savings(NamedTuple):
    """Each is (wealths, productivities), and x has a further axis for those two."""

    x: np.ndarray
    value: np.ndarray
    consumption: np.ndarray
    mass: np.ndarray  # of the long-run law, at each node

    @property
    def mean_wealth(self):
        return (self.mass * self.x[:, :, 0]).sum()


def savings(interest, wage, top=40, aversion=2, pull=0.3, noise=0.2, discount=0.05, count=400):
    """Wealth lies in [0, top]. Productivity reverts to 1, and reflects at 0.5 and 1.5.

    The scheme is of the first order in wealth, so the result is extrapolated from two grids.
    """
    given = interest, wage, top, aversion, pull, noise, discount
    coarse, fine = _on_grid(*given, count + 1), _on_grid(*given, 2 * count + 1)
    halves = np.pad(fine.mass[1::2] / 2, [(1, 1), (0, 0)])
    thinned = *(part[::2] for part in fine[:3]), fine.mass[::2] + halves[1:] + halves[:-1]
    return Savings(*(2 * better - worse for better, worse in zip(thinned, coarse, strict=True)))


def _on_grid(interest, wage, top, aversion, pull, noise, discount, count, levels=41):
    wealth, skill = top * np.linspace(0, 1, count) ** 2, np.linspace(0.5, 1.5, levels)
    x = np.stack(np.meshgrid(wealth, skill, indexing="ij"), -1)
    gaps, step = np.diff(wealth)[:, None], skill[1] - skill[0]
    up, down = (noise**2 / 2 / step**2 + side * pull * (1 - skill) / 2 / step for side in (1, -1))
    up[0], down[-1], up[-1], down[0] = *[noise**2 / step**2] * 2, 0, 0
    shocks = scipy.sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1])
    shocks = scipy.sparse.kron(scipy.sparse.eye(count), shocks)
    income, one = wage * skill + interest * wealth[:, None], scipy.sparse.eye(count * levels)

    def utility(consumption):
        return consumption ** (1 - aversion) / (1 - aversion)

    value = utility(wage * skill + discount * wealth[:, None]) / discount
    for _ in range(100):
        wanted = (np.diff(value, axis=0) / gaps).clip(1e-12) ** (-1 / aversion)
        saved = np.pad((income[:-1] - wanted).clip(0), [(0, 1), (0, 0)])
        spent = np.pad((wanted - income[1:]).clip(0), [(1, 0), (0, 0)]) * (saved == 0)
        rises = (saved / np.vstack([gaps, 1])).ravel()
        falls = (spent / np.vstack([1, gaps])).ravel()
        bands = [falls[levels:], -rises - falls, rises[:-levels]]
        generator = shocks + scipy.sparse.diags(bands, [-levels, 0, levels])
        # An implicit step of a thousand years.
        load, before = utility(income - saved + spent) + value / 1000, value
        matrix = ((discount + 1 / 1000) * one - generator).tocsc()
        value = spsolve(matrix, load.ravel()).reshape(count, levels)
        if np.allclose(value, before, rtol=1e-9, atol=0):
            break
    adjoint = splu((1e-9 * one - generator.T).tocsc())
    mass = adjoint.solve(adjoint.solve(np.ones(value.size))).reshape(value.shape)
    return Savings(x, value, income - saved + spent, mass / mass.sum())
