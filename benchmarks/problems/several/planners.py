"""Control and present values with no exit. V is a closed form, or follows from one state's."""

import math
from functools import cache

import numpy as np
import torch
from scipy.interpolate import CubicSpline

import hjb_lightning as hjb
from benchmarks.problems.several.shorthand import (
    box,
    growth_of,
    judged,
    length,
    loading,
    orthant,
    prices,
    product,
)
from benchmarks.problems.textbook.shorthand import POSITIVE, evenly
from benchmarks.problems.writing import column, written
from benchmarks.references.chains import on_a_line


def reduced(grid, levels, **terms):
    """V in one state, or its derivative of that order, from a chain that is solved at first use."""
    spline = cache(lambda: CubicSpline(grid, on_a_line(grid, levels, terms)[0][0].numpy()))
    return lambda y, order=0: spline()(y, order)


def eight_queues_one_transmitter():
    """Eight queues in heavy traffic share a budget of power, the sum of their rates' squares."""
    problem = written(
        orthant(8),
        hjb.Ball(8, 2.0),
        b=lambda x, u: -u,
        sigma=1.0,
        f=lambda x, u: x.square().sum(-1),
        g=None,
        discount=0.2,
        boundary=hjb.Reflect(),
        region=(region := box([0] * 8, [2.5] * 8)),
    )
    terms = {"b": lambda x, u: 7 / (2 * x) - u, "f": lambda x: x**2}
    radial = reduced(evenly(0.01, 15), column(2, 2, 1), sigma=1.0, discount=0.2, **terms)
    return problem, judged(
        region, lambda x: radial(length(x)), lambda x: 2 * x / length(x)[:, None]
    )


def five_plants_one_backlog():
    """Quadratic costs of stock and of output at five plants, and a fine on their net backlog.

    The gaps to the mean stock are a linear regulator, and the total is a problem in one state.
    """
    demand, noise = np.array([10.0, 8, 12, 6, 9]), loading([1.0, 0.8, 1.4, 0.6, 1.1], 0.3)

    def cost(x, u):
        own = 0.2 * x**2 + (u - x.new_tensor(demand)) ** 2 / 2
        return own.sum(-1) + 4 * (-x.sum(-1)).relu()

    problem = written(
        hjb.Reals(5),
        hjb.Reals(5),
        b=lambda x, u: u - x.new_tensor(demand),
        sigma=torch.tensor(noise),
        f=cost,
        g=None,
        discount=0.1,
        region=(region := box([-3] * 5, [4] * 5)),
    )
    variance, bend = (noise.sum(0) ** 2).sum(), (math.sqrt(0.1**2 + 8 * 0.2) - 0.1) / 4
    terms = {"b": lambda x, u: u, "f": lambda x, u: (0.2 * x**2 + u**2 / 2) / 5 + 4 * (-x).relu()}
    terms |= {"sigma": math.sqrt(variance), "discount": 0.1}
    total = reduced(evenly(-32, 32), column(-25, 35, 1201), **terms)

    def gaps(x):
        return x - x.mean(1, keepdims=True)

    def value(x):
        stirring = ((noise**2).sum() - variance / 5) / 0.1
        return total(x.sum(1)) + bend * (length(gaps(x)) ** 2 + stirring)

    def control(x):
        return demand - total(x.sum(1), 1)[:, None] - 2 * bend * gaps(x)

    return problem, judged(region, value, control)


def seven_species_fishery():
    """A food chain with Gompertz's growth, and log utility of each catch."""
    capacity = np.array([900.0, 600, 400, 250, 150, 80, 40])
    taste = np.array([0.5, 0.8, 1, 1, 1.2, 1.5, 2]) / 8
    web = np.diag([0.8, 0.7, 0.6, 0.5, 0.45, 0.4, 0.3])
    web += 0.08 * np.eye(7, k=1) - 0.1 * np.eye(7, k=-1)
    problem = written(
        orthant(7),
        orthant(7),
        b=lambda x, u: x * ((x.new_tensor(capacity) / x).log() @ x.new_tensor(web.T) - u),
        sigma=lambda x, u: 0.15 * x,
        f=lambda x, u: (u * x).log() @ x.new_tensor(taste),
        g=None,
        discount=0.05,
        maximize=True,
        region=(region := box(0.2 * capacity, 0.8 * capacity)),
    )
    effort = taste / (worth := np.linalg.solve(0.05 * np.eye(7) + web.T, taste))
    rest = (taste @ np.log(effort) + worth @ (web @ np.log(capacity) - effort - 0.15**2 / 2)) / 0.05
    return problem, judged(region, lambda x: np.log(x) @ worth + rest, lambda x: effort + 0 * x)


def quartic_modes():
    """Four undamped modes, driven in both quadratures, pay the square of their total energy."""
    turning = np.kron(np.diag([1.0, 1.7, 2.4, 3.2]), [[0, 1], [-1, 0]])
    problem = written(
        hjb.Reals(8),
        hjb.Reals(8),
        b=lambda x, u: x @ x.new_tensor(turning.T) + u,
        sigma=0.5,
        f=lambda x, u: (x.square().sum(-1) / 2).square() + u.square().sum(-1) / 2,
        g=None,
        discount=0.1,
        region=(region := box([-1.2] * 8, [1.2] * 8)),
    )
    terms = {"b": lambda x, u: 7 * 0.5**2 / (2 * x) - u, "f": lambda x, u: x**4 / 4 + u**2 / 2}
    radial = reduced(evenly(0.01, 4), column(0, 12, 1201), sigma=0.5, discount=0.1, **terms)

    def control(x):
        return -x * (radial(length(x), 1) / length(x))[:, None]

    return problem, judged(region, lambda x: radial(length(x)), control)


def abel_investment():
    """After Abel (1983). Capital, and the prices of output, labour, energy and machines."""
    growth, noise = np.array([0.005, 0.015, 0.01, 0.01]), loading([0.06, 0.04, 0.15, 0.08], 0.3)
    profit = np.array([2, -0.8, -0.2, 0])  # its powers, with labour and energy at their best
    problem = written(
        orthant(5),
        POSITIVE,
        b=lambda x, u: torch.cat([u - 0.1 * x[:, :1], x.new_tensor(growth) * x[:, 1:]], -1),
        sigma=lambda x, u: x[:, :, None] * x.new_tensor(np.r_[np.zeros((1, 4)), noise]),
        f=lambda x, u: 0.2 * product(x[:, 1:], profit) * x[:, 0] - x[:, 4] * u[:, 0] ** 2 / 2,
        g=None,
        discount=0.1,
        maximize=True,
        region=(region := box([5, 0.8, 0.8, 0.6, 0.8], [20, 1.25, 1.25, 1.6, 1.25])),
    )
    payout = 0.1 - growth_of(2 * profit - [0, 0, 0, 1], growth, noise)

    def worth(x):
        """Of a unit of capital."""
        return 0.2 * product(x[:, 1:], profit) / (0.1 + 0.1 - growth_of(profit, growth, noise))

    def value(x):
        return worth(x) * x[:, 0] + worth(x) ** 2 / (2 * x[:, 4] * payout)

    return problem, judged(region, value, lambda x: worth(x)[:, None] / x[:, 4:])


def three_product_cost():
    """The present cost of three products. Wages, rent, power, steel, and the three demands."""
    growth, sizes = np.array([0.02, 0.01, 0.015, 0.0, 0.01, 0.02, -0.01]), np.array([5.0, 3, 2])
    noise = loading([0.05, 0.1, 0.3, 0.25, 0.15, 0.2, 0.12], 0.2)
    shares = [[0.6, 0.3, 0.1, 0], [0.2, 0.2, 0.2, 0.4], [0.3, 0.1, 0.6, 0]]
    powers = np.c_[shares, np.diag([1, 0.9, 1.2])]
    region = box([0.8, 0.7, 0.5, 0.5, 0.6, 0.6, 0.6], [1.3, 1.4, 2.0, 2.0, 1.6, 1.6, 1.6])
    problem = written(
        orthant(7),
        **prices(growth, noise),
        f=lambda x: product(x, powers) @ x.new_tensor(sizes),
        discount=0.08,
        region=region,
    )
    multiples = sizes / (0.08 - growth_of(powers, growth, noise))
    return problem, judged(region, lambda x: product(x, powers) @ multiples)


STATED = (
    *(eight_queues_one_transmitter, five_plants_one_backlog, seven_species_fishery),
    *(quartic_modes, abel_investment, three_product_cost),
)
