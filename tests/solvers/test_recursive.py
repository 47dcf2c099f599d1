"""Coefficients that read V, and games."""

import math

import pandas as pd
import pytest
import torch
from helpers import error, quick_solve
from kinds import stated

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Truth
from benchmarks.problems.recursive import small_game
from hjb_lightning.problem.inspection import examine

X = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]
FREE = {"boundary_cost": lambda self, x: 0}


def solved(problem):
    return quick_solve(problem, effort="quick")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cost_that_reads_the_value(sign):
    """V = 1/(1 + x)² solves V''/2 = 3V²."""
    methods = {
        "running_cost": lambda self, x, value: -3 * sign * value**2,
        "boundary_cost": lambda self, x: sign / (1 + x[:, 0]) ** 2,
    }
    solution = solved(stated(recursive=True, maximize=sign < 0, methods=methods))
    assert error(solution.value(X), sign / (1 + X[:, 0]) ** 2) < 1e-4
    assert solution.check().verdict == "good"


def test_a_drift_that_reads_the_gradient():
    """V''/2 - V'²/2 + 2 = 0, which is linear in exp(-V)."""
    methods = {"drift": lambda self, x, gradient: -gradient / 2, "running_cost": lambda self, x: 2}
    solution = solved(stated(recursive=True, methods=methods | FREE))
    assert error(solution.value(X), -((2 * X[:, 0] - 1).cosh() / math.cosh(1)).log()) < 1e-4


def test_a_noise_that_reads_the_value():
    """V = x(1 - x) under the variance 1 + V."""
    methods = {
        "diffusion": lambda self, x, value: (1 + value[:, None]).sqrt(),
        "running_cost": lambda self, x: 1 + x[:, 0] * (1 - x[:, 0]),
    }
    solution = solved(stated(recursive=True, methods=methods | FREE))
    assert error(solution.value(X), X[:, 0] * (1 - X[:, 0])) < 1e-4


def test_a_horizon_with_a_cost_that_reads_the_value():
    """∂ₜV = V², from V = 2 at t = 1."""
    methods = {
        "running_cost": lambda self, x, value: -(value**2),
        "terminal_cost": lambda self, x: 2,
    }
    problem = stated(recursive=True, horizon=1.0, boundary=hjb.Reflect(), methods=methods)
    solution = solved(problem)
    assert solution.value([0.5], t=0) == pytest.approx(2 / 3, rel=1e-3)
    assert solution.check().verdict == "good"


def test_the_check_measures_an_error_by_the_true_discount():
    """The cost f = 1.05 - V has the answer 1.05, and no discount of its own."""

    def problem(income):
        methods = {"running_cost": lambda self, x, value: income - value}
        return stated(recursive=True, boundary=hjb.Reflect(), methods=methods)

    assert solved(problem(1.0)).check(problem(1.05)).value_error == pytest.approx(0.05, rel=0.2)


@pytest.mark.parametrize(
    ("arguments", "method", "words"),
    [
        ({}, lambda self, x, value: value, "asks for value.* recursive=True"),
        ({"controls": hjb.Reals(1)}, lambda self, x, u, gradient: 0, "recursive=True"),
        ({"controls": hjb.Reals(1)}, lambda self, x, u, w: 0, "asks for w.* disturbances="),
        ({"recursive": True}, lambda self, x, value: value.numpy(), "autograd cannot follow"),
        ({"disturbances": hjb.Reals(1)}, lambda self, x: 0, "disturbances needs controls"),
        ({"recursive": True, "average": True}, lambda self, x: 0, "cannot be combined"),
    ],
)
def test_a_faulty_statement_is_refused_by_name(arguments, method, words):
    with pytest.raises(ValueError, match=words):
        examine(stated(methods=FREE | {"running_cost": method}, **arguments))


def test_a_released_argument_called_w_or_value_keeps_its_default():
    methods = FREE | {"running_cost": lambda self, x, u, w=2.0, value=3.0: w * value}
    equation, _ = examine(stated(methods=methods), torch.float64)
    assert equation.running_cost(X, X).tolist() == [6] * len(X)


def coupled(controls, disturbances):
    """H = (u + w)V' + u² + 3uw - w² + …, in which each player reacts strongly to the other.

    The saddle is u = -5V'/13 and w = -V'/13, which adds -3V'²/13. So V = x².
    """
    methods = {
        "drift": lambda self, x, u, w: u + w,
        "running_cost": lambda self, x, u, w: (u**2 + 3 * u * w - w**2 + 12 / 13 * x**2 - 1)[:, 0],
        "boundary_cost": lambda self, x: x[:, 0] ** 2,
    }
    return stated(controls=controls, disturbances=disturbances, methods=methods, states=["x"])


@pytest.fixture(scope="module", params=[hjb.Reals(1), hjb.Ball(1, 5.0)], ids=["box", "ball"])
def game(request):
    return solved(coupled(hjb.Reals(1), request.param))


def test_both_players_find_the_saddle(game, tmp_path):
    game.save(tmp_path / "game.hjb")
    loaded = hjb.load(tmp_path / "game.hjb")
    assert error(loaded.value(X), X[:, 0] ** 2) < 1e-4
    assert error(loaded.control(X), -10 / 13 * X) < 1e-3
    assert error(loaded.disturbance(X), -2 / 13 * X) < 1e-2
    assert "disturbance_0" in loaded.predict(pd.DataFrame({"x": [0.5]}))
    run = game.simulate([0.65], max_steps=5)
    assert run.controls[0][0] == pytest.approx([-0.5], abs=1e-3)
    assert run.disturbances[0][0] == pytest.approx([-0.1], abs=1e-3)


def test_the_check_tries_to_improve_on_the_opponent_too(game):
    assert game.check().verdict == "good"
    other = coupled(hjb.Reals(1), hjb.Reals(1))
    cost = type(other).running_cost
    # It is 0 for the learned w, and pays the opponent for any more.
    type(other).running_cost = lambda self, x, u, w: cost(self, x, u, w) + (w + 2 / 13 * x)[:, 0]
    report = game.check(other)
    assert report.value_error < 1e-3
    assert report.verdict == "poor"


@pytest.mark.slow
@pytest.mark.parametrize("price", [0.5, 0.9])
def test_a_game_with_no_value_is_refused(price):
    with pytest.raises(ValueError, match="game appears to have no value"):
        solved(small_game(price)[0]())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["epstein_zin", "small_game"])
def test_a_recursive_problem_or_a_game_meets_its_target(name):
    entry = registry.find(name)
    solution = quick_solve(problem := entry.problem())
    assert entry.is_right(*entry.errors(solution, Truth(*entry.truth(problem))))
    assert solution.check().verdict == "good"
