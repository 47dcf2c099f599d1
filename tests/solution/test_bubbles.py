"""Solutions of the equation that grow too fast leave no gap, and must not pass for V."""

import pytest
import torch
from helpers import generator, quick_solve

import hjb_lightning as hjb
from benchmarks.problems.textbook.shorthand import martingale_powers
from benchmarks.problems.writing import PRICES, written
from hjb_lightning.networks.value import KnownValue
from hjb_lightning.problem.inspection import examine
from hjb_lightning.solution.loops import closed_loop
from hjb_lightning.verify.check import gaps_from
from hjb_lightning.verify.transversality import require_finite_cost

STARTS = torch.linspace(0, 0.5, 96, dtype=torch.float64)[:, None]  # logarithms of the price


def gaps_with(bubble, power, **terms):
    """A dividend of x is worth 10 x. The solver's V is the negative of that."""
    terms |= {"sigma": lambda x: 0.3 * x, "f": lambda x: x[:, 0], "g": None, "discount": 0.1}
    problem = written(PRICES, maximize=True, region=hjb.Box([1], [2]), **terms)
    loop = closed_loop(quick_solve(problem, effort="quick").snapshot, problem)
    loop.value = KnownValue(lambda z: -10 * z[:, 0].exp() - bubble * (power * z[:, 0]).exp())
    loop.in_contact = lambda z: z[:, 0] > torch.inf
    return gaps_from(loop, STARTS, generator())


@pytest.mark.parametrize("bubble", [0, 100])
def test_v_is_set_against_what_the_paths_pay(bubble):
    gaps = gaps_with(bubble, martingale_powers(0, 0.3**2, 0.1)[1])
    assert gaps.unpaid > 0.2 * bubble if bubble else gaps.unpaid == 0


@pytest.mark.slow
def test_with_stopping_the_worth_that_does_not_fade_stays_unchecked():
    power = martingale_powers(0, 0.3**2, 0.1)[0]
    true, wrong = (gaps_with(bubble, power, stop=-1.0).unchecked for bubble in (0, 10))
    assert true < 0.01 and wrong > 0.3


def test_a_price_that_outgrows_the_discount_is_harmless_if_the_costs_follow_another():
    terms = {"b": lambda x: x * x.new_tensor([0, 0.08]), "sigma": lambda x: 0.2 * x, "g": None}
    terms |= {"f": lambda x: x.amin(-1), "discount": 0.05, "region": hjb.Box([1, 1], [2, 2])}
    equation, scales = examine(written(hjb.Box([0, 0], [torch.inf] * 2), **terms))
    assert scales.summed
    require_finite_cost(equation, scales)
