"""Families of investors, traders, insurers and options."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import hyp1f1, iv, kv
from torch.special import ndtr

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import (
    INF,
    POSITIVE,
    START,
    at_each,
    between,
    martingale_powers,
    pair,
)
from benchmarks.problems.writing import LINE, column, written


def investors_by_aversion():
    """Merton (1969): the share in stock, for wealth in ten years, by the risk aversion g."""
    problem = written(
        POSITIVE,
        LINE,
        b=lambda x, u: x * (0.03 + 0.05 * u),
        sigma=lambda x, u: 0.2 * u * x,
        terminal=lambda x, g: x[:, 0] ** (1 - g) / (1 - g),
        maximize=True,
        horizon=10.0,
        parameters={"g": (2, 8)},
        region=between(50, 200),
    )
    x, growth = column(50, 200), 0.03 + 0.25**2 / 6
    value = -(x[:, 0] ** -2) / 2 * math.exp(-20 * growth)
    return problem, Truth(x, value, 0 * x + 0.05 / 0.2**2 / 3, START | {"g": 3.0})


def longevity_spending():
    """Yaari (1965), Milevsky and Huang (2011): spend $1000s from 65 to 100, by risk aversion."""
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: 0.025 * x - u,
        f=lambda x, u, aversion: u[:, 0] ** (1 - aversion) / (1 - aversion),
        g=None,
        terminal=lambda x, aversion: x[:, 0] ** (1 - aversion) / (1 - aversion),
        discount=lambda x, t: 0.025 + ((65 + t - 89.335) / 9.5).exp() / 9.5,  # Gompertz's law
        maximize=True,
        horizon=35.0,
        parameters={"aversion": (1.5, 8.0)},
        region=between(200, 1000),
    )

    def change(t, annuity):  # of wealth over spending, at an aversion of 4
        return (0.025 + math.exp((t - 24.335) / 9.5) / 38) * annuity - 1

    annuity = solve_ivp(change, (35, 0), [1.0], "DOP853", rtol=1e-12, atol=1e-14).y[0, -1]
    x = column(200, 1000, 200)
    value = -(annuity**4) / (3 * x[:, 0] ** 3)
    return problem, Truth(x, value, x / annuity, START | {"aversion": 4.0})


def aim_in_front():
    """Gârleanu and Pedersen (2016): shares and a fading signal, in days, by the cost of trading."""
    risk, fade, noise, discount = 1e-6, 0.05, 0.006, 2e-4
    problem = written(
        hjb.Reals(2),
        LINE,
        b=lambda x, u: pair(u[:, 0], -fade * x[:, 1]),
        sigma=lambda x, u: x.new_tensor([0, noise]).expand_as(x),
        f=lambda x, u, impact: x.prod(-1) - (risk * x[:, 0] ** 2 + impact * u[:, 0] ** 2) / 2,
        discount=discount,
        maximize=True,
        parameters={"impact": (1e-6, 1e-3)},
        region=hjb.Box([-3e4, -0.03], [3e4, 0.03]),
    )
    impact = 1e-5
    a = impact * (math.sqrt(discount**2 + 4 * risk / impact) - discount) / 2
    b = 1 / (discount + fade + a / impact)
    c = b**2 / impact / (discount + 2 * fade)
    x = torch.cartesian_prod(column(-3e4, 3e4, 21)[:, 0], column(-0.03, 0.03, 21)[:, 0])
    held, signal = x.T
    value = -a * held**2 / 2 + b * held * signal + c * (signal**2 + noise**2 / discount) / 2
    speed = (b * signal - a * held) / impact
    return problem, Truth(x, value, speed[:, None], {"impact": impact})


def dark_pool():
    """Cartea, Jaimungal and Penalva (2015), 7.4: sell in a minute, in a lit and a dark market."""
    problem = written(
        LINE,
        hjb.Reals(2),  # the speed in the lit market, and the order in the dark one
        b=lambda x, u: -u[:, :1],
        f=lambda x, u: 1e-3 * u[:, 0] ** 2 + 1e-6 * x[:, 0] ** 2,
        terminal=lambda x: 1e-3 * x[:, 0] ** 2,
        jumps=hjb.Jump(lambda x, fills: fills, lambda x, u: x - u[:, 1:]),
        horizon=60.0,
        parameters={"fills": (0.005, 0.2)},
        region=between(1000, 10_000),
    )
    fills, x = 0.03, column(1000, 10_000)
    down, up = np.sort(np.roots([1e3, fills, -1e-6]))
    ratio = (1e-3 - up) / (1e-3 - down) * math.exp(-1e3 * (up - down) * 60)
    height = (up - ratio * down) / (1 - ratio)
    control = x * x.new_tensor([1e3 * height, 1])
    return problem, Truth(x, height * x[:, 0] ** 2, control, START | {"fills": fills})


def excess_of_loss():
    """Schmidli (2008), ch. 2, in the diffusion limit: the retention with the least ruin."""

    def noise(x, u):  # 100 claims a year, exponential with a mean of 5
        kept = u / 5
        return (5000 * (-(-kept).expm1() - kept * (-kept).exp())).clamp(min=0).sqrt()

    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u, loading: 500 * (0.1 - loading[:, None] * (-u / 5).exp()),
        sigma=noise,
        g=1,
        parameters={"loading": (0.12, 0.4)},
        region=between(0, 150),
    )
    loading, x = 0.2, column(0.5, 150)
    retention = 5 * brentq(lambda kept: 0.1 + loading * math.expm1(-kept) / kept, 1e-6, 50)
    value = (-loading / retention * x[:, 0]).exp()
    return problem, Truth(x, value, 0 * x + retention, {"loading": loading})


def puts_by_volatility():
    """An American put of a year, by the volatility."""

    def payoff(x):
        return (100 - x[:, 0]).relu()

    problem = written(
        POSITIVE,
        b=lambda x: 0.03 * x,
        sigma=lambda x, vol: vol[:, None] * x,
        terminal=payoff,
        stop=payoff,
        discount=0.03,
        maximize=True,
        horizon=1.0,
        parameters={"vol": (0.1, 0.4)},
        region=between(90, 110),
    )
    value = torch.tensor([10.726486710, 4.820608185, 1.828207584], dtype=torch.float64)
    return problem, Truth(column(90, 110, 3), value, at=START | {"vol": 0.15})


def knocked_out():
    """Merton (1973): a down-and-out call, by the volatility."""
    rate, strike, barrier = 0.04, 100.0, 85.0
    problem = written(
        between(barrier, INF),
        b=lambda x: rate * x,
        sigma=lambda x, vol: vol[:, None] * x,
        terminal=lambda x: (x[:, 0] - strike).relu(),
        discount=rate,
        maximize=True,
        horizon=1.0,
        parameters={"vol": (0.1, 0.6)},
        region=between(87, 125),
    )
    vol, x = 0.22, column(87, 125)

    def call(price):
        score = ((price / strike).log() + rate) / vol + vol / 2
        return price * ndtr(score) - strike * math.exp(-rate) * ndtr(score - vol)

    image = (barrier / x) ** (2 * rate / vol**2 - 1) * call(barrier**2 / x)
    return problem, Truth(x, (call(x) - image)[:, 0], at=START | {"vol": vol})


def levered_equity():
    """Leland (1994): shareholders choose when to default, by the volatility and the coupon."""
    rate, payout, after_tax = 0.06, 0.04, 0.65
    problem = written(
        POSITIVE,
        b=lambda x: (rate - payout) * x,
        sigma=lambda x, vol: vol[:, None] * x,
        f=lambda x, coupon: payout * x[:, 0] - after_tax * coupon,
        stop=0,
        discount=rate,
        maximize=True,
        parameters={"vol": (0.1, 0.5), "coupon": (2, 10)},
        region=between(20, 150),
    )
    vol, coupon, x = 0.2, 7.5, column(20, 150)
    power, debt = martingale_powers(rate - payout, vol**2, rate)[0], after_tax * coupon / rate
    default = debt * power / (power - 1)
    assets = x[:, 0].clamp(min=default)
    value = assets - debt + (debt - default) * (assets / default) ** power
    return problem, Truth(x, value, at={"vol": vol, "coupon": coupon})


def reverting_project():
    """Dixit and Pindyck (1994), 5.5.A: invest in a project whose value reverts, at any speed."""
    problem = written(
        POSITIVE,
        b=lambda x, eta: eta[:, None] * (1.5 - x) * x,
        sigma=lambda x, vol: vol[:, None] * x,
        stop=lambda x: x[:, 0] - 1,
        g=None,
        discount=0.04,
        maximize=True,
        parameters={"eta": (0.05, 0.5), "vol": (0.1, 0.3)},
        region=between(0.3, 2.5),
    )
    eta, vol, x = 0.1, 0.2, column(0.3, 2.5)
    power, scale = martingale_powers(1.5 * eta, vol**2, 0.04)[1], 2 * eta / vol**2
    other = 2 * power + 1.5 * scale

    def rising(worth):
        return worth**power * hyp1f1(power, other, scale * worth)

    def log_slope(worth):
        ratio = hyp1f1(power + 1, other + 1, scale * worth) / hyp1f1(power, other, scale * worth)
        return power / worth + scale * power / other * ratio

    threshold = brentq(lambda worth: (worth - 1) * log_slope(worth) - 1, 1, 6)
    level = x.clamp(min=threshold)
    value = (level[:, 0] - 1) * at_each(rising, x) / at_each(rising, level)
    return problem, Truth(x, value, at={"eta": eta, "vol": vol})


def cost_to_completion():
    """Pindyck (1993): build a plant whose remaining cost ($ millions) is random, by its noise."""
    problem = written(
        POSITIVE,
        between(0, 200),
        b=lambda x, u: -u,
        sigma=lambda x, u, uncertainty: uncertainty[:, None] * (u * x).sqrt(),
        f=lambda x, u: -u[:, 0],
        g=1000.0,
        discount=0.05,
        maximize=True,
        parameters={"uncertainty": (0.2, 1.0)},
        region=between(0, 1400),
    )
    uncertainty, x = 0.63, column(5, 1400, 200)
    order, scale = 1 + 2 / uncertainty**2, 2 * math.sqrt(2 * 0.05 / (uncertainty**2 * 200))

    def building(cost, edge):  # V + 4000 is in Bessel functions, and V = V′ = 0 at the edge
        here, there = scale * math.sqrt(cost), scale * math.sqrt(edge)
        mix = kv(order - 1, there) * iv(order, here) + iv(order - 1, there) * kv(order, here)
        return 4000 * (there * (here / there) ** order * mix - 1)

    edge = brentq(lambda edge: building(1e-12, edge) - 1000, 500, 2000, xtol=1e-12)
    value = at_each(lambda cost: building(cost, edge) if cost < edge else 0, x)
    return problem, Truth(x, value, at={"uncertainty": uncertainty})


STATED = (
    *(investors_by_aversion, longevity_spending, aim_in_front, dark_pool, excess_of_loss),
    *(puts_by_volatility, knocked_out, levered_equity, reverting_project, cost_to_completion),
)
