"""Sweeps of log |V|, for terminal costs that are exponentials."""

import math

import numpy as np
import pretend
import pytest
import torch
from graphs import assert_a_file_and_both_graphs_agree
from helpers import error, generator, quick_solve
from scipy.integrate import solve_ivp

import hjb_lightning as hjb
from benchmarks.problems.textbook.investors import pairs_trade
from benchmarks.problems.writing import INTERVAL, LINE, column, written
from hjb_lightning.networks.exponential import ExponentialValue
from hjb_lightning.networks.value import KnownValue
from hjb_lightning.solvers import setup
from hjb_lightning.training.plan import make_plan


def grown(x):
    return x[:, 0].exp()


@pytest.mark.parametrize(
    ("terms", "sign"),
    [
        ({}, 1),
        ({"maximize": True}, -1),
        ({"terminal": 2.0, "discount": grown}, 1),
        ({"f": 1.0, "terminal": lambda x: (-5 * x[:, 0] ** 2).exp()}, 0),
        ({"f": lambda x: -((x[:, 0] - 0.3).abs() < 1e-4).to(x), "look_at": [[0.3]]}, 0),
        ({"f": lambda x, t: -((t - 0.7215).abs() < 3e-4).to(x)}, 0),
        ({"terminal": lambda x: 1 + x[:, 0] ** 2}, 0),
        ({"terminal": lambda x: grown(x) - 1}, 0),
        ({"terminal": 0}, 0),
        ({"domain": INTERVAL}, 0),
        ({"domain": INTERVAL, "g": lambda x, t: grown(x) * (2 - t)}, 1),
        ({"domain": INTERVAL, "g": lambda x, t: grown(x) * (2 * t - 1)}, 0),
        ({"domain": INTERVAL, "g": 1e-6}, 0),
        ({"stop": grown}, 0),
        ({"events": hjb.Event(0.5, cost=-9.0)}, 0),
        ({"jumps": hjb.Jump(1.0, lambda x: x - 0.5)}, 1),
        ({"jumps": hjb.Jump(1.0, lambda x: x - 0.5, cost=-9.0)}, 0),
    ],
)
def test_only_a_v_that_keeps_the_sign_of_an_exponential_is_solved_so(terms, sign):
    usual = {"domain": LINE, "sigma": 1.0, "terminal": grown, "horizon": 1.0, "region": INTERVAL}
    plan = make_plan(hjb.ActorCritic(written(**usual | terms)).request)
    assert plan.scales.exponential == sign


@pytest.fixture(scope="module")
def traded():
    problem, truth = pairs_trade()
    return quick_solve(problem, enable_checkpointing=False), truth


def test_a_pairs_trade_is_right_at_each_point_and_called_good(traded):
    solution, truth = traded
    assert (solution.value(truth.x, t=0) / truth.value - 1).abs().max() < 1e-4
    assert error(solution.control(truth.x, t=0), truth.control) < 1e-4
    assert solution.check().ok


def test_the_derivatives_are_those_of_autograd(traded):
    solution, truth = traded
    value, x = solution.snapshot.networks.value, torch.nn.functional.pad(truth.x, (0, 1), value=0.3)
    diffusion = torch.randn(len(x), 3, 2, generator=generator()).double()
    diffusion[:, 2] = 0
    assert isinstance(value, ExponentialValue)
    expected = KnownValue(value).derivatives(x, diffusion)
    torch.testing.assert_close(tuple(value.derivatives(x, diffusion)), tuple(expected))
    torch.testing.assert_close(value.gradient(x), expected.gradient)


@pytest.mark.slow
def test_it_is_stored_exported_and_solved_on_a_device(traded):
    solution, truth = traded
    x, times = truth.x.numpy(), {"t": np.linspace(0, 1, len(truth.x))}
    assert_a_file_and_both_graphs_agree(solution, x, times, ["value", "control", "gradient"])
    with pretend.accelerator() as (_, options):
        problem = written(LINE, sigma=1.0, terminal=grown, horizon=1.0, region=INTERVAL)
        there = quick_solve(problem, effort="quick", **options)
    assert there.value([0.0], t=0) == pytest.approx(math.exp(0.5), rel=1e-4)


def test_beyond_the_window_it_is_the_logarithm_that_goes_on(traded):
    with pytest.warns(UserWarning, match="outside the region"):
        found = traded[0].value([20.0, 0.0], t=0), traded[0].gradient([20.0, 0.0], t=0)[0]
    assert found == pytest.approx((-math.exp(-21), math.exp(-21)), rel=1e-3, abs=0)


def test_a_stored_sign_must_be_one(traded):
    traded[0].save("traded.hjb")
    content = torch.load("traded.hjb")
    content["solution"]["scales"]["exponential"] = 7.0
    torch.save(content, "traded.hjb")
    with pytest.raises(ValueError, match="sign"):
        hjb.load("traded.hjb")


def test_a_running_cost_that_went_unseen_still_counts(monkeypatch):
    """E[∫ 1 dt + exp x(1)] for Brownian motion, whose logarithm is no polynomial."""
    monkeypatch.setattr(setup, "exponential_sign", lambda *_: 1.0)
    problem = written(LINE, sigma=1.0, f=1.0, terminal=grown, horizon=1.0, region=INTERVAL)
    solution, x = quick_solve(problem), column(-1, 1)
    assert solution.snapshot.networks.scales.exponential == 1
    assert error(solution.value(x, t=0), 1 + math.exp(0.5) * grown(x)) < 1e-4


def risk_sensitive(dim, sign=-1):
    """The mean of exp of a quadratic cost. Its running part is a negative discount."""
    return written(
        hjb.Reals(dim),
        hjb.Reals(dim),
        b=lambda x, u: u,
        sigma=0.5,
        discount=lambda x, u: sign * (x.square() + u.square()).sum(-1) / 2,
        terminal=lambda x: (x.square().sum(-1) / 4).exp(),
        horizon=1.0,
        region=hjb.Box([-1] * dim, [1] * dim),
    )


def test_jumps_and_regimes_enter_the_logarithm():
    problem = written(
        LINE,
        b=lambda x, regime: 1.0 * regime[:, None],
        terminal=lambda x: (-2 * x[:, 0]).exp(),
        jumps=hjb.Jump(3.0, lambda x, z: x - z[:, None], torch.distributions.Exponential(10.0)),
        regimes=[[-1, 1], [2, -2]],
        horizon=2.0,
        region=hjb.Box([0], [4]),
    )
    solution, x = quick_solve(problem), column(0, 4)
    assert isinstance(solution.snapshot.networks.value, ExponentialValue)
    # A claim raises exp(-2x) by a quarter on average, and the second regime's income lowers it.
    factor = torch.linalg.matrix_exp(2 * x.new_tensor([[-0.25, 1], [2, -3.25]]))[1].sum()
    found = solution.value(x, t=0.0, regime=1)
    assert found == pytest.approx(factor * (-2 * x[:, 0]).exp(), rel=1e-3)


def test_a_control_that_raises_the_discount_without_bound_is_refused():
    with pytest.raises(ValueError, match="Hamiltonian is unbounded"):
        quick_solve(risk_sensitive(1, sign=1))


def test_a_risk_sensitive_regulator_in_six_states():
    problem = risk_sensitive(dim := 6)
    riccati = solve_ivp(
        lambda _, y: [1 - 0.75 * y[0] ** 2, dim * y[0] / 8], (0, 1), [0.5, 0], rtol=1e-10
    )
    (form, level), x = riccati.y[:, -1], hjb.Ball(dim).sample(200, generator())
    solution = quick_solve(problem)
    assert error(solution.value(x, t=0), (level + form * x.square().sum(-1) / 2).exp()) < 1e-4
    assert error(solution.control(x, t=0), -form * x) < 1e-4
