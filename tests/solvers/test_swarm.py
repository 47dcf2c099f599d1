"""Noisy problems of three or more states in open space, whose rows follow the paths."""

import math

import numpy as np
import pretend
import pytest
import scipy.linalg
import torch
from helpers import at_step, error, generator, interrupt, quick_solve, same_weights

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Truth
from benchmarks.problems.writing import written
from hjb_lightning import parts
from hjb_lightning.solvers import pilot
from hjb_lightning.solvers.divergence import DivergedError
from hjb_lightning.solvers.pilot import framed

A = torch.diag(torch.ones(2, dtype=torch.float64), 1)
B = torch.tensor([[0.0], [0.0], [1.0]], dtype=torch.float64)
FORM = torch.tensor(scipy.linalg.solve_continuous_are(A - 0.05 * torch.eye(3), B, np.eye(3), 1))
CUBE = hjb.Box([-1] * 3, [1] * 3)
X = CUBE.sample(200, generator())
SHORT = {"effort": "quick", "iterations": 4}


def integrators(noise=1.0, target=0.0, region=CUBE):
    goal = torch.tensor([target, 0, 0])

    def value(x):
        return ((x - goal) @ FORM * (x - goal)).sum(-1) + noise**2 * FORM.trace() / 0.1

    return written(
        hjb.Reals(3),
        hjb.Reals(1),
        b=lambda x, u: x @ A.T.to(x) + u @ B.T.to(x),
        sigma=noise,
        f=lambda x, u: (x - goal.to(x)).square().sum(-1) + u[:, 0] ** 2,
        discount=0.1,
        region=region,
    ), value


def follows_paths(solution):
    return solution.snapshot.networks.scales.on_paths


@pytest.mark.parametrize(
    "terms",
    [{}, {"noise": 100.0}, {"noise": 100.0, "region": [0, 0, 0]}],
    ids=["near", "far wider than the region", "from a point"],
)
def test_v_is_right_however_far_the_paths_spread(terms):
    problem, value = integrators(**terms)
    solution = quick_solve(problem)
    x = 0 * X if "region" in terms else X
    assert follows_paths(solution) and error(solution.value(x), value(x)) < 1e-4
    assert solution.check().ok


def test_the_stored_window_is_that_of_the_final_paths():
    solution = quick_solve(integrators(2.0)[0])
    closed = (A - B @ B.T @ FORM).numpy()
    spread = (
        torch.tensor(scipy.linalg.solve_continuous_lyapunov(closed, -4 * np.eye(3))).diag() ** 0.5
    )
    solution.save("held.hjb")
    loaded = hjb.load("held.hjb")
    edges = loaded.snapshot.outline.edges.abs() / spread
    assert ((edges > 4) & (edges < 12)).all()
    assert torch.equal(loaded.snapshot.outline.reach, solution.snapshot.outline.reach)
    assert torch.equal(loaded.value(X), solution.value(X))


def test_a_far_better_place_is_still_sought():
    def cost(x, u):
        wells = torch.minimum(x[:, 0] ** 2, (x[:, 0] - 10) ** 2 - 10)
        return wells + x[:, 1:].square().sum(-1) + u.square().sum(-1)

    terms = {"b": lambda x, u: u, "sigma": 0.3, "f": cost, "discount": 0.05, "region": CUBE}
    _, scales = framed(written(hjb.Reals(3), hjb.Reals(3), **terms), None, on_paths=True)
    assert not scales.on_paths and scales.reach[-1, 0] > 10


def unsteered(rate, **terms):
    """No control reaches the first state, which grows at this rate."""
    return written(
        hjb.Reals(3),
        hjb.Reals(2),
        b=lambda x, u: torch.cat([rate * x[:, :1], u], dim=1),
        sigma=1.0,
        f=lambda x, u: x.square().sum(-1) + u.square().sum(-1),
        region=CUBE,
        **terms,
    )


def test_growth_below_the_discount_is_solved():
    solution, held = quick_solve(unsteered(0.05, discount=0.2)), 1.01**0.5 - 0.1
    value = (X[:, 0] ** 2 + 5) / 0.1 + held * (X[:, 1:].square().sum(-1) + 10)
    assert follows_paths(solution) and error(solution.value(X), value) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.12, 0.5])
def test_growth_beyond_the_discount_is_refused(rate):
    with pytest.raises(DivergedError, match="V is infinite"):
        quick_solve(unsteered(rate, discount=0.2))


@pytest.mark.slow
def test_an_infinite_average_is_not_called_good(monkeypatch):
    """For a random walk, V = ρx² - x⁴/6 solves the equation with any ρ, and a swarm finds one."""
    monkeypatch.setattr(pilot, "_still_rises", lambda *_: False)
    solution = quick_solve(unsteered(0.0, average=True))
    assert follows_paths(solution) and not solution.check().ok


@pytest.mark.slow
def test_an_error_in_the_far_tail_is_not_called_good(monkeypatch):
    """A swarm misses the long lives of a perpetual put, as do the check's finer steps."""
    monkeypatch.setattr(pilot, "suits_swarm", lambda _: True)
    entry = registry.find("fresh_3_7")
    solution = quick_solve(problem := entry.problem(), seed=11)
    assert entry.errors(solution, Truth(*entry.truth(problem)))[0] < 1e-2 or not solution.check().ok


@pytest.mark.slow
def test_an_error_on_a_few_valuable_paths_is_not_called_good():
    """Those that the check cuts short weigh under 2%, and hold a third of V."""
    entry = registry.find("fresh_8_7")
    solution = quick_solve(problem := entry.problem(), seed=11)
    assert entry.errors(solution, Truth(*entry.truth(problem)))[0] < 1e-2 or not solution.check().ok


def test_chosen_starts_are_kept():
    critic = parts.Critic(starts=parts.Uniform())
    solution = quick_solve(integrators()[0], method="least_squares", critic=critic, **SHORT)
    assert not follows_paths(solution)


def test_a_resumed_run_gives_the_same():
    problem, settings = integrators()[0], SHORT | {"default_root_dir": "runs"}
    whole = quick_solve(problem, **SHORT)
    with pytest.raises(KeyboardInterrupt):
        quick_solve(problem, callbacks=[at_step(2, interrupt)], **settings)
    resumed = quick_solve(problem, ckpt_path="last", **settings)
    assert same_weights(*(one.snapshot.networks.state_dict() for one in (whole, resumed)))
    assert torch.equal(whole.snapshot.outline.reach, resumed.snapshot.outline.reach)


def test_a_warm_start_follows_the_new_paths():
    problem, value = integrators(1.5)
    solution = quick_solve(problem, start_from=quick_solve(integrators()[0]))
    assert follows_paths(solution) and error(solution.value(X), value(X)) < 1e-4


def test_a_device_gives_the_same():
    settings = SHORT | {"iterations": 2}  # each of the first ones magnifies the rounding
    here = quick_solve(integrators()[0], **settings)
    with pretend.accelerator() as (_, on_device):
        there = quick_solve(integrators()[0], **settings, **on_device)
    assert follows_paths(there) and error(there.value(X), here.value(X)) < 1e-3


@pytest.mark.slow
def test_an_investor_with_two_factors():
    """With a logarithm the best shares are myopic, and V is the mean of a quadratic in them."""
    region, open_end = hjb.Box([1, 0, 0.01], [5, 0.1, 0.05]), [math.inf] * 3

    def drift(x, u):
        wealth, premium, rate = x.T
        saved = wealth * (rate + premium * u[:, 0] - u[:, 1])
        return torch.stack([saved, 0.5 * (0.05 - premium), 0.3 * (0.03 - rate)], dim=1)

    def noise(x, u):
        return torch.cat([0.2 * x[:, :1] * u[:, :1], 0 * x[:, 1:] + x.new_tensor([0.03, 0.01])], 1)

    problem = written(
        hjb.Box([0, -math.inf, -math.inf], open_end),
        hjb.Box([-math.inf, 0], open_end[:2]),
        b=drift,
        sigma=noise,
        f=lambda x, u: -(x[:, 0] * u[:, 1]).log(),
        discount=0.08,
        region=region,
    )
    solution, x = quick_solve(problem), region.sample(200, generator())
    gap, rates = x[:, 1] - 0.05, 0.03 / 0.08 + (x[:, 2] - 0.03) / 0.38
    squares = (0.05**2 + 0.03**2) / 0.08 + 0.1 * gap / 0.58 + (gap**2 - 0.03**2) / 1.08
    value = ((0.08 * x[:, 0]).log() + rates + squares / 0.08 - 1) / 0.08
    assert follows_paths(solution) and error(solution.value(x), -value) < 1e-4
    assert error(solution.control(x)[:, 0], x[:, 1] / 0.04) < 1e-3


def test_a_control_that_jumps_in_eight_states():
    """Each axis has the density exp(-2|x|), so the mean of |x| is 1/2."""
    cube = hjb.Box([-1] * 8, [1] * 8)
    terms = {"b": lambda x, u: u, "sigma": 1.0, "f": lambda x, u: x.abs().sum(-1)}
    solution = quick_solve(written(hjb.Reals(8), cube, **terms, average=True, region=cube))
    assert follows_paths(solution) and solution.average_cost == pytest.approx(4, rel=1e-4)


@pytest.mark.slow
def test_a_curved_regulator_whose_window_has_wrong_roots():
    entry = registry.find("fresh_1_45")
    solution = quick_solve(problem := entry.problem())
    assert entry.is_right(*entry.errors(solution, Truth(*entry.truth(problem))))
    assert solution.check().ok


@pytest.mark.slow
def test_fast_states_do_not_hide_how_far_a_slow_one_goes():
    """Abandon a project that pays x₀, a random walk, beside five states that revert quickly."""
    speeds = torch.tensor([0.0, 2, 2, 2, 2, 2], dtype=torch.float64)
    terms = {"b": lambda x: -speeds.to(x) * x, "sigma": [0.3, 1, 1, 1, 1, 1], "discount": 0.05}
    terms |= {"f": lambda x: x[:, 0], "stop": 0, "maximize": True}
    problem = written(hjb.Reals(6), region=(region := hjb.Box([-1] * 6, [1] * 6)), **terms)
    x, length = region.sample(500, torch.Generator().manual_seed(0)), 0.3 / 0.1**0.5
    spare = (x[:, 0] + length).relu()
    exact = (spare + length * (-spare / length).expm1()) / 0.05
    assert error(quick_solve(problem).value(x), exact) < 1e-2  # 0.4 in too narrow a window
