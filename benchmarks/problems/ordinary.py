"""Problems of the kinds that people bring. These took part in tuning."""

import math
from functools import partial

import numpy as np
import scipy.interpolate
import scipy.special
import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry
from benchmarks.problems.writing import own_truth
from benchmarks.references.grids import solve_on_grid
from hjb_lightning import Ball, Box, Reals


def half_square(u):
    return u.square().sum(-1) / 2


def levels(low, high, count=1201):
    return torch.linspace(low, high, count, dtype=torch.float64)[:, None]


def downhill(x, slope):
    """The best control for a drift of u and a cost of |u|²/2."""
    return -slope


class Stated(hjb.Problem):
    """A problem from functions b(x, u), σ(x, u), f(x, u) and g(x), or constants in their place.

    Its reference is `truth(x)`, which gives V and u, or else a grid's with the options `grid`.
    With no `controls` it gets one that does nothing.
    """

    def __init__(self, domain, controls, b, sigma, f, g=0.0, truth=None, grid=None, **options):
        super().__init__(domain, controls or Box([0], [1]), **options)
        self._terms, self._truth, self._grid = (b, sigma, f, g), truth, grid
        self._controlled = controls is not None

    def _term(self, index, *inputs):
        term = self._terms[index]
        return term(*inputs) if callable(term) else term

    def drift(self, x, u):
        return self._term(0, x, u)

    def diffusion(self, x, u):
        return self._term(1, x, u)

    def running_cost(self, x, u):
        return self._term(2, x, u)

    def boundary_cost(self, x):
        return self._term(3, x)

    def reference(self):
        if self._truth is None:
            found = solve_on_grid(self, **{"best": levels(0, 0, 1)} | (self._grid or {}))
            return found if self._controlled else found[:2]
        x = self.domain.sample(10_000, torch.Generator().manual_seed(1))
        return x, *self._truth(x)


def varying_discount():
    return Stated(
        Box([0], [2]), Reals(1), lambda x, u: u, 1.0, lambda x, u: 1 + half_square(u),
        discount=lambda x, u: 1 + 4 * x[:, 0], grid={"best": downhill},
    )  # fmt: skip


def fixed_cost():
    return Stated(
        Box([0], [2]), Box([0], [3]), lambda x, u: 0.3 - u, 0.5,
        lambda x, u: (x**2 + u**2 / 2 + 4 * (u > 0))[:, 0], lambda x: 2 * x[:, 0],
        discount=0.5, grid={"best": levels(0, 3)},
    )  # fmt: skip


def two_sided_fixed_cost():
    """Doing nothing is one point in the middle of the control set."""
    choices = torch.cat([levels(-2, -0.002, 1000), levels(0, 0, 1), levels(0.002, 2, 1000)])
    return Stated(
        Box([-2], [2]), Box([-2], [2]), lambda x, u: u, 0.6,
        lambda x, u: (x**2 + u**2 / 2 + 0.5 * (u != 0))[:, 0], 4.0,
        discount=0.5, grid={"best": choices},
    )  # fmt: skip


def two_gears():
    """The cost of the control has two valleys."""
    return Stated(
        Box([-1], [2]), Box([-2], [2]), lambda x, u: u, 0.7,
        lambda x, u: (x**2 + (u**2 - 1) ** 2 + 0.3 * u)[:, 0], 1.0,
        discount=1.0, grid={"best": levels(-2, 2, 2001)},
    )  # fmt: skip


def heading():
    """The control is an angle."""

    def drift(x, u):
        return torch.cat([u.cos() + 0.5 * x[:, 1:], u.sin()], dim=1)

    return Stated(
        Box([-1, -1], [1, 1]), Box([-math.pi], [math.pi]), drift, 0.5, 1.0,
        lambda x: 0.3 * x[:, 0],
        grid={"best": lambda x, slope: torch.atan2(-slope[:, 1:], -slope[:, :1])},
    )  # fmt: skip


def small_source(width=1e-3):
    def source(x, u):
        return 4 + torch.exp(-half_square(x) / width**2) / (2 * math.pi * width**2)

    def truth(x):
        squares = x.square().sum(-1)
        spot = squares.log() + torch.tensor(scipy.special.exp1(squares.numpy() / 2 / width**2))
        return 1 - squares - spot / (4 * math.pi), None

    return Stated(Ball(2), None, 0.0, 2**0.5, source, truth=truth)


def thin_wall(half=0.01):
    return Stated(
        Box([-1, -1], [1, 1]) - Box([-half, -0.5], [half, 0.5]), Reals(2), lambda x, u: u, 1.0,
        lambda x, u: 1 + half_square(u), lambda x: 2.0 * (x.abs().amax(-1) < 0.9),
        grid={"best": downhill, "breaks": [[-half, half], [-0.5, 0.5]], "count": 480},
    )  # fmt: skip


def unreachable_wall():
    return Stated(
        Box([0], [0.3]), None, lambda x, u: 0.5 * (0.06 - x), lambda x, u: 0.2 * x.sqrt(),
        lambda x, u: x[:, 0], lambda x: x[:, 0] > 0.15,
        discount=0.1, truth=lambda x: (0.5 + x[:, 0] / 0.6, None),
    )  # fmt: skip


def avoided_wall():
    return Stated(
        Box([0], [5]), Box([0.2], [4]), lambda x, u: 1 - u, 0.0, lambda x, u: u[:, 0].log(),
        discount=0.1, maximize=True,
        grid={"best": lambda x, slope: (1 / slope.clamp(min=1e-9)).clamp(1.0001, 4),
              "count": 60_000},
    )  # fmt: skip


def two_materials():
    def truth(x):
        return (2.875 * x - x**2 / 2 - 9.5 * (x - 0.5).relu() ** 2)[:, 0], None

    return Stated(
        Box([0], [1]), None, 0.0, lambda x, u: torch.where(x < 0.5, 2.0, 0.1).sqrt(), 1.0,
        truth=truth,
    )  # fmt: skip


def one_hot_side():
    return Stated(Box([0, 0], [1, 1]), None, 0.0, 1.0, 0.0, lambda x: x[:, 1] == 1)


def measured_current():
    current = scipy.interpolate.CubicSpline(np.linspace(0, 2, 5), [0.2, 0.9, -0.4, 0.1, 0.6])
    return Stated(
        Box([0], [2]), Reals(1), lambda x, u: np.asarray(u) + current(x), 0.7,
        lambda x, u: 1 + half_square(u), grid={"best": downhill},
    )  # fmt: skip


def desk():
    """A dealer's inventory q and a signal s."""

    def reward(x, u):
        return x[:, 0] * x[:, 1] - 0.02 * x[:, 0] ** 2 - 0.05 * u[:, 0] ** 2

    return Stated(
        Box([-10, -1], [10, 1]), Box([-8], [8]), lambda x, u: torch.cat([u, -x[:, 1:]], dim=1),
        [2.0, 0.5], reward, lambda x: -0.05 * x[:, 0] ** 2, discount=0.5, maximize=True,
        grid={"best": lambda x, slope: (10 * slope[:, :1]).clamp(-8, 8)},
    )  # fmt: skip


def low_discount():
    """A well in 2d that paths rarely leave."""
    return Stated(
        Box([-1, -1], [1, 1]), Box([-0.2] * 2, [0.2] * 2), lambda x, u: u - x, 0.35,
        lambda x, u: 1 + x[:, 0] + x[:, 1] ** 2 + 10 * half_square(u), discount=0.01,
        grid={"best": lambda x, slope: (-slope / 10).clamp(-0.2, 0.2), "count": 1000},
    )  # fmt: skip


def harvest():
    """Rewards keep paths in a well in 2d, and the walls are ruin."""
    return Stated(
        Box([-1, -1], [1, 1]), Box([-0.2] * 2, [0.2] * 2), lambda x, u: u - x, 0.3,
        lambda x, u: 2 + x[:, 0] - x[:, 1] ** 2 - 10 * half_square(u), discount=0.01, maximize=True,
        grid={"best": lambda x, slope: (slope / 10).clamp(-0.2, 0.2)},
    )  # fmt: skip


def many_obstacles():
    """24 walls. Around the discs, V is a sum of logarithms."""
    centers = torch.cartesian_prod(torch.arange(5.0), torch.arange(4.0)).double()
    centers = centers + 0.2 * torch.arange(40).view(20, 2).sin()
    domain = Box([-0.7, -0.7], [4.7, 3.7])
    for center in centers:
        domain = domain - Ball(2, 0.15, center)
    charges = torch.arange(20).double().cos() / 4

    def value(x):
        return (x[:, None] - centers.to(x)).norm(dim=-1).log() @ charges.to(x) - half_square(x) / 10

    return Stated(domain, None, 0.0, 1.0, 0.1, value, truth=lambda x: (value(x), None))


def every_axis(dim):
    """V is a different wave on each axis, plus a term for each neighbouring pair."""
    order = torch.arange(1, dim + 1, dtype=torch.float64)
    waves, phases = 2.5 + 1.5 * (2.3 * order).sin(), 1.7 * order

    def parts(x):
        angle, apart = waves.to(x) * x + phases.to(x), x.diff(dim=-1)
        pad, pull = torch.nn.functional.pad, -0.3 * apart.sin()
        value = 0.3 * (angle.sin().sum(-1) + apart.cos().sum(-1))
        slope = 0.3 * waves.to(x) * angle.cos() + pad(pull, (1, 0)) - pad(pull, (0, 1))
        bend = -0.3 * (waves.to(x) ** 2 * angle.sin()).sum(-1) - 0.6 * apart.cos().sum(-1)
        return value, slope, bend

    def cost(x, u):
        value, slope, bend = parts(x)
        return half_square(u) + half_square(slope) - bend / 2 + value

    return Stated(
        Box([-1] * dim, [1] * dim), Reals(dim), lambda x, u: u, 1.0, cost, lambda x: parts(x)[0],
        discount=1.0, truth=lambda x: (parts(x)[0], -parts(x)[1]),
    )  # fmt: skip


def entry(make, kind="ordinary", **judging):
    return Entry(make.__name__.lower(), kind, make, own_truth, **judging)


ENTRIES = [
    *map(entry, (
        varying_discount, small_source, thin_wall, unreachable_wall, avoided_wall, two_materials,
        one_hot_side, measured_current, desk, low_discount, harvest, many_obstacles,
    )),
    *(entry(make, jumps=True) for make in (fixed_cost, two_sided_fixed_cost, two_gears)),
    entry(heading, jumps=True, period=2 * math.pi),
    *(
        Entry(f"every_axis_{dim}d", "ordinary", partial(every_axis, dim), own_truth)
        for dim in (10, 40, 100)
    ),
]  # fmt: skip
