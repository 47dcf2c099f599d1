"""Drawn problems with jumps, interventions, recursive costs or an opponent.

They are a draw of their own, so that the seeds of the first still name the same problems.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.optimize
import torch
from numpy.random import Generator
from torch import Tensor

import hjb_lightning as hjb
from benchmarks.entry import Entry
from benchmarks.fresh import draw
from benchmarks.fresh.backward import nonlinear
from benchmarks.fresh.known import At, Known, Move, stated
from benchmarks.fresh.shapes import Shape

KINDS = "jumps", "interventions", "recursive", "games"
MOST_STATES = 6


def _typical(known: Known, random: Generator) -> tuple[Tensor, float, float]:
    """A direction about as long as the region, V's spread, and the rate of crossing the region."""
    x, at = known.somewhere(256, torch.Generator().manual_seed(0))
    rate = (known.drift(x, known.control(x, at), at) / x.std(0)).square().mean().sqrt().item()
    way = x[int(random.integers(256))] - x.mean(0)
    return way / (way / x.std(0)).square().mean().sqrt(), known.value(x, at).std().item(), rate


def _slope(known: Known, x: Tensor, at: At) -> Tensor:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(known.value(x, at).sum(), x)[0]


def with_jumps(known: Known, random: Generator) -> Known:
    """By a normal amount along one direction. f loses what they add to the equation."""
    way, _, rate = _typical(known, random)
    rate, mean = rate * random.uniform(0.2, 1), random.uniform(-0.3, 0.3)
    scores, chances = np.polynomial.hermite_e.hermegauss(8)
    spread = random.uniform(0.2, 0.5)

    def cost(x: Tensor, u: Tensor, at: At) -> Tensor:
        after = sum(
            chance / chances.sum() * known.value(x + (mean + spread * score) * way, at)
            for score, chance in zip(scores, chances, strict=True)
        )
        return known.cost(x, u, at) - rate * (after - known.value(x, at))

    law = torch.distributions.Normal(*torch.tensor([mean, spread], dtype=torch.float64))
    jump = hjb.Jump(rate, lambda x, z: x + z[:, None] * way.to(x), law)
    return replace(known, cost=cost, jump=jump, story=(*known.story, "jumps"))


def with_recursion(known: Known, random: Generator) -> Known:
    """f gains a term that falls as V rises, and is 0 at the answer."""
    _, spread, rate = _typical(known, random)
    strength = random.uniform(0.2, 1) * rate * spread

    def term(x: Tensor, value: Tensor, at: At) -> Tensor:
        return strength * ((known.value(x, at) / spread).asinh() - (value / spread).asinh())

    return replace(known, recursion=term, story=(*known.story, "f reads V"))


def with_opponent(known: Known, random: Generator) -> Known:
    """One who pushes along a direction, with |w| ≤ 1. f loses the most that this can gain."""
    way, spread, rate = _typical(known, random)
    way, price = way * rate * random.uniform(0.1, 0.3), rate * spread * random.uniform(0.2, 1)

    def cost(x: Tensor, u: Tensor, at: At) -> Tensor:
        gain = _slope(known, x, at) @ way
        best = (gain / price).clamp(-1, 1)
        return known.cost(x, u, at) - best * gain + price * best**2 / 2

    return replace(known, cost=cost, opponent=(way, price), story=(*known.story, "an opponent"))


def stock(random: Generator) -> Known:
    """It runs down at a noisy rate, and costs x². Half are refilled by orders with a fixed cost."""
    speed, noise, discount, price = random.uniform([0.3, 0.3, 0.1, 0.1], [1.5, 1, 0.6, 0.8])
    fixed = random.uniform(0.2, 1.5) * int(random.integers(2))
    root = np.roots([noise**2 / 2, -speed, -discount]).min()
    level = (noise**2 + 2 * speed**2 / discount) / discount

    def plain(x):
        return (x**2 - 2 * speed * x / discount + level) / discount

    def weight(low):  # of exp(root · (x - low)), so that V's slope there is -price
        return -(price + 2 * (low - speed / discount) / discount) / root

    def saved(low):
        """By the best order from there; or, with no fixed cost, V's curvature, with a minus."""
        if not fixed:
            return -2 / discount - weight(low) * root**2
        x = low + np.linspace(0, 12, 240_001)
        total = plain(x) + weight(low) * np.exp(root * (x - low)) + price * x
        return total[0] - total.min() - fixed

    low = scipy.optimize.brentq(saved, -8, 4, xtol=1e-12)

    def value(x: Tensor, at: At) -> Tensor:
        y = x[:, 0].clamp(min=low)
        return plain(y) + weight(low) * (root * (y - low)).exp() + price * (y - x[:, 0])

    order = Move(torch.ones_like, lambda x, z: x + z, price, fixed)
    return Known(
        domain=Shape.cube(1),
        region=Shape.cube(1, 2.0),
        controls=Shape.cube(0),
        drift=lambda x, u, at: 0 * x - speed,
        diffusion=lambda x, u, at: 0 * x[:, :, None] + noise,
        cost=lambda x, u, at: x[:, 0] ** 2,
        value=value,
        control=lambda x, at: x[:, :0],
        discount=discount,
        move=order,
        story=("a stock, refilled by " + ("orders" if fixed else "a push"),),
    )


def drawn(seed: int, number: int) -> tuple[Known, float]:
    random, kind = np.random.default_rng([seed, number, 1]), KINDS[number % len(KINDS)]
    dim, sign = round((MOST_STATES + 0.49) ** random.uniform()), float(random.choice([-1, 1]))
    if kind == "interventions":
        return draw.disguised(stock(random), random, min(dim, 3)), sign
    horizon = random.uniform(0.5, 3) if random.uniform() < 0.35 else None
    walls = "none" if kind == "jumps" else str(random.choice(["none", "exit", "reflect"]))
    limits = str(random.choice(["free", "box"]))
    known = nonlinear(random, dim, random.uniform(0.1, 1), horizon, walls, limits)
    last = {"jumps": with_jumps, "recursive": with_recursion, "games": with_opponent}[kind]
    return last(draw.disguised(known, random, dim), random), sign


def entry(seed: int, number: int) -> Entry:
    known, sign = drawn(seed, number)
    given = f"further_{seed}_{number}", KINDS[number % len(KINDS)], partial(stated, known, sign)
    return Entry(*given, lambda problem: known.truth(sign), notes={"story": "; ".join(known.story)})
