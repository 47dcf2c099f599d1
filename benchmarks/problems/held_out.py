"""Problems of the kinds in `ordinary.py`, written after tuning. Never tune on them."""

import math

import numpy as np
import scipy.linalg
import torch

from benchmarks.problems.ordinary import Stated, downhill, entry, half_square, levels
from benchmarks.problems.smooth import Steered
from hjb_lightning import Ball, Box, Reals


def upkeep():
    """Spending on a machine lowers the rate at which it breaks for good."""
    return Stated(
        Box([0], [3]), Box([0], [2]), lambda x, u: 0.4 - 0.3 * x, 0.4,
        lambda x, u: (1 + x - 0.6 * u**2)[:, 0], 1.0, maximize=True,
        discount=lambda x, u: (0.05 + 0.4 * x * (-u).exp())[:, 0], grid={"best": levels(0, 2)},
    )  # fmt: skip


def ordering():
    """Any order at all costs a fee, and a shortage costs more than a surplus."""

    def cost(x, u):
        return (x.relu() + 5 * (-x).relu() + 1.5 * (u > 0) + 0.2 * u + 0.1 * u**2)[:, 0]

    return Stated(
        Box([-2], [4]), Box([0], [5]), lambda x, u: u - 1, 0.8, cost, 12.0,
        discount=0.3, grid={"best": levels(0, 5)},
    )  # fmt: skip


def two_charges(width=0.015):
    """A narrow source and a narrow sink in 3d."""
    places, charges = torch.tensor([[0.3, -0.2, 0.1], [-0.4, 0.3, 0.2]]), torch.tensor([1.0, -0.6])

    def radii(x):
        return (x[:, None] - places.to(x)).norm(dim=-1) / width

    def source(x, u):
        return (-(radii(x) ** 2) / 2).exp() @ charges.to(x) / (2 * math.pi * width**2) ** 1.5

    def value(x):
        return ((radii(x) / 2**0.5).erf() / radii(x)) @ charges.to(x) / (4 * math.pi * width)

    return Stated(Ball(3), None, 0.0, 2**0.5, source, value, truth=lambda x: (value(x), None))


def pier():
    """A thin wall that juts out from the shore, in a current."""
    return Stated(
        Box([0, 0], [3, 2]) - Box([1.2, -1], [1.25, 1.1]), Box([-1.5] * 2, [1.5] * 2),
        lambda x, u: u + x.new_tensor([0.5, 0.0]), 0.8, lambda x, u: 0.5 + half_square(u),
        lambda x: 0.5 * x[:, 0], discount=0.1,
        grid={"best": lambda x, slope: (-slope).clamp(-1.5, 1.5),
              "breaks": [[1.2, 1.25], [1.1]], "count": 480},
    )  # fmt: skip


def gene_share():
    """Mutation keeps a share off 0 and 1, so g is never paid."""

    def truth(x):
        return (x + (4 * x).sin())[:, 0], -x * (1 - x) * (1 + 4 * (4 * x).cos())

    def cost(x, u):
        (value, best), share = truth(x), x[:, 0]
        slope, bend = 1 + 4 * (4 * share).cos(), -16 * (4 * share).sin()
        rest = (0.4 - share) * slope + 0.125 * share * (1 - share) * bend
        return half_square(u) + half_square(best) + 0.2 * value - rest

    return Stated(
        Box([0], [1]), Reals(1), lambda x, u: 0.4 - x + x * (1 - x) * u,
        lambda x, u: 0.5 * (x * (1 - x)).sqrt(), cost, 5.0, discount=0.2, truth=truth,
    )  # fmt: skip


def inclusion():
    """The noise jumps across a circle."""

    def truth(x):
        radius = x.norm(dim=-1)
        outer = radius.clamp(min=0.5)
        return (1 - outer**2) / 4 - 0.375 * outer.log() + (0.25 - radius**2).relu(), None

    def noise(x, u):
        return torch.where(x.norm(dim=-1, keepdim=True) < 0.5, 0.5, 2.0).sqrt().expand_as(x)

    return Stated(Ball(2), None, 0.0, noise, 1.0, truth=truth)


def door():
    """Leave a room, by the door if you can."""
    return Stated(
        Box([0, 0], [2, 1]), Reals(2), lambda x, u: u, 0.7, lambda x, u: 0.2 + half_square(u),
        lambda x: ~((x[:, 0] == 2) & ((x[:, 1] - 0.45).abs() < 0.15)),
        grid={"best": downhill, "breaks": [[], [0.3, 0.6]], "count": 480},
    )  # fmt: skip


def growth():
    """Capital, consumption and a discount of two percent."""
    return Stated(
        Box([0.5], [12]), Box([0.05], [4]), lambda x, u: x**0.35 - 0.1 * x - u,
        lambda x, u: 0.1 * x, lambda x, u: u[:, 0].log(), lambda x: 5 * (x[:, 0] / 4).log(),
        discount=0.02, maximize=True,
        grid={"best": lambda x, slope: (1 / slope.clamp(min=1e-9)).clamp(0.05, 4)},
    )  # fmt: skip


def double_well():
    """In 2d with no discount. Paths hop between the wells many times before they leave."""

    def drift(x, u):
        return torch.stack([x[:, 0] - x[:, 0] ** 3, 0.3 * x[:, 0] - x[:, 1]], dim=-1)

    return Stated(
        Box([-1.7, -1.3], [1.7, 1.3]), None, drift, 0.55, lambda x, u: 1 + x[:, 0] / 2,
        grid={"count": 1000},
    )  # fmt: skip


def gale():
    """A layer along the downwind wall, a hundredth of the domain thick."""
    return Stated(
        Box([0, 0], [2, 1]), Box([-0.5] * 2, [0.5] * 2), lambda x, u: u + x.new_tensor([1.5, 0.3]),
        0.25, lambda x, u: 1 + x[:, 1] + 2 * half_square(u),
        grid={"best": lambda x, slope: (-slope / 2).clamp(-0.5, 0.5), "count": 600},
    )  # fmt: skip


def numpy_regulator(dim=8):
    """NumPy coefficients, and a constant matrix as σ."""
    random = np.random.default_rng(5)
    flow, gain, noise = (random.normal(size=(dim, size)) / dim**0.5 for size in (dim, 3, dim))
    form = scipy.linalg.solve_continuous_are(
        flow - 0.25 * np.eye(dim), gain, np.eye(dim), np.eye(3)
    )

    def truth(x):
        slope = x @ x.new_tensor(form)
        return (slope * x).sum(-1) + np.trace(noise.T @ form @ noise) / 0.5, -slope @ x.new_tensor(
            gain
        )

    return Stated(
        Ball(dim, 2.0), Reals(3), lambda x, u: np.asarray(x) @ flow.T + np.asarray(u) @ gain.T,
        noise, lambda x, u: 2 * half_square(x) + 2 * half_square(u), lambda x: truth(x)[0],
        discount=0.5, truth=truth,
    )  # fmt: skip


class Ripples(Steered):
    noise = 0.8

    def __init__(self):
        super().__init__(Ball(2), Reals(2), 0.5)

    def flow(self, x):
        return -x / 2

    def exact_value(self, x):
        return 0.2 * torch.cos(12 * (x - 0.15).square().sum(-1)) + 0.3 * x[:, 0]


class Stations(Steered):
    """Sixteen coordinates, each with its own bend, and coupled to the third next."""

    noise = 0.9

    def __init__(self):
        super().__init__(Box([0] * 16, [2] * 16), Reals(16), 0.5)

    def flow(self, x):
        return 0.3 * (x.roll(1, -1) - x)

    def exact_value(self, x):
        order = torch.arange(16).to(x)
        own = torch.tanh((1.5 + order.cos()) * (x - 1 - 0.5 * (2 * order).sin()))
        return (0.4 * own + 0.2 * (1 + (x - x.roll(3, -1)).exp()).log()).sum(-1)


ENTRIES = [
    entry(make, "held_out", jumps=make is ordering)
    for make in (
        upkeep, ordering, two_charges, pier, gene_share, inclusion, door, growth, double_well, gale,
        numpy_regulator, Ripples, Stations,
    )
]  # fmt: skip
