"""Textbook problems with closed forms, for random constants. A price is held as its logarithm."""

import math

import torch
from numpy.random import Generator
from torch import Tensor

from benchmarks.fresh.known import At, Known
from benchmarks.fresh.shapes import Shape

NO_CONTROLS = Shape.cube(0)


def _box(low: list[float], high: list[float]) -> Shape:
    return Shape(*torch.tensor([low, high], dtype=torch.float64))


def _uncontrolled(drift: Tensor, diffusion: Tensor, **terms) -> Known:
    return Known(
        domain=Shape.cube(len(drift)),
        controls=NO_CONTROLS,
        drift=lambda x, u, at: drift.expand_as(x),
        diffusion=lambda x, u, at: diffusion.expand(len(x), -1, -1),
        control=lambda x, at: x[:, :0],
        **{"cost": lambda x, u, at: 0 * x[:, 0]} | terms,
    )


def basket(random: Generator, dim: int) -> Known:
    """A European call or put on the geometric mean of correlated prices, by Black's formula."""
    rate, horizon, side = random.uniform(0, 0.08), random.uniform(0.25, 2), random.choice([-1, 1])
    spreads, together = torch.tensor(random.uniform(0.15, 0.45, dim)), random.uniform(0.1, 0.7)
    correlation = together + (1 - together) * torch.eye(dim, dtype=torch.float64)
    diffusion, drift = spreads[:, None] * torch.linalg.cholesky(correlation), rate - spreads**2 / 2
    variance = diffusion.mean(0).square().sum()

    def value(x: Tensor, at: At) -> Tensor:
        left = (horizon - at.t).clamp(min=1e-30)
        mean, spread = x.mean(-1) + drift.mean() * left, (variance * left).sqrt()
        asset = (mean + spread**2 / 2).exp() * torch.special.ndtr(side * (mean / spread + spread))
        return -side * (-rate * left).exp() * (asset - torch.special.ndtr(side * mean / spread))

    terms = {"discount": rate, "horizon": horizon, "story": ("an option on a geometric mean",)}
    return _uncontrolled(drift, diffusion, region=Shape.cube(dim, 0.2), value=value, **terms)


def mixture(random: Generator, dim: int, horizon: float) -> Known:
    """Steer into one of several wells. By Cole and Hopf, e^(-V/σ²) solves the heat equation."""
    means = torch.tensor(random.normal(size=(random.integers(2, 5), dim)))
    means *= random.uniform(1, 2) / means.norm(dim=-1, keepdim=True)
    noise, width = random.uniform(0.6, 1), random.uniform(0.5, 0.9)

    def exponents(x: Tensor, at: At) -> tuple[Tensor, Tensor]:
        variance = (width**2 + noise**2 * (horizon - at.t))[:, None]
        squares = (x[:, None] - means).square().sum(-1)
        return -squares / 2 / variance - dim / 2 * (variance / width**2).log(), variance

    def control(x: Tensor, at: At) -> Tensor:
        logits, variance = exponents(x, at)
        return noise**2 * (logits.softmax(-1) @ means - x) / variance

    return Known(
        domain=Shape.cube(dim),
        region=Shape.cube(dim, 1.0),
        controls=Shape.cube(dim),
        drift=lambda x, u, at: u,
        diffusion=lambda x, u, at: torch.diag_embed(torch.full_like(x, noise)),
        cost=lambda x, u, at: u.square().sum(-1) / 2,
        value=lambda x, at: (
            -(noise**2) * (exponents(x, at)[0].logsumexp(-1) - math.log(len(means)))
        ),
        control=control,
        horizon=horizon,
        story=("a mixture of wells",),
    )


def _falling_root(drift: float, noise: float, discount: float) -> float:
    """The k < 0 with σ²k²/2 + bk = γ."""
    return -(drift + math.sqrt(drift**2 + 2 * noise**2 * discount)) / noise**2


def stopping(random: Generator) -> Known:
    """The perpetual put, or a project that pays x until it is abandoned. V pastes smoothly."""
    rate, noise = random.uniform(0.04, 0.15), random.uniform(0.2, 0.5)
    is_put = bool(random.integers(2))
    drift = rate - noise**2 / 2 if is_put else random.uniform(-0.05, 0.05)
    power = _falling_root(drift, noise, rate)
    edge = math.log(power / (power - 1)) if is_put else 1 / power - drift / rate

    def payoff(x: Tensor, at: At) -> Tensor:
        return (1 - x[:, 0].exp()).relu() if is_put else 0 * x[:, 0]

    def value(x: Tensor, at: At) -> Tensor:
        option = (power * (x[:, 0] - edge).relu()).exp()
        going = (x[:, 0] + drift / rate - option / power) / rate
        going = (1 - math.exp(edge)) * option if is_put else going
        return -going.where(x[:, 0] > edge, payoff(x, at))

    return _uncontrolled(
        torch.tensor([drift], dtype=torch.float64),
        torch.tensor([[noise]], dtype=torch.float64),
        region=_box([edge + 0.5 / power], [edge - 1.5 / power]),
        cost=lambda x, u, at: 0 * x[:, 0] if is_put else -x[:, 0],
        value=value,
        stopping_cost=lambda x, at: -payoff(x, at),
        discount=rate,
        story=("a perpetual put" if is_put else "abandoning a project",),
    )


def merton(random: Generator) -> Known:
    """The controls are the shares of wealth in stock and consumed. The first acts on the noise."""
    aversion, discount, rate = random.uniform(1.5, 5), random.uniform(0.04, 0.12), 0.02
    premium, noise = random.uniform(0.03, 0.08), random.uniform(0.15, 0.3)
    power, stock = 1 - aversion, premium / aversion / noise**2
    eaten = (discount - power * (rate + premium * stock / 2)) / aversion

    def drift(x: Tensor, u: Tensor, at: At) -> Tensor:
        return rate + premium * u[:, :1] - u[:, 1:] - (noise * u[:, :1]) ** 2 / 2

    return Known(
        domain=Shape.cube(1),
        region=Shape.cube(1, 0.7),
        controls=_box([-math.inf, 0], [math.inf, math.inf]),
        drift=drift,
        diffusion=lambda x, u, at: noise * u[:, :1, None],
        cost=lambda x, u, at: -((u[:, 1] * x[:, 0].exp()) ** power) / power,
        value=lambda x, at: -((eaten * x[:, 0].exp()) ** power) / power / eaten,
        control=lambda x, at: x.new_tensor([stock, eaten]).expand(len(x), -1),
        discount=discount,
        story=("Merton's portfolio",),
    )


def saver(random: Generator) -> Known:
    """Exponential utility, a steady income, no interest and no borrowing. V'' is infinite at 0."""
    aversion, discount, income = random.uniform(1, 3), random.uniform(0.03, 0.2), 1.0
    wealth = _box([0], [random.uniform(2, 8)])

    def extra(x: Tensor) -> Tensor:
        return (2 * discount * x / aversion).sqrt()

    def value(x: Tensor, at: At) -> Tensor:
        more = extra(x[:, 0])
        return (-aversion * (income + more)).exp() * (1 / aversion + more) / discount

    return Known(
        domain=wealth,
        region=wealth,
        controls=_box([0], [math.inf]),
        drift=lambda x, u, at: income - u,
        diffusion=lambda x, u, at: 0 * x[:, :, None],
        cost=lambda x, u, at: (-aversion * u[:, 0]).exp() / aversion,
        value=value,
        control=lambda x, at: income + extra(x),
        discount=discount,
        walls="confine",
        story=("saving with no borrowing",),
    )
