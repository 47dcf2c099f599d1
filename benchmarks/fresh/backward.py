"""Nonlinear regulators built backward: V is chosen, and f is what makes it the answer."""

import numpy as np
import scipy.linalg
import torch
from numpy.random import Generator
from torch import Tensor

from benchmarks.fresh.known import At, Known
from benchmarks.fresh.riccati import plant
from benchmarks.fresh.shapes import Shape

LIMITS = "free", "box", "choices", "none"


class Chosen:
    """V = ½ xᵀPx + 1 + Σₖ aₖ(t, p) φₖ(wₖ·x + cₖ), where each φ is a sine or log cosh."""

    def __init__(self, random: Generator, form: np.ndarray, speed: float) -> None:
        dim = len(form)
        count = 2 * random.integers(1, 4)
        directions = random.normal(size=(count, dim))
        directions *= (
            random.uniform(1, 2.5, (count, 1)) / np.linalg.norm(directions, axis=1)[:, None]
        )
        sizes = random.uniform(0.15, 0.5, count) * np.trace(form) / dim
        shifts, phases = random.uniform(-1, 1, count), random.uniform(0, 2 * np.pi, count)
        self.form, self.directions, self.sizes, self.shifts, self.phases = map(
            torch.tensor, (form, directions, sizes, shifts, phases)
        )
        self.speed, self.is_sine = speed, torch.arange(count) % 2 == 0

    def __call__(self, x: Tensor, at: At) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """V, ∂ₜV, ∇V and the diagonal of Hess V."""
        s, angle = x @ self.directions.T + self.shifts, self.speed * at.t[:, None] + self.phases
        bump = s.sin().where(self.is_sine, torch.logaddexp(s, -s))
        slope = s.cos().where(self.is_sine, s.tanh())
        bend = (-s.sin()).where(self.is_sine, 1 - s.tanh() ** 2)
        sizes, pulled = self.sizes * at.p[:, None], x @ self.form
        now = sizes * (1 + angle.sin() / 2)
        return (
            (pulled * x).sum(-1) / 2 + 1 + (now * bump).sum(-1),
            (sizes * self.speed * angle.cos() / 2 * bump).sum(-1),
            pulled + (now * slope) @ self.directions,
            self.form.diagonal() + (now * bend) @ self.directions**2,
        )


def nonlinear(
    random: Generator,
    dim: int,
    discount: float,
    horizon: float | None = None,
    walls: str = "none",
    limits: str = "free",
    parameter: bool = False,
    noisy: bool = True,
) -> Known:
    """b = Ax + a sine + Bu, and f = |u|²/2 + q(x). With no discount and no end, the average cost.

    In open space V is the least cost, and no mere root of the equation: P is that of the linear
    part, so q grows like |x|²/2, and the rest of V has a bounded slope. A plant that limited
    controls could not hold is drawn stable.
    """
    holds = limits == "free" or walls != "none"
    matrix, gain = plant(
        random, dim, random.uniform(-0.3, 0.8) if holds else -random.uniform(0.4, 1)
    )
    gain = gain[:, : {"none": 0, "choices": 1}.get(limits, dim)]
    shifted, unit = matrix - discount / 2 * np.eye(dim), np.eye(dim)
    if walls != "none":
        form = np.diag(random.uniform(0.3, 1.5, dim))
    elif limits == "free":
        form = scipy.linalg.solve_continuous_are(shifted, gain, unit, np.eye(gain.shape[1]))
    else:
        form = scipy.linalg.solve_continuous_lyapunov(shifted.T, -unit)
    chosen = Chosen(random, form, 2 * np.pi * random.uniform(0.3, 1.5) / horizon if horizon else 0)
    a, b, swirl = map(torch.tensor, (matrix, gain, 1.5 * random.normal(size=(dim, dim)) / dim**0.5))
    noise = noisy * torch.tensor(random.uniform(0.4, 1, dim) * (0.5 if walls == "none" else 1))
    most, ripple = random.uniform(0.3, 1), 0.3 * random.integers(2)
    choices = most * torch.tensor([[-1.0], [0.0], [1.0]], dtype=torch.float64)
    endless = not (discount or horizon or walls == "exit")
    average = float(np.trace(form)) * random.uniform(0.2, 0.5) if endless else None

    def flow(x: Tensor) -> Tensor:
        return x @ a.T + (x @ swirl.T).sin() / 2

    def spread(x: Tensor) -> Tensor:
        return noise * (1 + ripple * x.roll(1, -1).sin())

    def best(slope: Tensor) -> Tensor:
        wanted = -slope @ b
        if limits == "choices":
            return choices[(wanted - choices.T).abs().argmin(-1)]
        return wanted.clamp(-most, most) if limits == "box" else wanted

    def cost(x: Tensor, u: Tensor, at: At) -> Tensor:
        value, ageing, slope, bend = chosen(x, at)
        right = best(slope)
        generator = ((flow(x) + right @ b.T) * slope + spread(x) ** 2 * bend / 2).sum(-1)
        effort = (u.square() - right.square()).sum(-1) / 2
        return effort + discount * value + (average or 0.0) - ageing - generator

    return Known(
        domain=Shape.cube(dim) if walls == "none" else Shape.cube(dim, 1.0),
        region=Shape.cube(dim, 1.0),
        controls=Shape.cube(gain.shape[1]) if limits == "free" else Shape.cube(gain.shape[1], most),
        drift=lambda x, u, at: flow(x) + u @ b.T,
        diffusion=lambda x, u, at: torch.diag_embed(spread(x)),
        cost=cost,
        value=lambda x, at: chosen(x, at)[0],
        control=lambda x, at: best(chosen(x, at)[2]),
        discount=discount,
        walls=walls,
        horizon=horizon,
        average=average,
        parameter=(0.5, 1.5) if parameter else None,
        choices=choices if limits == "choices" else None,
        story=(f"built backward, controls {limits}" + ", no noise" * (not noisy),),
    )
