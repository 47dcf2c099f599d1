"""Problems whose state jumps."""

import math

import numpy as np
import scipy.linalg
import torch
from torch.distributions import Exponential, Normal

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth
from benchmarks.problems.options import call, option, put
from benchmarks.problems.writing import PRICES, column, quoted, written

SPOTS, AROUND = [90, 100, 110], hjb.Box([90], [110])


def scaled(x, z):
    return x * z.exp()[:, None]


def with_normal_jumps(rate, intensity, mean, spread, payoff, **terms):
    """Merton (1976). The dividend's yield stands for the compensation of the drift."""
    jumps = hjb.Jump(intensity, scaled, Normal(mean, spread))
    gain = intensity * math.expm1(mean + spread**2 / 2)
    return option(rate, 0.15, payoff, AROUND, dividend=gain, jumps=jumps, **terms)


def merton_call():
    """Of BENCHOP."""
    return with_normal_jumps(0.03, 0.4, -0.5, 0.4, call)


def merton_put():
    return with_normal_jumps(0.05, 0.1, -0.9, 0.45, put(100), horizon=0.25, stop=put(100))


def kou_put():
    up, down, chance = 3.0465, 3.0775, 0.3445
    jumps = [
        hjb.Jump(0.1 * chance, scaled, Exponential(up)),
        hjb.Jump(0.1 * (1 - chance), lambda x, z: scaled(x, -z), Exponential(down)),
    ]
    gain = 0.1 * (chance * up / (up - 1) + (1 - chance) * down / (down + 1) - 1)
    terms = {"dividend": gain, "horizon": 0.25, "stop": put(100), "jumps": jumps}
    return option(0.05, 0.15, put(100), AROUND, **terms)


def market_making():
    """Guéant, Lehalle and Fernandez-Tapia (2013). The controls are the two quotes."""

    def fill(side, step):
        return hjb.Jump(
            lambda x, u: 140 * (-1.5 * u[:, side]).exp(),
            lambda x: x + step,
            cost=lambda x, u: u[:, side],
        )

    terms = {"f": lambda x, u: -0.2 * x[:, 0] ** 2, "terminal": lambda x: -0.05 * x[:, 0] ** 2}
    terms |= {"jumps": [fill(0, 1), fill(1, -1)], "boundary": hjb.Confine()}
    return written(hjb.Box([-5], [5]), hjb.Reals(2), maximize=True, horizon=1.0, **terms)


def of_market_making(problem):
    """e^(1.5 V) solves linear equations. The ends, where one side has no quote, are left out."""
    q = np.arange(-5.0, 6)
    matrix = np.diag(-0.3 * q**2) + 140 / math.e * (np.eye(11, k=1) + np.eye(11, k=-1))
    value = torch.tensor(np.log(scipy.linalg.expm(matrix) @ np.exp(-0.075 * q**2)) / 1.5)
    quotes = 1 / 1.5 + value[1:-1, None] - torch.stack([value[2:], value[:-2]], dim=1)
    return Truth(column(-4, 4, 9), value[1:-1], quotes, {"t": 0})


def insurers_ruin():
    """Cramér and Lundberg: premiums come in at 1.5, and claims of mean 1 at the rate 1."""
    claims = hjb.Jump(1.0, lambda x, z: x - z[:, None], Exponential(1.0))
    return written(PRICES, b=1.5, g=1, jumps=claims, region=hjb.Box([0], [5]))


def of_insurers_ruin(problem):
    x = column(0, 5)
    return x, (-x[:, 0] / 3).exp() / 1.5


def served_queue():
    """Customers come at the rate 1, and the rate of serving them is the control."""
    jumps = [hjb.Jump(1.0, lambda x: x + 1), hjb.Jump(lambda x, u: u[:, 0], lambda x: x - 1)]
    terms = {"jumps": jumps, "boundary": hjb.Confine(), "region": hjb.Box([0], [8])}
    return written(PRICES, PRICES, f=lambda x, u: (x + u**2)[:, 0], discount=0.1, **terms)


def of_served_queue(problem):
    """By policy iteration on 200 lengths."""
    lengths, speed = np.arange(200.0), np.full(200, 2.0)
    for _ in range(30):
        speed[0] = 0
        rates = np.eye(200, k=1) + np.diag(speed[1:], -1)
        value = np.linalg.solve(np.diag(0.1 + rates.sum(1)) - rates, lengths + speed**2)
        speed = np.diff(value, prepend=value[0]).clip(0) / 2
    return column(0, 8, 9), torch.tensor(value[:9]), torch.tensor(speed[:9, None])


def _plant(dim):
    generator = np.random.default_rng(dim)
    return generator.normal(size=(dim, dim)) / dim**0.5 / 2, generator.uniform(-0.3, 0.3, dim)


def shaken_regulator(dim=20):
    """At the rate 2 the state shrinks by a fifth, and gets a normal shock."""
    drift, mean = map(torch.tensor, _plant(dim))
    shocks = hjb.Jump(2.0, lambda x, z: 0.8 * x + z, Normal(mean, 0.4))
    terms = {"b": lambda x, u: x @ drift.T.to(x) + u, "f": lambda x, u: (x**2 + u**2).sum(-1)}
    terms |= {"jumps": shocks, "discount": 0.5, "region": hjb.Ball(dim)}
    return written(hjb.Reals(dim), hjb.Reals(dim), sigma=0.2, **terms)


def of_shaken_regulator(problem):
    """V = xᵀPx + 2q·x + r, by Riccati's equation."""
    (drift, mean), one = _plant(dim := problem.domain.dim), np.eye(dim)
    form = scipy.linalg.solve_continuous_are(drift - (0.25 + 0.36) * one, one, one, one)
    linear = np.linalg.solve(0.9 * one + form - drift.T, 1.6 * form @ mean)
    from_jumps = 2 * (mean @ form @ mean + 0.16 * form.trace() + 2 * linear @ mean)
    level = (0.04 * form.trace() - linear @ linear + from_jumps) / 0.5
    x, form, linear = (
        hjb.Ball(dim).sample(2000, torch.Generator().manual_seed(1)),
        *map(torch.tensor, (form, linear)),
    )
    return x, ((x @ form + 2 * linear) * x).sum(-1) + level, -x @ form - linear


def priced(make, prices):
    return Entry(make.__name__, "jumps", make, quoted(SPOTS, prices, t=0), (3e-4, 1), worst=True)


ENTRIES = [
    priced(merton_call, [7.542526013, 14.336250885, 22.359969565]),
    priced(merton_put, [10.003822, 3.241251, 1.419803]),
    priced(kou_put, [10.005071, 2.807879, 0.561876]),
    Entry("market_making", "jumps", market_making, of_market_making),
    Entry("insurers_ruin", "jumps", insurers_ruin, of_insurers_ruin),
    Entry("served_queue", "jumps", served_queue, of_served_queue),
    Entry("shaken_regulator_20d", "jumps", shaken_regulator, of_shaken_regulator, (1e-2, 1e-2)),
]
