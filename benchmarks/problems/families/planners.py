"""Families of regulators, and of planners of production and resources."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_are

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import POSITIVE, START, between, pair
from benchmarks.problems.writing import LINE, column, written


def antenna_weight():
    """Kwakernaak and Sivan (1972): point an antenna (rad, rad/s, volts), by the cost of effort."""
    problem = written(
        hjb.Reals(2),
        LINE,
        b=lambda x, u: pair(x[:, 1], -4.6 * x[:, 1] + 0.787 * u[:, 0]),
        sigma=lambda x, u: x.new_tensor([0.0, 0.316]),
        f=lambda x, u, weight: x[:, 0] ** 2 + weight * u[:, 0] ** 2,
        g=None,
        discount=0.5,
        parameters={"weight": (1e-6, 1e-2)},
        region=hjb.Box([-0.1, -0.5], [0.1, 0.5]),
    )
    weight = 2e-5
    a, b = np.array([[0, 1], [0, -4.6]]) - 0.25 * np.eye(2), np.array([[0], [0.787]])
    form = torch.tensor(solve_continuous_are(a, b, np.diag([1.0, 0]), [[weight]]))
    x = torch.cartesian_prod(column(-0.1, 0.1, 16)[:, 0], column(-0.5, 0.5, 16)[:, 0])
    value = (x @ form * x).sum(-1) + 0.316**2 * form[1, 1] / 0.5
    return problem, Truth(x, value, -x @ form @ torch.tensor(b) / weight, {"weight": weight})


def pessimists_regulator():
    """Whittle (1990), Risk-Sensitive Optimal Control: the exponential of a quadratic cost."""
    problem = written(
        LINE,
        LINE,
        b=lambda x, u: 0.2 * x + u,
        sigma=0.5,
        discount=lambda x, u, theta: -theta * (x[:, 0] ** 2 + u[:, 0] ** 2) / 2,
        terminal=lambda x, theta: (theta * x[:, 0] ** 2 / 4).exp(),
        horizon=2.0,
        parameters={"theta": (0.1, 1.5)},
        region=between(-1.5, 1.5),
    )
    theta, x = 0.8, column(-1.5, 1.5)

    def riccati(_, parts):
        gain = parts[0]
        return [1 + 0.4 * gain - (1 - 0.25 * theta) * gain**2, 0.125 * gain]

    gain, level = solve_ivp(riccati, (0, 2), [0.5, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    value = (theta * (gain * x[:, 0] ** 2 / 2 + level)).exp()
    return problem, Truth(x, value, -gain * x, START | {"theta": theta})


def smoothing_production():
    """Sethi and Thompson (2000), ch. 6: stock under a seasonal demand, by the cost of output."""
    goal, normal, noise = 1500.0, 3000.0, 120.0
    problem = written(
        LINE,
        LINE,
        b=lambda x, u, t: u - (normal + 800 * (math.pi * t / 6).sin())[:, None],
        sigma=noise,
        f=lambda x, u, weight: ((x[:, 0] - goal) ** 2 + weight * (u[:, 0] - normal) ** 2) / 2,
        terminal=0,
        horizon=12.0,
        parameters={"weight": (0.1, 100)},
        region=between(500, 2500),
    )
    weight, x = 8.0, column(500, 2500)

    def riccati(t, parts):
        (a, b, _), excess = parts, 800 * math.sin(math.pi * t / 6)
        level = b**2 / (2 * weight) + b * excess - a * noise**2 / 2
        return [a**2 / weight - 1, a * b / weight + a * excess, level]

    a, b, c = solve_ivp(riccati, (12, 0), [0, 0, 0], "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    gap = x - goal
    value, output = a * gap**2 / 2 + b * gap + c, normal - (a * gap + b) / weight
    return problem, Truth(x, value[:, 0], output, START | {"weight": weight})


def logistic_catch():
    """Pindyck (1984), first example: logistic tonnes, demand of elasticity 1/2, by volatility."""
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: 0.4 * x * (1 - x / 8e5) - u,
        sigma=lambda x, u, volatility: volatility[:, None] * x,
        f=lambda x, u: -4e12 / u[:, 0],
        g=None,
        discount=0.05,
        maximize=True,
        parameters={"volatility": (0.0, 0.4)},
        region=between(1e5, 8e5),
    )
    volatility, x = 0.3, column(1e5, 8e5, 200)
    share = (0.05 + 0.4 - volatility**2) / 2
    value = -4e12 / share**2 * (1 / x[:, 0] + 0.4 / (0.05 * 8e5))
    return problem, Truth(x, value, share * x, {"volatility": volatility})


def share_of_capital():
    """Smith (2007): noisy growth where risk aversion is capital's share, by that and the noise."""
    wear, discount = 0.06, 0.04
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u, alpha: x ** alpha[:, None] - wear * x - u,
        sigma=lambda x, u, vol: vol[:, None] * x,
        f=lambda x, u, alpha: u[:, 0] ** (1 - alpha) / (1 - alpha),
        g=None,
        discount=discount,
        maximize=True,
        parameters={"alpha": (0.25, 0.7), "vol": (0.02, 0.3)},
        region=between(1, 20),
    )
    alpha, vol, x = 0.36, 0.22, column(1, 20)
    spent = (discount + (1 - alpha) * wear) / alpha + (1 - alpha) * vol**2 / 2
    value = spent**-alpha * (x[:, 0] ** (1 - alpha) / (1 - alpha) + 1 / discount)
    return problem, Truth(x, value, spent * x, {"alpha": alpha, "vol": vol})


def stern_or_nordhaus():
    """Dockner and Long (1993), cooperating: excess carbon in Gt, by the discount rate."""
    gain, bend, harm, decay, noise = 400.0, 25.0, 0.006, 0.005, 3.0
    problem = written(
        LINE,
        LINE,
        b=lambda x, u: u - decay * x,
        sigma=noise,
        f=lambda x, u: gain * u[:, 0] - (bend * u[:, 0] ** 2 + harm * x[:, 0] ** 2) / 2,
        discount=lambda x, rate: rate,
        maximize=True,
        parameters={"rate": (0.001, 0.06)},
        region=between(200, 600),
    )
    rate, x = 0.014, column(200, 600)
    a = np.roots([1 / bend, rate + 2 * decay, -harm]).max()
    b = a * gain / bend / (rate + decay + a / bend)
    c = ((gain - b) ** 2 / bend - a * noise**2) / (2 * rate)
    value, emitted = c - b * x - a * x**2 / 2, (gain - b - a * x) / bend
    return problem, Truth(x, value[:, 0], emitted, {"rate": rate})


STATED = (
    *(antenna_weight, pessimists_regulator, smoothing_production),
    *(logistic_catch, share_of_capital, stern_or_nordhaus),
)
