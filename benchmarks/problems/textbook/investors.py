"""Consumption, investment and the risk of ruin."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import (
    INF,
    POSITIVE,
    QUADRANT,
    START,
    UNIT,
    between,
    maximiser,
    pair,
    sampled,
)
from benchmarks.problems.writing import LINE, column, written

INVEST_AND_CONSUME = hjb.Box([-INF, 0], [INF, INF])
RATE, PREMIUM, VOLATILITY, IMPATIENCE = 0.03, 0.05, 0.2, 0.05
SHARPE = PREMIUM / VOLATILITY


def _spending(aversion):
    """The share of wealth that Merton's investor consumes."""
    return (IMPATIENCE - (1 - aversion) * (RATE + SHARPE**2 / (2 * aversion))) / aversion


def _investor(domain, utility, region, income=0.0):
    """The controls are amounts: that in the stock, and that consumed."""
    return written(
        domain,
        INVEST_AND_CONSUME if domain is not LINE else hjb.Reals(2),
        b=lambda x, u: RATE * x + income + PREMIUM * u[:, :1] - u[:, 1:],
        sigma=lambda x, u: VOLATILITY * u[:, :1],
        f=lambda x, u: utility(u[:, 1]),
        g=None,
        discount=IMPATIENCE,
        maximize=True,
        region=region,
    )


def bequest():
    """Merton (1969) over ten years. The controls are shares of wealth."""
    problem = written(
        POSITIVE,
        INVEST_AND_CONSUME,
        b=lambda x, u: x * (RATE + PREMIUM * u[:, :1] - u[:, 1:]),
        sigma=lambda x, u: VOLATILITY * x * u[:, :1],
        f=lambda x, u: -((x[:, 0] * u[:, 1]) ** -2) / 2,
        g=None,
        terminal=lambda x: -(x[:, 0] ** -2) / 2,
        discount=IMPATIENCE,
        maximize=True,
        horizon=10.0,
        region=between(0.5, 2),
    )
    x, share = column(0.5, 2), _spending(3)
    annuity = (1 + (share - 1) * math.exp(-10 * share)) / share
    control = pair(0 * x[:, 0] + SHARPE / (3 * VOLATILITY), 1 / annuity)
    return problem, Truth(x, -(annuity**3) / x[:, 0] ** 2 / 2, control, START)


def retirement():
    """Merton (1969) with no bequest. One control is a share of wealth, and the other an amount."""
    problem = written(
        POSITIVE,
        INVEST_AND_CONSUME,
        b=lambda x, u: x * (RATE + PREMIUM * u[:, :1]) - u[:, 1:],
        sigma=lambda x, u: VOLATILITY * x * u[:, :1],
        f=lambda x, u: u[:, 1] ** 0.3 / 0.3,
        terminal=0,
        discount=IMPATIENCE,
        maximize=True,
        horizon=20.0,
        region=between(50, 200),
    )
    x, share = column(50, 200), _spending(0.7)
    annuity = -math.expm1(-20 * share) / share
    control = pair(SHARPE / (0.7 * VOLATILITY), x[:, 0] / annuity)
    return problem, Truth(x, annuity**0.7 * x[:, 0] ** 0.3 / 0.3, control, START)


def log_utility():
    problem, x = _investor(POSITIVE, torch.log, between(1, 10)), column(1, 10)
    growth = RATE + SHARPE**2 / 2 - IMPATIENCE
    value = ((IMPATIENCE * x[:, 0]).log() + growth / IMPATIENCE) / IMPATIENCE
    return problem, Truth(x, value, x * x.new_tensor([SHARPE / VOLATILITY, IMPATIENCE]))


def wage_earner():
    """Merton (1971): one may borrow against all future wages."""
    problem = _investor(between(-1 / RATE, INF), lambda c: -1 / c, between(0, 50), income=1.0)
    x, share = column(0, 50), _spending(2)
    total = x + 1 / RATE
    control = total * x.new_tensor([SHARPE / (2 * VOLATILITY), share])
    return problem, Truth(x, -1 / (share**2 * total[:, 0]), control)


def subsistence():
    """Merton (1971): only what is consumed beyond 0.3 a year brings joy."""
    problem = written(
        between(0.3 / RATE, INF),
        hjb.Box([-INF, 0.3], [INF, INF]),
        b=lambda x, u: RATE * x + PREMIUM * u[:, :1] - u[:, 1:],
        sigma=lambda x, u: VOLATILITY * u[:, :1],
        f=lambda x, u: -1 / (u[:, 1] - 0.3),
        g=None,
        discount=IMPATIENCE,
        maximize=True,
        region=between(15, 50),
    )
    spare, share = (x := column(15, 50))[:, 0] - 0.3 / RATE, _spending(2)
    control = pair(spare * SHARPE / (2 * VOLATILITY), 0.3 + share * spare)
    return problem, Truth(x, -1 / (share**2 * spare), control)


def bull_and_bear():
    """Sotomayor and Cadenillas (2009): the premium switches, and wealth must not fall below 0."""
    rates, premiums = np.array([[-0.2, 0.2], [0.8, -0.8]]), np.array([0.08, -0.02])
    problem = written(
        POSITIVE,
        INVEST_AND_CONSUME,
        b=lambda x, u, regime: (
            RATE * x + (0.08 - 0.1 * regime[:, None].to(x)) * u[:, :1] - u[:, 1:]
        ),
        sigma=lambda x, u: VOLATILITY * u[:, :1],
        f=lambda x, u: u[:, 1].log(),
        g=None,
        boundary=hjb.Confine(),
        regimes=rates.tolist(),
        discount=IMPATIENCE,
        maximize=True,
        region=between(1, 5),
    )
    growth, x = RATE + (premiums / VOLATILITY) ** 2 / 2 - IMPATIENCE, column(1, 5)
    level = np.linalg.solve(IMPATIENCE * np.eye(2) - rates, growth)[0]
    control = x * x.new_tensor([0.08 / VOLATILITY**2, IMPATIENCE])
    return problem, Truth(
        x, ((IMPATIENCE * x[:, 0]).log() + level) / IMPATIENCE, control, {"regime": 0}
    )


def any_aversion():
    """Merton's investor, for all aversions from 2 to 5 at once."""
    problem = written(
        POSITIVE,
        INVEST_AND_CONSUME,
        b=lambda x, u: RATE * x + PREMIUM * u[:, :1] - u[:, 1:],
        sigma=lambda x, u: VOLATILITY * u[:, :1],
        f=lambda x, u, aversion: u[:, 1] ** (1 - aversion) / (1 - aversion),
        g=None,
        parameters={"aversion": (2, 5)},
        discount=IMPATIENCE,
        maximize=True,
        region=between(10, 40),
    )
    x, share = column(10, 40), _spending(4)
    control = x * x.new_tensor([SHARPE / (4 * VOLATILITY), share])
    return problem, Truth(x, -1 / (3 * share**4 * x[:, 0] ** 3), control, {"aversion": 4.0})


def two_stocks():
    """The amounts in each, for the utility of wealth in five years."""
    loads = torch.tensor([[0.2, 0.0], [0.1, 0.25]], dtype=torch.float64)
    premiums = loads.new_tensor([0.04, 0.06])
    problem = written(
        POSITIVE,
        hjb.Reals(2),
        b=lambda x, u: RATE * x + u @ premiums.to(u)[:, None],
        sigma=lambda x, u: (u @ loads.to(u))[:, None],
        g=None,
        terminal=lambda x: -(x[:, 0] ** -4) / 4,
        maximize=True,
        horizon=5.0,
        region=between(500, 2000),
    )
    shares, x = torch.linalg.solve(5 * loads @ loads.T, premiums), column(500, 2000)
    grown = x[:, 0] * (5 * (RATE + shares @ premiums / 2)).exp()
    return problem, Truth(x, -(grown**-4) / 4, x * shares, START)


def exponential_utility():
    """Merton (1969) with constant absolute aversion, so that wealth may be negative."""
    problem = _investor(LINE, lambda c: -(-2 * c).exp() / 2, between(0, 20))
    x = column(0, 20)
    spent = RATE * x[:, 0] + (IMPATIENCE - RATE + SHARPE**2 / 2) / (2 * RATE)
    control = pair(SHARPE / (2 * VOLATILITY * RATE), spent)
    return problem, Truth(x, -(-2 * spent).exp() / (2 * RATE), control)


def exponential_wealth():
    """The same aversion, to wealth in two years."""
    problem = written(
        LINE,
        LINE,
        b=lambda x, u: RATE * x + PREMIUM * u,
        sigma=lambda x, u: VOLATILITY * u,
        terminal=lambda x: -(-2 * x[:, 0]).exp(),
        maximize=True,
        horizon=2.0,
        region=between(0, 1),
    )
    x, grown = column(0, 1), math.exp(2 * RATE)
    value = -(-2 * grown * x[:, 0] - SHARPE**2).exp()
    return problem, Truth(x, value, 0 * x + SHARPE / (2 * VOLATILITY * grown), START)


def unhedgeable():
    """Henderson (2002): exponential utility of wealth, and of a claim that cannot be traded."""

    def diffusion(x, u):
        risk = VOLATILITY * u[:, 0]
        return torch.stack([pair(risk, 0 * risk), pair(0 * risk + 0.24, 0.32)], dim=1)

    problem = written(
        hjb.Reals(2),
        LINE,
        b=lambda x, u: pair(PREMIUM * u[:, 0], -x[:, 1]),
        sigma=diffusion,
        terminal=lambda x: -(-x.sum(-1)).exp(),
        maximize=True,
        horizon=1.0,
        region=(region := hjb.Box([0, -0.5], [2, 0.5])),
    )
    x, left = sampled(region), math.exp(-1)
    level = SHARPE * 0.24 * (1 - left) + 0.32**2 * (1 - left**2) / 4 - SHARPE**2 / 2
    control = 0 * x[:, :1] + (SHARPE - 0.24 * left) / VOLATILITY
    return problem, Truth(x, -(level - x[:, 0] - left * x[:, 1]).exp(), control, START)


def reverting_premium():
    """Kim and Omberg (1996). The states are wealth and the Sharpe ratio."""
    pull, mean, noise, correlation, aversion, horizon = 0.3, 0.3, 0.15, -0.6, 4, 5.0
    shared, own = correlation * noise, noise * math.sqrt(1 - correlation**2)

    def diffusion(x, u):
        risk = x[:, 0] * u[:, 0]
        return torch.stack([pair(risk, 0 * risk), pair(shared + 0 * risk, own)], dim=1)

    def riccati(_, abc):
        _, b, c = abc
        q, hedged = (1 - aversion) / aversion, 1 + shared * c
        return [
            q * (shared * b) ** 2 / 2 + pull * mean * b + noise**2 * (c + b**2) / 2,
            q * hedged * shared * b - pull * b + pull * mean * c + noise**2 * b * c,
            q * hedged**2 - 2 * pull * c + (noise * c) ** 2,
        ]

    problem = written(
        hjb.Box([0, -INF], [INF, INF]),
        LINE,
        b=lambda x, u: pair(x[:, 0] * u[:, 0] * x[:, 1], pull * (mean - x[:, 1])),
        sigma=diffusion,
        g=None,
        terminal=lambda x: x[:, 0] ** (1 - aversion) / (1 - aversion),
        maximize=True,
        horizon=horizon,
        region=(region := hjb.Box([0.8, 0], [1.25, 0.6])),
    )
    a, b, c = solve_ivp(riccati, (0, horizon), [0, 0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    wealth, ratio = (x := sampled(region)).T
    value = wealth ** (1 - aversion) / (1 - aversion) * (a + b * ratio + c * ratio**2 / 2).exp()
    return problem, Truth(x, value, (ratio + shared * (b + c * ratio))[:, None] / aversion, START)


def random_variance():
    """Liu (2007), in Heston's market. The states are wealth and the variance."""
    pull, mean, noise, correlation, price, aversion = 3.0, 0.04, 0.3, -0.6, 1.5, 3

    def diffusion(x, u):
        risk, own = x[:, 0] * u[:, 0], noise * math.sqrt(1 - correlation**2)
        rows = pair(risk, 0 * risk), pair(0 * risk + noise * correlation, own)
        return torch.stack(rows, dim=1) * x[:, 1, None, None].sqrt()

    def riccati(_, ab):
        hedged = (1 - aversion) / aversion * (price + correlation * noise * ab[1]) ** 2
        return [pull * mean * ab[1], (hedged + (noise * ab[1]) ** 2) / 2 - pull * ab[1]]

    problem = written(
        QUADRANT,
        LINE,
        b=lambda x, u: pair(price * x.prod(-1) * u[:, 0], pull * (mean - x[:, 1])),
        sigma=diffusion,
        g=None,
        terminal=lambda x: -(x[:, 0] ** -2) / 2,
        maximize=True,
        horizon=3.0,
        region=(region := hjb.Box([0.8, 0.01], [1.25, 0.1])),
    )
    (a, b), x = solve_ivp(riccati, (0, 3), [0, 0], rtol=1e-11, atol=1e-13).y[:, -1], sampled(region)
    control = 0 * x[:, :1] + (price + correlation * noise * b) / aversion
    return problem, Truth(x, -(a + b * x[:, 1]).exp() / x[:, 0] ** 2 / 2, control, START)


def pairs_trade():
    """Exponential utility of wealth, from trading a spread that reverts."""
    pull, noise = 2.0, 0.3
    problem = written(
        hjb.Reals(2),
        LINE,
        b=lambda x, u: -pull * x[:, 1:] * pair(u[:, 0], 1.0),
        sigma=lambda x, u: noise * pair(u[:, 0], 1.0)[:, :, None],
        terminal=lambda x: -(-x[:, 0]).exp(),
        maximize=True,
        horizon=1.0,
        region=(region := hjb.Box([0, -0.3], [2, 0.3])),
    )
    wealth, spread = (x := sampled(region)).T
    value = -(-wealth - (pull * spread / noise) ** 2 / 2 - pull**2 / 4).exp()
    return problem, Truth(x, value, -pull * (1 + pull) * x[:, 1:] / noise**2, START)


def mean_variance():
    """Zhou and Li (2000): end as near to a wealth of 2 as can be."""
    problem = written(
        LINE,
        LINE,
        b=lambda x, u: RATE * x + PREMIUM * u,
        sigma=lambda x, u: VOLATILITY * u,
        terminal=lambda x: (x[:, 0] - 2) ** 2,
        horizon=5.0,
        region=between(0.5, 1.5),
    )
    short = 2 * math.exp(-5 * RATE) - (x := column(0.5, 1.5))
    value = math.exp(5 * (2 * RATE - SHARPE**2)) * short[:, 0] ** 2
    return problem, Truth(x, value, SHARPE / VOLATILITY * short, START)


def goal():
    """Kulldorff (1993): the best chance of a wealth of 1 in four years."""
    problem = written(
        UNIT,
        LINE,
        b=lambda x, u: PREMIUM * u,
        sigma=lambda x, u: VOLATILITY * u,
        g=lambda x: x[:, 0],
        terminal=lambda x: (x[:, 0] >= 1).to(x),
        maximize=True,
        horizon=4.0,
    )
    score = torch.special.ndtri(x := column(0.02, 0.98))
    control = (-(score**2) / 2).exp() / math.sqrt(2 * math.pi) / (2 * VOLATILITY)
    return problem, Truth(x, torch.special.ndtr(score[:, 0] + 2 * SHARPE), control, START)


def lifetime_ruin():
    """Young (2004): the chance of outliving one's wealth, for one who spends 1 a year."""
    death, safe = 0.04, 1 / RATE
    problem = written(
        between(0, safe),
        LINE,
        b=lambda x, u: RATE * x + PREMIUM * u - 1,
        sigma=lambda x, u: VOLATILITY * u,
        g=lambda x: 1 - x[:, 0] / safe,
        discount=death,
    )
    total, x = RATE + death + SHARPE**2 / 2, column(0, safe)[1:-1]
    power = (total + math.sqrt(total**2 - 4 * RATE * death)) / (2 * RATE)
    control = SHARPE / VOLATILITY * (safe - x) / (power - 1)
    return problem, Truth(x, (1 - x[:, 0] / safe) ** power, control)


def invested_surplus():
    """Browne (1995): an insurer's chance of ruin."""
    problem = written(
        POSITIVE,
        LINE,
        b=lambda x, u: 0.2 + PREMIUM * u,
        sigma=lambda x, u: pair(VOLATILITY * u, 0.8),
        g=1,
        region=between(0, 5),
    )
    decay, x = (0.2 + math.sqrt(0.2**2 + (0.8 * SHARPE) ** 2)) / 0.8**2, column(0, 5)
    return problem, Truth(x, (-decay * x[:, 0]).exp(), 0 * x + SHARPE / (VOLATILITY * decay))


def pension_fund():
    """Josa-Fombellida and Rincón-Zapatero (2004): invest and contribute, to cover a liability."""
    discount, growth, risk, link = 0.08, 0.02, 0.05, 0.6

    def noise(x, u):
        owed = risk * x[:, 1:] * x.new_tensor([link, math.sqrt(1 - link**2)])
        return torch.stack([pair(VOLATILITY * u[:, 0], 0.0), owed], dim=1)

    problem = written(
        hjb.Box([-INF, 0], [INF, INF]),
        hjb.Reals(2),
        b=lambda x, u: pair(
            RATE * x[:, 0] + PREMIUM * u[:, 0] + u[:, 1] - (RATE - growth) * x[:, 1],
            growth * x[:, 1],
        ),
        sigma=noise,
        f=lambda x, u: (u[:, 1] ** 2 + (x[:, 1] - x[:, 0]) ** 2) / 2,
        discount=discount,
        region=(region := hjb.Box([60, 90], [110, 120])),
    )
    # V = a F² + 2b F L + c L², for the fund F and the liability L.
    a, hedged = np.roots([2, discount - 2 * RATE + SHARPE**2, -0.5]).max(), SHARPE + risk * link
    b = (a * (growth - RATE) - 0.5) / (discount - RATE - growth + 2 * a + SHARPE * hedged)
    c = 2 * b * (growth - RATE - b) - (b * hedged) ** 2 / a + 0.5
    c, (fund, owed) = c / (discount - 2 * growth - risk**2), (x := sampled(region)).T
    stock = -(SHARPE * fund + b / a * hedged * owed) / VOLATILITY
    value = a * fund**2 + 2 * b * fund * owed + c * owed**2
    return problem, Truth(x, value, pair(stock, -2 * (a * fund + b * owed)))


def crashes():
    """Aase (1984): Merton's investor, in a stock that loses 10% to 40% once in ten years."""
    loss = torch.distributions.Uniform(0.1, 0.4)
    problem = written(
        POSITIVE,
        hjb.Box([0, 0], [1, INF]),
        b=lambda x, u: (0.02 + 0.07 * u[:, :1]) * x - u[:, 1:],
        sigma=lambda x, u: 0.16 * u[:, :1] * x,
        f=lambda x, u: -0.5 / u[:, 1] ** 2,
        g=None,
        jumps=hjb.Jump(0.1, lambda x, z, u: x * (1 - u[:, :1] * z[:, None]), loss),
        discount=0.04,
        maximize=True,
        region=between(1, 10),
    )

    def sure_return(share):
        dread = 1 / ((1 - 0.1 * share) * (1 - 0.4 * share)) - 1
        return 0.02 + 0.07 * share - 1.5 * (0.16 * share) ** 2 - 0.05 * dread

    share, x = maximiser(sure_return, 0, 1), column(1, 10)
    spent = (0.04 + 2 * sure_return(share)) / 3
    return problem, Truth(x, -0.5 / spent**3 / x[:, 0] ** 2, pair(share, spent * x[:, 0]))


def robust_portfolio():
    """Maenhout (2004): an opponent tilts the stock's drift, which adds 3 to an aversion of 2."""

    def drift(x, u, w):
        return x * (RATE + u[:, :1] * (PREMIUM + VOLATILITY * w)) - u[:, 1:]

    problem = written(
        POSITIVE,
        INVEST_AND_CONSUME,
        b=drift,
        sigma=lambda x, u: VOLATILITY * u[:, :1] * x,
        f=lambda x, u, w, value: -1 / u[:, 1] - value * w[:, 0] ** 2 / 6,
        g=None,
        discount=IMPATIENCE,
        maximize=True,
        recursive=True,
        disturbances=LINE,
        region=between(1, 10),
    )
    spent, x = (IMPATIENCE + RATE + SHARPE**2 / 10) / 2, column(1, 10)[:, 0]
    return problem, Truth(x[:, None], -1 / (spent**2 * x), pair(SHARPE / VOLATILITY / 5, spent * x))


STATED = (
    *(bequest, retirement, log_utility, wage_earner, subsistence),
    *(bull_and_bear, any_aversion, two_stocks, exponential_utility, exponential_wealth),
    *(unhedgeable, reverting_premium, random_variance, mean_variance, goal),
    *(lifetime_ruin, invested_surplus, pairs_trade, pension_fund, crashes, robust_portfolio),
)
