"""A report that is not good names the cause, and its remedy works."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import Bowl, at_step, quick_solve
from lightning.pytorch.callbacks import Timer

import hjb_lightning as hjb
from benchmarks.problems.writing import INTERVAL, LINE, PRICES, written
from hjb_lightning.benchmarks import Ridges
from hjb_lightning.verify import check

SQUARE = hjb.Box([-1, -1], [1, 1])


def shortest_way(noise):
    return written(INTERVAL, INTERVAL, b=lambda x, u: u, sigma=noise, f=1)


def ruin(**further):
    """Wealth of 10 is safe for good, and beyond it no small investment matters."""
    terms = {"b": lambda x, u: 0.02 * x + 0.06 * u - 0.2, "sigma": lambda x, u: 0.2 * u}
    terms |= {"g": lambda x: (x[:, 0] < 5).to(x), "discount": 0.04}
    return written(hjb.Box([0], [12]), LINE, **terms, **further)


def priced_time(low, high, rebate=0.0):
    terms = {"b": lambda x, u: u, "sigma": 1.0, "f": lambda x, u, q: q - rebate + u[:, 0] ** 2 / 2}
    return written(INTERVAL, LINE, parameters={"q": (low, high)}, **terms)


def dividends(controls=None, **terms):
    shared = {"b": 0.2, "sigma": 0.4, "discount": 0.1, "region": hjb.Box([0], [3])}
    return written(PRICES, controls, maximize=True, **shared | terms)


def capped_dividends():
    return dividends(hjb.Box([0], [1e3]), b=lambda x, u: 0.2 - u, f=lambda x, u: u[:, 0])


def hot_side(g):
    return written(hjb.Box([0] * 3, [1] * 3), sigma=1.0, g=lambda x: g(x[:, 0]).to(x))


def weak_motor(reach):
    """Beyond |x| = 1 the state outruns the control."""
    terms = {"b": lambda x, u: x + u, "f": lambda x, u: (x**2 + u**2)[:, 0]}
    return written(LINE, INTERVAL, region=hjb.Box([-reach], [reach]), **terms)


FOLLOWED = {
    "Add noise": (lambda: shortest_way(0.0), lambda: shortest_way(0.3)),
    "A small cost": (ruin, lambda: ruin(f=lambda x, u: 1e-5 * u[:, 0] ** 2)),
    "Narrow the ranges": (
        lambda: priced_time(10.001, 110, rebate=10),
        lambda: priced_time(10.001, 10.01, rebate=10),
    ),
    "hjb.Push": (capped_dividends, lambda: dividends(interventions=hjb.Push([-1.0], cost=1.0))),
    "Smooth the jump": (lambda: hot_side(lambda x: x > 1 - 1e-6), lambda: hot_side(lambda x: x**6)),
    "Narrow the region": (lambda: weak_motor(1.5), lambda: weak_motor(0.6)),
}


@pytest.mark.slow
@pytest.mark.parametrize("remedy", FOLLOWED)
def test_following_the_advice_makes_it_good(remedy):
    before, after = (quick_solve(make(), effort="quick").check() for make in FOLLOWED[remedy])
    assert before.verdict == "poor" and remedy in before.advice
    assert after.ok


def test_more_effort_is_advised_while_the_error_falls_and_helps():
    assert "Train longer" in quick_solve(Ridges(3), iterations=6).check().advice
    assert quick_solve(Ridges(3), effort="quick").check().ok


@pytest.mark.slow
def test_more_effort_is_not_advised_once_the_error_has_stalled():
    fine = written(SQUARE, sigma=0.05, f=lambda x, u: (60 * x).sin().prod(-1), discount=1.0)
    solution = quick_solve(fine, effort="quick")
    solution.save("fine.hjb")
    report = hjb.load("fine.hjb").check(fine)
    assert "stopped falling" in report.advice and "Train longer" not in report.advice


def test_a_run_that_runs_out_of_time_has_not_stalled():
    fine = written(SQUARE, sigma=0.05, f=lambda x, u: (60 * x).sin().prod(-1), discount=1.0)
    timer = Timer("00:01:00:00")
    late = at_step(25, lambda: timer.load_state_dict({"time_elapsed": {"train": 3600}}))
    solution = quick_solve(fine, callbacks=[late, timer])
    assert "Train longer" in solution.check().advice


def test_a_good_report_has_three_lines_and_the_rest_on_request(solved):
    report = solved.check()
    verdict, value, control = str(report).splitlines()
    assert "good" in verdict and "error of V" in value and "error of u" in control
    assert "HJB residual" in report.details and "cannot rule out" in report.details
    assert "nan" not in replace(report, time_step_error=math.nan).details


def test_an_interval_too_wide_to_decide_gets_more_paths_and_then_is_unsure(solved, monkeypatch):
    follow, counts = check.gaps_from, []

    def noisy(loop, starts, *rest):
        counts.append(len(starts))
        gaps = follow(loop, starts, *rest)
        # Noise whose products between the paths of a start cancel over each pair of starts.
        ways = torch.tensor([[1.0, 1, 0, 0], [1, -1, 0, 0]]).repeat(len(starts) // 2, 1)
        return gaps._replace(inner=gaps.inner + size * ways)

    monkeypatch.setattr(check, "gaps_from", noisy)
    size = solved.value(Bowl().domain.sample(500, torch.Generator().manual_seed(0))).abs().mean()
    report = solved.check()
    assert counts[-1] > 4 * counts[0]
    assert report.verdict == "unsure" and "may be right" in report.advice


def test_a_place_where_v_is_small_and_off_is_named():
    def problem(level):
        """V = x² + level."""
        terms = {"f": lambda x, u: x[:, 0] ** 2 + level - 1, "g": lambda x: x[:, 0] ** 2 + level}
        return written(INTERVAL, sigma=1.0, discount=1.0, **terms)

    report = quick_solve(problem(0.01), effort="quick").check(problem(0.011))
    assert report.ok and abs(report.local_point[0]) < 0.1
    assert 0.03 < report.local_error < 0.1  # it is 1/11 at 0
    assert "But V is off by" in str(report)


def test_a_corner_of_the_parameters_where_v_vanishes_is_no_fault():
    assert quick_solve(priced_time(0.0, 1.0), effort="quick").check().ok


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "constant"),
    [
        ({"discount": 1.0}, 1e7),
        ({"average": True}, 1e7),
        ({"horizon": 1.0, "terminal": 0.0}, 1e3),
        ({"horizon": 1.0, "terminal": 0.0}, 1e7),
    ],
    ids=["discount", "average", "horizon", "horizon, larger"],
)
def test_a_constant_in_f_changes_neither_u_nor_the_verdict(kind, constant):
    def solved_with(level):
        terms = {"b": lambda x, u: u + x.sin(), "f": lambda x, u: level + (x**2 + u**2)[:, 0]}
        return quick_solve(written(LINE, LINE, sigma=0.7, region=INTERVAL, **terms, **kind))

    plain, raised = solved_with(0.0), solved_with(constant)
    at = {"t": 0.0} if "horizon" in kind else {}
    assert raised.control([0.5], **at) == pytest.approx(plain.control([0.5], **at), rel=2e-3)
    assert raised.check().ok
