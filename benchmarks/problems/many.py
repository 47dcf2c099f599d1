"""Horizons in many states, whose payoffs are made of several pieces."""

import math

import numpy as np
import scipy.stats
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth
from benchmarks.problems.writing import written


def rainbow(name, payoff, spots, noises, correlation=0.0, rate=0.04, horizon=1.0):
    """A European option on prices that are all alike correlated, priced by Sobol's points."""
    dim, noise = len(spots), torch.tensor(noises, dtype=torch.float64)
    root = torch.linalg.cholesky(correlation + (1 - correlation) * torch.eye(dim).double())

    def diffusion(x):
        sizes = noise.to(x) * x
        return sizes[:, :, None] * root.to(x) if correlation else sizes

    def problem():
        terms = {"b": lambda x: rate * x, "sigma": diffusion, "terminal": payoff}
        prices = hjb.Box([0] * dim, [math.inf] * dim)
        return written(prices, discount=rate, maximize=True, horizon=horizon, region=spots, **terms)

    def truth(problem):
        draws = scipy.stats.qmc.MultivariateNormalQMC(np.zeros(dim), seed=0)
        start, means = torch.tensor([spots], dtype=torch.float64), []
        for _ in range(16):
            shocks = noise * (torch.tensor(draws.random(2**16)) @ root.T) * horizon**0.5
            means.append(payoff(start * ((rate - noise**2 / 2) * horizon + shocks).exp()).mean())
        return Truth(
            start, math.exp(-rate * horizon) * torch.stack(means).mean()[None], at={"t": 0}
        )

    return Entry(name, "many", problem, truth)


def goals(name, dim, count, seed):
    """Steer toward any one of several goals, each with its own prize, at the cost |u|²/2."""
    generator = torch.Generator().manual_seed(seed)
    places = torch.randn(count, dim, generator=generator).double() * 2 / dim**0.5
    prizes, noise = torch.rand(count, generator=generator).double(), 0.7

    def value(x, left):
        """e^(-V/σ²) solves the heat equation, which widens each goal's Gaussian."""
        costs = (x[:, None] - places.to(x)).square().sum(-1) / (1 + 2 * left) - prizes.to(x)
        return noise**2 * (dim / 2 * math.log(1 + 2 * left) - (-costs / noise**2).logsumexp(-1))

    def problem():
        terms = {"b": lambda x, u: u, "f": lambda x, u: u.square().sum(-1) / 2, "sigma": noise}
        terms |= {"terminal": lambda x: value(x, 0.0), "region": hjb.Ball(dim)}
        return written(hjb.Reals(dim), hjb.Reals(dim), horizon=1.5, **terms)

    def truth(problem):
        x = hjb.Ball(dim).sample(1000, torch.Generator().manual_seed(1)).requires_grad_()
        (slope,) = torch.autograd.grad((found := value(x, 1.5)).sum(), x)
        return Truth(x.detach(), found.detach(), -slope, {"t": 0})

    return Entry(name, "many", problem, truth)


def spaced(low, high, count):
    return np.linspace(low, high, count).tolist()


def performance(x, spots):
    return x / x.new_tensor(spots)


ENTRIES = [
    rainbow(
        "worst_of_4", lambda x: (100 - x.amin(-1)).relu(), [100] * 4, spaced(0.2, 0.35, 4), 0.5
    ),
    rainbow(
        "basket_10", lambda x: (x.mean(-1) - 100).relu(), [100] * 10, spaced(0.1, 0.4, 10), 0.3
    ),
    rainbow("best_of_12", lambda x: x.amax(-1), spaced(85, 110, 12), spaced(0.4, 0.15, 12)),
    goals("goals_6d", 6, 3, 0),
    rainbow(
        "worst_performer",
        lambda x: (1 - performance(x, [20, 55, 130]).amin(-1)).relu(),
        [20, 55, 130],
        [0.3, 0.25, 0.2],
        0.4,
        horizon=2.0,
    ),
    rainbow(
        "basket_put_30",
        lambda x: (100 - x.mean(-1)).relu(),
        spaced(80, 120, 30),
        spaced(0.15, 0.45, 30),
    ),
    rainbow(
        "best_of_25",
        lambda x: (x.amax(-1) - 120).relu(),
        [100] * 25,
        spaced(0.15, 0.3, 25),
        0.25,
    ),
    rainbow(
        "least_call_6",
        lambda x: (x.amin(-1) - 70).relu(),
        spaced(95, 110, 6),
        [0.25] * 6,
        0.6,
        horizon=0.5,
    ),
    rainbow(
        "range_of_8",
        lambda x: x.amax(-1) - x.amin(-1),
        [100] * 8,
        spaced(0.2, 0.3, 8),
    ),
    goals("goals_3d", 3, 5, 1),
    goals("goals_16d", 16, 6, 2),
]
