"""Problems with a plausible wrong answer: the best policy is far from the first, or is none."""

import math

import numpy as np
import scipy.integrate
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth
from benchmarks.problems.writing import INTERVAL, LINE, PRICES, column, written
from benchmarks.references.grids import solve_on_grid


def steered(domain, f, sigma, **terms):
    return written(domain, LINE, b=lambda x, u: u, sigma=sigma, f=f, **terms)


def far_well(domain=LINE):
    def cost(x, u):
        return (torch.minimum(x**2, (x - 10) ** 2 - 10) + u**2)[:, 0]

    return steered(domain, cost, 0.3, g=1e3, discount=0.05, region=INTERVAL)


def far_wall(domain=hjb.Box([-math.inf], [10])):  # noqa: B008 (never changed)
    def cost(x, u):
        return (x**2 + u**2)[:, 0]

    def paid(x):
        return torch.where(x[:, 0] > 0, -300.0, 1e3)

    return steered(domain, cost, 0.3, g=paid, discount=0.05, region=INTERVAL)


def on_a_wide_grid(make, high):
    """Walls that no good path nears stand in for the open ends."""

    def truth(problem):
        wide = make(hjb.Box([-5], [high]))
        x, value, control = solve_on_grid(wide, lambda x, slope: -slope / 2, count=20_000)
        wanted = x[:, 0].abs() <= 1
        return x[wanted], value[wanted], control[wanted]

    return truth


def prize(x):
    return 1 - 10 * (-2 * (x[..., 0] - 5) ** 2).exp()


def far_prize():
    terms = {"terminal": prize, "horizon": 1.0, "region": INTERVAL}
    return steered(LINE, lambda x, u: 0.1 * u[:, 0] ** 2, 0.3, **terms)


def of_far_prize(problem):
    """By Cole and Hopf: V = -λ ln E e^(-g/λ), with λ = 0.2σ²."""
    x, ends, heat = column(-1, 1), column(-6, 10, 16_001), 0.2 * 0.3**2
    free = -((ends.T - x) ** 2) / 2 / 0.3**2
    tilted = free - prize(ends) / heat
    value = -heat * (tilted.logsumexp(-1) - free.logsumexp(-1))
    return x, value, tilted.softmax(-1) @ ends - x, {"t": 0}


def cubic_effort():
    return steered(INTERVAL, lambda x, u: (1 + u**2 + 0.03 * u**3)[:, 0], 1.0)


def cheap_speed():
    """Effort costs less than its speed at last, so no control is best."""
    return steered(INTERVAL, lambda x, u: 1 + 100 * (u[:, 0] ** 2 / 100).log1p(), 1.0)


def never_leave():
    return written(INTERVAL, hjb.Box([0], [1]), sigma=lambda x, u: u, g=1)


def of_never_leave(problem):
    return column(-0.99, 0.99), torch.zeros(201, dtype=torch.float64)


def wide_parameter():
    ranges = {"q": (0.001, 100)}
    return steered(INTERVAL, lambda x, u, q: q + u[:, 0] ** 2 / 2, 1.0, parameters=ranges)


def of_wide_parameter(problem):
    """At the low end, where V is a small share of its largest."""
    x, k = column(-1, 1), math.sqrt(0.002)
    return x, -((k * x[:, 0]).cosh() / math.cosh(k)).log(), k * (k * x).tanh(), {"q": 0.001}


def growing_firm():
    def reward(x, u):
        return (x * (0.17 - u - 10 * (u - 0.1) ** 2))[:, 0]

    terms = {"discount": 0.05, "maximize": True, "region": hjb.Box([0.5], [2])}
    return written(PRICES, LINE, b=lambda x, u: (u - 0.1) * x, f=reward, **terms)


def of_growing_firm(problem):
    x, q = column(0.5, 2), 2 - math.sqrt(0.2)
    return x, q * x[:, 0], torch.full_like(x, 0.1 + (q - 1) / 20)


def root_of_squares():
    """Autograd's slope of this norm is NaN at u = 0."""

    def cost(x, u):
        return 5 + (u[:, 0] ** 2 + u[:, 1] ** 2).sqrt() + 0.2 * u.square().sum(-1)

    return written(hjb.Ball(2), hjb.Ball(2, 3.0), b=lambda x, u: u, sigma=1.0, f=cost)


def of_root_of_squares(problem):
    """V is radial, so its slope solves an equation of first order from the center."""

    def speed(fall):
        return np.clip((fall - 1) / 0.4, 0, 3)

    def outward(radius, y):
        fall, a = y[1], speed(y[1])
        return -fall, 2 * (5 + a + 0.2 * a**2 - a * fall) - fall / radius

    path = scipy.integrate.solve_ivp(
        outward, (1e-9, 1), [0, 5e-9], dense_output=True, rtol=1e-10, atol=1e-12
    )
    x = problem.domain.sample(2000, torch.Generator().manual_seed(1))
    value, fall = path.sol(x.norm(dim=-1).numpy())
    control = torch.tensor(speed(fall))[:, None] * torch.nn.functional.normalize(x)
    return Truth(x, torch.tensor(value - path.y[0, -1]), control)


def entry(make, truth, **more):
    return Entry(make.__name__, "traps", make, truth, **more)


ENTRIES = [
    entry(far_well, on_a_wide_grid(far_well, 15)),
    entry(far_wall, on_a_wide_grid(far_wall, 10)),
    entry(far_prize, of_far_prize),
    entry(cubic_effort, None),
    entry(cheap_speed, None),
    entry(never_leave, of_never_leave, size=1.0),
    entry(wide_parameter, of_wide_parameter),
    entry(growing_firm, of_growing_firm),
    entry(root_of_squares, of_root_of_squares),
]
