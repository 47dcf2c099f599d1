"""What the textbook problems share."""

import math

import numpy as np
import torch
from scipy.optimize import minimize_scalar

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.nonlinear import points_of
from benchmarks.problems.writing import PRICES, written
from benchmarks.references.chains import on_a_line

INF, START = math.inf, {"t": 0.0}
UNIT, POSITIVE, QUADRANT = hjb.Box([0], [1]), PRICES, hjb.Box([0, 0], [INF, INF])


def between(low, high):
    return hjb.Box([low], [high])


def pair(*columns):
    return torch.stack(torch.broadcast_tensors(*map(torch.as_tensor, columns)), dim=-1)


def sampled(region):
    return points_of(region, 400).double()


def at_each(function, x):
    return torch.tensor([function(one) for one in x[:, 0].tolist()], dtype=torch.float64)


def maximiser(function, low, high):
    found = minimize_scalar(
        lambda x: -function(x), bounds=(low, high), method="bounded", options={"xatol": 1e-10}
    )
    return found.x


def martingale_powers(growth, variance, discount):
    """The p for which a price to the power p, discounted, is a martingale: the lower one first."""
    return sorted(np.roots([variance / 2, growth - variance / 2, -discount]).tolist())


def chained(domain, controls, grid, levels=None, exits=(), **terms):
    """A problem in one state, and its truth by a Markov chain on the grid's nodes.

    u is judged if `levels`, the controls that the chain tries, are fine enough for that.
    """
    problem = written(domain, controls, **terms)

    def truth():
        tried = torch.zeros(1, 1, dtype=torch.float64) if levels is None else levels
        value, u = on_a_line(grid, tried, terms | {"exits": exits})
        (low,), (high,) = terms.get("region", domain).bounds()
        wanted = np.searchsorted(grid, np.linspace(low.item(), high.item(), 202)[1:-1])
        x, at = torch.tensor(grid)[wanted, None], dict(START) if "horizon" in terms else {}
        if len(value) > 1:
            at["regime"] = torch.arange(len(value)).repeat_interleave(len(x))
        beyond = controls and controls.project(2 * tried[-1:]) > tried[-1:]
        if len(tried) > 400 and (beyond & (u[:, wanted] == tried[-1])).any():
            raise ValueError("The chain's best control is the largest that it tried. Try more.")
        u = u[:, wanted].flatten(0, 1) if tried.shape[1] == 1 and len(tried) > 400 else None
        return Truth(x.repeat(len(value), 1), value[:, wanted].flatten(), u, at)

    return problem, truth


def evenly(low, high, count=4097):
    return np.linspace(low, high, count)


def by_ratio(low, high, count=4097):
    return np.geomspace(low, high, count)
