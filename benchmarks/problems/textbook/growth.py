"""Growth models as macroeconomics states them."""

import math

import numpy as np
import torch
from scipy.integrate import solve_ivp

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import POSITIVE, between
from benchmarks.problems.writing import column, written


def catching_up():
    """Ramsey, in Barro and Sala-i-Martin (2004), ch. 2: dollars a head, from 1% of the goal."""
    scale, alpha, wear, discount = 700.0, 1 / 3, 0.05, 0.03

    def net(capital):
        return scale * capital**alpha - wear * capital

    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: net(x) - u,
        f=lambda x, u: -1 / u[:, 0],
        g=None,
        discount=discount,
        maximize=True,
        region=between(500, 3000),
    )

    def slope(capital, spent):
        interest = alpha * scale * capital ** (alpha - 1) - wear
        return spent * (interest - discount) / 2 / (net(capital) - spent)

    # Consumption follows the stable arm, down from just below the capital at rest.
    rest = (alpha * scale / (discount + wear)) ** (1 / (1 - alpha))
    arm = np.roots([1, -discount, net(rest) * (alpha - 1) * (discount + wear) / rest / 2]).max()
    span, start = (rest - 1, 100), [net(rest) - arm]
    path = solve_ivp(slope, span, start, "DOP853", dense_output=True, rtol=1e-12, atol=1e-14)
    x = column(500, 3000)
    spent = torch.tensor(path.sol(x[:, 0].numpy())[0])
    value = ((net(x[:, 0]) - spent) / spent**2 - 1 / spent) / discount
    return problem, Truth(x, value, spent[:, None])


def gompertz_stock():
    """Pindyck (1984): a Gompertz stock in tonnes, under a demand of unit elasticity."""
    growth, capacity, noise, discount = 0.35, 8e5, 0.25, 0.05
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: growth * (x * math.log(capacity) - x.xlogy(x)) - u,
        sigma=lambda x, u: noise * x,
        f=lambda x, u: u[:, 0].log(),
        g=None,
        discount=discount,
        maximize=True,
        region=between(1e4, 8e5),
    )
    share, x = discount + growth, column(1e4, 8e5)
    level = (growth * math.log(capacity) - noise**2 / 2) / share + math.log(share) - 1
    return problem, Truth(x, x[:, 0].log() / share + level / discount, share * x)


def optimal_growth(aversion, low, high):
    """Cass's and Koopmans's model, on a region with the capital at rest inside it."""
    alpha, wear, discount = 0.3, 0.05, 0.05

    def net(capital):
        return capital**alpha - wear * capital

    def utility(spent):
        return spent.log() if aversion == 1 else spent ** (1 - aversion) / (1 - aversion)

    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: net(x) - u,
        f=lambda x, u: utility(u[:, 0]),
        g=None,
        boundary=hjb.Confine(),
        discount=discount,
        maximize=True,
        region=between(low, high),
    )
    rest = (alpha / (discount + wear)) ** (1 / (1 - alpha))
    bend = net(rest) * (alpha - 1) * (discount + wear) / rest / aversion
    arm = np.roots([1, -discount, bend]).max()

    def slope(capital, spent):
        interest = alpha * capital ** (alpha - 1) - wear
        return spent * (interest - discount) / aversion / (net(capital) - spent)

    def along_the_arm(capital, step, end):  # consumption, from one step off the rest to the end
        span, start = (rest + step, end), [net(rest) + arm * step]
        path = solve_ivp(slope, span, start, dense_output=True, rtol=1e-11, atol=1e-13)
        return torch.tensor(path.sol(capital.numpy())[0])

    x = column(low, high)
    poorer, richer = x[x < rest], x[x >= rest]
    spent = torch.cat([along_the_arm(poorer, -1e-5, low), along_the_arm(richer, 1e-5, high)])
    value = (utility(spent) + spent**-aversion * (net(x[:, 0]) - spent)) / discount
    return problem, Truth(x, value, spent[:, None])


def cass_koopmans():
    """Cass (1965) and Koopmans (1965), with a risk aversion of 2."""
    return optimal_growth(2, 0.5, 10)


def cass_with_log_utility():
    """The same with a logarithmic utility, from 1% of the capital at rest."""
    return optimal_growth(1, 0.05, 10)


def cass_very_averse():
    """The same with a risk aversion of 5."""
    return optimal_growth(5, 1, 8)


def reserves():
    """Pindyck (1980): extract uncertain reserves, under a demand of constant elasticity."""
    problem = written(
        POSITIVE,
        POSITIVE,
        b=lambda x, u: -u,
        sigma=lambda x, u: 0.2 * x,
        f=lambda x, u: 5 * u[:, 0] ** 0.6,
        discount=0.07,
        maximize=True,
        region=between(500, 5000),
    )
    share, x = (0.07 + 0.6 * 0.4 * 0.2**2 / 2) / 0.4, column(500, 5000)
    return problem, Truth(x, 5 * share**-0.4 * x[:, 0] ** 0.6, share * x)


STATED = (
    *(catching_up, cass_koopmans, cass_with_log_utility, cass_very_averse),
    *(gompertz_stock, reserves),
)
