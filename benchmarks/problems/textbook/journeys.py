"""Problems whose best paths lead far from the region, or end at a singular wall."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import gamma, gammainc, gammaincinv

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import (
    INF,
    POSITIVE,
    START,
    UNIT,
    at_each,
    between,
    pair,
)
from benchmarks.problems.writing import LINE, column, written


def upstream_migration():
    """Fleming's (1978) exit problem: a fish at a weir swims 5 km upstream on the fewest joules."""
    problem = written(
        between(0, 5000),
        LINE,
        b=lambda x, u: u - 0.3,
        sigma=3.0,
        f=lambda x, u: 0.5 + 2 * u[:, 0] ** 2,
        boundary=[hjb.Exit(lambda x: x[:, 0] >= 5000), hjb.Reflect()],
        region=between(0, 100),
    )
    down, up = np.sort(np.roots([4.5, -0.3, -0.5 / 36]))  # the rates of exp(-V / 36)

    def level(x):
        return torch.logaddexp(up * x - math.log(up), down * x - math.log(-down))

    x = column(0, 100, 200)
    value = 36 * (level(x.new_tensor(5000)) - level(x[:, 0]))
    speed = 9 * ((up * x - level(x)).exp() - (down * x - level(x)).exp())
    return problem, Truth(x, value, speed)


def learning_curve():
    """Spence (1981): a monopolist sells at a loss for years, since costs fall with past output."""
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: u,
        f=lambda x, u: u[:, 0] * (100 - 0.05 * u[:, 0] - 20 - 100 * (-x[:, 0] / 2000).exp()),
        g=None,
        boundary=hjb.Confine(),
        discount=0.08,
        maximize=True,
        region=between(0, 100),
    )

    def slope(made, value):
        return np.sqrt(0.016 * value) - 80 + 100 * math.exp(-made / 2000)

    path = solve_ivp(slope, (60_000, 0), [4e5], "DOP853", dense_output=True, rtol=1e-12, atol=1e-14)
    x = column(0, 100)
    value = torch.tensor(path.sol(x[:, 0].numpy())[0])
    return problem, Truth(x, value, (0.08 * value[:, None] / 0.05).sqrt())


def faster_offshore():
    """Bryson and Ho (1975), 2.7: the least time to a line 5 km off, at a speed that is y / 100."""
    problem = written(
        hjb.Box([-INF, 0], [5000, INF]),
        hjb.Ball(2),
        b=lambda x, u: x[:, 1:] / 100 * u,
        f=1,
        boundary=[hjb.Exit(lambda x: x[:, 0] >= 5000), hjb.Confine()],
        region=hjb.Box([0, 50], [200, 150]),
    )
    x = torch.cartesian_prod(column(0, 200, 17)[1:-1, 0], column(50, 150, 17)[1:-1, 0])
    left, offshore = 5000 - x[:, 0], x[:, 1]
    heading = pair(offshore, left) / left.hypot(offshore)[:, None]
    return problem, Truth(x, 100 * (left / offshore).asinh(), heading)


def the_farther_prize():
    """Kappen (2005), by a path integral: a small prize nearby at the end, and a large one afar."""

    def terminal(x):
        return -10 * (-(x[:, 0] ** 2) / 8).exp() - 150 * (-((x[:, 0] - 40) ** 2) / 32).exp()

    problem = written(
        LINE,
        LINE,
        b=lambda x, u: u,
        sigma=1.0,
        f=lambda x, u: u[:, 0] ** 2 / 2,
        terminal=terminal,
        horizon=10.0,
        region=between(-2, 2),
    )
    x, ends, step = column(-2, 2), column(-40, 80, 4001), 0.03
    logs = -terminal(ends) - (ends.T - x) ** 2 / 20
    value = -logs.logsumexp(-1) - math.log(step / math.sqrt(20 * math.pi))
    return problem, Truth(x, value, (logs.softmax(-1) @ ends - x) / 10, START)


def landfall():
    """Zermelo (1931): hours to an island 50 km off, at 10 km/h in a steady current."""
    island, radius, speed, current = [40.0, 30.0], 4.0, 10.0, [-2.0, 3.0]
    problem = written(
        hjb.Reals(2) - hjb.Ball(2, radius, island),
        hjb.Ball(2, speed),
        b=lambda x, u: u + u.new_tensor(current),
        f=1,
        region=hjb.Box([-3, -3], [3, 3]),
    )
    side = column(-3, 3, 21)[:, 0]
    x = torch.cartesian_prod(side, side)
    gap, flow = x.new_tensor(island) - x, x.new_tensor(current)
    a, b = speed**2 - flow @ flow, radius * speed + gap @ flow
    hours = ((b**2 + a * (gap.square().sum(-1) - radius**2)).sqrt() - b) / a
    heading = gap - hours[:, None] * flow
    return problem, Truth(x, hours, speed * heading / heading.norm(dim=-1, keepdim=True))


def draining_a_basin():
    """Torricelli's law: empty 50 m² by a valve of 0.02 m², paying for seconds and for outflow²."""
    full = 0.02 * math.sqrt(2 * 9.81)
    problem = written(
        between(0, 4),
        UNIT,
        b=lambda x, u: -full * u * x.sqrt() / 50,
        f=lambda x, u: 1 + 100 * full**2 * u[:, 0] ** 2 * x[:, 0],
        boundary=[hjb.Exit(lambda x: x[:, 0] <= 0), hjb.Confine()],
    )
    edge = (0.1 / full) ** 2  # below it the valve is wide open, and V goes like a root
    x = column(0.02, 3.98, 200)
    low = x[:, 0].clamp(max=edge)
    value = 50 * (2 * low**0.5 / full + 200 / 3 * full * low**1.5 + 20 * (x[:, 0] - low))
    return problem, Truth(x, value, (edge / x).sqrt().clamp(max=1))


def discounted_reserve():
    """Højgaard and Taksar (1998): reinsure, for the most discounted reserve until ruin."""
    gain, noise, discount = 6.0, 20.0, 0.08  # in $ millions and years
    problem = written(
        POSITIVE,
        UNIT,
        b=lambda x, u: gain * u,
        sigma=lambda x, u: noise * u,
        f=lambda x, u: x[:, 0],
        discount=discount,
        maximize=True,
        region=between(0, 100),
    )
    theta, fall = gain**2 / (2 * noise**2), -np.roots([noise**2 / 2, gain, -discount]).min()
    shape, gap = 1 + discount / theta, gain / (discount * fall * (noise**2 * fall - gain))
    # With z = 1 / (theta V′), all of the risk is kept from z = last on, which is at x = edge.
    last = 1 / (theta * (1 / discount + gap * fall))
    scale = noise**2 / gain * math.exp(last) / last**shape * gamma(shape)
    edge, x = scale * gammainc(shape, last), column(0.5, 100, 200)
    z = torch.tensor(gammaincinv(shape, x.clamp(max=edge).numpy() / scale))
    kept = (z / last) ** shape * (last - z).exp()
    below = (x + gain * kept / (2 * theta * z)) / discount
    above = x / discount + gain / discount**2 - gap * (-fall * (x - edge)).exp()
    return problem, Truth(x, below.where(x < edge, above)[:, 0], kept)


def brownian_arm():
    """Bolton and Harris (1999), one player: the state is the belief that the risky arm is good."""
    problem = written(
        UNIT,
        UNIT,
        sigma=lambda x, u: u.sqrt() * x * (1 - x) * (80e3 - 20e3) / 50e3,
        f=lambda x, u: ((1 - u) * 55e3 + u * (20e3 + 60e3 * x))[:, 0],
        g=None,
        discount=0.1,
        maximize=True,
    )
    power, x = (math.sqrt(1 + 8 * 0.1 / 1.2**2) - 1) / 2, column(0.005, 0.995, 200)
    edge = power * 35 / ((power + 1) * 25 + power * 35)
    belief = x[:, 0].clamp(min=edge)
    option = ((1 - belief) / (1 - edge)) ** (1 + power) * (edge / belief) ** power
    return problem, Truth(x, (20e3 + 60e3 * belief + (35e3 - 60e3 * edge) * option) / 0.1)


def cake_of_unknown_size():
    """Kemp (1976) and Loury (1978): the stock is uniform up to 1000, and x has been eaten."""
    problem = written(
        between(0, 1000),
        POSITIVE,
        b=lambda x, u: u,
        f=lambda x, u: 2 * u[:, 0].sqrt(),
        discount=lambda x, u: 0.06 + u[:, 0] / (1000 - x[:, 0]),
        boundary=[hjb.Exit(lambda x: x[:, 0] >= 1000), hjb.Confine()],
        maximize=True,
    )
    x = column(5, 995)
    return problem, Truth(x, ((1000 - x[:, 0]) / 0.04).sqrt() / 1.5, 0.04 * (1000 - x))


def bankruptcy_with_welfare():
    """Karatzas, Lehoczky, Sethi and Shreve (1986): Merton's investor is paid when bankrupt."""
    problem = written(
        POSITIVE,
        hjb.Box([-INF, 0], [INF, INF]),  # the amount in stock, and that consumed
        b=lambda x, u: 0.04 * x + 0.06 * u[:, :1] - u[:, 1:],
        sigma=lambda x, u: 0.2 * u[:, :1],
        f=lambda x, u: 2 * u[:, 1].sqrt(),
        g=2000,  # the worth of 10,000 a year for ever
        discount=0.1,
        maximize=True,
        region=between(5e3, 2e5),
    )
    annuity, power = 1 / 0.07, np.roots([0.045, 0.06 - 0.045, -0.1]).max()
    top = annuity * (1 + 1 / power) / 2000  # V′(0)

    def dual(wealth):  # z = V′(x) / V′(0)
        def excess(z):
            return annuity / top**2 * (z**-2 - z ** (power - 1)) - wealth

        return brentq(excess, 1e-4, 2, xtol=1e-15)

    x = column(5e3, 2e5)
    z = at_each(dual, x)
    value = annuity / top * (1 / z + z**power / power) + x[:, 0] * top * z
    stock = 1.5 * annuity / top**2 * (2 * z**-2 + (power - 1) * z ** (power - 1))
    return problem, Truth(x, value, pair(stock, (top * z) ** -2))


STATED = (
    *(upstream_migration, learning_curve, faster_offshore, the_farther_prize, landfall),
    *(draining_a_basin, discounted_reserve, brownian_arm, cake_of_unknown_size),
    bankruptcy_with_welfare,
)
