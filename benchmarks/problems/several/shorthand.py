"""What the problems in several states share. Their constants and answers are NumPy's."""

import numpy as np
import torch

import hjb_lightning as hjb
from benchmarks.entry import Truth
from benchmarks.problems.textbook.shorthand import INF, sampled


def orthant(dim):
    return hjb.Box([0] * dim, [INF] * dim)


def box(low, high):
    return hjb.Box(list(low), list(high))


def judged(region, value, control=None):
    """A function for the truth at points of the region, from V and u as functions of an array."""

    def truth():
        x = sampled(region)
        u = torch.tensor(control(x.numpy())) if control else None
        return Truth(x, torch.tensor(value(x.numpy())), u)

    return truth


def length(x):
    return np.linalg.norm(x, axis=1)


def loading(spreads, correlation):
    """The matrix of noise with those spreads, and one correlation between any two of them."""
    matrix = correlation + (1 - correlation) * np.eye(len(spreads))
    return np.array(spreads)[:, None] * np.linalg.cholesky(matrix)


def prices(growth, noise):
    """The terms of geometric Brownian motions, which never reach a wall."""
    return {
        "b": lambda x: x.new_tensor(growth) * x,
        "sigma": lambda x: x[:, :, None] * x.new_tensor(noise),
        "g": None,
    }


def product(x, powers):
    """Cobb and Douglas's, of an array or a tensor. A matrix of powers gives one for each row."""
    if torch.is_tensor(x):
        return (x.log() @ x.new_tensor(powers.T)).exp()
    return np.exp(np.log(x) @ powers.T)


def growth_of(powers, growth, noise):
    """The expected rate of growth of such a product of prices."""
    return powers @ (growth - (noise**2).sum(1) / 2) + ((powers @ noise) ** 2).sum(-1) / 2
