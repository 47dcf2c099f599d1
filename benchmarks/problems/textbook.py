"""Classic problems of one or two states, stated as their textbooks do, with closed forms.

Each function gives a problem and its truth.
"""

import math

import numpy as np
import torch
from scipy.integrate import quad, solve_ivp
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq, minimize_scalar

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth
from benchmarks.problems.writing import LINE, PRICES, column, written

INF, START = math.inf, {"t": 0.0}
UNIT, POSITIVE, QUADRANT = hjb.Box([0], [1]), hjb.Box([0], [INF]), hjb.Box([0, 0], [INF, INF])
INVEST_AND_CONSUME = hjb.Box([-INF, 0], [INF, INF])
RATE, PREMIUM, VOLATILITY, IMPATIENCE = 0.03, 0.05, 0.2, 0.05  # of the investors' market
SHARPE = PREMIUM / VOLATILITY


def _between(low, high):
    return hjb.Box([low], [high])


def _pair(*columns):
    return torch.stack(torch.broadcast_tensors(*map(torch.as_tensor, columns)), dim=-1)


def _grid(region):
    return region.sample(400, torch.Generator().manual_seed(1)).double()


def _at_each(function, x):
    return torch.tensor([function(one) for one in x[:, 0].tolist()], dtype=torch.float64)


def _best(function, low, high):
    found = minimize_scalar(
        lambda x: -function(x), bounds=(low, high), method="bounded", options={"xatol": 1e-10}
    )
    return found.x


def _powers(growth, variance, discount):
    """The p for which a price to the power p, discounted, is a martingale: the lower one first."""
    return sorted(np.roots([variance / 2, growth - variance / 2, -discount]).tolist())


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
        PRICES,
        INVEST_AND_CONSUME,
        b=lambda x, u: x * (RATE + PREMIUM * u[:, :1] - u[:, 1:]),
        sigma=lambda x, u: VOLATILITY * x * u[:, :1],
        f=lambda x, u: -((x[:, 0] * u[:, 1]) ** -2) / 2,
        g=None,
        terminal=lambda x: -(x[:, 0] ** -2) / 2,
        discount=IMPATIENCE,
        maximize=True,
        horizon=10.0,
        region=_between(0.5, 2),
    )
    x, share = column(0.5, 2), _spending(3)
    annuity = (1 + (share - 1) * math.exp(-10 * share)) / share
    control = _pair(0 * x[:, 0] + SHARPE / (3 * VOLATILITY), 1 / annuity)
    return problem, Truth(x, -(annuity**3) / x[:, 0] ** 2 / 2, control, START)


def exponential_utility():
    """Merton (1969) with constant absolute aversion, so that wealth may be negative."""
    problem = _investor(LINE, lambda c: -(-2 * c).exp() / 2, _between(0, 20))
    x = column(0, 20)
    spent = RATE * x[:, 0] + (IMPATIENCE - RATE + SHARPE**2 / 2) / (2 * RATE)
    control = _pair(SHARPE / (2 * VOLATILITY * RATE), spent)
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
        region=_between(0, 1),
    )
    x, grown = column(0, 1), math.exp(2 * RATE)
    value = -(-2 * grown * x[:, 0] - SHARPE**2).exp()
    return problem, Truth(x, value, 0 * x + SHARPE / (2 * VOLATILITY * grown), START)


def log_utility():
    problem, x = _investor(PRICES, torch.log, _between(1, 10)), column(1, 10)
    growth = RATE + SHARPE**2 / 2 - IMPATIENCE
    value = ((IMPATIENCE * x[:, 0]).log() + growth / IMPATIENCE) / IMPATIENCE
    return problem, Truth(x, value, x * x.new_tensor([SHARPE / VOLATILITY, IMPATIENCE]))


def wage_earner():
    """Merton (1971): one may borrow against all future wages."""
    problem = _investor(_between(-1 / RATE, INF), lambda c: -1 / c, _between(0, 50), income=1.0)
    x, share = column(0, 50), _spending(2)
    total = x + 1 / RATE
    control = total * x.new_tensor([SHARPE / (2 * VOLATILITY), share])
    return problem, Truth(x, -1 / (share**2 * total[:, 0]), control)


def reverting_premium():
    """Kim and Omberg (1996). The states are wealth and the Sharpe ratio."""
    pull, mean, noise, correlation, aversion, horizon = 0.3, 0.3, 0.15, -0.6, 4, 5.0
    shared, own = correlation * noise, noise * math.sqrt(1 - correlation**2)

    def diffusion(x, u):
        risk = x[:, 0] * u[:, 0]
        return torch.stack([_pair(risk, 0 * risk), _pair(shared + 0 * risk, own)], dim=1)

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
        b=lambda x, u: _pair(x[:, 0] * u[:, 0] * x[:, 1], pull * (mean - x[:, 1])),
        sigma=diffusion,
        g=None,
        terminal=lambda x: x[:, 0] ** (1 - aversion) / (1 - aversion),
        maximize=True,
        horizon=horizon,
        region=(region := hjb.Box([0.8, 0], [1.25, 0.6])),
    )
    a, b, c = solve_ivp(riccati, (0, horizon), [0, 0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
    wealth, ratio = (x := _grid(region)).T
    value = wealth ** (1 - aversion) / (1 - aversion) * (a + b * ratio + c * ratio**2 / 2).exp()
    return problem, Truth(x, value, (ratio + shared * (b + c * ratio))[:, None] / aversion, START)


def mean_variance():
    """Zhou and Li (2000): end as near to a wealth of 2 as can be."""
    problem = written(
        LINE,
        LINE,
        b=lambda x, u: RATE * x + PREMIUM * u,
        sigma=lambda x, u: VOLATILITY * u,
        terminal=lambda x: (x[:, 0] - 2) ** 2,
        horizon=5.0,
        region=_between(0.5, 1.5),
    )
    short = 2 * math.exp(-5 * RATE) - (x := column(0.5, 1.5))
    value = math.exp(5 * (2 * RATE - SHARPE**2)) * short[:, 0] ** 2
    return problem, Truth(x, value, SHARPE / VOLATILITY * short, START)


def lifetime_ruin():
    """Young (2004): the chance of outliving one's wealth, for one who spends 1 a year."""
    death, safe = 0.04, 1 / RATE
    problem = written(
        _between(0, safe),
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
        sigma=lambda x, u: _pair(VOLATILITY * u, 0.8),
        g=1,
        region=_between(0, 5),
    )
    decay, x = (0.2 + math.sqrt(0.2**2 + (0.8 * SHARPE) ** 2)) / 0.8**2, column(0, 5)
    return problem, Truth(x, (-decay * x[:, 0]).exp(), 0 * x + SHARPE / (VOLATILITY * decay))


def cake():
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: -u,
        f=lambda x, u: 2 * u[:, 0].sqrt(),
        discount=0.1,
        maximize=True,
        region=_between(0.2, 2),
    )
    x = column(0.2, 2)
    return problem, Truth(x, (x[:, 0] / 0.05).sqrt(), 0.2 * x)


def ramsey():
    """Growth with an aversion equal to capital's share, for which consumption is linear."""
    share, wear, noise = 0.35, 0.06, 0.1
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: x**share - wear * x - u,
        sigma=lambda x, u: noise * x,
        f=lambda x, u: u[:, 0] ** (1 - share) / (1 - share),
        discount=IMPATIENCE,
        maximize=True,
        region=_between(1, 10),
    )
    spent, x = IMPATIENCE / share + (1 - share) * (wear / share + noise**2 / 2), column(1, 10)
    value = spent**-share * (x[:, 0] ** (1 - share) / (1 - share) + 1 / IMPATIENCE)
    return problem, Truth(x, value, spent * x)


def disasters():
    """Barro (2009): capital earns 8%, and now and then a quarter of it is lost."""
    problem = written(
        PRICES,
        POSITIVE,
        b=lambda x, u: 0.08 * x - u,
        sigma=lambda x, u: 0.05 * x,
        f=lambda x, u: -(u[:, 0] ** -2) / 2,
        g=None,
        jumps=hjb.Jump(0.02, lambda x: 0.75 * x),
        discount=IMPATIENCE,
        maximize=True,
        region=_between(1, 4),
    )
    spent = (IMPATIENCE + 2 * (0.08 - 3 * 0.05**2 / 2) - 0.02 * (0.75**-2 - 1)) / 3
    x = column(1, 4)
    return problem, Truth(x, -1 / (2 * spent**3 * x[:, 0] ** 2), spent * x)


def fishery():
    """Gompertz growth and a logarithmic utility of the catch, after Pindyck (1984)."""
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: x * (1.5 - 0.3 * x.log()) - u,
        sigma=lambda x, u: 0.25 * x,
        f=lambda x, u: u[:, 0].log(),
        g=None,
        discount=0.1,
        maximize=True,
        region=_between(10, 150),
    )
    slope, x = 1 / (0.1 + 0.3), column(10, 150)
    level = (slope * (1.5 - 0.25**2 / 2) - math.log(slope) - 1) / 0.1
    return problem, Truth(x, slope * x[:, 0].log() + level, x / slope)


def mine():
    """Hotelling (1931) with a linear demand, so the mine is empty after a finite time."""
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: -u,
        f=lambda x, u: 10 * u[:, 0] - u[:, 0] ** 2 / 2,
        discount=0.1,
        maximize=True,
        region=_between(0, 200),
    )
    left = column(1, 29)
    sold = 10 * -(-0.1 * left).expm1()
    return problem, Truth(10 * left - sold / 0.1, sold[:, 0] ** 2 / 0.2, sold)


def advertising():
    """Sethi (1983). The state is the share of the market."""
    problem = written(
        UNIT,
        POSITIVE,
        b=lambda x, u: 0.7 * u * (1 - x).sqrt() - 0.3 * x,
        sigma=lambda x, u: 0.4 * x * (1 - x),
        f=lambda x, u: 2 * x[:, 0] - u[:, 0] ** 2,
        discount=0.1,
        maximize=True,
    )
    slope, x = (math.sqrt(0.4**2 + 2 * 0.7**2) - 0.4) / (0.7**2 / 2), column(0.02, 0.98)
    value = slope * x[:, 0] + (0.7 * slope) ** 2 / 0.4
    return problem, Truth(x, value, 0.7 * slope * (1 - x).sqrt() / 2)


def follower():
    """Beneš, Shepp and Witsenhausen (1980): stay near 0 at a bounded speed."""
    problem = written(
        LINE,
        _between(-1, 1),
        b=lambda x, u: u,
        sigma=1.0,
        f=lambda x, u: x[:, 0] ** 2,
        discount=0.5,
        region=_between(-2, 2),
    )
    decay, far = math.sqrt(2) - 1, (x := column(-2, 2, 200))[:, 0].abs()
    return problem, Truth(x, 2 * far**2 - 8 * far + 20 - 8 / decay * (-decay * far).exp(), -x.sign())


def trader():
    """Gârleanu and Pedersen (2016). The states are the position and a fading signal."""
    problem = written(
        hjb.Reals(2),
        LINE,
        b=lambda x, u: _pair(u[:, 0], -2 * x[:, 1]),
        sigma=[0, 0.1],
        f=lambda x, u: x[:, 0] * x[:, 1] - 0.04 * x[:, 0] ** 2 - 0.005 * u[:, 0] ** 2,
        discount=0.05,
        maximize=True,
        region=(region := hjb.Box([-1, -0.1], [1, 0.1])),
    )
    plant, costs = np.diag([0, -2]) - 0.025 * np.eye(2), np.array([[0.04, -0.5], [-0.5, 0]])
    form = torch.tensor(solve_continuous_are(plant, np.array([[1], [0]]), costs, 0.005))
    pulled = (x := _grid(region)) @ form
    value = -(pulled * x).sum(-1) - 0.1**2 * form[1, 1] / 0.05
    return problem, Truth(x, value, -pulled[:, :1] / 0.005)


def waiting_to_invest():
    """McDonald and Siegel (1986)."""
    problem = written(
        PRICES,
        b=lambda x: 0.01 * x,
        sigma=lambda x: 0.25 * x,
        stop=lambda x: x[:, 0] - 1,
        discount=0.05,
        maximize=True,
        region=_between(0.5, 3),
    )
    power, x = _powers(0.01, 0.25**2, 0.05)[1], column(0.5, 3)
    level = x[:, 0].clamp(min=power / (power - 1))
    return problem, Truth(x, (level - 1) * (x[:, 0] / level) ** power)


def default():
    """Leland (1994): owners pay a coupon out of earnings, until they walk away."""
    problem = written(
        PRICES,
        b=lambda x: 0.02 * x,
        sigma=lambda x: 0.25 * x,
        f=lambda x: x[:, 0] - 4,
        stop=0,
        discount=0.06,
        maximize=True,
        region=_between(1, 8),
    )
    power, x = _powers(0.02, 0.25**2, 0.06)[0], column(1, 8)
    level = x[:, 0].clamp(max=power / (power - 1) * 0.04 * 4 / 0.06)
    value = x[:, 0] / 0.04 - 4 / 0.06 + (4 / 0.06 - level / 0.04) * (x[:, 0] / level) ** power
    return problem, Truth(x, value)


def exchange():
    """Gerber and Shiu (1996): the right to swap one stock for another, for ever."""
    problem = written(
        QUADRANT,
        b=lambda x: x * x.new_tensor([0.0, 0.02]),
        sigma=lambda x: x * x.new_tensor([0.2, 0.15]),
        g=None,
        stop=lambda x: (x[:, 0] - x[:, 1]).relu(),
        discount=0.05,
        maximize=True,
        region=(region := hjb.Box([80, 80], [130, 120])),
    )
    power, x = _powers(-0.02, 0.25**2, 0.03)[1], _grid(region)
    level = (ratio := x[:, 0] / x[:, 1]).clamp(min=power / (power - 1))
    return problem, Truth(x, x[:, 1] * (level - 1) * (ratio / level) ** power)


def russian():
    """Shepp and Shiryaev (1993). The state is the highest price so far, over the price."""
    problem = written(
        _between(1, INF),
        b=lambda x: -0.05 * x,
        sigma=lambda x: 0.3 * x,
        stop=lambda x: x[:, 0],
        discount=0.1,
        maximize=True,
        boundary=hjb.Reflect(),
        region=_between(1, 2),
    )
    (low, high), x = _powers(-0.05, 0.3**2, 0.1), column(1, 2)

    def waiting(ratio):
        return high * ratio**low - low * ratio**high

    level = x[:, 0].clamp(min=_best(lambda ratio: ratio / waiting(ratio), 1, 5))
    return problem, Truth(x, level * waiting(x[:, 0]) / waiting(level))


def spread():
    """Leung and Li (2015): when to sell what reverts to a mean."""
    problem = written(
        LINE,
        b=lambda x: 2 * (0.5 - x),
        sigma=0.3,
        stop=lambda x: x[:, 0] - 0.05,
        discount=0.05,
        maximize=True,
        region=_between(0, 1),
    )

    def waiting(x):
        terms = {"weight": "alg", "wvar": (0.05 / 2 - 1, 0)}
        return quad(lambda s: math.exp((x - 0.5) / 0.15 * s - s**2 / 2), 0, 20, **terms)[0]

    best, x = _best(lambda x: (x - 0.05) / waiting(x), 0.5, 1.2), column(0, 1)
    level = x.clamp(min=best)
    return problem, Truth(x, (level[:, 0] - 0.05) * _at_each(waiting, x) / _at_each(waiting, level))


def sequential_test():
    """Wald's, of a drift. The state is the chance that it is there, and looking costs 0.2."""

    def mistake(x):
        return torch.minimum(x, 1 - x)[:, 0]

    problem = written(UNIT, sigma=lambda x: 2 * x * (1 - x), f=0.2, g=mistake, stop=mistake)

    def bowl(p):
        return 0.1 * (2 * p - 1) * math.log(p / (1 - p))

    edge, x = _best(lambda p: -p - bowl(p), 1e-6, 0.5), column(0.01, 0.99)
    going = edge + bowl(edge) - _at_each(bowl, x)
    return problem, Truth(x, going.where(mistake(x) > edge, mistake(x)))


def disorder():
    """Shiryaev's quickest detection. The state is the chance that the change has come."""
    onset, signal, delay = 0.2, 1.5, 0.5
    problem = written(
        UNIT,
        b=lambda x: onset * (1 - x),
        sigma=lambda x: signal * x * (1 - x),
        f=lambda x: delay * x[:, 0],
        g=lambda x: 1 - x[:, 0],
        stop=lambda x: 1 - x[:, 0],
    )

    def slope(p):
        def fading(y):
            rise = math.log(p / (1 - p) * (1 - y) / y) - 1 / p + 1 / y
            return math.exp(-2 * onset / signal**2 * rise) / (y * (1 - y) ** 2)

        return -2 * delay / signal**2 * quad(fading, 0, p)[0]

    alarm, x = brentq(lambda p: slope(p) + 1, 0.05, 0.99), column(0.01, 0.99, 50)
    value = _at_each(lambda p: 1 - max(p, alarm) - quad(slope, min(p, alarm), alarm)[0], x)
    return problem, Truth(x, value)


def bandit():
    """Keller, Rady and Cripps (2005). The state is the chance that the risky arm is good."""
    problem = written(
        UNIT,
        UNIT,
        b=lambda x, u: -u * x * (1 - x),
        f=lambda x, u: (1 - u + 2 * u * x)[:, 0],
        g=lambda x: (2 * x[:, 0]).clamp(min=1) / 0.25,
        jumps=hjb.Jump(lambda x, u: (u * x)[:, 0], torch.ones_like),
        discount=0.25,
        maximize=True,
    )
    p = (x := column(0.01, 0.99))[:, 0]
    level = p.clamp(max=0.25 / (1.25 + 0.25))
    option = (1 - 2 * level) * ((1 - p) / (1 - level)) ** 1.25 * (level / p) ** 0.25
    return problem, Truth(x, (2 * p + option) / 0.25, (p > level).double()[:, None])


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
        region=_between(0.005, 0.15),
    )
    root, x = math.sqrt(pull**2 + 2 * noise**2), column(0.005, 0.15)
    below = 2 * root + (pull + root) * (grown := math.expm1(10 * root))
    level = (2 * root * math.exp(5 * (pull + root)) / below) ** (2 * pull * mean / noise**2)
    return problem, Truth(x, level * (-2 * grown / below * x[:, 0]).exp(), at=START)


def digital():
    problem = written(
        PRICES,
        b=lambda x: 0.04 * x,
        sigma=lambda x: 0.3 * x,
        terminal=lambda x: (x[:, 0] > 100).to(x),
        discount=0.04,
        maximize=True,
        horizon=0.5,
        region=_between(80, 120),
    )
    x = column(80, 120)
    score = ((x[:, 0] / 100).log() + (0.04 - 0.3**2 / 2) / 2) / (0.3 * 0.5**0.5)
    return problem, Truth(x, math.exp(-0.02) * torch.special.ndtr(score), at=START)


def passport():
    """Andersen, Andreasen and Brotherton-Ratcliffe (1998): a call on a trading account."""
    problem = written(
        LINE,
        _between(-1, 1),
        sigma=lambda x, u: 0.3 * (u - x),
        terminal=lambda x: x[:, 0].relu(),
        maximize=True,
        horizon=1.0,
        region=_between(-0.3, 0.3),
    )
    far = 1 + (x := column(-0.3, 0.3, 200))[:, 0].abs()
    score, below = 0.15 - far.log() / 0.3, torch.special.ndtr
    density = (-(score**2) / 2).exp() / math.sqrt(2 * math.pi)
    value = ((1 + 0.3 * score) * below(score) + 0.3 * density - far * below(score - 0.3)) / 2
    return problem, Truth(x, x[:, 0].relu() + value, -x.sign(), START)


def reinsurance():
    """Højgaard and Taksar (1999): choose the share of the risk to keep, and pay dividends."""
    problem = written(
        POSITIVE,
        UNIT,
        b=lambda x, u: 0.4 * u,
        sigma=lambda x, u: u,
        interventions=hjb.Push([-1.0], 1.0),
        discount=0.1,
        maximize=True,
        region=_between(0.1, 4),
    )
    power = 0.1 / (0.1 + 0.4**2 / 2)
    keeps, rates = (1 - power) / 0.4, np.roots([0.5, 0.4, -0.1])
    parts = np.linalg.solve([[1, 1], rates], [keeps**power, power * keeps ** (power - 1)])

    def curve(x, order=0):
        return parts @ (rates**order * np.exp(rates * (x - keeps)))

    barrier, x = brentq(curve, keeps, 10, args=(2,)), column(0.1, 4)
    below = _at_each(lambda x: x**power if x < keeps else curve(x), x.clamp(max=barrier))
    return problem, Truth(x, below / curve(barrier, 1) + (x[:, 0] - barrier).relu())


def sustained_yield():
    """Alvarez and Hening (2019): harvest a logistic stock for the best long-run mean."""
    problem = written(
        POSITIVE,
        b=lambda x: x * (1 - x),
        sigma=lambda x: 0.5 * x,
        g=None,
        interventions=hjb.Push([-1.0], 1.0),
        average=True,
        maximize=True,
        region=_between(0.2, 1),
    )

    def mean(level):
        return level**8 * math.exp(-8 * level) / quad(lambda y: 8 * y**6 / math.exp(8 * y), 0, level)[0]

    return problem, Truth(None, None, average=mean(_best(mean, 0.1, 2)))


def irreversible_capital():
    """Bertola (1998). The states are demand and capital, which can be bought but not sold."""
    problem = written(
        QUADRANT,
        b=lambda x: x * x.new_tensor([0.01, 0.0]),
        sigma=lambda x: x * x.new_tensor([0.2, 0.0]),
        f=lambda x: 0.2 * x.prod(-1).sqrt(),
        g=None,
        interventions=hjb.Push([0.0, 1.0], -1.0),
        discount=0.1,
        maximize=True,
        region=(region := hjb.Box([0.5, 0.5], [2, 2])),
    )
    power, worth = _powers(0.01, 0.2**2, 0.1)[1], 0.2 / (0.1 - 0.01 / 2 + 0.2**2 / 8)
    (demand, held), trigger = (x := _grid(region)).T, (2 * power / (power - 0.5) / worth) ** 2
    capital = held.maximum(demand / trigger)
    option = capital * (demand / capital / trigger) ** power / ((2 * power - 1) * (power - 1))
    return problem, Truth(x, worth * (demand * capital).sqrt() + option - (capital - held))


def _entry(stated):
    jumps = stated in (follower, bandit, passport)
    return Entry(stated.__name__, "textbook", lambda: stated()[0], lambda _: stated()[1], jumps=jumps)


ENTRIES = [
    _entry(stated)
    for stated in (
        *(bequest, exponential_utility, exponential_wealth, log_utility, wage_earner),
        *(reverting_premium, mean_variance, lifetime_ruin, invested_surplus),
        *(cake, ramsey, disasters, fishery, mine, advertising, follower, trader),
        *(waiting_to_invest, default, exchange, russian, spread, sequential_test, disorder, bandit),
        *(bond, digital, passport, reinsurance, sustained_yield, irreversible_capital),
    )
]
