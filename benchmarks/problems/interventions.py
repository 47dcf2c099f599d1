"""Singular, impulse and switching control. Thresholds are judged in place of a control."""

import math
from functools import partial

import numpy as np
import scipy.integrate
import scipy.optimize
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth
from benchmarks.problems.writing import LINE, PRICES, column, written

PAYOUT = hjb.Push([-1], 1.0)


def borders(span, *lines):
    """The worst error of a threshold, over the distance in which it matters.

    Each line has points on both sides of one threshold, that threshold, and the points' extras.
    Points of the wrong kind count by their length, wherever they are.
    """

    def error(solution):
        found = []
        for x, threshold, kind, side, at in lines:
            wrong = (solution.intervene(x, **at).kind == kind) != (side * (x[:, 0] - threshold) > 0)
            found.append(wrong.double().mean().item() * (x[-1, 0] - x[0, 0]).item() / span)
        return max(found)

    return error


def roots(noise, drift, discount):
    """Of noise²r²/2 + drift·r = discount: the one above 0, and the one below."""
    return sorted(np.roots([noise**2 / 2, drift, -discount]).tolist(), reverse=True)


def dividends():
    """De Finetti's problem: pay out a firm's reserves, until it is ruined."""
    terms = {"interventions": PAYOUT, "maximize": True, "region": hjb.Box([0], [2])}
    return written(PRICES, b=0.25, sigma=0.4, discount=0.05, **terms)


def of_dividends(problem):
    (up, down), x = roots(0.4, 0.25, 0.05), column(0, 2, 2001)
    barrier = 2 * math.log(-down / up) / (up - down)
    slope = up * math.exp(up * barrier) - down * math.exp(down * barrier)
    y = x[:, 0].clamp(max=barrier)
    value = ((up * y).exp() - (down * y).exp()) / slope + x[:, 0] - y
    return Truth(x, value, rule=borders(barrier, (x, barrier, 0, 1, {})))


def cash(*interventions):
    """Bolton, Chen and Wang (2011): a firm's value for each unit of capital, by its cash."""
    terms = {
        "b": lambda x, u: (0.1507 - u) * x + 0.18 - u - 0.75 * u**2,
        "discount": lambda x, u: 0.1607 - u[:, 0],
        "interventions": [PAYOUT, *interventions],
    }
    terms |= {"maximize": True, "region": hjb.Box([0], [0.3])}
    return written(PRICES, LINE, sigma=0.09, g=0.9, **terms)


def refinanced_cash():
    return cash(hjb.Impulse(PRICES, lambda x, z: x + z, lambda x, z: -0.01 - 1.06 * z[:, 0]))


def _below_payout(barrier):
    """V and V′ as a function of the cash, from V′ = 1 and V″ = 0 at the barrier."""

    def rest(w, value, slope):
        i = (value / slope - w - 1) / 1.5
        growth = (i - 0.1007) * (value - w * slope)
        return growth + (0.05 * w + 0.18 - i - 0.75 * i**2) * slope - 0.06 * value

    def changes(w, y):
        return y[1], -2 * rest(w, *y) / 0.09**2

    top = scipy.optimize.brentq(lambda value: rest(barrier, value, 1), 1 + barrier, 1.24 + barrier)
    return scipy.integrate.solve_ivp(
        changes, (barrier, 0), [top, 1], dense_output=True, rtol=1e-11, atol=1e-12
    ).sol


def of_cash(problem, refinances=False):
    def miss(barrier):
        at = _below_payout(barrier)
        if not refinances:
            return at(0)[0] - 0.9
        raised = scipy.optimize.brentq(lambda w: at(w)[1] - 1.06, 0, barrier)
        return at(0)[0] - (at(raised)[0] - 0.01 - 1.06 * raised)

    barrier, x = scipy.optimize.brentq(miss, 0.17, 0.2218), column(0, 0.3, 2001)
    y = x[:, 0].clamp(max=barrier)
    value = torch.tensor(_below_payout(barrier)(y.numpy())[0]) + x[:, 0] - y
    return Truth(x, value, rule=borders(barrier, (x, barrier, 0, 1, {})))


def proportional_costs():
    """Taksar, Klass and Assaf (1988): the share of wealth in a stock, for the fastest growth."""
    trades = [
        hjb.Push(lambda x: 1 + 0.005 * x, -0.005),
        hjb.Push(lambda x: 0.005 * x - 1, -0.005),
    ]
    terms = {
        "b": lambda x: x * (1 - x) * (0.04 - 0.0625 * x),
        "sigma": lambda x: 0.25 * x * (1 - x),
        "f": lambda x: (0.04 * x - 0.0625 * x**2 / 2)[:, 0],
    }
    return written(hjb.Box([0], [1]), average=True, maximize=True, interventions=trades, **terms)


def of_proportional_costs(problem):
    """At either threshold V″ is continuous, and the growth is that of a frictionless share."""

    def ends(growth):
        low, high = sorted(np.roots([-0.0625 / 2, 0.04, -growth]))
        return low / (1.005 - 0.005 * low), high / (0.995 + 0.005 * high)

    def miss(growth):
        def bend(p, slope):
            rest = p * (1 - p) * (0.04 - 0.0625 * p) * slope + 0.04 * p - 0.0625 * p**2 / 2
            return 2 * (growth - rest) / (0.25 * p * (1 - p)) ** 2

        low, high = ends(growth)
        path = scipy.integrate.solve_ivp(
            bend, (low, high), [0.005 / (1 + 0.005 * low)], rtol=1e-11, atol=1e-13
        )
        return path.y[0, -1] + 0.005 / (1 - 0.005 * high)

    growth = scipy.optimize.brentq(miss, 0.0124, 0.01279)
    (low, high), x = ends(growth), column(0.02, 0.98, 4001)
    rule = borders(high - low, (x, low, 0, -1, {}), (x, high, 1, 1, {}))
    return Truth(None, None, average=growth, rule=rule)


def reordering(dim=1, rotation=None):
    """Stocks that run down at the rate 1. An order costs 1, and 0.5 for each unit."""
    turn = torch.eye(dim, dtype=torch.float64) if rotation is None else rotation
    orders = [
        hjb.Impulse(PRICES, lambda x, z, way=way: x + z * way.to(x), lambda x, z: 1 + z[:, 0] / 2)
        for way in turn
    ]
    terms = {"b": -turn.sum(0), "f": lambda x: x.square().sum(-1), "interventions": orders}
    return written(hjb.Reals(dim), sigma=0.5, discount=0.2, region=hjb.Ball(dim, 2.0), **terms)


def stock_policy():
    """s, S, and V as a function of one stock."""
    down = roots(0.5, -1, 0.2)[1]

    def going(x, weight):
        return 5 * x**2 - 50 * x + 256.25 + weight * np.exp(down * x)

    def misses(unknown):
        low, high, weight = unknown
        slopes = [10 * x - 49.5 + weight * down * math.exp(down * x) for x in (low, high)]
        return *slopes, going(low, weight) - going(high, weight) - 1 - (high - low) / 2

    low, high, weight = scipy.optimize.fsolve(misses, [-1, 1, -250], xtol=1e-13)
    return low, high, lambda x: going(x.clip(low), weight) + (low - x).clip(0) / 2


def of_reordering(problem):
    (low, high, value), x = stock_policy(), column(-2, 2, 2001)

    def rule(solution):
        target = solution.intervene(x[x[:, 0] < low - 0.05]).state
        missed = ((target - high).abs().max() / (high - low)).item()
        return max(missed, borders(high - low, (x, low, 0, -1, {}))(solution))

    return Truth(x, torch.tensor(value(x[:, 0].numpy())), rule=rule)


def _rotation(dim):
    return torch.linalg.qr(torch.tensor(np.random.default_rng(dim).normal(size=(dim, dim)))).Q


def stocks(dim):
    """So many of them, seen through a rotation."""

    def truth(problem):
        x = hjb.Ball(dim, 2.0).sample(2000, torch.Generator().manual_seed(1))
        return x, torch.tensor(stock_policy()[2]((x @ _rotation(dim).T).numpy()).sum(-1))

    def problem():
        return reordering(dim, _rotation(dim))

    return Entry(f"reordering_{dim}d", "interventions", problem, truth, (1e-2, 1))


def entry_and_exit():
    """Dixit (1989): a running plant earns the price less 1. Opening costs 4, and closing 1."""
    terms = {"sigma": lambda x: 0.2 * x, "f": lambda x, regime: regime * (x[:, 0] - 1)}
    terms |= {"interventions": hjb.Switch([[0, -4], [-1, 0]]), "region": hjb.Box([0.4], [2])}
    return written(PRICES, discount=0.04, maximize=True, **terms)


def of_entry_and_exit(problem):
    """Idle, V = a p². Running, V = b / p + 25 (p - 1)."""

    def misses(unknown):
        low, high, a, b = unknown
        gains = [b / p + 25 * (p - 1) - a * p**2 for p in (low, high)]
        return gains[0] + 1, gains[1] - 4, *(25 - b / p**2 - 2 * a * p for p in (low, high))

    (low, high, a, b), x = scipy.optimize.fsolve(misses, [0.7, 1.5, 7, 8]), column(0.4, 2, 2001)
    p = x[:, 0]
    idle, running = a * p**2, b / p + 25 * (p - 1)
    value = torch.cat([idle.where(p < high, running - 4), running.where(p > low, idle - 1)])
    rule = borders(high - low, (x, high, 0, 1, {"regime": 0}), (x, low, 0, -1, {"regime": 1}))
    regime = torch.arange(2).repeat_interleave(len(x))
    return Truth(x.repeat(2, 1), value, at={"regime": regime}, rule=rule)


def lumpy_capacity():
    """Caballero and Engel (1999): capital and demand, with a fixed cost of investing."""
    invest = hjb.Impulse(
        hjb.Box([0], [5]),
        lambda x, z: x + z * x[:, 1:] * x.new_tensor([1, 0]),
        lambda x, z: -(0.05 + z[:, 0]) * x[:, 1],
    )
    terms = {"b": lambda x: x * x.new_tensor([-0.06, 0.02]), "discount": 0.1, "maximize": True}
    terms |= {"sigma": lambda x: x * x.new_tensor([0, 0.2]), "interventions": invest}
    terms |= {"f": lambda x: 0.3 * x[:, 0] ** 0.6 * x[:, 1] ** 0.4}
    prices = hjb.Box([0, 0], [math.inf] * 2)
    return written(prices, region=hjb.Box([40, 70], [250, 130]), **terms)


def of_lumpy_capacity(problem):
    """While one waits, V is demand times a k^0.6 + b k^n, for k = capital / demand."""
    a, n = 0.3 / (0.08 + 0.08 * 0.6 + 0.02 * 0.6 * 0.4), roots(0.2, -0.1, 0.08)[1]

    def net(k, b):
        return a * k**0.6 + b * k**n - k

    def misses(unknown):
        low, high, b = unknown
        slopes = [0.6 * a * k**-0.4 + n * b * k ** (n - 1) - 1 for k in (low, high)]
        return *slopes, net(high, b) - net(low, b) - 0.05

    low, _, b = scipy.optimize.fsolve(misses, [0.7, 1.6, 0.2], xtol=1e-12)
    x = hjb.Box([40, 70], [250, 130]).sample(2000, torch.Generator().manual_seed(1))
    return x, x[:, 1] * net((x[:, 0] / x[:, 1]).clamp(min=low), b) + x[:, 0]


def entry(make, truth):
    return Entry(make.__name__, "interventions", make, truth)


ENTRIES = [
    entry(dividends, of_dividends),
    entry(cash, of_cash),
    entry(refinanced_cash, partial(of_cash, refinances=True)),
    entry(proportional_costs, of_proportional_costs),
    entry(reordering, of_reordering),
    entry(entry_and_exit, of_entry_and_exit),
    entry(lumpy_capacity, of_lumpy_capacity),
    stocks(2),
    stocks(10),
]
