"""The first exit of independent axes. With a control, an exponential of V is linear."""

import math

import numpy as np
from scipy.special import ndtr

import hjb_lightning as hjb
from benchmarks.problems.several.shorthand import box, judged, orthant
from benchmarks.problems.textbook.shorthand import INF, POSITIVE, between
from benchmarks.problems.writing import LINE, written
from benchmarks.references.survival import all_times, in_a_box


def inset(low, high):
    """A box, less a hundredth of its width at each wall."""
    margin = np.subtract(high, low) / 100
    return box(low + margin, high - margin)


def slope(value, x, step=1e-5):
    rises = [value(x + way) - value(x - way) for way in step * np.eye(x.shape[1])]
    return np.stack(rises, 1) / (2 * step)


def cube_16d():
    """The mean time that a Brownian motion takes to leave a cube."""
    cube, (t, dt) = box([-1] * 16, [1] * 16), all_times(1e-9, 2.5)
    problem = written(cube, sigma=1.0, f=1.0)
    return problem, judged(cube, lambda x: in_a_box(x, t, -1, 1, 1) @ dt)


def five_tolerances():
    """A line earns until any of five settings leaves its tolerance, and trimming them costs."""
    half, sigma = np.array([1.0, 0.8, 1.5, 0.6, 1.2]), np.array([0.3, 0.28, 0.4, 0.15, 0.42])
    problem = written(
        box(-half, half),
        hjb.Reals(5),
        b=lambda x, u: u,
        sigma=sigma.tolist(),
        f=lambda x, u: 0.9 - (u / x.new_tensor(sigma)).square().sum(-1),
        maximize=True,
    )
    t, dt = all_times(1e-9, 40 / (math.pi**2 / 8 * ((sigma / half) ** 2).sum() - 0.45))

    def value(x):
        return 2 * np.log1p(0.45 * in_a_box(x, t, -half, half, sigma) @ (dt * np.exp(0.45 * t)))

    return problem, judged(inset(-half, half), value, lambda x: sigma**2 / 2 * slope(value, x))


def first_to_default():
    """After Black and Cox (1976): the price of 1, paid when the first of five firms defaults."""
    debt, sigma = np.array([60.0, 45, 80, 30, 100]), np.array([0.2, 0.25, 0.15, 0.3, 0.18])
    growth = 0.05 - np.array([0.01, 0.02, 0.0, 0.03, 0.015])
    problem = written(
        box(debt, [INF] * 5),
        b=lambda x: x.new_tensor(growth) * x,
        sigma=lambda x: x.new_tensor(sigma) * x,
        g=1,
        discount=0.05,
        region=(region := box(1.1 * debt, 4 * debt)),
    )
    (t, dt), drift = all_times(1e-8, 600), (growth / sigma - sigma / 2)[:, None]

    def value(x):
        gap = (np.log(x / debt) / sigma)[:, :, None]
        direct, mirrored = (ndtr((drift * t + side * gap) / np.sqrt(t)) for side in (1, -1))
        alive = direct - np.exp(-2 * drift * gap) * mirrored
        return 1 - 0.05 * alive.prod(1) @ (dt * np.exp(-0.05 * t))

    return problem, judged(region, value)


def time_to_first_alarm():
    """The mean time until one of ten readings that revert strays by 2.5 or 3 deviations."""
    pull = np.array([0.5, 1.0, 2.0, 0.8, 1.5, 0.3, 1.2, 0.6, 2.5, 1.0])
    spread = np.array([1.0, 0.5, 2.0, 1.5, 0.8, 1.2, 0.4, 1.0, 0.6, 2.5])
    limit, sigma = spread * [3, 3, 3, 2.5, 3, 2.5, 3, 2.5, 3, 3], spread * np.sqrt(2 * pull)
    problem = written(
        box(-limit, limit), b=lambda x: -x.new_tensor(pull) * x, sigma=sigma.tolist(), f=1
    )
    t, dt = all_times(1e-11, 150)

    def value(x):
        return in_a_box(x, t, -limit, limit, sigma, pull=pull) @ dt

    return problem, judged(inset(-limit, limit), value)


def residence_in_a_channel():
    """The mean time until a particle that settles in a flow meets a wall or an end."""
    low, high, flow, sigma = [0, 0, 0], [10, 3, 2], [0.5, 0.0, -0.03], [0.5, 0.25, 0.15]
    problem, (t, dt) = written(box(low, high), b=flow, sigma=sigma, f=1), all_times(1e-10, 300)
    return problem, judged(inset(low, high), lambda x: in_a_box(x, t, low, high, sigma, flow) @ dt)


def which_gambler_wins():
    """Gambler's ruin at four tables: the chance that the first game to end is the first's win."""
    low, high = [0] * 4, [100, 100, 80, 120]
    edge, sigma = [4.0, -2.0, 1.0, -3.0], [20.0, 15.0, 10.0, 18.0]
    problem = written(box(low, high), b=edge, sigma=sigma, g=lambda x: x[:, 0] >= high[0])
    t, dt = all_times(1e-10, 150)

    def value(x):
        gap, drift = (high[0] - x[:, :1]) / sigma[0], edge[0] / sigma[0]
        images = gap + 2 * high[0] / sigma[0] * np.arange(-15, 16)[:, None, None]
        ways = images * np.exp(drift * gap - drift**2 * t / 2 - images**2 / (2 * t))
        winning = ways.sum(0) / np.sqrt(2 * math.pi * t**3)  # the density of its time
        return winning * in_a_box(x[:, 1:], t, 0, high[1:], sigma[1:], edge[1:]) @ dt

    return problem, judged(inset(low, high), value)


def escaping_a_trap():
    """Leave a box around a harmonic trap, for the least time plus effort."""
    low, high, pull, variance = [-1, -1.5, -2], [1.5, 1.5, 2], [2.0, 1.0, 0.5], 0.7**2
    problem = written(
        box(low, high),
        hjb.Reals(3),
        b=lambda x, u: u - x.new_tensor(pull) * x,
        sigma=0.7,
        f=lambda x, u: 1 + u.square().sum(-1) / 2,
    )
    t, dt = all_times(1e-10, 40 * variance)

    def value(x):
        stay = in_a_box(x, t, low, high, 0.7, pull=pull) @ (dt * np.exp(-t / variance))
        return -variance * np.log1p(-stay / variance)

    return problem, judged(inset(low, high), value, lambda x: -slope(value, x))


def guarantee(x, income, sigma):
    """V of a guarantor who is fined 2 at the first ruin, from the chance that there is none."""
    never = (-np.expm1(-2 * income * x / sigma**2)).prod(1)
    return -np.log(math.exp(-2) - math.expm1(-2) * never)


def propping_up_an_insurer():
    """A guarantor adds to a surplus at a quadratic cost, and is fined at its ruin, if any."""
    problem = written(
        POSITIVE,
        LINE,
        b=lambda x, u: 0.5 + u,
        sigma=1.0,
        f=lambda x, u: u.square().sum(-1) / 2,
        g=2.0,
        region=(region := between(0, 5)),
    )
    return problem, judged(region, lambda x: guarantee(x, 0.5, 1.0))


def propping_up_six_insurers():
    """The same with six surpluses, and one fine at the first ruin."""
    income = np.array([0.5, 0.8, 0.4, 1.0, 0.6, 0.7])
    sigma, low, high = np.array([1.0, 1.5, 0.8, 1.6, 1.3, 1.1]), [0] * 6, [5] * 6
    problem = written(
        orthant(6),
        hjb.Reals(6),
        b=lambda x, u: x.new_tensor(income) + u,
        sigma=sigma.tolist(),
        f=lambda x, u: (u / x.new_tensor(sigma)).square().sum(-1) / 2,
        g=2.0,
        region=box(low, high),
    )

    def value(x):
        return guarantee(x, income, sigma)

    return problem, judged(inset(low, high), value, lambda x: -(sigma**2) * slope(value, x))


STATED = (
    *(cube_16d, five_tolerances, first_to_default, time_to_first_alarm, residence_in_a_channel),
    *(which_gambler_wins, escaping_a_trap, propping_up_an_insurer, propping_up_six_insurers),
)
