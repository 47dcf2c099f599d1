"""The right values of problems that people bring, one of each kind. Most take quick effort."""

import pytest
from helpers import error, quick_solve

import hjb_lightning as hjb
from benchmarks.problems import ordinary as problems

KNOWN = [
    (problems.fixed_cost, {(1.0,): 2.9847, (1.5,): 4.1218}, 2e-4),
    (problems.avoided_wall, {(1.0,): 0.7576, (4.0,): 2.3773}, 2e-3),
    (problems.measured_current, {(1.0,): 1.2923}, 2e-4),
    (problems.one_hot_side, {(0.5, 0.5): 0.25}, 1e-3),
    (problems.thin_wall, {(0.325, 0.325): 0.853}, 1e-2),
    (problems.desk, {(5.0, 0.5): 0.682}, 2e-2),
]


@pytest.mark.parametrize(("make", "values", "limit"), KNOWN, ids=[row[0].__name__ for row in KNOWN])
@pytest.mark.slow
def test_known_values(make, values, limit):
    problem = make()
    solution = quick_solve(problem, effort="default" if problem.domain.dim == 1 else "quick")
    solution.save("solution.hjb")
    found = hjb.load("solution.hjb").value(list(values))
    assert found == pytest.approx(list(values.values()), rel=limit)


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (problems.small_source, 1e-3),
        (problems.two_materials, 3e-3),
        (problems.many_obstacles, 1e-2),
        (lambda: problems.every_axis(6), 1e-3),
    ],
    ids=["small source", "two materials", "24 walls", "every axis"],
)
@pytest.mark.slow
def test_closed_forms(make, limit):
    x, value, _ = make().reference()
    assert error(quick_solve(make(), effort="quick").value(x), value) < limit


@pytest.mark.parametrize("make", [problems.two_sided_fixed_cost, problems.two_gears])
@pytest.mark.slow
def test_a_control_that_jumps_is_on_the_right_side(make):
    x, value, control = make().reference()
    solution = quick_solve(make(), effort="quick")
    assert error(solution.value(x), value) < 1e-3
    assert ((solution.control(x) - control).abs() > 0.1).double().mean() < 0.02
