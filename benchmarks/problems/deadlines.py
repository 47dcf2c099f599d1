"""Singular, impulse and switching control over a horizon. The answers are marched on a grid."""

import math

import numpy as np
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth
from benchmarks.problems.writing import LINE, PRICES, written
from benchmarks.references.marching import march_with_moves, shifted


def judged(x, value, low, high):
    """V at the nodes between those two, at the time 0, in each regime."""
    kept = (low <= x) & (x <= high)
    x, value = torch.tensor(x[kept])[:, None], torch.tensor(value[..., kept])
    if value.ndim == 1:
        return Truth(x, value, at={"t": 0.0})
    regime = torch.arange(len(value)).repeat_interleave(len(x))
    return Truth(x.repeat(len(value), 1), value.flatten(), at={"t": 0.0, "regime": regime})


def exchange_rate():
    """Azimzadeh and Forsyth (2016): a central bank sets a rate of interest, and buys and sells."""
    trade = hjb.Impulse(LINE, lambda x, z: x + z, lambda x, z: z[:, 0].abs() + 0.1)
    terms = {"b": lambda x, u: -0.25 * u, "f": lambda x, u: (x.relu() ** 2 + 3 * u**2)[:, 0]}
    terms |= {"terminal": 0, "horizon": 10.0, "discount": 0.02, "region": hjb.Box([-1], [1])}
    return written(LINE, hjb.Box([0], [0.07]), sigma=0.3, interventions=trade, **terms)


def of_exchange_rate(problem):
    x = np.linspace(-6, 3, 901)

    def motion(t, slope):
        rate = (slope / 24).clip(0, 0.07)
        return -0.25 * rate, 0.09, x.clip(0) ** 2 + 3 * rate**2

    value = march_with_moves(x, motion, 0 * x, 10, lambda v: shifted(v, x, x, 0.1), 0.02)
    return judged(x, value, -1, 1)


def season_of_orders():
    """A stock with seasonal demand, backlogs and a fixed cost of ordering, for two years."""
    order = hjb.Impulse(PRICES, lambda x, z: x + z, lambda x, z: 30 + 2 * z[:, 0])
    terms = {"b": lambda x, t: -40 - 20 * (2 * math.pi * t[:, None]).sin(), "sigma": 12}
    terms |= {"f": lambda x: (3 * x.relu() + 20 * (-x).relu())[:, 0]}
    terms |= {"terminal": lambda x: 4 * (-x[:, 0]).relu(), "region": hjb.Box([-10], [50])}
    return written(LINE, horizon=2.0, discount=0.05, interventions=order, **terms)


def of_season_of_orders(problem):
    x = np.linspace(-30, 130, 1281)

    def motion(t, slope):
        return -40 - 20 * math.sin(2 * math.pi * t), 144, 3 * x.clip(0) + 20 * (-x).clip(0)

    terminal = 4 * (-x).clip(0)
    value = march_with_moves(x, motion, terminal, 2, lambda v: shifted(v, 2 * x, None, 30), 0.05)
    return judged(x, value, -10, 50)


def winding_up():
    """Grandits (2013): dividends until ruin, or until the firm is wound up after five years."""
    terms = {"interventions": hjb.Push([-1], 1.0), "maximize": True, "region": hjb.Box([0], [2])}
    terms |= {"terminal": lambda x: x[:, 0], "horizon": 5.0, "discount": 0.05}
    return written(PRICES, b=0.25, sigma=0.4, **terms)


def of_winding_up(problem):
    x = np.linspace(0, 3, 401)
    given = lambda t, slope: (0.25, 0.16, 0), -x, 5, lambda v: shifted(v, None, -x)
    return judged(x, -march_with_moves(x, *given, 0.05, (0, None)), 0, 2)


def timed_follower():
    """Bather and Chernoff's spaceship, which burns fuel either way to end near its target."""
    burns = [hjb.Push([way], 0.5) for way in (1, -1)]
    terms = {"f": lambda x: x[:, 0] ** 2, "terminal": lambda x: x[:, 0] ** 2}
    terms |= {"horizon": 2.0, "region": hjb.Box([-1.5], [1.5])}
    return written(LINE, b=0.2, sigma=0.6, interventions=burns, **terms)


def of_timed_follower(problem):
    x = np.linspace(-1.6, 1.6, 401)
    given = lambda t, slope: (0.2, 0.36, x**2), x**2, 2, lambda v: shifted(v, x / 2, x / 2)
    return judged(x, march_with_moves(x, *given, 0), -1.5, 1.5)


def tolling():
    """Carmona and Ludkovski (2008): a plant that earns 10 (x - 10) while it runs."""
    terms = {"b": lambda x: 2 * (10 - x), "f": lambda x, regime: 10 * regime * (x[:, 0] - 10)}
    terms |= {"interventions": hjb.Switch([[0, -0.3], [-0.3, 0]]), "region": hjb.Box([8], [12])}
    return written(LINE, sigma=2, terminal=0, horizon=2.0, maximize=True, **terms)


def of_tolling(problem):
    x = np.linspace(4, 16, 601)
    motion = 2 * (10 - x), 4, np.stack([0 * x, -10 * (x - 10)])
    value = march_with_moves(
        x, lambda t, slope: motion, np.zeros((2, len(x))), 2, lambda v: v[::-1] + 0.3, 0
    )
    return judged(x, -value, 8, 12)


def fees_to_retirement():
    """Dai and Yi (2009), with log utility: the stock's share of wealth, and fees of 1%."""
    trades = [hjb.Push(lambda x, way=way: way + 0.01 * x, -0.01) for way in (1, -1)]
    terms = {"b": lambda x: x * (1 - x) * (0.05 - 0.09 * x), "sigma": lambda x: 0.3 * x * (1 - x)}
    terms |= {"f": lambda x: (0.05 * x - 0.045 * x**2)[:, 0], "horizon": 5.0, "maximize": True}
    terms |= {"terminal": lambda x: (1 - 0.01 * x[:, 0]).log(), "boundary": hjb.Confine()}
    return written(hjb.Box([0], [1]), interventions=trades, **terms)


def of_fees_to_retirement(problem):
    x = np.linspace(0, 1, 801)
    motion = x * (1 - x) * (0.05 - 0.09 * x), (0.3 * x * (1 - x)) ** 2, 0.045 * x**2 - 0.05 * x
    up, down = np.log(1 + 0.01 * x), -np.log(1 - 0.01 * x)
    value = march_with_moves(x, lambda t, slope: motion, down, 5, lambda v: shifted(v, up, down), 0)
    return judged(x, -value, 0, 1)


def last_harvests():
    """A forest that grows logistically, with a fixed cost of felling, on a lease of 30 years."""
    fell = hjb.Impulse(
        hjb.Box([0], [1]), lambda x, z: x * (1 - z), lambda x, z: (x * z)[:, 0] - 0.05
    )
    terms = {"b": lambda x: 0.3 * x * (1 - x), "sigma": lambda x: 0.15 * x, "terminal": 0}
    terms |= {"horizon": 30.0, "discount": 0.04, "region": hjb.Box([0.1], [1])}
    return written(PRICES, interventions=fell, maximize=True, **terms)


def of_last_harvests(problem):
    x = np.linspace(0, 1.2, 241)
    motion = 0.3 * x * (1 - x), (0.15 * x) ** 2, 0
    given = lambda t, slope: motion, 0 * x, 30, lambda v: shifted(v, None, -x, 0.05)
    return judged(x, -march_with_moves(x, *given, 0.04, (0, None)), 0.1, 1)


ENTRIES = [
    Entry(make.__name__, "deadlines", make, truth)
    for make, truth in [
        (exchange_rate, of_exchange_rate),
        (season_of_orders, of_season_of_orders),
        (winding_up, of_winding_up),
        (timed_follower, of_timed_follower),
        (tolling, of_tolling),
        (fees_to_retirement, of_fees_to_retirement),
        (last_harvests, of_last_harvests),
    ]
]
