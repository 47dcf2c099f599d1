"""Households with a borrowing limit, and the markets that they clear."""

import math

import aiyagari
import huggett
import pytest
from helpers import quick_solve

import hjb_lightning as hjb
from benchmarks.problems.writing import written
from benchmarks.references.savings import savings

pytestmark = pytest.mark.slow


def test_bonds_clear_at_the_rate_of_finite_differences():
    assert huggett.equilibrium()[0] == pytest.approx(0.036057, abs=1e-4)


def test_capital_clears_at_the_rate_of_finite_differences():
    rate, _ = aiyagari.equilibrium()
    below, above = (
        savings(near, aiyagari.firm(near)[1], count=200).mean_wealth - aiyagari.firm(near)[0]
        for near in (rate - 1e-4, rate + 1e-4)
    )
    assert below < 0 < above


@pytest.mark.parametrize("richest", [40, math.inf])
def test_the_value_is_right_at_the_borrowing_limit(richest):
    """That wall is short beside the others, and meets two that reflect."""
    saver, wanted = aiyagari.Saver(0.035), savings(0.035, 1.0, count=200)
    problem = written(
        hjb.Box([0, 0.5], [richest, 1.5]),
        saver.controls,
        b=saver.drift,
        sigma=saver.diffusion,
        f=saver.running_cost,
        discount=0.05,
        maximize=True,
        boundary=[hjb.Reflect(lambda x: (x[:, 1] - 1).abs() >= 0.5), hjb.Confine()],
        region=hjb.Box([0, 0.5], [10, 1.5]),
    )
    solution = quick_solve(problem)
    assert solution.value(wanted.x[0]) == pytest.approx(wanted.value[0], rel=1e-3)
    assert solution.long_run_mean(lambda x: x[:, 0]) == pytest.approx(wanted.mean_wealth, rel=2e-2)
