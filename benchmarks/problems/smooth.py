"""Smooth problems in one and two dimensions. Only Scrap and Waves took part in tuning."""

import math

import torch

import hjb_lightning as hjb
from benchmarks.entry import Entry
from benchmarks.problems.further import Fitted
from benchmarks.problems.writing import own_truth
from examples import references


class Scrap(hjb.Problem):
    """A machine that is all but never scrapped, at a discount of half a percent."""

    def __init__(self):
        super().__init__(hjb.Box([0], [2]), hjb.Box([-0.1], [0.1]), 0.005, maximize=True)

    def drift(self, x, u):
        return 0.5 * (1 - x) + u

    def diffusion(self, x, u):
        return 0.2

    def running_cost(self, x, u):
        return (x - 20 * u**2)[:, 0]

    def boundary_cost(self, x):
        return 10 + 15 * x[:, 0]

    def reference(self):
        return references.finite_differences(
            self, torch.linspace(-0.1, 0.1, 2001).double()[:, None]
        )


class Steered(Fitted):
    """dX = (flow + u) dt + σ dW with a cost of |u|²/2."""

    def drift(self, x, u):
        return self.flow(x) + u

    def diffusion(self, x, u):
        return self.noise

    def exact_control(self, x):
        return -self.slope(x)


class Wiggle(Steered):
    noise = 0.7

    def __init__(self):
        super().__init__(hjb.Box([-1], [3]), hjb.Reals(1), 0.3)

    def flow(self, x):
        return x.cos()

    def exact_value(self, x):
        return (torch.sin(3 * x) / (1 + x**2) + x.exp() / 10)[:, 0]


class Wells(Steered):
    """Two wells that paths rarely leave, and a discount of one percent."""

    noise = 0.4

    def __init__(self):
        super().__init__(hjb.Box([-1.8], [1.8]), hjb.Reals(1), 0.01)

    def flow(self, x):
        return x - x**3

    def exact_value(self, x):
        return (2 + 0.3 * torch.sin(2 * x) + 0.1 * x**4)[:, 0]


class Swirl(Steered):
    noise = 0.5

    def __init__(self):
        super().__init__(hjb.Ellipsoid([2, 1]), hjb.Reals(2), 0.2)

    def flow(self, x):
        return torch.stack([-x[:, 1], x[:, 0] / 2], dim=-1)

    def exact_value(self, x):
        bump = torch.exp(-3 * (x[:, 0] - 0.5) ** 2 - 4 * x[:, 1] ** 2)
        return torch.sin(2 * x[:, 0] * x[:, 1]) + bump


class Waves(Steered):
    """Three periods along each side."""

    noise = math.sqrt(2)

    def __init__(self):
        super().__init__(hjb.Box([-1, -1], [1, 1]), hjb.Reals(2), 1.0)

    def flow(self, x):
        return 0 * x

    def exact_value(self, x):
        return torch.sin(3 * math.pi * x[:, 0]) * torch.cos(3 * math.pi * x[:, 1]) / 2


ENTRIES = [
    Entry(kind.__name__.lower(), "smooth", kind, own_truth)
    for kind in (Scrap, Wiggle, Wells, Swirl, Waves)
]
