"""Those that took no part in tuning. If you tune on one, move it to the file of its subject."""

import math

import numpy as np
import torch
from scipy.optimize import brentq
from torch.special import ndtr

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import (
    INF,
    POSITIVE,
    QUADRANT,
    START,
    UNIT,
    between,
    by_ratio,
    chained,
    evenly,
    maximiser,
    pair,
    sampled,
)
from benchmarks.problems.writing import LINE, column, written


def life_insurance():
    """Richard (1975). The amounts are that in stock, that consumed, and the legacy."""
    problem = written(
        POSITIVE,
        hjb.Box([-INF, 0, 0], [INF] * 3),
        b=lambda x, u: 0.045 * x + u @ u.new_tensor([[0.06], [-1], [-0.025]]),
        sigma=lambda x, u: 0.18 * u[:, :1],
        f=lambda x, u: -(u[:, 1] ** -3 + 0.025 * u[:, 2] ** -3) / 3,
        g=None,
        discount=0.055,
        maximize=True,
        region=between(2e5, 1e6),
    )
    spent, x = (0.055 + 3 * (0.045 + (0.06 / 0.18) ** 2 / 8)) / 4 / 1.025, column(2e5, 1e6)
    control = x * x.new_tensor([0.06 / 4 / 0.18**2, spent, spent])
    return problem, Truth(x, -1 / (3 * spent**4 * x[:, 0] ** 3), control)


def no_leverage():
    """Merton's investor would borrow, and may not."""
    problem = written(
        POSITIVE,
        hjb.Box([0, 0], [1, INF]),
        b=lambda x, u: x * (0.02 + 0.06 * u[:, :1]) - u[:, 1:],
        sigma=lambda x, u: 0.22 * x * u[:, :1],
        f=lambda x, u: 2 * u[:, 1].sqrt(),
        discount=0.09,
        maximize=True,
        region=between(10, 100),
    )
    spent, x = 2 * 0.09 - (0.08 - 0.22**2 / 4), column(10, 100)
    return problem, Truth(x, 2 * (x[:, 0] / spent).sqrt(), pair(1.0, spent * x[:, 0]))


def log_bequest():
    problem = written(
        POSITIVE,
        hjb.Box([-INF, 0], [INF, INF]),
        b=lambda x, u: 0.01 * x + 0.04 * u[:, :1] - u[:, 1:],
        sigma=lambda x, u: 0.16 * u[:, :1],
        f=lambda x, u: u[:, 1].log(),
        g=None,
        terminal=lambda x: 3 * x[:, 0].log(),
        maximize=True,
        horizon=15.0,
        region=between(20, 60),
    )
    x, level = column(20, 60), (0.01 + 0.25**2 / 2) * (18**2 - 3**2) / 2 + 3 * math.log(3)
    control = x * x.new_tensor([0.04 / 0.16**2, 1 / 18])
    return problem, Truth(x, 18 * (x[:, 0] / 18).log() + level, control, START)


def prudent_insurer():
    """Yang and Zhang (2005): exponential utility, and claims of an exponential size."""
    claim = hjb.Jump(2.0, lambda x, z: x - z[:, None], torch.distributions.Exponential(4.0))
    problem = written(
        LINE,
        LINE,
        b=lambda x, u: 0.7 + 0.05 * u,
        sigma=lambda x, u: 0.25 * u,
        terminal=lambda x: -(-0.8 * x[:, 0]).exp(),
        jumps=claim,
        maximize=True,
        horizon=3.0,
        region=between(0, 3),
    )
    x, rate = column(0, 3), 2 * 0.8 / (4 - 0.8) - 0.8 * 0.7 - 0.2**2 / 2
    return problem, Truth(x, -(3 * rate - 0.8 * x[:, 0]).exp(), 0 * x + 1, START)


def safest_retention():
    """Schmidli (2001): the share of the risk to keep, for the least chance of ruin."""
    problem = written(
        POSITIVE,
        UNIT,
        b=lambda x, u: 0.5 * u - 0.15,
        sigma=lambda x, u: 1.2 * u,
        g=1,
        region=between(0, 4),
    )
    x = column(0, 4)
    return problem, Truth(x, (-(0.5**2) / (0.3 * 1.2**2) * x[:, 0]).exp(), 0 * x + 0.6)


def bounded_dividends():
    """Jeanblanc and Shiryaev (1995)."""
    problem = written(
        POSITIVE,
        between(0, 1.5),
        b=lambda x, u: 0.8 - u,
        sigma=1.0,
        f=lambda x, u: u[:, 0],
        discount=0.1,
        maximize=True,
        region=between(0, 6),
    )
    (down, up), fall = np.sort(np.roots([0.5, 0.8, -0.1])), np.roots([0.5, -0.7, -0.1]).min()
    height, x = 15 + 1 / fall, column(0, 6)
    barrier = math.log((1 - height * down) / (1 - height * up)) / (up - down)
    below = ((up * x).exp() - (down * x).exp()) / (np.exp(up * barrier) - np.exp(down * barrier))
    value = (height * below).where(x < barrier, 15 + (fall * (x - barrier)).exp() / fall)
    return problem, Truth(x, value[:, 0], 1.5 * (x >= barrier).double())


def best_offer():
    """Taylor (1968): sell at a price that is a Brownian motion."""
    problem = written(
        LINE,
        b=-0.1,
        sigma=2.0,
        stop=lambda x: x[:, 0],
        discount=0.08,
        maximize=True,
        region=between(-3, 8),
    )
    rise, x = np.roots([2, -0.1, -0.08]).max(), column(-3, 8)
    level = x[:, 0].clamp(min=maximiser(lambda x: x * math.exp(-rise * x), 0, 20))
    return problem, Truth(x, level * (rise * (x[:, 0] - level)).exp())


def fixation():
    """Kimura (1962): the chance that a favoured gene takes over."""
    problem = written(
        UNIT,
        b=lambda x: 0.01 * x * (1 - x),
        sigma=lambda x: (x * (1 - x) / 400).sqrt(),
        g=lambda x: x[:, 0],
    )
    x = column(0.005, 0.995)
    return problem, Truth(x, (-8 * x[:, 0]).expm1() / math.expm1(-8))


def vasicek():
    """A bond of twenty years. The rate may be negative."""
    problem = written(
        LINE,
        b=lambda x: 0.15 * (0.03 - x),
        sigma=0.015,
        terminal=1,
        discount=lambda x: x[:, 0],
        maximize=True,
        horizon=20.0,
        region=between(-0.01, 0.08),
    )
    slope, x = -math.expm1(-3) / 0.15, column(-0.01, 0.08)
    level = (0.03 - 0.1**2 / 2) * (slope - 20) - (0.015 * slope) ** 2 / 0.6
    return problem, Truth(x, (level - slope * x[:, 0]).exp(), at=START)


def margrabe():
    """The right to swap one stock for another in a year."""
    problem = written(
        QUADRANT,
        b=lambda x: 0.04 * x,
        sigma=lambda x: x * x.new_tensor([0.3, 0.16]),
        g=None,
        terminal=lambda x: (x[:, 0] - x[:, 1]).relu(),
        discount=0.04,
        maximize=True,
        horizon=1.0,
        region=(region := hjb.Box([40, 40], [60, 60])),
    )
    first, second = (x := sampled(region)).T
    score = (first / second).log() / 0.34 + 0.17
    return problem, Truth(x, first * ndtr(score) - second * ndtr(score - 0.34), at=START)


def injections():
    """Løkka and Zervos (2008): dividends, where new capital at a premium averts ruin."""
    terms = {"b": 0.5, "sigma": 1.0, "boundary": hjb.Reflect(cost=-1.3), "discount": 0.08}
    terms |= {"interventions": hjb.Push([-1.0], 1.0), "maximize": True, "region": between(0, 4)}
    problem, x = written(POSITIVE, **terms), column(0, 4)
    rates = np.roots([0.5, 0.5, -0.08])

    def curve(depth, order=0):  # below the barrier, where V′ = 1 and V″ = 0
        parts = np.linalg.solve([rates, rates**2], [1, 0])
        return np.exp(-np.multiply.outer(depth, rates)) @ (parts * rates**order)

    depth = brentq(lambda depth: curve(depth, 1) - 1.3, 0, 10) - x[:, 0].numpy()
    return problem, Truth(x, torch.tensor(curve(depth.clip(0)) - depth.clip(max=0)))


def rotation():
    """Faustmann's forest, with Willassen's (1998) noise: fell it, and plant again."""
    felling = hjb.Impulse(UNIT, [1.0], lambda x: x[:, 0] - 3)
    terms = {"b": lambda x: 0.2 * x * (1 - x / 50), "sigma": lambda x: 0.1 * x, "discount": 0.04}
    terms |= {"interventions": felling, "maximize": True, "region": between(1, 45)}
    return chained(POSITIVE, None, by_ratio(1 / 128, 128), **terms)


def target_zone():
    """Krugman's band, after Jeanblanc (1993): a bank moves a rate, at a fixed cost and a fee."""
    move = hjb.Impulse(LINE, lambda x, z: x + z, lambda x, z: 0.02 + 0.05 * z[:, 0].abs())
    terms = {"b": lambda x: 0.02 - 0.1 * x, "sigma": 0.15, "f": lambda x: x[:, 0] ** 2}
    terms |= {"interventions": move, "discount": 0.06, "region": between(-0.6, 0.6)}
    return chained(LINE, None, evenly(-1, 1, 1025), **terms)


def idle_server():
    """Harrison (1985): turn work away at a price, if the queue is long."""
    terms = {"b": 0.1, "sigma": 1.2, "f": lambda x: x[:, 0], "boundary": hjb.Reflect()}
    terms |= {"interventions": hjb.Push([-1.0], 4.0), "discount": 0.1, "region": between(0, 6)}
    return chained(POSITIVE, None, evenly(0, 12), **terms)


def one_sided_fuel():
    """Karatzas (1981): a walk is held down by pushes, and is charged only above 0."""
    terms = {"b": 0.2, "sigma": 0.8, "f": lambda x: x[:, 0].relu() ** 2, "discount": 0.3}
    terms |= {"interventions": hjb.Push([-1.0], 1.5), "region": between(-2, 3)}
    return chained(LINE, None, evenly(-20, 6, 8193), **terms)


def mothballing():
    """Brennan and Schwartz (1985): a mine is open or shut, and its price reverts."""
    terms = {"b": lambda x: 0.3 * (1 - x), "sigma": 0.35, "discount": 0.08, "maximize": True}
    terms["f"] = lambda x, regime: regime * (x[:, 0] - 0.9) - 0.05 * (1 - regime)
    terms |= {"interventions": hjb.Switch([[0, -0.3], [-0.1, 0]]), "region": between(0.2, 1.8)}
    return chained(LINE, None, evenly(-3, 5), **terms)


def strangle():
    """Stop a walk where it is far out, if time costs 0.5 and there is no discount."""
    terms = {"sigma": 1.0, "f": -0.5, "stop": lambda x: x[:, 0].abs(), "maximize": True}
    radius = (x := column(-2, 2))[:, 0].abs()
    value = radius.where(radius > 1, (1 + radius**2) / 2)
    return written(LINE, region=between(-2, 2), **terms), Truth(x, value)


def discounted_goal():
    """Browne (1997): a prize is paid when wealth reaches 10."""
    terms = {"b": lambda x, u: (0.03 + 0.05 * u) * x, "sigma": lambda x, u: 0.25 * u * x}
    terms |= {"g": lambda x: x[:, 0] / 10, "discount": 0.1, "maximize": True}
    power, x = min(np.roots([0.03, -(0.03 + 0.1 + 0.02), 0.1])), column(1, 9)
    truth = Truth(x, (x[:, 0] / 10) ** power, 0 * x + 0.8 / (1 - power))
    return written(between(0, 10), LINE, region=between(1, 9), **terms), truth


def emissions():
    """A stock of pollution, fed by a production whose utility is a root."""
    terms = {"b": lambda x, u: u - 0.1 * x, "sigma": lambda x, u: 0.15 * x, "g": None}
    terms["f"] = lambda x, u: 2 * u[:, 0].sqrt() - 0.01 * x[:, 0] ** 2
    terms |= {"discount": 0.05, "maximize": True, "region": between(1, 15)}
    return chained(POSITIVE, POSITIVE, by_ratio(0.01, 300), column(0.02, 2.2, 1001) ** 2, **terms)


def overhaul():
    """A machine's quality decays, and can be kept up by steady work or restored at once."""
    terms = {"b": lambda x, u: u - 0.3 * x, "sigma": lambda x, u: 0.2, "discount": 0.1}
    terms["f"] = lambda x, u: (x[:, 0] - 2) ** 2 + 2 * u[:, 0] ** 2
    terms |= {"interventions": hjb.Impulse(UNIT, [2.0], 1.5), "region": between(0.5, 3)}
    grid, levels = evenly(-2, 6, 2049), column(0, 1, 201)
    return chained(LINE, UNIT, grid, levels, **terms)


STATED = (
    *(life_insurance, no_leverage, log_bequest, prudent_insurer, safest_retention),
    *(bounded_dividends, best_offer, fixation, vasicek, margrabe),
    *(injections, rotation, target_zone, idle_server, one_sided_fuel, mothballing, strangle),
    *(discounted_goal, emissions, overhaul),
)
