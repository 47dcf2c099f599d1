"""Steering, in the units of the trade."""

import numpy as np
import torch
from scipy.integrate import solve_ivp

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import INF, START, between, sampled
from benchmarks.problems.writing import LINE, column, written


def zermelo():
    """Bryson and Ho (1975): the least time to within 100 m of a buoy, at 2 m/s in a current."""
    problem = written(
        hjb.Reals(2) - hjb.Ball(2, 100.0),
        hjb.Ball(2, 2.0),
        b=lambda x, u: u + x.new_tensor([0.3, 0.9]),
        f=1.0,
        region=(region := hjb.Box([200, -600], [1200, 600])),
    )
    x = sampled(region)
    current = x.new_tensor([0.3, 0.9])
    # The time solves |x + current · time| = 100 + 2 · time.
    square, half = 4 - current @ current, 200 - x @ current
    time = ((half**2 + square * (x.square().sum(-1) - 100**2)).sqrt() - half) / square
    ahead = x + current * time[:, None]
    return problem, Truth(x, time, -2 * ahead / ahead.norm(dim=-1, keepdim=True))


def rendezvous():
    """Clohessy and Wiltshire (1960): dock in 20 minutes. V ends a thousand times larger."""
    turn, price, final = 1.13e-3, 1e4, np.diag([0.01, 0.01, 100, 100])
    motion = np.array(
        [[0, 0, 1, 0], [0, 0, 0, 1], [3 * turn**2, 0, 0, 2 * turn], [0, 0, -2 * turn, 0]]
    )
    problem = written(
        hjb.Reals(4),
        hjb.Reals(2),
        b=lambda x, u: x @ x.new_tensor(motion).T + torch.cat([0 * u, u], dim=1),
        sigma=[0, 0, 1e-3, 1e-3],
        f=lambda x, u: price * u.square().sum(-1),
        terminal=lambda x: (x @ x.new_tensor(final) * x).sum(-1),
        horizon=1200.0,
        region=(region := hjb.Box([-200, -1000, -0.3, -0.3], [200, -400, 0.3, 0.3])),
    )

    def riccati(_, y):
        form = y[:-1].reshape(4, 4)
        change = motion.T @ form + form @ motion - form[:, 2:] @ form[2:] / price
        return np.append(change, 1e-6 * form[2:, 2:].trace())

    end = solve_ivp(riccati, (0, 1200), np.append(final, 0), "DOP853", rtol=1e-11, atol=1e-16).y
    x = sampled(region)
    slopes = x @ x.new_tensor(end[:-1, -1]).view(4, 4)
    return problem, Truth(x, (slopes * x).sum(-1) + end[-1, -1], -slopes[:, 2:] / price, START)


def barrier():
    """Drive a particle over a double well's barrier, paying for time and effort until x = 1."""
    problem = written(
        between(-INF, 1),
        LINE,
        b=lambda x, u: 4 * x * (1 - x**2) + u,
        sigma=0.5**0.5,
        f=lambda x, u: (1 + u[:, 0] ** 2) / 2,
        region=between(-1.5, 1),
    )

    def slopes(x, y):
        return y[1], 2 * y[1] ** 2 - 16 * x * (1 - x**2) * y[1] - 2

    # The slope at the start is forgotten within a few hundredths.
    path = solve_ivp(
        slopes, (-3, 1), [0, 0], "LSODA", dense_output=True, rtol=1e-11, atol=1e-12
    ).sol
    value, slope = torch.tensor(path((x := column(-1.5, 1))[:, 0].numpy()))
    return problem, Truth(x, value - value[-1], -slope[:, None])


STATED = zermelo, rendezvous, barrier
