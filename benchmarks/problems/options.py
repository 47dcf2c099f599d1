"""Options, each judged at the worst of its quoted prices. The tests recompute those."""

import math
from functools import partial

import numpy as np
import scipy.stats
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth
from benchmarks.problems.writing import PRICES, quoted, written
from benchmarks.races import quantlib

QUADRANT = hjb.Box([0, 0], [math.inf] * 2)


def option(rate, noise, payoff, region, domain=PRICES, dividend=0.0, horizon=1.0, **terms):
    """On prices with dS = (r - q)S dt + σS dW."""
    terms |= {
        "b": lambda x: (rate - dividend) * x,
        "sigma": lambda x: noise * x,
        "terminal": payoff,
    }
    return written(domain, discount=rate, maximize=True, horizon=horizon, region=region, **terms)


def put(strike):
    return lambda x: (strike - x[:, 0]).relu()


def call(x):
    """On the largest price, struck at 100."""
    return (x.amax(-1) - 100).relu()


def european_call():
    """Of BENCHOP. Its delta is judged in place of a control."""
    return option(0.03, 0.15, call, hjb.Box([90], [110]))


def of_european_call(problem):
    x = torch.tensor([[90.0], [100.0], [110.0]], dtype=torch.float64)
    upper = ((x / 100).log() + 0.03) / 0.15 + 0.075
    delta, chance = torch.special.ndtr(upper), torch.special.ndtr(upper - 0.15)
    value = x * delta - 100 * math.exp(-0.03) * chance
    return Truth(x, value[:, 0], at={"t": 0}, gradient=delta)


def dividend_call():
    """Of BENCHOP: an American call on a stock that pays 3% of its price."""
    paid = hjb.Event(0.4, to=lambda x: 0.97 * x)
    return option(0.03, 0.15, call, hjb.Box([90], [110]), horizon=0.5, stop=call, events=paid)


def american_put():
    """Of BENCHOP (von Sydow and others, 2015)."""
    return option(0.03, 0.15, put(100), hjb.Box([90], [110]), stop=put(100))


def negative_rate():
    return option(-0.012, 0.2, put(40), [36], stop=put(40))


def week_of_exercise():
    def stop(x, t):
        return put(100)(x) * ((t >= 0.48) & (t <= 0.5))

    return option(0.08, 0.2, put(100), [90], stop=stop)


def bermudan_put():
    return option(0.05, 0.2, put(100), [100], stop=put(100), stopping=[0.25, 0.5, 0.75])


def minutes_of_exercise():
    """The same, stated as a payoff that is 0 except within a minute of each date."""

    def stop(x, t):
        return put(100)(x) * ((4 * t - (4 * t).round()).abs() < 8e-6)

    return option(0.05, 0.2, put(100), [100], stop=stop)


def american_barrier():
    """An up-and-out call with no rebate, which one exercises just short of the barrier."""
    return option(0.05, 0.2, call, [100], hjb.Box([0], [120]), dividend=0.02, stop=call)


def largest(dim, **terms):
    prices = hjb.Box([0] * dim, [math.inf] * dim)
    return option(0.05, 0.2, call, [100] * dim, prices, dividend=0.1, horizon=3.0, **terms)


def bermudan_largest(dim, low, high):
    """Of Broadie and Glasserman. Right is within 0.2% of the published range."""
    dates, middle = [k / 3 for k in range(1, 10)], (low + high) / 2
    make = partial(largest, dim, stop=call, stopping=dates)
    truth, target = quoted([[100] * dim], [middle], t=0), 2e-3 + high / middle - 1
    return Entry(f"bermudan_{dim}d", "options", make, truth, (target, 1e-2))


def of_largest(problem):
    """The integral of the chance that some price ends above each level."""
    levels = np.linspace(100, 2000, 200_001)
    below = scipy.stats.norm.cdf(np.log(levels / 100), -0.07 * 3, 0.2 * 3**0.5)
    return quoted([[100] * 5], [math.exp(-0.15) * np.trapezoid(1 - below**5, levels)], t=0)(problem)


def heston(rate, pull, mean, noise, strike, **terms):
    """A put whose variance follows dv = pull (mean - v) dt + noise √v dW, correlated by 0.1."""

    def drift(x):
        return torch.stack([rate * x[:, 0], pull * (mean - x[:, 1])], -1)

    def diffusion(x):
        sizes = x[:, 1:].sqrt() * torch.stack([x[:, 0], 0 * x[:, 0] + noise], -1)
        return sizes[:, :, None] * x.new_tensor([[1, 0], [0.1, 0.99**0.5]])

    terms |= {"b": drift, "sigma": diffusion, "terminal": put(strike)}
    return written(QUADRANT, discount=rate, maximize=True, **terms)


def heston_american():
    """Of Ikonen and Toivanen."""
    region = hjb.Box([8, 0.06], [12, 0.065])
    return heston(0.1, 5, 0.16, 0.9, 10, horizon=0.25, stop=put(10), region=region)


def heston_touching():
    """Feller's condition fails: the variance reaches 0, and its drift carries it back."""
    wall = hjb.Confine(lambda x: x[:, 1] == 0)
    return heston(0.0, 0.5, 0.04, 1.0, 1, horizon=1.0, region=[1, 0.04], boundary=wall)


def asian_call():
    """Of Linetsky. The second state is the price's integral so far."""
    terms = {
        "b": lambda x: x[:, :1] * x.new_tensor([0.05, 1]),
        "sigma": lambda x: x[:, :1] * x.new_tensor([0.5, 0]),
        "terminal": lambda x: (x[:, 1] - 2).relu(),
    }
    return written(QUADRANT, discount=0.05, maximize=True, horizon=1.0, region=[2, 0], **terms)


def entry(make, points, prices, target=1e-3, **more):
    truth = quoted(points, prices, t=0)
    return Entry(make.__name__, "options", make, truth, (target, 1e-2), worst=True, **more)


ENTRIES = [
    entry(
        american_put,
        [90, 100, 110],
        [10.726486710, 4.820608185, 1.828207584],
        target=1e-4,
        rival=quantlib.black_scholes(rate=0.03, noise=0.15, strike=100, horizon=1.0),
    ),
    Entry("european_call", "options", european_call, of_european_call, (1e-4, 3e-4), worst=True),
    entry(dividend_call, [90, 100, 110], [0.837358764, 4.484034330, 11.877216587], target=1e-4),
    entry(
        heston_american,
        [[price, 0.0625] for price in range(8, 13)],
        [2, 1.10763, 0.520038, 0.213681, 0.082046],
        rival=quantlib.heston(rate=0.1, terms=(5, 0.16, 0.9, 0.1), strike=10, horizon=0.25),
    ),
    entry(
        heston_touching,
        [[1, 0.04]],
        [0.05531],
        rival=quantlib.heston(
            rate=0.0, terms=(0.5, 0.04, 1.0, 0.1), strike=1, horizon=1.0, american=False
        ),
    ),
    entry(asian_call, [[2, 0]], [0.2464156905]),
    entry(american_barrier, [100], [8.5203]),
    entry(week_of_exercise, [90], [9.7325]),
    entry(bermudan_put, [100], [5.95663]),
    entry(minutes_of_exercise, [100], [5.95663]),
    entry(negative_rate, [36], [5.7951]),
    Entry("largest_of_five", "options", partial(largest, 5), of_largest),
    bermudan_largest(2, 13.902, 13.902),
    bermudan_largest(5, 26.14, 26.17),
    bermudan_largest(10, 38.30, 38.37),
    bermudan_largest(50, 69.56, 69.95),
]
