"""When to stop."""

import math

import torch
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import k0, k1

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import (
    INF,
    POSITIVE,
    QUADRANT,
    UNIT,
    at_each,
    between,
    martingale_powers,
    maximiser,
    sampled,
)
from benchmarks.problems.writing import LINE, column, written


def waiting_to_invest():
    """McDonald and Siegel (1986)."""
    problem = written(
        POSITIVE,
        b=lambda x: 0.01 * x,
        sigma=lambda x: 0.25 * x,
        stop=lambda x: x[:, 0] - 1,
        discount=0.05,
        maximize=True,
        region=between(0.5, 3),
    )
    power, x = martingale_powers(0.01, 0.25**2, 0.05)[1], column(0.5, 3)
    level = x[:, 0].clamp(min=power / (power - 1))
    return problem, Truth(x, (level - 1) * (x[:, 0] / level) ** power)


def default():
    """Leland (1994): owners pay a coupon out of earnings, until they walk away."""
    problem = written(
        POSITIVE,
        b=lambda x: 0.02 * x,
        sigma=lambda x: 0.25 * x,
        f=lambda x: x[:, 0] - 4,
        stop=0,
        discount=0.06,
        maximize=True,
        region=between(1, 8),
    )
    power, x = martingale_powers(0.02, 0.25**2, 0.06)[0], column(1, 8)
    level = x[:, 0].clamp(max=power / (power - 1) * 0.04 * 4 / 0.06)
    value = x[:, 0] / 0.04 - 4 / 0.06 + (4 / 0.06 - level / 0.04) * (x[:, 0] / level) ** power
    return problem, Truth(x, value)


def exchange():
    """Gerber and Shiu (1996): the right to swap one stock for another, for ever."""
    problem = written(
        QUADRANT,
        b=lambda x: x * x.new_tensor([0.0, 0.02]),
        sigma=lambda x: x * x.new_tensor([0.2, 0.15]),
        g=None,
        stop=lambda x: (x[:, 0] - x[:, 1]).relu(),
        discount=0.05,
        maximize=True,
        region=(region := hjb.Box([80, 80], [130, 120])),
    )
    power, x = martingale_powers(-0.02, 0.25**2, 0.03)[1], sampled(region)
    level = (ratio := x[:, 0] / x[:, 1]).clamp(min=power / (power - 1))
    return problem, Truth(x, x[:, 1] * (level - 1) * (ratio / level) ** power)


def russian():
    """Shepp and Shiryaev (1993). The state is the highest price so far, over the price."""
    problem = written(
        between(1, INF),
        b=lambda x: -0.05 * x,
        sigma=lambda x: 0.3 * x,
        stop=lambda x: x[:, 0],
        discount=0.1,
        maximize=True,
        boundary=hjb.Reflect(),
        region=between(1, 2),
    )
    (low, high), x = martingale_powers(-0.05, 0.3**2, 0.1), column(1, 2)

    def waiting(ratio):
        return high * ratio**low - low * ratio**high

    level = x[:, 0].clamp(min=maximiser(lambda ratio: ratio / waiting(ratio), 1, 5))
    return problem, Truth(x, level * waiting(x[:, 0]) / waiting(level))


def spread():
    """Leung and Li (2015): when to sell what reverts to a mean."""
    problem = written(
        LINE,
        b=lambda x: 2 * (0.5 - x),
        sigma=0.3,
        stop=lambda x: x[:, 0] - 0.05,
        discount=0.05,
        maximize=True,
        region=between(0, 1),
    )

    def waiting(x):
        terms = {"weight": "alg", "wvar": (0.05 / 2 - 1, 0)}
        return quad(lambda s: math.exp((x - 0.5) / 0.15 * s - s**2 / 2), 0, 20, **terms)[0]

    best, x = maximiser(lambda x: (x - 0.05) / waiting(x), 0.5, 1.2), column(0, 1)
    level = x.clamp(min=best)
    return problem, Truth(x, (level[:, 0] - 0.05) * at_each(waiting, x) / at_each(waiting, level))


def tree():
    """Wicksell's: when to fell a tree whose volume grows logistically."""
    problem = written(
        between(0, 100),
        b=lambda x: 0.15 * x * (1 - x / 100),
        g=lambda x: x[:, 0],
        stop=lambda x: x[:, 0],
        discount=0.04,
        maximize=True,
    )
    volume = (x := column(2, 98))[:, 0]
    level = volume.clamp(min=100 * (1 - 0.04 / 0.15))
    wait = (level / (100 - level) * (100 - volume) / volume).log() / 0.15
    return problem, Truth(x, level * (-0.04 * wait).exp())


def sequential_test():
    """Wald's, of a drift. The state is the chance that it is there, and looking costs 0.2."""

    def mistake(x):
        return torch.minimum(x, 1 - x)[:, 0]

    problem = written(UNIT, sigma=lambda x: 2 * x * (1 - x), f=0.2, g=mistake, stop=mistake)

    def bowl(p):
        return 0.1 * (2 * p - 1) * math.log(p / (1 - p))

    edge, x = maximiser(lambda p: -p - bowl(p), 1e-6, 0.5), column(0.01, 0.99)
    going = edge + bowl(edge) - at_each(bowl, x)
    return problem, Truth(x, going.where(mistake(x) > edge, mistake(x)))


def disorder():
    """Shiryaev's quickest detection. The state is the chance that the change has come."""
    onset, signal, delay = 0.2, 1.5, 0.5
    problem = written(
        UNIT,
        b=lambda x: onset * (1 - x),
        sigma=lambda x: signal * x * (1 - x),
        f=lambda x: delay * x[:, 0],
        g=lambda x: 1 - x[:, 0],
        stop=lambda x: 1 - x[:, 0],
    )

    def slope(p):
        def fading(y):
            rise = math.log(p / (1 - p) * (1 - y) / y) - 1 / p + 1 / y
            return math.exp(-2 * onset / signal**2 * rise) / (y * (1 - y) ** 2)

        return -2 * delay / signal**2 * quad(fading, 0, p)[0]

    alarm, x = brentq(lambda p: slope(p) + 1, 0.05, 0.99), column(0.01, 0.99, 50)
    value = at_each(lambda p: 1 - max(p, alarm) - quad(slope, min(p, alarm), alarm)[0], x)
    return problem, Truth(x, value)


def bandit():
    """Keller, Rady and Cripps (2005). The state is the chance that the risky arm is good."""
    problem = written(
        UNIT,
        UNIT,
        b=lambda x, u: -u * x * (1 - x),
        f=lambda x, u: (1 - u + 2 * u * x)[:, 0],
        g=lambda x: (2 * x[:, 0]).clamp(min=1) / 0.25,
        jumps=hjb.Jump(lambda x, u: (u * x)[:, 0], torch.ones_like),
        discount=0.25,
        maximize=True,
    )
    p = (x := column(0.01, 0.99))[:, 0]
    level = p.clamp(max=0.25 / (1.25 + 0.25))
    option = (1 - 2 * level) * ((1 - p) / (1 - level)) ** 1.25 * (level / p) ** 0.25
    return problem, Truth(x, (2 * p + option) / 0.25, (p > level).double()[:, None])


def uncertain_cost():
    """McDonald and Siegel (1986): when to build, if both the worth and the cost move at random."""
    problem = written(
        QUADRANT,
        b=lambda x: x * x.new_tensor([0.0, 0.01]),
        sigma=lambda x: x[:, :, None] * x.new_tensor([[0.2, 0.0], [0.05, 0.15]]),
        g=None,
        stop=lambda x: x[:, 0] - x[:, 1],
        discount=0.06,
        maximize=True,
        region=(region := hjb.Box([50, 80], [200, 120])),
    )
    power, (worth, cost) = martingale_powers(-0.01, 2 * 0.15**2, 0.05)[1], (x := sampled(region)).T
    trigger = (worth / cost).clamp(min=power / (power - 1))
    return problem, Truth(x, cost * (trigger - 1) * (worth / cost / trigger) ** power)


def shutter():
    """After Karatzas, Ocone, Wang and Zervos (2000): steer toward 0, then stop and pay the miss.

    Where one goes on, exp(-V / 2.25) is a Bessel function of the distance.
    """
    problem = written(
        plane := hjb.Reals(2),
        plane,
        b=lambda x, u: u,
        sigma=1.5,
        f=lambda x, u: 2 + u.square().sum(-1) / 2,
        stop=lambda x: 0.6 * x.square().sum(-1),
        region=(region := hjb.Box([-5, -5], [5, 5])),
    )
    rate, x = 2 / 2.25, sampled(region)
    edge = brentq(lambda r: 2 * k1(rate * r) / k0(rate * r) - 1.2 * r, 0.1, 10)
    radius = x.norm(dim=-1).numpy()
    going = 0.6 * edge**2 - 2.25 * torch.tensor(k0(rate * radius) / k0(rate * edge)).log()
    return problem, Truth(x, going.where(torch.tensor(radius > edge), problem.stopping_cost(x)))


def forager():
    """Charnov (1976), with noise: when to leave a patch whose yield runs down, for 2 elsewhere."""
    problem = written(
        POSITIVE,
        b=lambda x: -0.01 * x,
        sigma=lambda x: 0.08 * x,
        f=lambda x: x[:, 0] - 2,
        g=None,
        stop=0.0,
        discount=0.001,
        maximize=True,
        region=between(1, 8),
    )
    power, x = martingale_powers(-0.01, 0.08**2, 0.001)[0], column(1, 8)
    y = x[:, 0].clamp(min=(edge := 22 * power / (power - 1)))
    return problem, Truth(x, y / 0.011 - 2000 - (edge / 0.011 - 2000) * (y / edge) ** power)


STATED = (
    *(waiting_to_invest, default, exchange, russian, spread, tree),
    *(sequential_test, disorder, bandit, uncertain_cost, shutter, forager),
)
