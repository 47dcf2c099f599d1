"""Interventions over a horizon."""

import math

import pytest
import torch
from helpers import quick_solve

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.problems.deadlines import ENTRIES
from benchmarks.problems.writing import LINE, written

X = torch.linspace(0.2, 0.8, 7, dtype=torch.float64)[:, None]


def test_a_sale_that_pays_best_at_the_horizon_is_made_then(tmp_path):
    """A stock grows by 1 until then, and is worth nothing unless it is sold for a fee."""
    sale = hjb.Impulse(
        hjb.Box([0], [1]), lambda x, z: x * (1 - z), lambda x, z: (x * z)[:, 0] - 0.1
    )
    terms = {"b": 1.0, "sigma": 0.1, "terminal": 0, "horizon": 1.0, "maximize": True}
    problem = written(LINE, interventions=sale, region=hjb.Box([0.5], [1]), **terms)
    quick_solve(problem, effort="quick").save(tmp_path / "sale.hjb")
    solution = hjb.load(tmp_path / "sale.hjb", problem)
    assert solution.value([0.7], t=0) == pytest.approx(1.6, abs=2e-3)
    assert solution.intervene([[1.0]] * 3, t=[0.8, 0.999, 1]).kind.tolist() == [-1, -1, 0]
    assert solution.simulate([0.7], paths=200).costs.mean() == pytest.approx(1.6, abs=0.03)


def test_a_push_that_pays_only_at_an_exit_acts_as_a_reflecting_wall():
    terms = {"b": -0.5, "sigma": 0.5, "f": lambda x: x[:, 0], "terminal": 0, "horizon": 1.0}
    walls = [hjb.Reflect(lambda x: x[:, 0] > 1, cost=0.0), hjb.Exit()]
    pushed = written(
        hjb.Box([0], [2]), g=5, boundary=walls, interventions=hjb.Push([1], 0.4), **terms
    )
    walls[1] = hjb.Reflect(cost=0.4)
    reflected = written(hjb.Box([0], [2]), boundary=walls, **terms)
    found, wanted = (quick_solve(one).value(X, t=0) for one in (pushed, reflected))
    assert found == pytest.approx(wanted, abs=3e-3)


def test_stopping_and_a_switch_each_win_where_they_are_cheaper():
    """Regime 1 costs 1 for each unit of time. Leaving it costs 0.5, and stopping x."""
    terms = {"f": lambda x, regime: regime, "stop": lambda x: x[:, 0], "horizon": 1.0}
    terms |= {"interventions": hjb.Switch([[0, math.inf], [0.5, 0]]), "boundary": hjb.Reflect()}
    problem = written(hjb.Box([0], [1]), sigma=0.02, terminal=0, **terms)
    solution, x = quick_solve(problem, effort="quick"), [[0.25], [0.75]]
    assert solution.value(x, t=0, regime=1) == pytest.approx([0.25, 0.5], abs=5e-3)
    assert solution.stops(x, t=0, regime=1).tolist() == [True, False]
    assert solution.intervene(x, t=0, regime=1).kind[1] == 0


def test_the_rule_on_a_date_that_changes_nothing_is_that_just_after_it():
    terms = {"f": lambda x, regime: regime, "terminal": 0, "boundary": hjb.Reflect()}
    terms |= {"interventions": hjb.Switch([[0, math.inf], [0.3, 0]]), "horizon": 1.0}
    fee = hjb.Event([0.5, 0.9], cost=0.1)
    solution = quick_solve(
        written(hjb.Box([0], [1]), sigma=0.3, events=fee, **terms), effort="quick"
    )
    assert solution.intervene([[0.5]] * 2, t=[0.5, 0.9], regime=1).regime.tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("name", [entry.name for entry in ENTRIES])
def test_interventions_over_a_horizon_meet_their_target(name):
    entry = registry.find(name)
    solution = quick_solve(problem := entry.problem())
    assert entry.is_right(*entry.errors(solution, entry.truth(problem)))
    assert solution.check().verdict == "good"
