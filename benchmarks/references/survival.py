"""Exits from a box whose axes move independently, so that their chances of survival multiply."""

import math

import numpy as np
from numpy.polynomial import chebyshev

DEGREE, STEP = 80, 0.3


def all_times(first, last):
    """Nodes and weights for an integral over all t > 0: the trapezoid rule in log t."""
    t = np.exp(np.arange(math.log(first), math.log(last), STEP))
    return np.r_[first / 2, t], np.r_[STEP * first / math.expm1(STEP), STEP * t]


def on_an_axis(y, t, low, high, sigma, drift, pull):
    """The chance of no exit from (low, high), (starts, times), if the drift is drift - pull y.

    It is a sum over the modes of Chebyshev collocation.
    """
    z, half = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE), (high - low) / 2
    series = np.linalg.inv(chebyshev.chebvander(z, DEGREE))
    slope = chebyshev.chebvander(z, DEGREE - 1) @ chebyshev.chebder(series) / half
    speed = drift - pull * (low + half * (z + 1))
    generator = sigma**2 / 2 * slope @ slope + speed[:, None] * slope
    rates, modes = np.linalg.eig(generator[1:-1, 1:-1])
    modes = modes * np.linalg.solve(modes, np.ones(DEGREE - 1))
    table = (series[:, 1:-1] @ modes @ np.exp(np.outer(rates, t))).real
    return chebyshev.chebvander((y - low) / half - 1, DEGREE) @ table


def in_a_box(x, t, low, high, sigma, drift=0.0, pull=0.0):
    """The same for all the axes at once. Each term is a number, or one for each axis."""
    axes = zip(x.T, np.broadcast(x[0], low, high, sigma, drift, pull), strict=True)
    return math.prod(on_an_axis(y, t, *terms[1:]) for y, terms in axes)
