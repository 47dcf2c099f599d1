"""Saving and investment with further states, and the costs of trading."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import INF, QUADRANT, START, UNIT, pair, sampled
from benchmarks.problems.writing import LINE, column, written


def precaution():
    """Caballero (1990): exponential utility, with a lasting and a passing part of income."""
    rate, aversion, noise = 0.03, 0.04, [0.0, 5.0, 12.0]

    def drift(x, u):
        wealth, lasting, passing = x.T
        return pair(rate * wealth + lasting + passing - u[:, 0], 5 - lasting / 10, -2 * passing)

    problem = written(
        hjb.Reals(3),
        LINE,
        b=drift,
        sigma=noise,
        f=lambda x, u: -(-aversion * u[:, 0]).exp() / aversion,
        discount=0.04,
        maximize=True,
        region=(region := hjb.Box([0, 35, -10], [300, 65, 10])),
    )
    shares, x = rate / np.array([1, rate + 0.1, rate + 2]), sampled(region)
    prudence = aversion * np.square(shares * noise).sum() / 2
    spent = x @ x.new_tensor(shares) + 5 / (rate + 0.1) + (0.01 / aversion - prudence) / rate
    return problem, Truth(x, -(-aversion * spent).exp() / (aversion * rate), spent[:, None])


def random_precision():
    """Chacko and Viceira (2005): recursive utility, where 1 / variance is a square-root process."""
    impatience, premium, pull, mean, noise, link = 0.06, 0.08, 0.34, 28.0, 0.65, 0.52

    def diffusion(x, u):
        own = noise * x[:, 1:].sqrt() * x.new_tensor([link, math.sqrt(1 - link**2)])
        return torch.stack([pair(x[:, 0] * u[:, 0] / x[:, 1].sqrt(), 0.0), own], dim=1)

    def utility(x, u, value):
        return -impatience * value * (3 * (u[:, 1] * x[:, 0]).log() + (-3 * value).log())

    problem = written(
        QUADRANT,
        hjb.Box([-INF, 0], [INF, INF]),
        b=lambda x, u: pair(
            x[:, 0] * (0.015 + premium * u[:, 0] - u[:, 1]), pull * (mean - x[:, 1])
        ),
        sigma=diffusion,
        f=utility,
        g=None,
        recursive=True,
        maximize=True,
        region=(region := hjb.Box([1, 18], [5, 38])),
    )
    # V = -(wealth · exp(slope · precision + level))⁻³ / 3.
    hedge, (wealth, precision) = -3 * link * noise, (x := sampled(region)).T
    terms = hedge**2 / 8 - 1.5 * noise**2, premium * hedge / 4 - impatience - pull, premium**2 / 8
    slope = np.roots(terms).max()
    level = math.log(impatience) - 1 + (0.015 + slope * pull * mean) / impatience
    value = -((wealth * (slope * precision + level).exp()) ** -3) / 3
    return problem, Truth(x, value, pair(precision * (premium + hedge * slope) / 4, impatience))


def growth_with_fees():
    """Taksar, Klass and Assaf (1988): the best growth at a fee of 1%. x is the share in stock."""
    premium, variance, fee = 0.04, 0.0625, 0.01
    problem = written(
        UNIT,
        b=lambda x: x * (1 - x) * (premium - variance * x),
        sigma=lambda x: variance**0.5 * x * (1 - x),
        f=lambda x: premium * x[:, 0] - variance * x[:, 0] ** 2 / 2,
        g=None,
        interventions=[
            hjb.Push(lambda x: 1 + fee * x, -fee),
            hjb.Push(lambda x: fee * x - 1, -fee),
        ],
        boundary=hjb.Confine(),
        average=True,
        maximize=True,
    )
    best = premium / variance

    def from_below(gap):
        """At the band's ends the share, valued with the fee, is so far from the best."""
        growth = variance * (best**2 - gap**2) / 2
        low = (best - gap) / (1 + fee * (1 - best + gap))
        high = (best + gap) / (1 - fee * (1 - best - gap))

        def slopes(x, y):
            earned = x * (premium - variance * x / 2 + (1 - x) * (premium - variance * x) * y[1])
            return y[1], 2 * (growth - earned) / (variance * (x * (1 - x)) ** 2)

        start = math.log1p(fee * low), fee / (1 + fee * low)
        path = solve_ivp(slopes, (low, high), start, dense_output=True, rtol=1e-11, atol=1e-13).sol
        return path(high)[1] + fee / (1 - fee * high), growth, low, high, path

    _, growth, low, high, path = from_below(brentq(lambda gap: from_below(gap)[0], 0.01, 0.25))
    x = column(0.05, 0.95)
    near = x[:, 0].clamp(low, high)
    side = fee * (near - x[:, 0]).sign()
    value = torch.tensor(path(near.numpy())[0]) + ((1 + side * x[:, 0]) / (1 + side * near)).log()
    return problem, Truth(x, value, average=growth)


def elastic_stock():
    """Exponential utility in five years, with a stock whose noise is the root of its price."""

    def spent(x, t):
        return -(-0.03 * x[:, 0] * (0.03 * (5 - t)).exp()).exp()

    problem = written(
        hjb.Box([-INF, 0], [INF, INF]),
        LINE,
        b=lambda x, u: pair(0.03 * x[:, 0] + 0.05 * u[:, 0] * x[:, 1], 0.08 * x[:, 1]),
        sigma=lambda x, u: (1.4 * x[:, 1:].sqrt() * pair(u[:, 0], 1.0))[:, :, None],
        g=spent,
        terminal=lambda x: -(-0.03 * x[:, 0]).exp(),
        horizon=5.0,
        maximize=True,
        region=(region := hjb.Box([50, 35], [150, 70])),
    )
    gain, x = (0.05 / 1.4) ** 2 / 2 * math.expm1(0.15) / 0.03, sampled(region)
    held = 0 * x[:, :1] + math.exp(-0.15) * (0.05 / 1.4**2 - gain) / 0.03
    return problem, Truth(x, spent(x, 0 * x[:, 0]) * (-gain * x[:, 1]).exp(), held, START)


def exponential_plan():
    """Merton (1969) with exponential utility of consumption and of what is left in 20 years."""
    aversion = 0.05
    problem = written(
        LINE,
        hjb.Reals(2),
        b=lambda x, u: 0.03 * x + 0.05 * u[:, :1] - u[:, 1:],
        sigma=lambda x, u: 0.2 * u[:, :1],
        f=lambda x, u: -(-aversion * u[:, 1]).exp(),
        terminal=lambda x: -(-aversion * x[:, 0]).exp(),
        discount=0.04,
        horizon=20.0,
        maximize=True,
        region=hjb.Box([20], [100]),
    )

    def changes(_, y):
        """For V = -exp(-aversion · share · x - level)."""
        share, level = y
        return share * (share - 0.03), share * (level + 1 - math.log(share)) - 0.04 - 0.25**2 / 2

    share, level = solve_ivp(changes, (20, 0), [1, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    exponent = aversion * share * (x := column(20, 100))[:, 0] + level
    control = pair(1.25 / share, exponent - math.log(share)) / aversion
    return problem, Truth(x, -(-exponent).exp(), control, START)


STATED = precaution, random_precision, elastic_stock, exponential_plan, growth_with_fees
