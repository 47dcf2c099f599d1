"""Problems with a horizon, stopping, regimes or parameters, each with a reference.

`reference()` gives points, V and u there, and the extras by name.
"""

import math
from functools import partial

import numpy as np
import scipy.linalg
import scipy.stats
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry
from benchmarks.problems.writing import own_truth


def at_start(point, value):
    return (
        torch.tensor([point], dtype=torch.float64),
        torch.tensor([value], dtype=torch.float64),
        None,
        {"t": 0},
    )


class Gaussian(hjb.Problem):
    """The linear-quadratic-Gaussian problem of Han, Jentzen and E."""

    def __init__(self, dim: int = 100, strength: float = 1.0):
        super().__init__(hjb.Reals(dim), hjb.Reals(dim), horizon=1.0, region=[0] * dim)
        self.strength = strength

    def drift(self, x, u):
        return 2 * self.strength**0.5 * u

    def diffusion(self, x, u):
        return 2**0.5

    def running_cost(self, x, u):
        return u.square().sum(-1)

    def terminal_cost(self, x):
        return ((1 + x.square().sum(-1)) / 2).log()

    def reference(self):
        """By Cole and Hopf's transform."""
        squares = np.linspace(0, 10 * self.domain.dim + 200, 400_001)[1:]
        density = scipy.stats.chi2(self.domain.dim).pdf(squares)
        mean = np.trapezoid(density * (0.5 + squares) ** -self.strength, squares)
        return at_start([0] * self.domain.dim, -math.log(mean) / self.strength)


class LargerOfTwo(hjb.Problem):
    """An American call on the larger of two assets that pay dividends."""

    def __init__(self):
        domain = hjb.Box([0, 0], [math.inf] * 2)
        super().__init__(domain, None, 0.05, True, horizon=3.0, stopping=True, region=[100, 100])

    def drift(self, x):
        return -0.05 * x

    def diffusion(self, x):
        return 0.2 * x

    def running_cost(self, x):
        return 0

    def stopping_cost(self, x):
        return (x.amax(-1) - 100).relu()

    terminal_cost = stopping_cost

    def reference(self):
        return at_start([100, 100], 14.234)


class UncertainVolatility(hjb.Problem):
    """The highest price of the 90/110 call spread, for a volatility between 0.1 and 0.2."""

    def __init__(self):
        domain, controls = hjb.Box([0], [math.inf]), hjb.Box([0.1], [0.2])
        super().__init__(domain, controls, maximize=True, horizon=1.0, region=[100])

    def drift(self, x, u):
        return 0

    def diffusion(self, x, u):
        return u * x

    def running_cost(self, x, u):
        return 0

    def terminal_cost(self, x):
        return (x[:, 0] - 90).clamp(0, 20)

    def reference(self):
        return at_start([100], 11.2046)


class Family(hjb.Problem):
    """A chain of coupled states on all of space, for any coupling, price of control and noise."""

    RANGES = {"coupling": (0.0, 0.5), "price": (0.5, 2.0), "noise": (0.3, 0.8)}  # noqa: RUF012

    def __init__(self, dim: int = 10, fixed: bool = False):
        super().__init__(
            hjb.Reals(dim),
            hjb.Reals(dim),
            discount=0.5,
            region=hjb.Ball(dim, 2.0),
            parameters=None if fixed else self.RANGES,
        )
        self.fixed = fixed

    def drift(self, x, u, coupling=0.25):
        return u + torch.as_tensor(coupling).view(-1, 1) * x.roll(1, -1)

    def diffusion(self, x, u, noise=0.5):
        return torch.as_tensor(noise).view(-1, 1).expand_as(x)

    def running_cost(self, x, u, price=1.0):
        return x.square().sum(-1) + price * u.square().sum(-1)

    def at(self, x, coupling, price, noise):
        unit = np.eye(x.shape[1])
        shifted = coupling * np.roll(unit, 1, 0) - self.discount / 2 * unit
        form = torch.tensor(scipy.linalg.solve_continuous_are(shifted, unit, unit, price * unit))
        return (x @ form * x).sum(-1) + noise**2 * form.trace() / self.discount, -x @ form / price

    def reference(self):
        """At the corner of the ranges that is hardest to control."""
        x = hjb.Ball(self.domain.dim, 2.0).sample(2000, torch.Generator().manual_seed(0))
        if self.fixed:
            return x, *self.at(x, 0.25, 1.0, 0.5), {}
        given = {"coupling": 0.5, "price": 2.0, "noise": 0.3}
        return x, *self.at(x, **given), given


PROBLEMS = {
    "lqg_100d": Gaussian,
    "lqg_100d_strong": partial(Gaussian, 100, 10.0),
    "larger_of_two": LargerOfTwo,
    "uncertain_volatility": UncertainVolatility,
    "family": Family,
    "family_member": partial(Family, fixed=True),
}
ENTRIES = [Entry(name, "staged", make, own_truth) for name, make in PROBLEMS.items()]
