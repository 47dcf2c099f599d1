"""Claims on a market."""

import math

from scipy.integrate import quad
from torch.special import ndtr

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import (
    INF,
    POSITIVE,
    START,
    UNIT,
    at_each,
    between,
)
from benchmarks.problems.writing import LINE, column, written


def bond():
    """Cox, Ingersoll and Ross (1985), for ten years."""
    pull, mean, noise = 0.3, 0.05, 0.1
    problem = written(
        POSITIVE,
        b=lambda x: pull * (mean - x),
        sigma=lambda x: noise * x.sqrt(),
        g=None,
        terminal=1,
        discount=lambda x: x[:, 0],
        maximize=True,
        horizon=10.0,
        region=between(0.005, 0.15),
    )
    root, x = math.sqrt(pull**2 + 2 * noise**2), column(0.005, 0.15)
    below = 2 * root + (pull + root) * (grown := math.expm1(10 * root))
    level = (2 * root * math.exp(5 * (pull + root)) / below) ** (2 * pull * mean / noise**2)
    return problem, Truth(x, level * (-2 * grown / below * x[:, 0]).exp(), at=START)


def two_trees():
    """Cochrane, Longstaff and Santa-Clara (2008): one tree's price, by its share of the fruit."""
    problem = written(
        UNIT,
        b=lambda x: 0.3**2 * x * (1 - x) * (0.5 - x),
        sigma=lambda x: 0.3 * x * (1 - x),
        f=lambda x: x[:, 0],
        g=None,
        discount=0.1,
        maximize=True,
    )
    decay, x = math.sqrt(0.2) / 0.3, column(0.02, 0.98, 49)

    def price(share):
        def both(z):
            return sum(share / (share + (1 - share) * math.exp(y)) for y in (z, -z))

        return decay / 0.2 * quad(lambda z: math.exp(-decay * z) * both(z), 0, 40)[0]

    return problem, Truth(x, at_each(price, x))


def digital():
    problem = written(
        POSITIVE,
        b=lambda x: 0.04 * x,
        sigma=lambda x: 0.3 * x,
        terminal=lambda x: (x[:, 0] > 100).to(x),
        discount=0.04,
        maximize=True,
        horizon=0.5,
        region=between(80, 120),
    )
    x = column(80, 120)
    score = ((x[:, 0] / 100).log() + (0.04 - 0.3**2 / 2) / 2) / (0.3 * 0.5**0.5)
    return problem, Truth(x, math.exp(-0.02) * ndtr(score), at=START)


def knock_out():
    """Merton (1973): a call that dies at the price 85."""
    problem = written(
        between(85, INF),
        b=lambda x: 0.05 * x,
        sigma=lambda x: 0.25 * x,
        terminal=lambda x: (x[:, 0] - 100).relu(),
        discount=0.05,
        maximize=True,
        horizon=1.0,
        region=between(90, 120),
    )

    def call(price):
        score = (price / 100).log() / 0.25 + 0.325
        return price * ndtr(score) - 100 * math.exp(-0.05) * ndtr(score - 0.25)

    price = (x := column(90, 120))[:, 0]
    return problem, Truth(x, call(price) - (price / 85) ** -0.6 * call(85**2 / price), at=START)


def lookback():
    """Goldman, Sosin and Gatto (1979). The state is the highest price so far, over the price."""
    problem = written(
        between(1, INF),
        b=lambda x: -0.05 * x,
        sigma=lambda x: 0.25 * x,
        terminal=lambda x: x[:, 0] - 1,
        boundary=hjb.Reflect(),
        maximize=True,
        horizon=1.0,
        region=between(1, 1.5),
    )
    ratio = (x := column(1, 1.5))[:, 0]
    score, faded = 0.325 - ratio.log() / 0.25, math.exp(-0.05)
    put = ratio * faded * ndtr(0.25 - score) - ndtr(-score)
    return problem, Truth(
        x,
        put + (ndtr(score) - faded * ratio**1.6 * ndtr(score - 0.4)) / 1.6,
        at=START,
    )


def passport():
    """Andersen, Andreasen and Brotherton-Ratcliffe (1998): a call on a trading account."""
    problem = written(
        LINE,
        between(-1, 1),
        sigma=lambda x, u: 0.3 * (u - x),
        terminal=lambda x: x[:, 0].relu(),
        maximize=True,
        horizon=1.0,
        region=between(-0.3, 0.3),
    )
    far = 1 + (x := column(-0.3, 0.3, 200))[:, 0].abs()
    score = 0.15 - far.log() / 0.3
    density = (-(score**2) / 2).exp() / math.sqrt(2 * math.pi)
    value = ((1 + 0.3 * score) * ndtr(score) + 0.3 * density - far * ndtr(score - 0.3)) / 2
    return problem, Truth(x, x[:, 0].relu() + value, -x.sign(), START)


STATED = (
    *(bond, two_trees, digital, knock_out, lookback),
    passport,
)
