"""Payouts, contracts, capacity and trades."""

import math

import numpy as np
import torch
from scipy.optimize import brentq, fsolve
from scipy.special import lambertw
from torch.distributions import Exponential, Uniform
from torch.special import ndtr

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import (
    INF,
    POSITIVE,
    START,
    UNIT,
    between,
    by_ratio,
    chained,
    evenly,
    martingale_powers,
)
from benchmarks.problems.writing import LINE, column, written
from benchmarks.references.chains import on_a_line

PAYOUT = hjb.Push([-1.0], 1.0)


def lumpy_dividends():
    """Jeanblanc and Shiryaev (1995): each payout has a fixed cost."""
    payout = hjb.Impulse(between(-INF, 0), lambda x, z: x + z, lambda x, z: -z[:, 0] - 0.2)
    terms = {"b": 1.0, "sigma": 1.5, "discount": 0.1, "maximize": True, "region": between(0, 10)}
    return chained(POSITIVE, None, evenly(0, 16, 1025), exits=[0], interventions=payout, **terms)


def claims_and_dividends():
    """Gerber (1969): premiums come steadily, and claims in exponential lumps."""
    problem = written(
        POSITIVE,
        b=1.5,
        jumps=hjb.Jump(1.0, lambda x, z: x - z[:, None], Exponential(1.0)),
        interventions=PAYOUT,
        discount=0.03,
        maximize=True,
        region=between(0.1, 12),
    )
    rates, x = np.roots([1.5, 1.5 - 1.03, -0.03]), column(0.1, 12)

    def curve(x, order=0):
        low, high = ((1 + r) * r**order * np.exp(r * x) for r in sorted(rates))
        return high - low

    level = x[:, 0].numpy().clip(max=(barrier := brentq(curve, 0, 30, args=(2,))))
    return problem, Truth(x, torch.tensor(curve(level) / curve(barrier, 1) - level) + x[:, 0])


def dividends_until():
    """De Angelis and Ekström (2017): de Finetti's problem, with a horizon."""
    terms = {"b": 0.3, "sigma": 0.5, "discount": 0.1, "terminal": lambda x: x[:, 0], "horizon": 3.0}
    terms |= {"interventions": PAYOUT, "maximize": True, "region": between(0, 2)}
    return chained(POSITIVE, None, evenly(0, 3, 769), exits=[0], **terms)


def promised_pay():
    """Sannikov (2008): a principal asks for effort and sets pay. The state is what she owes."""
    efforts, pays = column(0.05, 1.5, 59)[:, 0], column(0, 1, 81)[:, 0] ** 2
    return chained(
        UNIT,
        hjb.Box([0.05, 0], [1.5, 1]),
        evenly(0, 1, 769),
        torch.cartesian_prod(efforts, pays),
        exits=[0, 1],
        b=lambda x, u: 0.1 * (x - u[:, 1:].sqrt() + u[:, :1] ** 2 / 2 + 0.4 * u[:, :1]),
        sigma=lambda x, u: 0.1 * (u[:, :1] + 0.4),
        f=lambda x, u: 0.1 * (u[:, 0] - u[:, 1]),
        g=lambda x: -(x[:, 0] ** 2),
        stop=lambda x: -(x[:, 0] ** 2),
        discount=0.1,
        maximize=True,
    )


def costly_reversal():
    """Abel and Eberly (1996): capital is bought at 1 and sold at 0.6. The state is per demand."""
    problem = written(
        POSITIVE,
        b=lambda x: -0.06 * x,
        sigma=lambda x: 0.25 * x,
        f=lambda x: 0.3 * x[:, 0].sqrt(),
        interventions=[hjb.Push([1.0], -1.0), hjb.Push([-1.0], 0.6)],
        discount=0.06,
        maximize=True,
        region=between(0.3, 8),
    )
    powers = np.array([0.5, *martingale_powers(-0.06, 0.25**2, 0.06)])

    def curve(x, options, order=0):
        factors = [1, powers, powers * (powers - 1)][order] * [0.3 / (0.09 + 0.25**2 / 8), *options]
        return np.power.outer(x, powers - order) @ factors

    def misses(unknown):
        ends, options = unknown[:2], unknown[2:]
        return *(curve(ends, options, 1) - [1, 0.6]), *curve(ends, options, 2)

    buy, _, *options = fsolve(misses, [1.3, 8, 0.5, 1e-3])  # one sells beyond the region
    level = (x := column(0.3, 8))[:, 0].numpy().clip(buy)
    return problem, Truth(x, torch.tensor(curve(level, options) - level) + x[:, 0])


def buy_low():
    """Zhang and Zhang (2008): a mean-reverting price, and a fee for each trade."""
    return chained(
        LINE,
        None,
        evenly(-4, 4),
        b=lambda x: -0.8 * x,
        sigma=0.5,
        f=lambda x, regime: -regime * (0.8 + 0.1) * x[:, 0],
        interventions=hjb.Switch([[0, -0.05], [-0.05, 0]]),
        discount=0.1,
        maximize=True,
        region=between(-1, 1),
    )


def put_in_two_moods():
    """Guo and Zhang (2004): a perpetual put, where the volatility switches."""
    return chained(
        POSITIVE,
        None,
        by_ratio(5, 1e8, 8193),
        b=lambda x: 0.05 * x,
        sigma=lambda x, regime: (0.15 + 0.25 * regime[:, None]) * x,
        stop=lambda x: (100 - x[:, 0]).relu(),
        regimes=[[-0.5, 0.5], [1.0, -1.0]],
        discount=0.05,
        maximize=True,
        region=between(50, 150),
    )


def job_search():
    """McCall (1970). The state is the last wage offered, which one may still take."""
    problem = written(
        UNIT,
        f=0.2,
        g=None,
        stop=lambda x: x[:, 0] / 0.1,
        jumps=hjb.Jump(0.8, lambda x, z: z[:, None], Uniform(0.0, 1.0)),
        boundary=hjb.Confine(),
        discount=0.1,
        maximize=True,
    )
    least, x = brentq(lambda w: 0.2 + 4 * (1 - w) ** 2 - w, 0, 1), column(0.01, 0.99)
    return problem, Truth(x, x[:, 0].clamp(min=least) / 0.1)


def refinancing():
    """Agarwal, Driscoll and Laibson (2013). The state is the market's rate less one's own."""
    problem = written(
        LINE,
        sigma=0.0109,
        f=lambda x: -250_000 * x[:, 0],
        interventions=hjb.Impulse(UNIT, [0.0], 4500.0),
        discount=0.197,
        region=between(-0.03, 0.02),
    )
    fall, x = math.sqrt(2 * 0.197) / 0.0109, column(-0.03, 0.02)
    fee = 1 + fall * 0.197 * 4500 / 250_000
    trigger = -(fee + lambertw(-math.exp(-fee)).real) / fall
    level = x[:, 0].clamp(min=trigger)
    return problem, Truth(x, -250_000 / 0.197 * (level + (fall * (trigger - level)).exp() / fall))


def butterfly():
    """Avellaneda, Levy and Parás (1995): the worst case of a volatility between two bounds."""
    return chained(
        POSITIVE,
        between(0.15, 0.25),
        evenly(40, 200, 1281),
        column(0.15, 0.25, 2),
        b=lambda x, u: 0.1 * x,
        sigma=lambda x, u: u * x,
        terminal=lambda x: (10 - (x[:, 0] - 100).abs()).relu(),
        horizon=0.25,
        discount=0.1,
        region=between(85, 115),
    )


def two_rates():
    """Bergman (1995): hedging a call means borrowing, at the higher of two rates."""
    problem = written(
        POSITIVE,
        between(0.04, 0.06),
        b=lambda x, u: u * x,
        sigma=lambda x, u: 0.2 * x,
        terminal=lambda x: (x[:, 0] - 100).relu(),
        discount=lambda x, u: u[:, 0],
        horizon=1.0,
        maximize=True,
        region=between(80, 120),
    )
    above = (((x := column(80, 120))[:, 0] / 100).log() + 0.08) / 0.2
    value = x[:, 0] * ndtr(above) - 100 * math.exp(-0.06) * ndtr(above - 0.2)
    return problem, Truth(x, value, at=START)


def bridge():
    """Shepp (1969): stop a Brownian bridge as high as one can."""
    problem = written(
        LINE,
        b=lambda x, t: -x / (1.0001 - t[:, None]),
        sigma=1.0,
        terminal=lambda x: x[:, 0],
        stop=lambda x: x[:, 0],
        horizon=1.0,
        maximize=True,
        region=between(-1, 1),
    )

    def truth():
        """It ends just before the pin, which Shepp's formula misses by 1e-3. So use a chain.

        With τ the time to the pin, V = √τ W(x / √τ), and W's clock is -log τ.
        """
        scaled = {"b": lambda x: -x / 2, "sigma": 1.0, "discount": 0.5, "maximize": True}
        scaled |= dict.fromkeys(("terminal", "stop"), lambda x: x[:, 0])
        nodes, root = evenly(-6, 2, 1601), 1.0001**0.5
        value, _ = on_a_line(nodes, torch.zeros(1, 1), scaled | {"horizon": math.log(10001)})
        wanted = abs(nodes) < 1
        return Truth(root * torch.tensor(nodes)[wanted, None], root * value[0, wanted], at=START)

    return problem, truth


def soonest_rich():
    """Heath, Orey, Pestien and Sudderth (1987): Kelly's bet reaches a goal in the least time."""
    problem = written(
        between(0, 100),
        LINE,
        b=lambda x, u: (0.02 + 0.06 * u) * x,
        sigma=lambda x, u: 0.2 * u * x,
        f=1.0,
        region=between(10, 90),
    )
    x = column(10, 90)
    return problem, Truth(x, (100 / x[:, 0]).log() / (0.02 + 0.3**2 / 2), 1.5 + 0 * x)


def step_by_step():
    """Aghion and others (2001): a firm behind, level or ahead picks its rate of innovation."""
    margins, rival = np.array([0.02, 0.08, 0.2]), 0.25

    def rates(x, u):
        up = x.new_tensor([[-1, 1, 0], [0, -1, 1], [0, 0, 0]])
        return u[:, :, None] * up + rival * up.flip(0, 1)

    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: 0.02 * x,
        sigma=lambda x, u: 0.15 * x,
        f=lambda x, u, regime: x[:, 0] * (x.new_tensor(margins)[regime] - 0.75 * u[:, 0] ** 2),
        g=None,
        regimes=rates,
        discount=0.08,
        maximize=True,
        region=between(100, 500),
    )

    def residuals(worth):
        gains = np.diff(worth)
        return margins + np.r_[gains**2 / 3, 0] - rival * np.r_[0, gains] - 0.06 * worth

    (_, level, ahead), x = fsolve(residuals, [1.0, 1.2, 1.5], xtol=1e-12), column(100, 500)
    return problem, Truth(x, level * x[:, 0], 0 * x + (ahead - level) / 1.5, {"regime": 1})


STATED = (
    *(lumpy_dividends, claims_and_dividends, dividends_until, promised_pay, costly_reversal),
    *(buy_low, put_in_two_moods, job_search, refinancing, butterfly, two_rates, bridge),
    *(soonest_rich, step_by_step),
)
