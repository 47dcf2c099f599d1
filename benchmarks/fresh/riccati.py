"""Random linear regulators on all of space, most of them unstable. V = xᵀPx + 2kᵀx + c."""

from dataclasses import replace

import numpy as np
import scipy.integrate
import scipy.linalg
import torch
from numpy.random import Generator
from torch import Tensor

from benchmarks.fresh.known import At, Known
from benchmarks.fresh.shapes import Shape

DEGREE = 80  # of the polynomial in t that holds P, k and c


def plant(random: Generator, dim: int, growth: float) -> tuple[np.ndarray, np.ndarray]:
    """A, whose fastest mode grows at this rate, and B, with at least half as many controls."""
    matrix = random.normal(size=(dim, dim)) / dim**0.5
    matrix += (growth - np.linalg.eigvals(matrix).real.max()) * np.eye(dim)
    columns = random.integers((dim + 1) // 2, dim + 1)
    gain = np.linalg.qr(random.normal(size=(dim, dim)))[0][:, :columns]
    return matrix, gain * random.uniform(0.7, 1.5, columns)


def _regulator(gain: np.ndarray, noise: np.ndarray, **terms) -> Known:
    dim, spread = len(gain), torch.tensor(np.diag(noise))
    return Known(
        domain=Shape.cube(dim),
        region=Shape.cube(dim, 1.0),
        controls=Shape.cube(gain.shape[1]),
        diffusion=lambda x, u, at: spread.expand(len(x), -1, -1),
        **terms,
    )


def steady(random: Generator, dim: int, discount: float, regimes: int = 1) -> Known:
    """For ever, with a matrix A for each regime. With no discount, the average cost."""
    first, gain = plant(random, dim, random.uniform(-0.3, 1.0))
    matrices = first + 0.4 * (regimes > 1) * random.normal(size=(regimes, dim, dim)) / dim**0.5
    weights, noise = random.uniform(0.5, 2, (regimes, dim)), random.uniform(0.1, 0.6, dim)
    rates = random.uniform(0.3, 2, (regimes, regimes)) * (1 - np.eye(regimes))
    leaving, forms, unit = rates.sum(-1), np.zeros((regimes, dim, dim)), np.eye(dim)
    for _ in range(2000):  # each sweep allows one more switch, so P rises to its limit
        before = forms.copy()
        for i in range(regimes):
            shifted = matrices[i] - (discount + leaving[i]) / 2 * unit
            load = np.diag(weights[i]) + np.tensordot(rates[i], forms, 1)
            forms[i] = scipy.linalg.solve_continuous_are(shifted, gain, load, np.eye(gain.shape[1]))
        if abs(forms - before).max() < 1e-11 * abs(forms).max():
            break
    else:
        raise RuntimeError("The coupled Riccati equations have no solution.")
    rates -= np.diag(leaving)
    heat = forms.diagonal(axis1=1, axis2=2) @ noise**2
    levels = np.linalg.solve(discount * np.eye(regimes) - rates, heat) if discount else 0 * heat
    a, b, q, p, c = map(torch.tensor, (matrices, gain, weights, forms, levels))

    def times(each: Tensor, x: Tensor, at: At) -> Tensor:
        return (x @ each.mT)[at.regime, torch.arange(len(x))]

    return _regulator(
        gain,
        noise,
        drift=lambda x, u, at: times(a, x, at) + u @ b.T,
        cost=lambda x, u, at: (q[at.regime] * x**2).sum(-1) + u.square().sum(-1),
        value=lambda x, at: (times(p, x, at) * x).sum(-1) + c[at.regime],
        control=lambda x, at: -times(p, x, at) @ b,
        discount=discount,
        average=None if discount else heat.item(),
        rates=torch.tensor(rates) if regimes > 1 else None,
        story=(f"a regulator with {regimes} regimes" if regimes > 1 else "a regulator",),
    )


def tracking(random: Generator, dim: int, discount: float, horizon: float) -> Known:
    """A and B swing in time, and so does the target that x should follow."""
    (matrix, gain), noise = (
        plant(random, dim, random.uniform(-0.5, 1)),
        random.uniform(0.1, 0.6, dim),
    )
    swing, target = 0.5 * random.normal(size=(dim, dim)) / dim**0.5, random.uniform(-1, 1, dim)
    speed, final = 2 * np.pi * random.uniform(0.5, 3) / horizon, random.uniform(0, 2)

    def backward(t: float, flat: np.ndarray) -> np.ndarray:
        form, slope, wave = flat[: dim**2].reshape(dim, dim), flat[dim**2 : -1], np.sin(speed * t)
        a, pull = matrix + wave * swing, gain @ gain.T * (1 + 0.3 * np.cos(speed * t)) ** 2
        of_form = a.T @ form + form @ a + np.eye(dim) - form @ pull @ form
        of_slope = a.T @ slope - wave * target - form @ pull @ slope
        of_level = wave**2 * target @ target - slope @ pull @ slope + form.diagonal() @ noise**2
        return discount * flat - np.r_[of_form.ravel(), of_slope, of_level]

    end = np.r_[final * np.eye(dim).ravel(), np.zeros(dim + 1)]
    path = scipy.integrate.solve_ivp(
        backward, (horizon, 0), end, "DOP853", dense_output=True, rtol=1e-12, atol=1e-13
    )
    nodes = np.polynomial.chebyshev.chebpts2(DEGREE + 1)
    series = np.polynomial.chebyshev.chebfit(nodes, path.sol(horizon * (nodes + 1) / 2).T, DEGREE)
    a, more, b, goal, weights = map(torch.tensor, (matrix, swing, gain, target, series))

    def answer(x: Tensor, at: At) -> tuple[Tensor, Tensor]:
        """V, and half its gradient."""
        if (at.t == horizon).all():  # the terminal cost, which the solver asks for often
            return final * x.square().sum(-1), final * x
        s = 2 * at.t / horizon - 1
        powers = [torch.ones_like(s), s]
        while len(powers) <= DEGREE:
            powers.append(2 * s * powers[-1] - powers[-2])
        form, slope, level = (torch.stack(powers, 1) @ weights).split([dim**2, dim, 1], 1)
        pulled = (form.view(-1, dim, dim) @ x[:, :, None])[:, :, 0]
        return ((pulled + 2 * slope) * x).sum(-1) + level[:, 0], pulled + slope

    def wave(at: At) -> Tensor:
        return (speed * at.t).sin()[:, None]

    def strength(at: At) -> Tensor:
        return 1 + 0.3 * (speed * at.t).cos()[:, None]

    known = _regulator(
        gain,
        noise,
        drift=lambda x, u, at: x @ a.T + wave(at) * (x @ more.T) + strength(at) * (u @ b.T),
        cost=lambda x, u, at: (x - wave(at) * goal).square().sum(-1) + u.square().sum(-1),
        value=lambda x, at: answer(x, at)[0],
        control=lambda x, at: -strength(at) * (answer(x, at)[1] @ b),
    )
    return replace(known, discount=discount, horizon=horizon, story=("tracking a moving target",))
