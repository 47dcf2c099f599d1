"""Stocks, queues, machines and living things."""

import math

import numpy as np
import torch
from scipy.integrate import solve_bvp, solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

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
    pair,
    sampled,
)
from benchmarks.problems.writing import LINE, column, written


def menu_cost():
    """Barro (1972): a price drifts from the best, and resetting it costs 0.05."""
    reset = hjb.Impulse(between(-2, 2), lambda x, z: z, 0.05)
    problem = written(
        LINE,
        sigma=0.2,
        f=lambda x: x[:, 0] ** 2,
        interventions=reset,
        average=True,
        region=between(-0.5, 0.5),
    )
    return problem, Truth(None, None, average=math.sqrt(6 * 0.05 * 0.2**2) / 3)


def two_prices():
    """Alvarez and Lippi (2014): one menu cost resets both."""
    problem = written(
        hjb.Reals(2),
        sigma=0.1,
        f=lambda x: 20 * x.square().sum(-1),
        interventions=hjb.Impulse(UNIT, [0.0, 0.0], 0.03),
        average=True,
        region=hjb.Box([-0.1, -0.1], [0.1, 0.1]),
    )
    return problem, Truth(None, None, average=2 * math.sqrt(20 / 4 * 0.03 * 2 * 0.1**2))


def cash_band():
    """Constantinides and Richard (1978): transfers have a fixed and a proportional cost."""
    transfer = hjb.Impulse(LINE, lambda x, z: x + z, lambda x, z: 0.5 + 0.1 * z[:, 0].abs())
    return chained(
        LINE,
        None,
        evenly(-4, 4, 1025),
        b=-0.2,
        sigma=0.6,
        f=lambda x: torch.maximum(x, -2 * x)[:, 0],
        interventions=transfer,
        discount=0.1,
        region=between(-2, 2),
    )


def cash_floor():
    """Miller and Orr (1966): cash earns no interest, and must not run out."""
    problem = written(
        POSITIVE,
        sigma=2500.0,
        f=lambda x: 2.5e-4 * x[:, 0],
        boundary=hjb.Reflect(cost=1.0),
        interventions=hjb.Impulse(POSITIVE, lambda x, z: z, 20.0),
        average=True,
        region=between(0, 30_000),
    )
    target = (0.75 * 20 * 2500**2 / 2.5e-4) ** (1 / 3)
    return problem, Truth(None, None, average=2 * 2.5e-4 * target)


def hedging_point():
    """Bielecki and Kumar (1988): a machine that fails builds up a stock while it works."""
    problem = written(
        LINE,
        between(0, 2),
        b=lambda x, u, regime: u * regime[:, None] - 1,
        f=lambda x, u: torch.maximum(x, -10 * x)[:, 0],
        regimes=[[-0.8, 0.8], [0.2, -0.2]],
        average=True,
        region=between(-5, 5),
    )
    fall = 0.8 - 0.2  # the rate at which the law of the shortfall decays
    stock = math.log(2 * 0.2 * 11) / fall
    return problem, Truth(None, None, average=stock + 1)


def replacement():
    """A machine wears at random, and costs more to run as it does."""
    return chained(
        POSITIVE,
        None,
        evenly(0, 12),
        b=0.5,
        sigma=0.4,
        f=lambda x: x[:, 0],
        boundary=hjb.Reflect(),
        interventions=hjb.Impulse(UNIT, [0.0], 8.0),
        discount=0.08,
        region=between(0, 5),
    )


def service_rate():
    """Ata, Harrison and Shepp (2005): speed costs power, and a full buffer loses work."""
    return chained(
        between(0, 3),
        POSITIVE,
        evenly(0, 3, 2049),
        column(0, 3, 1001),
        b=lambda x, u: 0.5 - u,
        sigma=1.0,
        f=lambda x, u: u[:, 0].exp() - 1 + x[:, 0] ** 2,
        boundary=hjb.Reflect(),
        discount=0.05,
    )


def shallow_lake():
    """Mäler, Xepapadeas and de Zeeuw (2003): a lake that is clear or turbid, by where it starts."""
    return chained(
        POSITIVE,
        POSITIVE,
        evenly(0.002, 5, 2049),
        torch.logspace(-2, 0, 1001, dtype=torch.float64)[:, None],
        b=lambda x, u: u - 0.65 * x + x**2 / (1 + x**2),
        sigma=lambda x, u: 0.1 * x,
        f=lambda x, u: u[:, 0].log() - 0.5 * x[:, 0] ** 2,
        g=None,
        discount=0.03,
        maximize=True,
        region=between(0.1, 2),
    )


def threshold_harvest():
    """Lungu and Øksendal (1997): take all that a logistic population has above a level."""
    return chained(
        POSITIVE,
        None,
        by_ratio(1e-7, 2000, 8193),
        b=lambda x: 0.5 * x * (1 - x / 1000),
        sigma=lambda x: 0.3 * x,
        interventions=hjb.Push([-1.0], 1.0),
        discount=0.07,
        maximize=True,
        region=between(50, 1000),
    )


def treatment():
    """An infection that gives no immunity, with a treatment of limited strength."""
    return chained(
        UNIT,
        UNIT,
        evenly(0, 1, 2049) ** 4,
        column(0, 1, 1001),
        b=lambda x, u: 0.9 * x * (1 - x) - (0.3 + 0.4 * u) * x,
        sigma=lambda x, u: 0.25 * x * (1 - x),
        f=lambda x, u: x[:, 0] + 0.5 * u[:, 0] ** 2,
        g=None,
        discount=0.1,
    )


def growth_trap():
    """Skiba (1978): returns first rise with capital, so a poor economy runs it down."""
    return chained(
        POSITIVE,
        POSITIVE,
        evenly(0, 1, 4097) ** 2 * 6,
        column(0.002, 1.5, 1501) ** 2,
        exits=[0],
        b=lambda x, u: x**2 / (1 + x**2) - 0.1 * x - u,
        sigma=lambda x, u: 0.05 * x,
        f=lambda x, u: 2 * u[:, 0].sqrt(),
        discount=0.25,
        maximize=True,
        region=between(0.05, 2.5),
    )


def farthest():
    """Dubins and Schwarz (1988), in three dimensions: get far, where time costs 1."""
    region = hjb.Ball(3, 2.0)
    problem = written(
        hjb.Reals(3), sigma=1.0, f=-1, stop=lambda x: x.norm(dim=-1), maximize=True, region=region
    )
    radius = (x := sampled(region)).norm(dim=-1)
    return problem, Truth(x, radius.where(radius > 1.5, 0.75 + radius**2 / 3))


def production():
    """Sethi and Thompson (1981): smooth the output, which cannot be negative, over a season."""
    return chained(
        LINE,
        between(0, INF),
        evenly(-8, 8, 513),
        column(0, 6, 601),
        b=lambda x, u: u - 1,
        sigma=0.7,
        f=lambda x, u: (u**2 + x**2)[:, 0],
        terminal=0,
        horizon=4.0,
        region=between(-2, 3),
    )


def batch_reactor():
    """A turns into B at the rate u, and into waste at u²/2. Only the final B counts."""
    problem = written(
        QUADRANT,
        between(0, 5),
        b=lambda x, u: x[:, :1] * pair(-u[:, 0] - u[:, 0] ** 2 / 2, u[:, 0]),
        g=None,
        terminal=lambda x: x[:, 1],
        maximize=True,
        horizon=1.0,
        region=(region := hjb.Box([0.5, 0], [1, 0.2])),
    )

    def best(worth):  # of a unit of A
        return 1 / max(worth, 1 / 6) - 1

    def gain(_, worth):
        return best(*worth) * (1 - worth - worth * best(*worth) / 2)

    worth, x = solve_ivp(gain, (0, 1), [0.0], rtol=1e-11, atol=1e-13).y[0, -1], sampled(region)
    return problem, Truth(x, x[:, 1] + worth * x[:, 0], 0 * x[:, :1] + best(worth), START)


def intercept():
    """Null a miss in three seconds, by a bounded acceleration that lags its command."""
    problem = written(
        hjb.Reals(3),
        between(-50, 50),
        b=lambda x, u: pair(x[:, 1], -x[:, 2], 2 * (u[:, 0] - x[:, 2])),
        sigma=[0.0, 10.0, 0.0],
        f=lambda x, u: u[:, 0] ** 2 / 100,
        terminal=lambda x: x[:, 0] ** 2,
        horizon=3.0,
        region=(region := hjb.Box([-60, -30, -10], [60, 30, 10])),
    )

    def gain(left):
        return left + math.expm1(-2 * left) / 2

    def truth():
        """V depends only on the miss that would follow with no command. Euler's steps on that."""
        miss, gap = np.linspace(-300, 300, 2401, retstep=True)
        value, steps = miss**2, 50_000
        for left in (np.arange(steps) + 0.5) * 3 / steps:
            push = gain(left) * np.gradient(value, gap, edge_order=2)
            u, bend = (50 * push).clip(-50, 50), np.pad(np.diff(value, 2), 1, "edge") / gap**2
            value += 3 / steps * (u**2 / 100 - u * push + 50 * left**2 * bend)
        x, curve = sampled(region), CubicSpline(miss, value)
        there = (x @ x.new_tensor([1, 3, -gain(3) / 2])).numpy()
        u = (50 * gain(3) * curve(there, 1)).clip(-50, 50)
        return Truth(x, torch.tensor(curve(there)), torch.tensor(u)[:, None], START)

    return problem, truth


def two_followers():
    """Karatzas (1983), twice, on turned axes: fuel pushes a plane's Brownian motion four ways."""
    axes, prices = np.array([[0.8, 0.6], [-0.6, 0.8]]), np.array([3.0, 0.6])
    problem = written(
        hjb.Reals(2),
        sigma=1.0,
        f=lambda x: x.square().sum(-1),
        interventions=[
            hjb.Push(list(side * axis), price)
            for axis, price in zip(axes, prices, strict=True)
            for side in (1, -1)
        ],
        discount=0.5,
        region=(region := hjb.Box([-2, -2], [2, 2])),
    )
    bands = [brentq(lambda b, c: 4 * (b - math.tanh(b)) - c, 0.1, 5, (c,)) for c in prices]
    far = np.abs((x := sampled(region)).numpy() @ axes.T)
    near = np.minimum(far, bands)
    each = 2 * near**2 + 4 * (1 - np.cosh(near) / np.cosh(bands)) + prices * (far - near)
    return problem, Truth(x, torch.tensor(each.sum(-1)))


def withdrawals():
    """Alvarez and Lippi (2009): cash runs down, and a withdrawal is free twelve times a year."""
    amounts = between(0, 3000)
    problem = written(
        POSITIVE,
        amounts,
        b=-12000.0,
        f=lambda x, u: 0.05 * x[:, 0],
        g=5000.0,
        jumps=hjb.Jump(12.0, lambda x, u: u),
        interventions=hjb.Impulse(amounts, lambda x, z: x + z, 2.0),
        discount=0.03,
        region=between(0, 1500),
    )

    def beyond_least(cash, best):
        decay = 12.03 / 12000
        return 0.05 / 12.03 * (cash - best + np.expm1(decay * (best - cash)) / decay)

    best, x = brentq(lambda best: beyond_least(0, best) - 2, 1, 3000), column(20, 1500)
    value = 0.05 * best / 0.03 + torch.tensor(beyond_least(x[:, 0].numpy(), best))
    return problem, Truth(x, value, 0 * x + best)


def vaccination():
    """Behncke (2000): vaccinate at most 3% of the susceptible a day, while an epidemic runs."""

    def drift(well, ill, u):
        return -(0.003 * ill + u) * well, (0.003 * well - 0.125) * ill

    problem = written(
        QUADRANT,
        between(0, 0.03),
        b=lambda x, u: pair(*drift(*x.T, u[:, 0])),
        f=lambda x, u: x[:, 1] + 6000 * u[:, 0] ** 2,
        g=None,
        terminal=0,
        horizon=60.0,
        region=(region := hjb.Box([40, 1], [90, 10])),
    )

    def pontryagin(_, state):
        well, ill, of_well, of_ill, _ = state
        u, harm = np.clip(of_well * well / 12000, 0, 0.03), 0.003 * (of_ill - of_well)
        costates = u * of_well - harm * ill, 0.125 * of_ill - harm * well - 1
        return np.stack([*drift(well, ill, u), *costates, -ill - 6000 * u**2])

    def from_start(start):
        times = np.linspace(0, 60, 61)
        guess = solve_ivp(lambda _, x: drift(*x, 0.02), (0, 60), start, t_eval=times).y
        guess = np.concatenate([guess, np.zeros((3, len(times)))])
        path = solve_bvp(
            pontryagin, lambda a, b: np.r_[a[:2] - start, b[2:]], times, guess, tol=1e-5
        )
        assert path.success
        return path.y[4, 0], min(path.y[2, 0] * start[0] / 12000, 0.03)

    def truth():
        x = sampled(region)[:40]
        value, u = torch.tensor([from_start(start) for start in x.numpy()]).T
        return Truth(x, value, u[:, None], START)

    return problem, truth


def brachistochrone():
    """Bryson and Ho (1975): the quickest slide to a vertical line is a cycloid that ends level."""
    problem = written(
        hjb.Box([-INF, 0], [10, INF]),
        between(-math.pi / 2, math.pi / 2),
        b=lambda x, u: (2 * 9.81 * x[:, 1:]).sqrt() * torch.cat([u.cos(), u.sin()], dim=1),
        f=1,
        boundary=[hjb.Exit(lambda x: x[:, 0] >= 10), hjb.Confine()],
        region=(region := hjb.Box([0, 0.5], [10, 6])),
    )

    def slope(across, depth):
        return brentq(
            lambda u: depth * (u + math.sin(2 * u) / 2) - (10 - across) * math.cos(u) ** 2,
            0,
            math.pi / 2,
        )

    x = sampled(region)
    u = x.new_tensor([slope(*start) for start in x.tolist()])
    return problem, Truth(x, (2 * x[:, 1] / 9.81).sqrt() * u / u.cos(), u[:, None])


STATED = (
    *(menu_cost, two_prices, cash_band, cash_floor, hedging_point, replacement, service_rate),
    *(shallow_lake, threshold_harvest, treatment, growth_trap, farthest, production),
    *(batch_reactor, intercept, two_followers, withdrawals, vaccination, brachistochrone),
)
