"""Coefficients that read V, and games."""

import math

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth
from benchmarks.problems.writing import PRICES, column, quoted, written


def aggregator(consumption, value, aversion=4.0, elasticity=0.5, patience=0.05):
    """Duffie and Epstein's (1992)."""
    power, scaled = 1 - 1 / elasticity, (1 - aversion) * value
    return patience / power * scaled * ((consumption / scaled ** (1 / (1 - aversion))) ** power - 1)


def epstein_zin():
    """In Merton's market. The controls are the shares of wealth that are consumed and in stock."""
    terms = {
        "b": lambda x, u: x * (0.02 + 0.05 * u[:, 1:] - u[:, :1]),
        "sigma": lambda x, u: 0.2 * x * u[:, 1:],
        "f": lambda x, u, value: aggregator(x[:, 0] * u[:, 0], value),
    }
    shares = hjb.Box([0, -math.inf], [math.inf] * 2)
    return written(
        PRICES, shares, recursive=True, maximize=True, region=hjb.Box([0.5], [2]), **terms
    )


def of_epstein_zin(problem):
    x, consumed = column(0.5, 2), 0.03890625
    value = -((consumed**2 / 0.05 * x[:, 0]) ** -3) / 3
    return x, value, torch.tensor([consumed, 0.3125]).expand(len(x), -1)


PULLS, SHOCKS = (0.25, 0.15), (0.04, 0.1)  # of growth, and of the factor of variance


def long_run_risk():
    """After Bansal and Yaron (2004): consumption's growth and its variance both revert.

    V is the utility for a consumption of 1, with the aversion 4 and the elasticity 1.5.
    """

    def noise(x):
        return x[:, 1:].sqrt() * x.new_tensor(SHOCKS) / x.new_tensor([4, 1])

    def reward(x, value):
        growth = -3 * (x[:, 0] - 2 * 0.03**2 * x[:, 1])
        return aggregator(1.0, value, elasticity=1.5) + growth * value

    terms = {"b": lambda x: (x.new_tensor([0.02, 1]) - x) * x.new_tensor(PULLS), "sigma": noise}
    domain = hjb.Box([-math.inf, 0], [math.inf] * 2)
    return written(
        domain,
        f=reward,
        recursive=True,
        maximize=True,
        region=hjb.Box([0, 0.7], [0.04, 1.3]),
        **terms,
    )


def of_long_run_risk(problem, count=201):
    """By central differences and Newton's method, between walls that paths seldom reach."""
    axes = [np.linspace(*ends, count) for ends in ((-0.09, 0.12), (0.1, 2.6))]
    x = torch.tensor(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2))
    drift, noise, one = (
        problem.drift(x).numpy(),
        problem.diffusion(x).numpy(),
        scipy.sparse.eye(count),
    )
    generator = 0
    for axis, nodes in enumerate(axes):
        gap = nodes[1] - nodes[0]
        first = scipy.sparse.diags([-1.0, 1], [-1, 1], (count, count)).tolil() / (2 * gap)
        second = scipy.sparse.diags([1.0, -2, 1], [-1, 0, 1], (count, count)).tolil() / gap**2
        first[0, 1] = first[-1, -2] = 0
        second[0, 1] = second[-1, -2] = 2 / gap**2
        for factor, part in (drift[:, axis], first), (noise[:, axis] ** 2 / 2, second):
            whole = scipy.sparse.kron(*([one, part] if axis else [part, one]))
            generator = generator + scipy.sparse.diags(factor) @ whole
    value = torch.full((len(x),), -0.08, dtype=torch.float64)
    for _ in range(12):
        reward = problem.running_cost(x, value.requires_grad_())
        (slope,) = torch.autograd.grad(reward.sum(), value)
        matrix = (generator + scipy.sparse.diags(slope.numpy())).tocsc()
        load = (slope * value - reward).detach().numpy()
        value = torch.tensor(scipy.sparse.linalg.spsolve(matrix, load))
    wanted = hjb.Box([0, 0.7], [0.04, 1.3]).contains(x)
    return x[wanted], value[wanted]


def default_risk(dim=100):
    """Han, Jentzen and E (2018): a claim on the least price, with a risk of default."""

    def loss(x, value):
        hazard = 0.2 - 0.18 * ((value - 50) / 20).clamp(0, 1)
        return -(hazard / 3 + 0.02) * value

    terms = {"b": lambda x: 0.02 * x, "sigma": lambda x: 0.2 * x, "terminal": lambda x: x.amin(-1)}
    prices = hjb.Box([0] * dim, [math.inf] * dim)
    return written(prices, f=loss, recursive=True, horizon=1.0, region=[100] * dim, **terms)


def linear_game(plant, gain, leak, price, noise, discount):
    """dx = (Ax + Bu + Dw) dt + σ dW, at the cost |x|² + |u|² - price·|w|²."""
    a, b, d = (torch.tensor(part, dtype=torch.float64) for part in (plant, gain, leak))

    def problem():
        terms = {
            "b": lambda x, u, w: x @ a.T.to(x) + u @ b.T.to(x) + w @ d.T.to(x),
            "f": lambda x, u, w: (x**2).sum(-1) + (u**2).sum(-1) - price * (w**2).sum(-1),
        }
        terms |= {"disturbances": hjb.Reals(d.shape[1]), "region": hjb.Ball(len(a))}
        return written(
            hjb.Reals(len(a)), hjb.Reals(b.shape[1]), sigma=noise, discount=discount, **terms
        )

    def truth(problem):
        one, prices = np.eye(len(a)), np.diag([1.0] * b.shape[1] + [-price] * d.shape[1])
        form = scipy.linalg.solve_continuous_are(
            a.numpy() - discount / 2 * one, torch.cat([b, d], 1).numpy(), one, prices
        )
        x, level = (
            hjb.Ball(len(a)).sample(2000, torch.Generator().manual_seed(1)),
            form.diagonal() @ np.square(noise) / discount,
        )
        pulled = x @ torch.tensor(form)
        return x, (pulled * x).sum(-1) + level, -pulled @ b

    return problem, truth


def small_game(price=4.0):
    return linear_game([[0, 1], [0, 0]], [[0], [1]], [[0], [1]], price, [0, 0.3], 0.2)


def large_game(dim=20):
    random = np.random.default_rng(dim)
    plant, gain, leak = (random.normal(size=(dim, size)) / dim**0.5 for size in (dim, 10, 5))
    return linear_game(plant / 2 - 0.3 * np.eye(dim), gain, leak, 40.0, [0.2] * dim, 0.1)


def _swirl(x):
    first, second, third = x.unbind(-1)
    return torch.stack([second - first / 2, third.sin() - first, first * second / 2 - third], -1)


def nonlinear_game():
    """Both players are bounded, and each pushes along an axis of their own."""
    terms = {
        "b": lambda x, u, w: _swirl(x) + torch.cat([w, u, 0 * u], dim=1),
        "f": lambda x, u, w: (x**2).sum(-1) + (u**2 / 4 - w**2)[:, 0],
        "disturbances": hjb.Box([-0.3], [0.3]),
    }
    cube = hjb.Box([-1] * 3, [1] * 3)
    return written(cube, hjb.Box([-0.8], [0.8]), sigma=0.6, discount=0.5, g=1.0, **terms)


def of_nonlinear_game(problem, count=41):
    """By central differences, marched in time until V is steady."""
    nodes, gap = torch.linspace(-1, 1, count, dtype=torch.float64), 2 / (count - 1)
    x = torch.stack(torch.meshgrid(*[nodes[1:-1]] * 3, indexing="ij"), -1)
    flow, cost, value = _swirl(x).unbind(-1), (x**2).sum(-1), torch.ones([count] * 3).double()
    inner, step = (slice(1, -1),) * 3, 0.9 * gap**2 / 3 / 0.36
    for _ in range(round(6 / step)):
        pairs = [[value.roll(side, axis)[inner] for side in (-1, 1)] for axis in range(3)]
        slopes = [(above - below) / (2 * gap) for above, below in pairs]
        u, w = (-2 * slopes[1]).clamp(-0.8, 0.8), (slopes[0] / 2).clamp(-0.3, 0.3)
        change = 0.18 * (sum(map(sum, pairs)) - 6 * value[inner]) / gap**2 - 0.5 * value[inner]
        change += sum(map(torch.mul, flow, slopes)) + cost
        value[inner] += step * (change + u * (slopes[1] + u / 4) + w * (slopes[0] - w))
    return Truth(x.view(-1, 3)[::97], value[inner].flatten()[::97], u.view(-1, 1)[::97])


ENTRIES = [
    Entry("epstein_zin", "recursive", epstein_zin, of_epstein_zin, (1e-4, 1e-3)),
    Entry("long_run_risk", "recursive", long_run_risk, of_long_run_risk),
    Entry(
        "default_risk_100d",
        "recursive",
        default_risk,
        quoted([[100] * 100], [57.3], t=0),
        (2e-3, 1),
    ),
    Entry("small_game", "games", *small_game(), (1e-5, 1e-4)),
    Entry("game_20d", "games", *large_game(), (1e-4, 1e-3)),
    Entry("nonlinear_game", "games", nonlinear_game, of_nonlinear_game, (1e-2, 4e-2)),
]
