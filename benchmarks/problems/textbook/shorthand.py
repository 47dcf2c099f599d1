"""What the textbook problems share."""

import math

import numpy as np
import torch
from scipy.optimize import minimize_scalar

import hjb_lightning as hjb
from benchmarks.problems.nonlinear import points_of
from benchmarks.problems.writing import PRICES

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
