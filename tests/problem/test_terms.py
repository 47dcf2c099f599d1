"""Kinds of term and obstacle that the package does not know, through the fit, check and paths."""

import math

import pytest
import torch
from helpers import error, generator, quick_solve
from kinds import HALF_LINE, stated

import hjb_lightning as hjb
from hjb_lightning.problem.constraints.obstacle import Obstacle
from hjb_lightning.problem.equation import Equation
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.problem.terms.term import Moves, Term
from hjb_lightning.simulate.leaps import jumped

X = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]


class Halving(Term):
    name = "halving"

    def __init__(self, rate):
        self.functions = {"halving": rate}

    def rate(self, equation, x, u):
        return equation.evaluate("halving", x, u)

    def moves(self, equation, x, draw=0):
        there, free = equation.stated(x).clone(), torch.zeros_like(x[:, :1])
        there[:, : equation.states] /= 2
        points = equation.coordinates.inward(there)[:, None]
        return lambda u: Moves(self.rate(equation, x, u)[:, None], points, free, free > 0)


def halved(rate):
    """V = x² and u = 1 + x, when the state halves at the rate u."""
    methods = {
        "drift": lambda self, x, u: 0,
        "running_cost": lambda self, x, u: (
            (u - 1 - x) ** 2 + 0.75 * u * x**2 + x**2 - 1  # the second offsets the halving
        )[:, 0],
        "boundary_cost": lambda self, x: x[:, 0] ** 2,
    }
    problem = stated(controls=hjb.Box([0], [3]), discount=1.0, methods=methods)
    statement_of(problem).terms.append(Halving(rate))
    return problem


@pytest.mark.slow
def test_a_new_term_is_solved_checked_and_simulated():
    solution = quick_solve(halved(lambda x, u: u[:, 0]), effort="quick")
    assert error(solution.value(X), X[:, 0] ** 2) < 1e-4
    assert error(solution.control(X), 1 + X) < 1e-3
    assert solution.check().verdict == "good"
    paths = solution.simulate([0.6], paths=1000)
    # Paths that never halved would cost about 0.08 more.
    assert paths.mean == pytest.approx(0.36, abs=3 * paths.standard_error)
    assert paths.standard_error < 0.02


def test_a_term_moves_a_price_and_leaves_the_time():
    """With the rate 1 and no drift, the price's mean falls like exp(-t/2)."""
    methods = {
        "diffusion": lambda self, x: 0.2 * x,
        "running_cost": lambda self, x: 0,
        "terminal_cost": lambda self, x: x[:, 0],
    }
    problem = stated(HALF_LINE, horizon=1.0, region=hjb.Box([1], [2]), methods=methods)
    statement_of(problem).terms.append(Halving(1.0))
    value = quick_solve(problem, effort="quick").value(1 + X, t=0.0)
    assert error(value, (1 + X[:, 0]) * math.exp(-0.5)) < 1e-3


def test_a_terms_function_is_inspected_like_any_other():
    with pytest.raises(ValueError, match=r"Mine\.halving is NaN or infinite"):
        quick_solve(halved(lambda x, u: (x[:, 0] - 2).log()))


def test_a_path_switches_to_each_regime_at_its_rate():
    problem = stated(
        discount=1.0, boundary=hjb.Reflect(), regimes=[[-3, 1, 2], [0, 0, 0], [4, 1, -5]]
    )
    (term,) = statement_of(problem).terms
    statement_of(problem).extras.regimes = 3
    equation = Equation(problem, torch.float64, space=hjb.Box([0, 0], [1, 2]))
    x = torch.tensor([[0.5, 2.0]], dtype=torch.float64).expand(20_000, -1)
    coin = torch.rand(len(x), generator=generator())
    end = jumped(equation, x, x[:, :1], 0.1 * term.rate(equation, x, x[:, :1])[None], coin)[0]
    assert (end[:, 0] == 0.5).all()
    assert (end[:, 1].long().bincount() / len(x)).tolist() == pytest.approx(
        [0.4, 0.1, 0.5], abs=0.01
    )


class Ceiling(Obstacle):
    name, method = "ceiling", "ceiling"

    def height(self, equation, x):
        return equation.evaluate("ceiling", x) / 2


def test_a_new_obstacle_is_solved_and_checked():
    """V'' = -2 until V meets 1/16, at x = 1/4 and 3/4."""
    methods = {
        "running_cost": lambda self, x: 1,
        "boundary_cost": lambda self, x: 0,
        "ceiling": lambda self, x: 1 / 8,
    }
    statement_of(problem := stated(methods=methods)).obstacle = Ceiling()
    solution = quick_solve(problem, effort="quick")
    assert error(solution.value(X), 1 / 16 - ((X[:, 0] - 0.5).abs() - 0.25).relu() ** 2) < 2e-3
    assert solution.stops([[0.1], [0.5], [0.9]]).tolist() == [False, True, False]
    assert solution.check().verdict == "good"
