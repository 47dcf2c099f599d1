"""Problems with a final time, from the literature and from users' reports."""

import math
from functools import partial

import numpy as np
import scipy.integrate
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth
from benchmarks.problems.writing import INTERVAL, LINE, column, written
from benchmarks.references.marching import march

START, UNIT = {"t": 0}, hjb.Box([0], [1])


def seasons():
    """Follow a yearly cycle for twelve years."""

    def cost(x, u, t):
        return (x[:, 0] - (2 * math.pi * t).sin()) ** 2 + 0.04 * u[:, 0] ** 2

    terms = {"b": lambda x, u: u, "sigma": 0.3, "f": cost, "terminal": 0}
    return written(LINE, LINE, horizon=12.0, region=INTERVAL, **terms)


def of_seasons(problem):
    """V = px² + 2kx + c, by Riccati's equations."""

    def backward(t, y):
        (p, k, _), goal = y, math.sin(2 * math.pi * t)
        return p * p / 0.04 - 1, p * k / 0.04 + goal, k * k / 0.04 - goal**2 - 0.09 * p

    path = scipy.integrate.solve_ivp(backward, (12, 0), [0, 0, 0], "DOP853", rtol=1e-11, atol=1e-12)
    (p, k, c), x = path.y[:, -1], column(-1, 1)
    return x, (p * x**2 + 2 * k * x + c)[:, 0], -(p * x + k) / 0.04, START


def steered(dim, flow, terminal, start):
    terms = {"b": lambda x, u: flow(x) + u, "f": lambda x, u: u.square().sum(-1) / 2}
    space, region = hjb.Reals(dim), [start] * dim
    return written(space, space, sigma=1.0, terminal=terminal, horizon=1.0, region=region, **terms)


def downhill(x):
    return -8 * x * (x * x - 1)


def wells(dim):
    """Cross a barrier on each axis, after Nüsken and Richter."""
    return steered(dim, downhill, lambda x: 2 * (x - 1).square().sum(-1), -1.0)


def of_wells(problem):
    """The axes are independent, and on each e^(-V) solves a linear equation."""
    x, dim = np.linspace(-3, 3, 6001), problem.domain.dim
    found = march(x, downhill(x), 1.0, 0.0, np.exp(-2 * (x - 1) ** 2), 1.0, 4000)
    value, start = -np.log(found[1999:2002]), torch.full((1, dim), -1.0, dtype=torch.float64)
    slope = (value[2] - value[0]) / 2e-3
    return start, start.new_tensor([dim * value[1]]), torch.full_like(start, -slope), START


MEANS = 2 * torch.nn.functional.normalize(
    torch.tensor(np.random.default_rng(0).normal(size=(4, 10)))
)


def mixture():
    def terminal(x):
        return -(-2 * (x[:, None] - MEANS.to(x)).square().sum(-1)).logsumexp(-1)

    return steered(10, torch.zeros_like, terminal, 0.0)


def of_mixture(problem):
    """e^(-V) solves the heat equation, which widens each Gaussian from variance 1/4 to 5/4."""
    value = MEANS.new_tensor([5 * math.log(5) + 4 / 2.5 - math.log(4)])
    return 0 * MEANS[:1], value, MEANS.mean(0, keepdim=True) / 1.25, START


def weekly_regimes():
    """Two like regimes, which switch far faster than anything else happens."""
    terms = {"sigma": 0.1, "terminal": lambda x: x[:, 0], "discount": 0.02, "horizon": 30.0}
    return written(LINE, regimes=[[-52, 52], [52, -52]], region=INTERVAL, **terms)


def of_weekly_regimes(problem):
    return Truth(column(-1, 1), column(-1, 1)[:, 0] * math.exp(-0.6), at=START | {"regime": 0})


def stirred():
    """Paths forget their start a thousand times over before the horizon."""
    return written(
        UNIT, sigma=5.0, terminal=lambda x: 1 + x[:, 0], horizon=20.0, boundary=hjb.Reflect()
    )


def of_stirred(problem):
    return Truth(column(0, 1), 1.5 + 0 * column(0, 1)[:, 0], at=START)


def shifts():
    """One wall pays in the first half of each of three periods."""

    def paid(x, t):
        return (x[:, 0] == 1) & (t % 1 < 0.5)

    return written(UNIT, sigma=0.5, g=paid, terminal=0, horizon=3.0)


def of_shifts(problem):
    x = np.linspace(0, 1, 801)
    found = march(x, 0.0, 0.25, 0.0, 0 * x, 3.0, 30_000, lambda t: (0, (t + 5e-5) % 1 < 0.5))
    return Truth(torch.tensor(x)[:, None], torch.tensor(found), at=START)


entry = partial(Entry, kind="horizons")
ENTRIES = [
    entry("seasons", problem=seasons, truth=of_seasons, target=(3e-4, 3e-3)),
    *(entry(f"wells_{dim}d", problem=partial(wells, dim), truth=of_wells) for dim in (4, 10)),
    entry("mixture", problem=mixture, truth=of_mixture, target=(1e-3, 2e-2)),
    entry("weekly_regimes", problem=weekly_regimes, truth=of_weekly_regimes),
    entry("stirred", problem=stirred, truth=of_stirred),
    entry("shifts", problem=shifts, truth=of_shifts),
]
