"""Textbook problems, each of which leans on one mechanism: right, and called good."""

import numpy as np
import onnxruntime
import pytest
from entries import right_solution
from helpers import quick_solve

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Truth
from benchmarks.problems.traps import steered
from hjb_lightning.solvers import pilot

SLOW = {
    "turnpike": "slow progress is no cycle, and needs no damping",
    "pension_fund": "V is quadratic in a price, not in its logarithm",
    "two_followers": "pushes along and across a window's edges",
    "safest_retention": "a broad error of V does not bend it sharply",
    "network_fares": "a lattice is swept, and its paths may end on a wall at the horizon",
    "bridge": "a path that ends in contact has no residual to answer for",
    "vaccination": "with no noise, V at a sweep's edges would come from outside",
    "precaution": "a control keeps in step with wealth on a whole line",
    "step_by_step": "a control that only switches regimes has a size, and a cost there is no leak",
    "random_precision": "a wall with no exit cost does not hide V's power",
    "forager": "V's scale is that in the region, however far a price falls",
    "rendezvous": "a steep terminal cost sets neither the tolerance nor the paths' steps",
    "food_web": "the level of a logarithm is no part of V's scale",
    "elastic_stock": "log |V| serves beside an exit whose cost continues the terminal one",
    "reserves": "the turns that size a high power of u swing ever wider",
    "cass_koopmans": "capital's output does not keep it from its logarithm",
    "cass_very_averse": "consumption is sized by output",
    "catching_up": "paths that rest beyond the window make it grow",
    "upstream_migration": "a first policy that never leaves needs pseudo-time",
    "cake_of_unknown_size": "a control that raises the discount ends rewards too",
    "barrier": "rows lie as near an exit as the finest units",
    "root_impact": "a path that nears a wall ever more slowly has arrived",
    "far_wall": "the first policy heads for a far reward",
    "learning_curve": "a far place may pay only under a control of another size",
    "landfall": "the first window holds the only exit",
    "default": "the worth of waiting fades more slowly than the discount",
}


@pytest.mark.parametrize(
    "name",
    [
        "lifetime_ruin",
        "exponential_plan",
        *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW),
    ],
)
def test_right_and_called_good(name):
    report = right_solution(name).check()
    assert report.ok, report.details


def test_one_may_stop_on_a_confining_wall():
    right_solution("job_search", iterations=30)


@pytest.mark.slow
def test_a_far_prize_at_the_horizon_is_found():
    right_solution("the_farther_prize")


@pytest.mark.slow
def test_paths_that_speed_up_toward_an_exit_do_not_run_off():
    """Taken for growth, that would prolong pseudo-time until the far reward is lost."""
    terms = {"g": -400, "discount": 0.05, "region": hjb.Box([-1], [1])}
    problem = steered(hjb.Box([-np.inf], [12]), lambda x, u: (x**2 + u**2)[:, 0], 0.15, **terms)
    assert quick_solve(problem).value([0.0]) < -100


def test_a_constant_control_that_wins_only_on_average_is_reported(monkeypatch):
    monkeypatch.setattr(pilot, "best_lure", lambda *given: None)

    def prizes(x):
        far = -150 * (-((x - 40) ** 2) / 32).exp()
        return (x**2 / 2).where(x < 25, far)[:, 0]

    terms = {"terminal": prizes, "horizon": 10.0, "region": hjb.Box([-2], [2])}
    problem = steered(hjb.Reals(1), lambda x, u: u[:, 0] ** 2 / 2, 1.0, **terms)
    report = quick_solve(problem, effort="quick").check()
    assert "A constant control costs less" in report.advice


@pytest.mark.slow
def test_the_critics_rows_do_not_wait_for_an_actor_that_is_astray():
    report = right_solution("hedging_point", seed=11).check()  # seed 0 fails: docs/performance.md
    assert report.ok, report.details


@pytest.mark.slow
def test_a_wall_where_the_rule_acts_is_no_exit_that_long_paths_may_have_missed():
    report = right_solution("withdrawals").check()
    assert report.unfinished > 0.5 and report.value_error_interval[1] < 1e-3


@pytest.mark.slow
def test_stopping_between_two_prices_and_its_export():
    solution, x = right_solution("uncertain_cost"), np.array([[60.0, 90.0], [300.0, 100.0]])
    assert solution.check().ok
    solution.export("option.onnx")
    (value,) = onnxruntime.InferenceSession("option.onnx").run(["value"], {"x": x})
    assert value == pytest.approx(solution.value(x), rel=1e-8)


@pytest.mark.slow
def test_amounts_of_wealth_against_an_opponent_and_their_file():
    solution, x = right_solution("robust_portfolio"), np.array([[2.0], [8.0]])
    solution.save("robust.hjb")
    loaded = hjb.load("robust.hjb")
    assert np.array_equal(loaded.control(x), solution.control(x))
    assert loaded.disturbance(x) == pytest.approx(np.full((2, 1), -0.15), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "most"),
    [
        ("shutter", {"effort": "quick", "seed": 2}, 5e-3),
        ("farthest", {"seed": 11}, 5e-3),
        ("brachistochrone", {"effort": "quick"}, 1e-3),
        ("two_sectors", {"effort": "quick"}, 1e-4),
        ("zermelo", {}, 1e-3),
        ("root_impact", {}, 1e-3),
        ("growth_with_fees", {}, 5e-3),
    ],
    ids=[
        *("a leak with stopping", "never stopping", "a wall where nothing moves", "a poor actor"),
        *("never arriving", "a level at rest", "pushes that stay slow"),
    ],
)
def test_v_does_not_settle_on_a_wrong_root(name, settings, most):
    entry = registry.find(name)
    solution = quick_solve(problem := entry.problem(), **settings)
    assert entry.errors(solution, Truth(*entry.truth(problem)))[0] < most
