"""Controls that keep in step with a state on a whole line, and the growth that costs show."""

import math

import numpy as np
import pytest
import torch
from graphs import assert_a_file_and_both_graphs_agree
from helpers import error, quick_solve

import hjb_lightning as hjb
from benchmarks.problems.textbook import investors
from benchmarks.problems.writing import LINE, PRICES, written
from hjb_lightning.problem.inspection import examine


def saver(controls=LINE, rate=0.05, **terms):
    usual = {"b": lambda x, u: rate * x - u, "sigma": 1.0, "f": lambda x, u: (-2 * u[:, 0]).exp()}
    return written(LINE, controls, **usual | terms, discount=0.1, region=hjb.Box([0], [10]))


def test_consumption_is_counted_from_the_interest_and_the_cost_shows_its_growth():
    equation, scales = examine(saver())
    assert equation.coordinates.shifts.item() == pytest.approx(0.05)
    assert scales.growth.flatten().tolist() == pytest.approx([-0.1, -0.1], rel=1e-3)


@pytest.mark.parametrize(
    "terms",
    [
        {"f": lambda x, u: (x**2 + u**2)[:, 0]},
        {"f": lambda x, u: u[:, 0] ** 2},
        {"sigma": lambda x, u: 1 + x**2 / 100},
        {"b": lambda x, u: x.sin() - u},
        {"controls": hjb.Box([0], [math.inf])},
        {"controls": hjb.VaryingBox(1, lambda x: (-20 - x.abs(), 20 + x.abs()))},
    ],
    ids=["a regulator", "effort alone", "noise that varies", "a curved drift", "a bound", "bounds"],
)
def test_no_other_control_is_shifted(terms):
    assert not len(examine(saver(**terms))[0].coordinates.shifts)


def test_stored_weights_keep_their_shift_or_their_lack_of_one():
    known = examine(saver(), torch.float64)[0].coordinates
    assert examine(saver(rate=0.06), known=known)[0].coordinates.matches(known)
    assert examine(saver(), torch.float32, known=known)[0].coordinates.matches(known)
    known.shifts = torch.zeros(0, 0)
    assert examine(saver(), known=known)[0].coordinates.matches(known)


def test_the_size_of_a_stock_holding_follows_the_unit_of_money():
    def held(unit):
        problem = written(
            LINE,
            hjb.Reals(2),
            b=lambda x, u: 0.05 * x + 0.06 * u[:, :1] - u[:, 1:],
            sigma=lambda x, u: 0.2 * u[:, :1],
            f=lambda x, u: (-2 * u[:, 1] / unit).exp(),
            discount=0.1,
            region=hjb.Box([0], [20 * unit]),
        )
        return examine(problem, torch.float64)[1].control_size[0].item() / unit

    assert [held(1), held(1e4)] == pytest.approx([15, 15], rel=0.1)


def test_an_investor_with_exponential_utility_is_right_called_good_and_stored():
    problem, truth = investors.exponential_utility()
    solution = quick_solve(problem, precision="64-true")
    assert error(solution.value(truth.x), truth.value) < 1e-5
    assert error(solution.control(truth.x), truth.control) < 1e-5
    assert solution.check().ok
    points = np.array([[1.0], [15.0]])
    assert_a_file_and_both_graphs_agree(solution, points, {}, ["value", "control"])


@pytest.mark.parametrize("level", [-4.0, 0.0, 3.0])
def test_a_logarithm_of_a_price_is_no_power_whatever_is_added(level):
    terms = {"b": 0.0, "sigma": lambda x: 0.2 * x, "f": lambda x: x[:, 0].log() + level}
    problem = written(PRICES, **terms, discount=0.1, region=hjb.Box([0.5], [2]))
    assert not examine(problem)[1].growth.any()
