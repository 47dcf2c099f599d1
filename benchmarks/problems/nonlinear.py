"""Nonlinear control from the literature. The first three are after Nakamura-Zimmerer and others."""

import math
from functools import partial

import numpy as np
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry, Truth
from benchmarks.fresh import known, riccati
from benchmarks.problems.writing import own_truth, written
from benchmarks.references.open_loop import along_best_paths
from examples import attitude
from examples.cart_pole import CartPole
from examples.closed_loop import linearised

STARTS = 12


def around_zero(*half_widths):
    return hjb.Box([-half for half in half_widths], half_widths)


def points_of(region, count):
    return region.sample(count, torch.Generator().manual_seed(1))


class Attitude(attitude.Attitude):
    def reference(self, starts=None):
        def best(x, p):
            return -2 * (p[:, 3:] / self.inertia) @ self.wheels

        starts = points_of(self.REGION, STARTS) if starts is None else starts
        return along_best_paths(self, best, starts, 20.0, self.terminal_cost)


class Burgers(hjb.Problem):
    """An unstable Burgers equation at the inner Chebyshev nodes, with one control."""

    def __init__(self, dim=10):
        super().__init__(hjb.Reals(dim), hjb.Reals(1), horizon=8.0, region=around_zero(*[2] * dim))
        chebyshev, nodes = np.polynomial.chebyshev, np.cos(np.pi * np.arange(dim + 2) / (dim + 1))
        series = np.linalg.inv(chebyshev.chebvander(nodes, dim + 1))  # of each node's polynomial
        first, second = (
            chebyshev.chebval(nodes, chebyshev.chebder(series, order)).T[1:-1, 1:-1]
            for order in (1, 2)
        )
        weights = chebyshev.chebval(1, chebyshev.chebint(series, lbnd=-1))[1:-1]
        reach = 1.0 * ((nodes > -0.5) & (nodes < -0.2))[1:-1]
        self.first, self.second, self.weights, self.reach = map(
            torch.tensor, (first, second, weights, reach)
        )

    def drift(self, x, u):
        reaction = 1.5 * x * (-0.1 * x).exp()
        return x * (x @ self.first.T) + 0.2 * x @ self.second.T + reaction + u * self.reach

    def diffusion(self, x, u):
        return 0

    def running_cost(self, x, u):
        return self.terminal_cost(x) + 0.05 * u[:, 0] ** 2

    def terminal_cost(self, x):
        return x.square() @ self.weights / 2

    def reference(self, starts=None):
        def best(x, p):
            return -10 * p @ self.reach[:, None]

        if starts is None:
            starts = points_of(around_zero(*[2] * self.domain.dim), STARTS)
        return along_best_paths(self, best, starts, 8.0, self.terminal_cost)


def saturated_van_der_pol():
    def drift(x, u):
        return torch.stack(
            [x[:, 1], 2 * (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0] + 1.5 * u[:, 0]], -1
        )

    def cost(x, u):
        return x[:, 0] ** 2 / 4 + x[:, 1] ** 2 / 2 + 2 * u[:, 0] ** 2

    return written(hjb.Reals(2), around_zero(1), b=drift, f=cost, region=around_zero(3, 4))


def of_van_der_pol(problem, starts=None):
    def best(x, p):
        return (-1.5 * p[:, 1:] / 4).clamp(-1, 1)

    starts = points_of(around_zero(3, 4), STARTS) if starts is None else starts
    return along_best_paths(problem, best, starts, 40.0)._replace(gradient=None)


def of_cart_pole(problem):
    """At rest, by the linearised system. The noise is so small that paths stay where it holds."""
    form, _ = linearised(problem)
    level = 0.1**2 * (form[1, 1] + form[3, 3]) / problem.discount
    return Truth(torch.zeros(1, 4, dtype=torch.float64), torch.tensor([level]))


TILTED = around_zero(*[1] * 6, *[0.8] * 3, *[1] * 3)


def quadrotor():
    """Of unit mass. Its place, velocity, Euler angles and spin; and each thrust, less hover's."""

    def drift(x, u):
        (sin_roll, sin_pitch, sin_yaw), (p, q, r) = x[:, 6:9].sin().T, x[:, 9:].T
        (cos_roll, cos_pitch, cos_yaw), thrust = x[:, 6:9].cos().T, 9.81 + u.sum(-1)
        level = sin_roll * q + cos_roll * r
        rates = [
            thrust * (cos_roll * sin_pitch * cos_yaw + sin_roll * sin_yaw),
            thrust * (cos_roll * sin_pitch * sin_yaw - sin_roll * cos_yaw),
            thrust * cos_roll * cos_pitch - 9.81,
            p + level * sin_pitch / cos_pitch,
            cos_roll * q - sin_roll * r,
            level / cos_pitch,
            10 * (u[:, 1] - u[:, 3]) - q * r,
            10 * (u[:, 2] - u[:, 0]) + p * r,
            u[:, 0] - u[:, 1] + u[:, 2] - u[:, 3],
        ]
        return torch.cat([x[:, 3:6], torch.stack(rates, -1)], dim=1)

    def cost(x, u):
        return x.square() @ x.new_tensor([1, 1, 1, 0.1, 0.1, 0.1] * 2) + 0.1 * u.square().sum(-1)

    return written(hjb.Reals(12), around_zero(*[2.4] * 4), b=drift, f=cost, region=TILTED)


STALLING = around_zero(0.48, 0.3, 0.3)


def stalling_aircraft():
    """Garrard and Jordan's F-8: its angle of attack, its pitch and that one's rate."""

    def drift(x, u):
        (a, pitch, q), tail = x.T, u[:, 0]
        lift = -0.877 * a + 0.47 * a**2 + 3.846 * a**3 - 0.019 * pitch**2 - 0.215 * tail
        moment = -4.208 * a - 0.47 * a**2 - 3.564 * a**3 - 0.396 * q - 20.967 * tail
        return torch.stack([lift + q * (1 - 0.088 * a - a**2), q, moment], -1)

    def cost(x, u):
        return x.square().sum(-1) / 8 + u[:, 0] ** 2 / 2

    return written(hjb.Reals(3), hjb.Reals(1), b=drift, f=cost, region=STALLING)


def of_stalling_aircraft(problem):
    def best(x, p):
        return 0.215 * p[:, :1] + 20.967 * p[:, 2:]

    return along_best_paths(problem, best, points_of(STALLING, STARTS), 20.0)


def gain_of(x):
    return (2 * x[:, :1]).cos() + 2


def plain_regulator():
    def drift(x, u):
        first, second, gain = x[:, :1], x[:, 1:], gain_of(x)
        return torch.cat([second - first, gain * u - first / 2 - second * (1 - gain**2) / 2], dim=1)

    def cost(x, u):
        return x.square().sum(-1) + u[:, 0] ** 2

    return written(hjb.Reals(2), hjb.Reals(1), b=drift, f=cost, region=around_zero(1, 1))


def of_plain_regulator(problem):
    x = points_of(around_zero(1, 1), 2000)
    return x, x[:, 0] ** 2 / 2 + x[:, 1] ** 2, -gain_of(x) * x[:, 1:]


def headland():
    """The quickest way east, round a disc."""
    walls = [hjb.Exit(lambda x: x[:, 0] == 2), hjb.Confine()]
    sea = hjb.Box([-2, 0], [2, 2]) - hjb.Ball(2)
    return written(sea, hjb.Ball(2), b=lambda x, u: u, f=1, boundary=walls)


def of_headland(problem, x=None):
    """From behind the disc: along a tangent, then an arc to its top, and then straight on."""
    x = points_of(problem.domain, 2000) if x is None else x
    radius = x.norm(dim=-1)
    arc = torch.atan2(x[:, 1], x[:, 0]) - (1 / radius).acos() - math.pi / 2
    return x, ((radius**2 - 1).sqrt() + arc + 2).where(arc > 0, 2 - x[:, 0])


def switching_plant():
    return riccati.steady(np.random.default_rng(4), 6, discount=0.2, regimes=3)


entry = partial(Entry, kind="nonlinear")
ENTRIES = [
    entry("attitude", problem=Attitude, truth=own_truth, target=(1e-3, 4.5e-3)),
    entry("burgers", problem=Burgers, truth=own_truth, target=(5e-3, 1.3e-2)),
    entry(
        "saturated_van_der_pol",
        problem=saturated_van_der_pol,
        truth=of_van_der_pol,
        target=(1e-2, 1e-2),
    ),
    entry("cart_pole", problem=CartPole, truth=of_cart_pole, target=(1e-2, 1e-2)),
    entry("stalling_aircraft", problem=stalling_aircraft, truth=of_stalling_aircraft),
    entry(
        "plain_regulator", problem=plain_regulator, truth=of_plain_regulator, target=(1e-4, 1e-3)
    ),
    entry("headland", problem=headland, truth=of_headland, target=(1e-2, 1e-2)),
    entry(
        "switching_plant",
        problem=lambda: known.stated(switching_plant(), 1.0),
        truth=lambda problem: switching_plant().truth(1.0),
    ),
]
