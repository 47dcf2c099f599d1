"""The problems of the fixtures `version_3_<name>`. Their checkpoints refuse a changed one."""

import math

import kinds

import hjb_lightning as hjb


def window():
    """A regulator in open space. V = (√5 - 1)/2 · (x² + 1)."""
    methods = {"running_cost": lambda self, x, u: (x**2 + u**2)[:, 0]}
    problem = kinds.stated(
        hjb.Reals(1), hjb.Reals(1), discount=1.0, region=hjb.Box([-1], [1]), methods=methods
    )
    return problem, lambda x: (5**0.5 - 1) / 2 * (x[:, 0] ** 2 + 1)


def horizon():
    """A call on a price with no drift, which has a logarithmic axis and a kink."""
    methods = {
        "diffusion": lambda self, x: 0.4 * x,
        "running_cost": lambda self, x: 0,
        "terminal_cost": lambda self, x: (x[:, 0] - 1).relu(),
    }

    def value(x, t):
        price, spread = x[:, 0], 0.4 * (1 - t) ** 0.5
        high, low = (price.log() / spread + side * spread / 2 for side in (1, -1))
        return (price * (1 + (high / 2**0.5).erf()) - 1 - (low / 2**0.5).erf()) / 2

    prices, region = hjb.Box([0], [math.inf]), hjb.Box([0.8], [1.25])
    return kinds.stated(prices, horizon=1.0, region=region, methods=methods), value


def parameters():
    """In two states, the quadratic form's weights are polynomials in the parameter."""

    def value(x, noise):
        return x.square().sum(-1) + 2 * noise**2

    methods = {
        "diffusion": lambda self, x, noise: noise[:, None].expand_as(x),
        "running_cost": lambda self, x: x.square().sum(-1),
        "boundary_cost": lambda self, x, noise: value(x, noise),
    }
    ranges, square = {"noise": (0.5, 1.0)}, hjb.Box([-1, -1], [1, 1])
    return kinds.stated(square, discount=1.0, parameters=ranges, methods=methods), value


class Priced(hjb.Problem):
    """Of `version_3_wide.ckpt`, whose parameter spans decades. V = price · (1 - x²)."""

    def __init__(self):
        super().__init__(hjb.Box([-1], [1]), None, parameters={"price": (0.01, 1.0)})

    def drift(self, x):
        return 0

    def diffusion(self, x):
        return 1

    def running_cost(self, x, price):
        return price

    def boundary_cost(self, x):
        return 0


# Each gives the problem and its V. The extras are those at which the stored numbers hold.
PROBLEMS = {
    "window": (window, {}),
    "horizon": (horizon, {"t": 0.0}),
    "stopping": (kinds.abandon, {}),
    "regimes": (kinds.repair, {"regime": 1}),
    "parameters": (parameters, {"noise": 0.7}),
}
