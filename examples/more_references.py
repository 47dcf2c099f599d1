"""References for the examples beyond exit problems: x, V and u there, and any extras by name."""

import math

import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg
import torch


def pendulum(problem, count=240, fastest=6.0):
    """Central differences, of fourth order around the circle. Speed is reflected far out."""
    angle = (np.arange(count) + 0.5) * 2 * math.pi / count - math.pi
    speed = np.linspace(-fastest, fastest, 2 * count + 1)
    x = torch.tensor(np.stack(np.meshgrid(angle, speed, indexing="ij"), -1).reshape(-1, 2))
    turn, ring = scipy.sparse.csr_matrix(np.roll(np.eye(count), 1, 1)), scipy.sparse.eye(count)
    around = (8 * (turn - turn.T) - (turn @ turn - turn.T @ turn.T)) / 12 / (angle[1] - angle[0])
    gap, line = speed[1] - speed[0], np.eye(len(speed))
    up, down = np.eye(len(speed), k=1), np.eye(len(speed), k=-1)
    up[-1, -2] = down[0, 1] = 1
    by_angle = scipy.sparse.kron(around, line, "csr")
    by_speed, curving = (
        scipy.sparse.kron(ring, part, "csr")
        for part in ((up - down) / 2 / gap, (up + down - 2 * line) / gap**2)
    )
    value = np.zeros(len(x))
    for _ in range(40):
        u, before = problem.controls.project(torch.tensor(-by_speed @ value)[:, None]), value
        drift = problem.drift(x, u).numpy()
        matrix = (
            problem.discount * scipy.sparse.eye(len(x))
            - scipy.sparse.diags(drift[:, 0]) @ by_angle
            - scipy.sparse.diags(drift[:, 1]) @ by_speed
            - problem.noise**2 / 2 * curving
        )
        value = scipy.sparse.linalg.spsolve(matrix.tocsc(), problem.running_cost(x, u).numpy())
        if abs(value - before).max() < 1e-6:
            wanted = x[:, 1].abs() <= 2.5
            return x[wanted], torch.tensor(value)[wanted], u[wanted], {}
    raise RuntimeError("Policy iteration did not settle.")


def saving(income, low, high, discount, rates=((0.0,),), count=20_000):
    """The upwind scheme for the reward -1/c, as in Achdou, Han, Lasry, Lions and Moll.

    `income` gives (regimes, nodes) from wealth. V and c come back in that shape.
    """
    even = np.linspace(0, 1, count)
    wealth = low + (high - low) * (even - 0.99 * np.sin(2 * np.pi * even) / 2 / np.pi)
    earned, gaps = np.atleast_2d(income(wealth)), np.diff(wealth)
    switching = scipy.sparse.kron(np.array(rates), scipy.sparse.eye(count))
    value = -1 / (earned[:, :1] + discount * (wealth - low)) / discount
    for _ in range(200):
        eaten = (np.diff(value) / gaps).clip(1e-12) ** -0.5
        rising = np.pad((earned[:, :-1] - eaten).clip(0), [(0, 0), (0, 1)])
        falling = np.pad((eaten - earned[:, 1:]).clip(0), [(0, 0), (1, 0)]) * (rising == 0)
        consumed = earned - rising + falling
        up, down = (rising / np.r_[gaps, 1]).ravel(), (falling / np.r_[1, gaps]).ravel()
        generator = scipy.sparse.diags([down[1:], -up - down, up[:-1]], [-1, 0, 1]) + switching
        matrix = (discount + 0.01) * scipy.sparse.eye(value.size) - generator
        load, before = 0.01 * value - 1 / consumed, value
        value = scipy.sparse.linalg.spsolve(matrix.tocsc(), load.ravel()).reshape(value.shape)
        if abs(value - before).max() < 1e-7:
            rows = np.searchsorted(wealth, np.linspace(low, high, 1000)).clip(0, count - 1)
            return [torch.tensor(part[..., rows]) for part in (wealth, value, consumed)]
    raise RuntimeError("Policy iteration did not settle.")


def growth(problem):
    low, high = (side.item() for side in problem.domain.bounds())
    x, value, consumed = saving(lambda x: problem.drift(x, 0), low, high, problem.discount)
    return x[:, None], value[0], consumed.T, {}


def household(problem):
    """With each point's regime."""

    def income(wealth):
        return np.array([[0.1], [0.2]]) + problem.interest * wealth

    rates = [[-1.2, 1.2], [1.2, -1.2]]
    x, value, consumed = saving(income, -0.15, 5, problem.discount, rates)
    regime = torch.arange(2).repeat_interleave(len(x))
    return x.repeat(2)[:, None], value.flatten(), consumed.reshape(-1, 1), {"regime": regime}


def tree(basket, steps=8000):
    """The price at time 0. A geometric mean is itself lognormal, so a binomial tree gives it."""
    variance = 0.04 * (0.2 + 0.8 / basket.domain.dim)
    jump, growth = (variance / steps) ** 0.5, 0.03 + variance / 2
    odds = (math.exp(growth / steps) - math.exp(-jump)) / (2 * math.sinh(jump))
    value = np.zeros(steps + 2)
    for step in range(steps, -1, -1):
        held = math.exp(-0.05 / steps) * (odds * value[1:] + (1 - odds) * value[:-1])
        value = np.maximum(held, 100 - 100 * np.exp(jump * np.arange(-step, step + 1, 2)))
    x = torch.full((1, basket.domain.dim), 100.0, dtype=torch.float64)
    return x, torch.tensor(value), x[:, :0], {"t": 0.0}


def riccati_in_time(execution):
    """At time 0, V = xᵀPx + c, where P and c solve ordinary differential equations."""
    drift, weights = np.diag([0, -2.0]), np.array([[execution.risk, -0.5], [-0.5, 0]])

    def backward(_, flat):
        form = flat[:4].reshape(2, 2)
        change = (
            drift @ form + form @ drift + weights - np.outer(form[0], form[0]) / execution.impact
        )
        return [*change.ravel(), 0.25 * form[1, 1]]

    found = scipy.integrate.solve_ivp(
        backward, (0, 1), [execution.penalty, 0, 0, 0, 0], rtol=1e-10, atol=1e-12
    )
    form = torch.tensor(found.y[:4, -1]).view(2, 2)
    x = torch.rand(2000, 2, generator=torch.Generator().manual_seed(0)).double() - torch.tensor(
        [0, 0.5]
    )
    return (
        x,
        (x @ form * x).sum(-1) + found.y[4, -1],
        x @ form[:, :1] / execution.impact,
        {"t": 0.0},
    )
