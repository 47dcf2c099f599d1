"""Small problems of each kind beyond exits, with V in closed form where it is given."""

import math

import torch

import hjb_lightning as hjb

LINE, HALF_LINE = hjb.Box([0], [1]), hjb.Box([0], [math.inf])


def stated(domain=LINE, controls=None, *, methods=(), **arguments):
    """By default a Brownian motion that costs x."""
    written = {
        "drift": lambda self, x, u: 0 if controls is None else u,
        "diffusion": lambda self, x, u: 1.0,
        "running_cost": lambda self, x, u: x[:, 0] + u.square().sum(-1),
    }
    return type("Mine", (hjb.Problem,), written | dict(methods))(domain, controls, **arguments)


def pushed():
    """V = x² - x + 1 solves V''/2 + f - V = 0, with V'(0) + 1 = 0 and -2V'(1) + 2 = 0."""
    walls = [hjb.Reflect(lambda x: x[:, 0] == 0, cost=1.0), hjb.Reflect(direction=[-2], cost=2.0)]
    methods = {"running_cost": lambda self, x: x[:, 0] ** 2 - x[:, 0]}
    return stated(discount=1.0, boundary=walls, methods=methods), lambda x: (x**2 - x + 1)[:, 0]


def annulus():
    """The mean time to reach the inner circle, when the outer one reflects."""
    methods = {"running_cost": lambda self, x: 0.5, "boundary_cost": lambda self, x: 0}
    walls = hjb.Reflect(lambda x: x.norm(dim=-1) > 0.6)

    def value(x):
        return (0.09 - x.square().sum(-1)) / 4 + (x.norm(dim=-1) / 0.3).log() / 2

    return stated(hjb.Shell(2, 0.3, 1), boundary=walls, methods=methods), value


def oblique():
    """A square with an obstacle, whose walls push inward and sideways."""
    domain = hjb.Box([-1, -1], [1, 1]) - hjb.Ball(2, 0.3)

    def direction(x):
        outer = -x.sign() * (x.abs() == x.abs().amax(-1, keepdim=True))
        inward = torch.where(x.norm(dim=-1, keepdim=True) < 0.5, x / 0.3, outer)
        return inward + 0.4 * inward.flip(-1) * x.new_tensor([1, -1])

    def value(x):
        return 2 + x[:, 0].sin() * x[:, 1].exp()

    def cost(x):
        slope = torch.stack([x[:, 0].cos(), x[:, 0].sin()], dim=-1) * x[:, 1:].exp()
        return -(slope * direction(x)).sum(-1)

    walls, methods = hjb.Reflect(None, direction, cost), {"running_cost": lambda self, x: value(x)}
    return stated(domain, discount=1.0, boundary=walls, methods=methods), value


def ring():
    methods = {"running_cost": lambda self, x: 2 + 3 * (2 * x[:, 0]).cos()}
    problem = stated(hjb.Box([0], [math.pi], periodic=[0]), discount=1.0, methods=methods)
    return problem, lambda x: 2 + (2 * x[:, 0]).cos()


def ruin():
    """The chance of ever reaching 0, for a path that drifts away."""
    methods = {
        "drift": lambda self, x: 0.5,
        "running_cost": lambda self, x: 0,
        "boundary_cost": lambda self, x: 1,
    }
    return stated(HALF_LINE, region=hjb.Box([0], [5]), methods=methods), lambda x: (-x[:, 0]).exp()


def heat():
    """Every coefficient but the drift depends on an extra, and so does the wall's cost."""

    def value(x, t, noise):
        return x[:, 0] ** 2 + noise**2 * (1 - t) + 1 - t**2

    methods = {
        "diffusion": lambda self, x, noise: noise,
        "running_cost": lambda self, x, t: 2 * t,
        "boundary_cost": lambda self, x, t, noise: value(x, t, noise),
        "terminal_cost": lambda self, x: x[:, 0] ** 2,
    }
    return stated(horizon=1.0, parameters={"noise": (0.5, 1.0)}, methods=methods), value


def repair():
    """A broken machine costs 1, and the control is the rate of its repair."""

    def rates(x, u):
        up = torch.ones_like(u)
        return torch.stack([torch.cat([-up, up], -1), torch.cat([u, -u], -1)], dim=1)

    methods = {
        "drift": lambda self, x, u: 0,
        "running_cost": lambda self, x, u, regime: regime + u[:, 0] ** 2,
    }
    walls, gap = hjb.Reflect(), 2 * 5**0.5 - 4
    problem = stated(
        LINE, hjb.Box([0], [2]), discount=1, boundary=walls, regimes=rates, methods=methods
    )
    return problem, lambda x, regime: gap * (1 + regime) + 0 * x[:, 0]


def abandon():
    """Pay x until one gives up for nothing, which is best from x = 1/√2 on."""
    methods = {"stopping_cost": lambda self, x: 0}

    def value(x):
        x, root = x[:, 0].clamp(max=0.5**0.5), 2**0.5
        return x - (root * x - 1).exp() / root

    domain = hjb.Box([-2], [2])
    methods["boundary_cost"] = lambda self, x: value(x)
    return stated(domain, discount=1.0, stopping=True, methods=methods), value


def gears():
    """Reach 1 at the least cost. The middle gear is best, and a blend would be better still."""
    methods = {
        "diffusion": lambda self, x, u: 0,
        "running_cost": lambda self, x, u: 1 + u[:, 0] ** 2,
        "boundary_cost": lambda self, x: 0,
    }
    problem = stated(LINE, hjb.Choices([[0.2], [0.8], [3.0]]), methods=methods)
    return problem, lambda x: 1.64 / 0.8 * (1 - x[:, 0])


def speed_limit():
    methods = {
        "diffusion": lambda self, x, u: 0,
        "running_cost": lambda self, x, u: 1,
        "boundary_cost": lambda self, x: 0,
    }
    problem = stated(LINE, hjb.VaryingBox(1, lambda x: (0.5, 1 + x)), methods=methods)
    return problem, lambda x: (2 / (1 + x[:, 0])).log()


def everything():
    """All the terms that can stand together."""
    methods = {
        "drift": lambda self, x, u, regime: u * (1 + regime[:, None]),
        "diffusion": lambda self, x, u: [0.5, 0.0],
        "terminal_cost": lambda self, x, price: price * (x[:, 0] - 0.5).abs(),
        "stopping_cost": lambda self, x, t: 1 + t * x[:, 1],
    }
    return stated(
        hjb.Box([0, 0], [1, 1]),
        hjb.VaryingBox(2, lambda x, t: (-1 - t[:, None] * x, 1.0)),
        boundary=[hjb.Reflect(lambda x: x[:, 0] * (1 - x[:, 0]) == 0), hjb.Confine()],
        horizon=1.0,
        stopping=True,
        regimes=[[-1, 1], [2, -2]],
        parameters={"price": (1, 2)},
        methods=methods,
    )


def open_space():
    """A periodic and an unbounded axis, in the long run."""
    domain = hjb.Box([0, -math.inf], [1, math.inf], periodic=[0])
    methods = {"running_cost": lambda self, x, u: x[:, 1] ** 2 + u.square().sum(-1)}
    return stated(
        domain, hjb.Reals(2), average=True, region=hjb.Box([0, -2], [1, 2]), methods=methods
    )
