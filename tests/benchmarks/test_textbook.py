"""Textbook problems, each of which needs one of the solver's mechanisms."""

import pytest
from entries import right_solution
from helpers import quick_solve

from benchmarks import registry
from benchmarks.entry import Truth
from hjb_lightning.solvers import pilot

NAMES = (
    *("wage_earner", "subsistence", "tobins_q", "two_stocks"),  # controls that are amounts
    *("exponential_wealth", "unhedgeable"),  # exponential costs, and a check that trusts them
    *("bond", "disorder"),  # walls out of reach
    "bandit",  # a control that V's jumps decide
    "shallow_lake",  # a control that only feeds its state
    "corridor",  # pushes at a window's edges
    "lot_size",  # paths that go round a cycle
    "invested_surplus",  # a window that V's noise would widen
)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_it_is_right_and_called_good(name):
    assert right_solution(name).check().ok


def test_stopping_alone_may_keep_the_cost_finite():
    window = pilot.framed(registry.find("farthest").problem(), None)[0].space
    assert 2 < window.reach.abs().max() < 8


@pytest.mark.slow
def test_added_noise_does_not_leak_through_a_wall_out_of_reach():
    entry = registry.find("ramsey")
    solution = quick_solve(problem := entry.problem())
    assert entry.errors(solution, Truth(*entry.truth(problem)))[1] < 2e-4
