"""When to stop, where one sum, product or distance of the states decides it."""

import math

import numpy as np
import torch
from scipy.optimize import brentq, fsolve
from scipy.special import expit, hyp0f1, hyp1f1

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
from benchmarks.problems.textbook.shorthand import martingale_powers, maximiser
from benchmarks.problems.writing import written


def seven_centre_trial():
    """Wald's sequential test, pooled over seven clinics. Each state is a log likelihood ratio."""
    signal = np.array([0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.3])
    problem = written(
        hjb.Reals(7),
        b=lambda x: x.new_tensor(signal**2) * (x.sum(-1, keepdim=True).sigmoid() - 0.5),
        sigma=signal.tolist(),
        f=0.3,
        g=None,
        stop=lambda x: torch.minimum(12 * x.sum(-1).sigmoid(), 20 * (-x.sum(-1)).sigmoid()),
        region=(region := box([-1.2] * 7, [1.2] * 7)),
    )
    price = 2 * 0.3 / (signal @ signal)

    def mistake(odds):
        return np.minimum(12 * expit(odds), 20 * expit(-odds))

    def going(odds, tilt):
        return tilt * expit(odds) - price * odds * np.tanh(odds / 2)

    def edges(tilt):
        def miss(odds, slope):
            return tilt - 2 * price * (odds + np.sinh(odds)) - slope

        return np.array([brentq(miss, -20, 20, (slope,)) for slope in (12, -20)])

    def value(x):
        tilt = brentq(
            lambda tilt: np.diff(going(edges(tilt), tilt) - mistake(edges(tilt)))[0], -10, 6
        )
        (low, high), odds = edges(tilt), x.sum(1)
        inside = going(odds, tilt) - going(low, tilt) + mistake(low)
        return np.where((low < odds) & (odds < high), inside, mistake(odds))

    return problem, judged(region, value)


def striking_at_ten_spreads():
    """When to make one trade on ten spreads that revert. It earns their Mahalanobis length."""
    spreads = np.linspace(8, 26, 10)
    white = np.linalg.inv(root := loading(spreads, 0.35)).T
    problem = written(
        hjb.Reals(10),
        b=lambda x: -2 * x,
        sigma=torch.tensor(2 * root),
        g=None,
        stop=lambda x: (x @ x.new_tensor(white)).norm(dim=-1) - 1.5,
        discount=0.5,
        maximize=True,
        region=(region := box(-1.7 * spreads, 1.7 * spreads)),
    )

    def waiting(radius):
        return hyp1f1(0.5 / 4, 10 / 2, radius**2 / 2)

    def value(x):
        radius = length(x @ white)
        level = radius.clip(maximiser(lambda radius: (radius - 1.5) / waiting(radius), 1.5, 10))
        return (level - 1.5) * waiting(radius) / waiting(level)

    return problem, judged(region, value)


def farm_or_solar_park():
    """When to convert land. Rents follow grain, yield, fertiliser, power, panels and wages."""
    growth = np.array([0.01, 0.01, 0.02, 0.015, -0.02, 0.02])
    noise = loading([0.18, 0.05, 0.2, 0.22, 0.12, 0.04], 0.25)
    farm, park = np.array([[1.3, 1.0, -0.2, 0, 0, -0.1], [0, 0, 0, 1.2, -0.3, -0.05]])
    of_farm, of_park = (0.08 - growth_of(powers, growth, noise) for powers in (farm, park))
    region = box([0.6, 0.9, 0.7, 0.6, 0.7, 0.9], [1.5, 1.1, 1.4, 1.8, 1.2, 1.1])
    problem = written(
        orthant(6),
        **prices(growth, noise),
        f=lambda x: product(x, farm),
        stop=lambda x: 1.6 / of_park * product(x, park),
        discount=0.08,
        maximize=True,
        region=region,
    )
    power = martingale_powers(of_farm - of_park, (((park - farm) @ noise) ** 2).sum(), of_farm)[1]

    def value(x):
        kept, converted = product(x, farm) / of_farm, 1.6 * product(x, park) / of_park
        level = (ratio := converted / kept).clip(power / (power - 1))
        return kept * (1 + (level - 1) * (ratio / level) ** power)

    return problem, judged(region, value)


def timing_net_zero():
    """After Pindyck (2000): when to end emissions. Four stocks of carbon, damage and output."""
    inflow, decay = np.array([2.17, 2.24, 2.82, 2.77]), np.array([0, 0.0025, 0.027, 0.23])
    lasting = 1 / (0.05 - 0.015 + decay)

    def harm(x):
        return 1e-5 * x[:, 4] * x[:, 5]

    problem = written(
        orthant(6),
        b=lambda x: x.new_tensor([*inflow, 0, 0]) + x.new_tensor([*-decay, 0, 0.015]) * x,
        sigma=lambda x: x.new_tensor([0, 0, 0, 0, 0.15, 0.03]) * x,
        f=lambda x: harm(x) * x[:, :4].sum(-1),
        g=None,
        stop=lambda x: 10 + harm(x) * (x[:, :4] @ x.new_tensor(lasting)),
        discount=0.05,
        region=(region := box([100, 80, 30, 5, 1, 80], [200, 160, 90, 15, 5, 140])),
    )
    power = martingale_powers(0.015, 0.15**2 + 0.03**2, 0.05)[1]

    def value(x):
        avoidable = harm(x) * (lasting @ inflow) / (0.05 - 0.015)
        level = avoidable.clip(10 * power / (power - 1))
        option = (level - 10) * (avoidable / level) ** power
        return harm(x) * (x[:, :4] @ lasting) + avoidable - option

    return problem, judged(region, value)


def straddle_on_the_dollar():
    """A perpetual straddle on the dollar's index, which is a geometric mean of six rates."""
    weights = np.array([0.576, 0.136, 0.119, 0.091, 0.042, 0.036])
    growth = 0.05 - np.array([0.06, 0.07, 0.05, 0.05, 0.055, 0.07])
    noise = loading([0.1, 0.12, 0.1, 0.08, 0.13, 0.11], 0.5)
    problem = written(
        orthant(6),
        **prices(growth, noise),
        stop=lambda x: (product(x, weights) - 100).abs(),
        discount=0.05,
        maximize=True,
        region=(region := box([50] * 6, [160] * 6)),
    )
    variance = ((weights @ noise) ** 2).sum()
    powers = np.array(martingale_powers(growth_of(weights, growth, noise), variance, 0.05))

    def pasted(edge):
        """The multiples of the two powers that meet index - 1 smoothly there."""
        return np.linalg.solve([edge**powers, powers * edge**powers], [edge - 1, edge])

    def value(x):
        low, high = fsolve(lambda edges: sum(map(pasted, edges)), powers / (powers - 1))
        index = product(x, weights) / 100
        going = index[:, None] ** powers @ pasted(high)
        return 100 * np.where((low < index) & (index < high), going, abs(index - 1))

    return problem, judged(region, value)


def shutting_an_export_mine():
    """Sales follow the metal, the currency and the grade. Costs follow wages and diesel."""
    growth = np.array([0.02, 0.0, -0.02, 0.02, 0.01])
    noise = loading([0.25, 0.1, 0.08, 0.05, 0.3], 0.2)
    sales, costs = np.array([[1, 1, 1, 0, 0], [0, 0, 0, 0.7, 0.3]])
    problem = written(
        orthant(5),
        **prices(growth, noise),
        f=lambda x: 10 * product(x, sales) - 12 * product(x, costs),
        stop=lambda x: 0 * x[:, 0],
        discount=0.08,
        maximize=True,
        region=(region := box([0.3, 0.8, 0.7, 0.9, 0.6], [1.8, 1.2, 1.1, 1.2, 1.6])),
    )
    of_sales, of_costs = (0.08 - growth_of(powers, growth, noise) for powers in (sales, costs))
    variance = (((sales - costs) @ noise) ** 2).sum()
    power = martingale_powers(of_costs - of_sales, variance, of_costs)[0]

    def value(x):
        earned, spent = 10 * product(x, sales) / of_sales, 12 * product(x, costs) / of_costs
        level = (ratio := earned / spent).clip(max=power / (power - 1))
        return spent * (ratio - 1 + (1 - level) * (ratio / level) ** power)

    return problem, judged(region, value)


def firing_the_laser():
    """When to fire one pulse with a Gaussian focus at a particle, which may bleach first."""
    problem = written(
        hjb.Reals(3),
        sigma=1.0,
        g=None,
        stop=lambda x: (-x.square().sum(-1) / 2).exp(),
        discount=0.2,
        maximize=True,
        region=(region := box([-2] * 3, [2] * 3)),
    )
    rate = math.sqrt(2 * 0.2)

    def value(x):
        level = (radius := length(x)).clip(max=(rate + math.sqrt(rate**2 + 4)) / 2)
        return level / radius * np.exp(rate * (level - radius) - level**2 / 2)

    return problem, judged(region, value)


def retiring_a_worn_tool():
    """A quadratic loss on twelve dimensions that wander, until one pays 300 to end it."""
    tolerance = np.array([5.0, 8, 10, 4, 6, 12, 5, 7, 9, 15, 6, 10])
    problem = written(
        hjb.Reals(12),
        sigma=(0.3 * tolerance).tolist(),
        f=lambda x: (x / x.new_tensor(tolerance)).square().sum(-1),
        g=None,
        stop=lambda x: 300 + 0 * x[:, 0],
        discount=0.05,
        region=(region := box(-2.1 * tolerance, 2.1 * tolerance)),
    )

    def never(loss):
        return loss / 0.05 + 12 * 0.3**2 / 0.05**2

    def waiting(loss):
        return hyp0f1(12 / 2, 0.05 / (2 * 0.3**2) * loss)

    def value(x):
        loss = length(x / tolerance) ** 2
        level = loss.clip(maximiser(lambda loss: (never(loss) - 300) / waiting(loss), 0, 200))
        return never(loss) - (never(level) - 300) * waiting(loss) / waiting(level)

    return problem, judged(region, value)


STATED = (
    *(seven_centre_trial, striking_at_ten_spreads, farm_or_solar_park, timing_net_zero),
    *(straddle_on_the_dollar, shutting_an_export_mine, firing_the_laser, retiring_a_worn_tool),
)
