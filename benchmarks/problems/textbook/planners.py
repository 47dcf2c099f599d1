"""Growth, resources and the management of a firm."""

import math

import numpy as np
import torch
from scipy.integrate import quad, solve_bvp, solve_ivp
from scipy.linalg import solve_continuous_are
from scipy.optimize import brentq

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import (
    POSITIVE,
    QUADRANT,
    START,
    UNIT,
    at_each,
    between,
    martingale_powers,
    maximiser,
    pair,
    sampled,
)
from benchmarks.problems.writing import LINE, column, written


def cake():
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: -u,
        f=lambda x, u: 2 * u[:, 0].sqrt(),
        discount=0.1,
        maximize=True,
        region=between(0.2, 2),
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
        discount=0.05,
        maximize=True,
        region=between(1, 10),
    )
    spent, x = 0.05 / share + (1 - share) * (wear / share + noise**2 / 2), column(1, 10)
    value = spent**-share * (x[:, 0] ** (1 - share) / (1 - share) + 1 / 0.05)
    return problem, Truth(x, value, spent * x)


def disasters():
    """Barro (2009): capital earns 8%, and now and then a quarter of it is lost."""
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: 0.08 * x - u,
        sigma=lambda x, u: 0.05 * x,
        f=lambda x, u: -(u[:, 0] ** -2) / 2,
        g=None,
        jumps=hjb.Jump(0.02, lambda x: 0.75 * x),
        discount=0.05,
        maximize=True,
        region=between(1, 4),
    )
    spent = (0.05 + 2 * (0.08 - 3 * 0.05**2 / 2) - 0.02 * (0.75**-2 - 1)) / 3
    x = column(1, 4)
    return problem, Truth(x, -1 / (2 * spent**3 * x[:, 0] ** 2), spent * x)


def tobins_q():
    """Hayashi (1982), with investment as an amount."""
    problem = written(
        POSITIVE,
        LINE,
        b=lambda x, u: u - 0.1 * x,
        sigma=lambda x, u: 0.15 * x,
        f=lambda x, u: (0.2 * x - u - 4 * u**2 / x)[:, 0],
        discount=0.08,
        maximize=True,
        region=between(1, 5),
    )
    rate, x = 0.18 - math.sqrt(0.18**2 - 0.02 / 4), column(1, 5)
    return problem, Truth(x, (1 + 8 * rate) * x[:, 0], rate * x)


def irreversible_capital():
    """Bertola (1998). The states are demand and capital, which can be bought but not sold."""
    problem = written(
        QUADRANT,
        b=lambda x: x * x.new_tensor([0.01, 0.0]),
        sigma=lambda x: x * x.new_tensor([0.2, 0.0]),
        f=lambda x: 0.2 * x.prod(-1).sqrt(),
        interventions=hjb.Push([0.0, 1.0], -1.0),
        discount=0.1,
        maximize=True,
        region=(region := hjb.Box([0.5, 0.5], [2, 2])),
    )
    power, worth = martingale_powers(0.01, 0.2**2, 0.1)[1], 0.2 / (0.1 - 0.01 / 2 + 0.2**2 / 8)
    (demand, held), trigger = (x := sampled(region)).T, (2 * power / (power - 0.5) / worth) ** 2
    capital = held.maximum(demand / trigger)
    option = capital * (demand / capital / trigger) ** power / ((2 * power - 1) * (power - 1))
    return problem, Truth(x, worth * (demand * capital).sqrt() + option - (capital - held))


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
        region=between(10, 150),
    )
    slope, x = 1 / (0.1 + 0.3), column(10, 150)
    level = (slope * (1.5 - 0.25**2 / 2) - math.log(slope) - 1) / 0.1
    return problem, Truth(x, slope * x[:, 0].log() + level, x / slope)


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
        region=between(0.2, 1),
    )

    def mean(level):
        return (
            level**8
            * math.exp(-8 * level)
            / quad(lambda y: 8 * y**6 / math.exp(8 * y), 0, level)[0]
        )

    return problem, Truth(None, None, average=mean(maximiser(mean, 0.1, 2)))


def mine():
    """Hotelling (1931) with a linear demand, so the mine is empty after a finite time."""
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: -u,
        f=lambda x, u: 10 * u[:, 0] - u[:, 0] ** 2 / 2,
        discount=0.1,
        maximize=True,
        region=between(0, 200),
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


def turnpike():
    """Vidale and Wolfe's market, as Sethi (1973) solves it: head for the best share, and stay."""
    problem = written(
        UNIT,
        between(0, 2),
        b=lambda x, u: u * (1 - x) - 0.2 * x,
        f=lambda x, u: x[:, 0] - u[:, 0],
        discount=0.1,
        maximize=True,
    )
    best, x = 1 - (0.1 + math.sqrt(0.1**2 + 0.8)) / 2, column(0.02, 0.98, 49)

    def worth(share):
        effort = 2 * (share < best)
        limit, rate = effort / (effort + 0.2), effort + 0.2
        left = (best - limit) / (share - limit)
        faded, steady = left ** (0.1 / rate), best - 0.2 * best / (1 - best)
        on_the_way = (share - limit) * (1 - left * faded) / (rate + 0.1)
        return on_the_way + ((limit - effort) * (1 - faded) + steady * faded) / 0.1

    return problem, Truth(x, at_each(worth, x))


def seats():
    """Gallego and van Ryzin (1994): price twenty seats until the flight leaves."""
    sale = hjb.Jump(lambda x, u: 60 * (-u[:, 0]).exp(), lambda x: x - 1, cost=lambda x, u: u[:, 0])
    problem = written(
        between(0, 20),
        POSITIVE,
        boundary=hjb.Confine(),
        terminal=0,
        jumps=sale,
        maximize=True,
        horizon=1.0,
    )
    left = (x := column(0, 20, 21))[:, 0]
    value = (left * (math.log(60) - 1) - (left + 1).lgamma()).logcumsumexp(0)
    return problem, Truth(x[1:], value[1:], 1 + value.diff()[:, None], START)


def lot_size():
    """Harris's economic order quantity, with backlogs."""
    order = hjb.Impulse(between(0, 100), lambda x, z: x + z, 20.0)
    problem = written(
        LINE,
        b=-10.0,
        f=lambda x: torch.maximum(x, -4 * x)[:, 0],
        interventions=order,
        average=True,
        region=between(-5, 20),
    )
    return problem, Truth(None, None, average=math.sqrt(2 * 20 * 10 * 0.8))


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
        region=between(0.1, 4),
    )
    power = 0.1 / (0.1 + 0.4**2 / 2)
    keeps, rates = (1 - power) / 0.4, np.roots([0.5, 0.4, -0.1])
    parts = np.linalg.solve([[1, 1], rates], [keeps**power, power * keeps ** (power - 1)])

    def curve(x, order=0):
        return parts @ (rates**order * np.exp(rates * (x - keeps)))

    barrier, x = brentq(curve, keeps, 10, args=(2,)), column(0.1, 4)
    below = at_each(lambda x: x**power if x < keeps else curve(x), x.clamp(max=barrier))
    return problem, Truth(x, below / curve(barrier, 1) + (x[:, 0] - barrier).relu())


def follower():
    """Beneš, Shepp and Witsenhausen (1980): stay near 0 at a bounded speed."""
    problem = written(
        LINE,
        between(-1, 1),
        b=lambda x, u: u,
        sigma=1.0,
        f=lambda x, u: x[:, 0] ** 2,
        discount=0.5,
        region=between(-2, 2),
    )
    decay, far = math.sqrt(2) - 1, (x := column(-2, 2, 200))[:, 0].abs()
    return problem, Truth(
        x, 2 * far**2 - 8 * far + 20 - 8 / decay * (-decay * far).exp(), -x.sign()
    )


def corridor():
    """Karatzas (1983): keep a random walk near 0 by pushes, at the least long-run cost."""
    problem = written(
        LINE,
        sigma=1.0,
        f=lambda x: x[:, 0] ** 2,
        interventions=[hjb.Push([1.0], 1.0), hjb.Push([-1.0], 1.0)],
        average=True,
        region=between(-1.5, 1.5),
    )
    return problem, Truth(None, None, average=0.75 ** (2 / 3))


def trader():
    """Gârleanu and Pedersen (2016). The states are the position and a fading signal."""
    problem = written(
        hjb.Reals(2),
        LINE,
        b=lambda x, u: pair(u[:, 0], -2 * x[:, 1]),
        sigma=[0, 0.1],
        f=lambda x, u: x[:, 0] * x[:, 1] - 0.04 * x[:, 0] ** 2 - 0.005 * u[:, 0] ** 2,
        discount=0.05,
        maximize=True,
        region=(region := hjb.Box([-1, -0.1], [1, 0.1])),
    )
    plant, costs = np.diag([0, -2]) - 0.025 * np.eye(2), np.array([[0.04, -0.5], [-0.5, 0]])
    form = torch.tensor(solve_continuous_are(plant, np.array([[1], [0]]), costs, 0.005))
    pulled = (x := sampled(region)) @ form
    value = -(pulled * x).sum(-1) - 0.1**2 * form[1, 1] / 0.05
    return problem, Truth(x, value, -pulled[:, :1] / 0.005)


def liquidation():
    """Almgren and Chriss (2001). The states are the shares left and their price."""
    problem = written(
        hjb.Reals(2),
        LINE,
        b=lambda x, u: pair(-u[:, 0], 0.0),
        sigma=[0, 1.0],
        f=lambda x, u: u[:, 0] * (x[:, 1] - 1e-5 * u[:, 0]) - 4e-5 * x[:, 0] ** 2,
        terminal=lambda x: x[:, 0] * (x[:, 1] - 1e-3 * x[:, 0]),
        maximize=True,
        horizon=1.0,
        region=(region := hjb.Box([0, 45], [1e5, 55])),
    )
    form, x = 2e-5 / math.tanh(2 + math.atanh(0.02)), sampled(region)
    return problem, Truth(x, x[:, 0] * (x[:, 1] - form * x[:, 0]), form * x[:, :1] / 1e-5, START)


def schooling():
    """Ben-Porath (1967): a share of one's time goes into skill, and the rest earns."""
    problem = written(
        POSITIVE,
        UNIT,
        b=lambda x, u: 0.15 * (u * x).sqrt() - 0.02 * x,
        f=lambda x, u: ((1 - u) * x)[:, 0],
        g=None,
        terminal=0,
        discount=0.05,
        maximize=True,
        horizon=40.0,
        region=between(1.5, 5),
    )

    def worth(t):
        return -math.expm1(-0.07 * (40 - t)) / 0.07

    x, level = column(1.5, 5), quad(lambda t: math.exp(-0.05 * t) * (0.075 * worth(t)) ** 2, 0, 40)
    return problem, Truth(x, worth(0) * x[:, 0] + level[0], (0.075 * worth(0)) ** 2 / x, START)


def limit_orders():
    """Sell ten lots within a minute. An order at the depth u is filled at a rate like e⁻¹⁰⁰ᵘ."""
    fill = hjb.Jump(
        lambda x, u: (-100 * u[:, 0]).exp() * (x[:, 0] > 0) / 1.2,
        lambda x: x - 1,
        cost=lambda x, u: u[:, 0],
    )
    problem = written(
        between(0, 10),
        LINE,
        f=lambda x, u: -1e-5 * x[:, 0] ** 2,
        terminal=lambda x: -1e-3 * x[:, 0] ** 2,
        jumps=fill,
        maximize=True,
        horizon=60.0,
    )
    lots = column(0, 10, 11)[:, 0]
    linear = (-1e-3 * lots**2).diag() + torch.full_like(lots[1:], 1 / 1.2 / math.e).diag(-1)
    value = ((60 * linear).matrix_exp() @ (-0.1 * lots**2).exp()).log() / 100
    return problem, Truth(lots[1:, None], value[1:], 0.01 + value.diff()[:, None], START)


def network_fares():
    """Gallego and van Ryzin (1997): price the seats of two legs, and of the trip through both."""
    products, seats = [((1, 0), 1.0, 80.0), ((0, 1), 0.8, 100.0), ((1, 1), 0.6, 150.0)], 10

    def sale(number, used, demand, usual):
        def rate(x, u):
            return demand * (-u[:, number] / usual).exp() * (x >= x.new_tensor(used)).all(-1)

        return hjb.Jump(rate, lambda x: x - x.new_tensor(used), cost=lambda x, u: u[:, number])

    problem = written(
        hjb.Box([0, 0], [seats] * 2),
        hjb.Box([0] * 3, [math.inf] * 3),
        boundary=hjb.Confine(),
        terminal=0,
        jumps=[sale(number, *product) for number, product in enumerate(products)],
        maximize=True,
        horizon=30.0,
    )

    def gain(_, value):
        value, found = value.reshape(seats + 1, -1), np.zeros((seats + 1, seats + 1))
        for (a, b), demand, usual in products:
            forgone = value[a:, b:] - value[: seats + 1 - a, : seats + 1 - b]
            found[a:, b:] += demand * usual * np.exp(-1 - forgone / usual)
        return found.ravel()

    x = torch.cartesian_prod(*[torch.arange(seats + 1, dtype=torch.float64)] * 2)
    value = solve_ivp(gain, (0, 30), np.zeros(len(x)), rtol=1e-10, atol=1e-10).y[:, -1]
    return problem, Truth(x, torch.tensor(value), at=START)


def two_sectors():
    """Eberly and Wang (2009): log utility, and two kinds of capital that are costly to adjust."""
    noise = torch.tensor([0.1, 0.08], dtype=torch.float64)

    def growth(u):
        return 0.05 * (u / 0.05).log1p() - 0.01

    problem = written(
        QUADRANT,
        hjb.Box([-0.04, -0.04], [0.11, 0.11]),
        b=lambda x, u: x * growth(u),
        sigma=lambda x, u: x * noise.to(x),
        f=lambda x, u: ((0.12 - u) * x).sum(-1).log(),
        g=None,
        discount=0.05,
        maximize=True,
        region=(region := hjb.Box([2, 2], [20, 20])),
    )

    def best(y, slope):
        """For V = 20 log(the sum) + v(y), where y is the logarithm of the ratio."""
        shares = pair(-y, y).sigmoid()
        return shares, (0.00425 * (20 + pair(-slope, slope) / shares) - 0.05).clamp(-0.04, 0.11)

    def changes(y, state):
        v, slope = torch.tensor(state)
        shares, u = best(torch.tensor(y), slope)
        rates = growth(u) - noise**2 / 2
        of_sum = (shares * growth(u) - (shares * noise) ** 2 / 2).sum(-1)
        flow = (shares * (0.12 - u)).sum(-1).log() + 20 * of_sum + slope * rates.diff()[:, 0]
        return np.stack([slope, (0.05 * v - flow) / (noise @ noise / 2)])

    def truth():
        y, x = np.linspace(-12, 12, 400), sampled(region)
        curve = solve_bvp(
            changes, lambda *ends: np.array(ends)[:, 1], y, 0 * np.stack([y, y]), tol=1e-6
        )
        assert curve.success
        v, slope = torch.tensor(curve.sol((ratio := x.log().diff()[:, 0]).numpy()))
        return Truth(x, 20 * x.sum(-1).log() + v, best(ratio, slope)[1])

    return problem, truth


def root_impact():
    """Almgren (2003): sell with no deadline, where the price moves by the root of the speed."""
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: -u,
        f=lambda x, u: 0.25 * u[:, 0] ** 1.5 + 0.4 * x[:, 0] ** 2,
        region=between(0.1, 2),
    )
    x = column(0.1, 2)
    return problem, Truth(x, 0.225 * 3.2 ** (1 / 3) * x[:, 0] ** (5 / 3), (3.2 * x**2) ** (2 / 3))


def food_web():
    """After Fischer and Mirman (1992): log utility of the catch from four stocks that interact."""
    links = np.array([[-50, -10, 0, 0], [10, -40, -8, 0], [0, 10, -30, -5], [0, 0, 8, -25]]) / 100
    full, tastes = np.array([2000.0, 800, 300, 60]), np.array([0.2, 0.25, 0.3, 0.25])
    problem = written(
        hjb.Box([0] * 4, [math.inf] * 4),
        hjb.Box([0] * 4, [2] * 4),
        b=lambda x, u: x * ((x / x.new_tensor(full)).log() @ x.new_tensor(links).T - u),
        sigma=lambda x, u: 0.15 * x,
        f=lambda x, u: (u * x).log() @ x.new_tensor(tastes),
        g=None,
        discount=0.05,
        maximize=True,
        region=(region := hjb.Box(0.25 * full, 0.8 * full)),
    )
    slopes, x = np.linalg.solve(0.05 * np.eye(4) - links.T, tastes), sampled(region)
    level = (tastes @ np.log(tastes / slopes * full) - 1 - 0.15**2 / 2 * slopes.sum()) / 0.05
    value = (x / x.new_tensor(full)).log() @ x.new_tensor(slopes) + level
    return problem, Truth(x, value, x.new_tensor(tastes / slopes).expand_as(x))


def lucas_uzawa():
    """Physical and human capital, with Xie's (1994) closed form. u: consumption, time at work."""

    def drift(x, u):
        output = 0.3 * x[:, 0] ** 0.35 * (u[:, 1] * x[:, 1]) ** 0.65
        return pair(output - 0.05 * x[:, 0] - u[:, 0], 0.05 * (1 - u[:, 1]) * x[:, 1])

    problem = written(
        QUADRANT,
        hjb.Box([0, 0], [math.inf, 1]),
        b=drift,
        f=lambda x, u: u[:, 0] ** 0.65 / 0.65,
        g=None,
        boundary=hjb.Confine(),
        discount=0.04,
        maximize=True,
        region=(region := hjb.Box([1, 0.5], [4, 2])),
    )
    spent, work, x = 0.0725 / 0.35, 0.15 / 0.35, sampled(region)
    value = spent**-0.35 * x**0.65 @ x.new_tensor([1 / 0.65, 6 * work**-0.35])
    return problem, Truth(x, value, pair(spent * x[:, 0], work))


STATED = (
    *(cake, ramsey, disasters, tobins_q, irreversible_capital),
    *(fishery, sustained_yield, mine, advertising, turnpike),
    *(seats, lot_size, reinsurance, follower, corridor),
    *(trader, liquidation, schooling, limit_orders, network_fares, two_sectors),
    *(root_impact, food_web, lucas_uzawa),
)
