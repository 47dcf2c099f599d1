"""The long-run law: its density and its means."""

import math

import pytest
import torch
from helpers import error, quick_solve
from kinds import HALF_LINE, stated

import hjb_lightning as hjb

X = torch.linspace(0, 1, 21, dtype=torch.float64)[:, None]
WALLED = {"discount": 1.0, "boundary": hjb.Reflect()}


@pytest.fixture(scope="module")
def drifting():
    """Between reflecting walls, the density is proportional to exp(-2 · pull · x)."""
    methods = {"drift": lambda self, x, pull: -pull[:, None]}
    return quick_solve(
        stated(parameters={"pull": (0.5, 2)}, methods=methods, **WALLED), iterations=1
    )


@pytest.mark.parametrize("pull", [0.5, 2.0])
def test_the_law_for_each_parameter(drifting, pull):
    exact = 2 * pull * (-2 * pull * X[:, 0]).exp() / -math.expm1(-2 * pull)
    assert error(drifting.density(X, pull=pull), exact) < 2e-3
    mean = drifting.long_run_mean(lambda x, pull: pull * x[:, 0], pull=pull)
    assert mean == pytest.approx(0.5 - pull / math.expm1(2 * pull), rel=1e-4)


def test_a_picture_shows_the_density(drifting):
    (axes,) = drifting.plot(0, show="density", pull=1.0).axes
    assert axes.lines[0].get_ydata().mean() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("function", "given", "words"),
    [
        (lambda x: x[:, 0], {}, "pull"),
        (lambda x: x.repeat(1, 2), {"pull": 1.0}, "one number for each point"),
        (lambda x: (x[:, 0] - 0.5).log(), {"pull": 1.0}, "NaN or infinite at"),
        (3.0, {"pull": 1.0}, "function must be one of x"),
    ],
)
def test_a_faulty_mean_is_refused(drifting, function, given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        drifting.long_run_mean(function, **given)


def test_the_mean_cost_under_the_policy_is_the_average_cost():
    """u = -x, so x is normal with the variance 1/2."""
    methods = {"running_cost": lambda self, x, u: (x**2 + u**2)[:, 0]}
    terms = {"average": True, "region": hjb.Box([-1], [1]), "methods": methods}
    solution = quick_solve(stated(hjb.Reals(1), hjb.Reals(1), **terms), effort="quick")
    assert solution.long_run_mean(lambda x, u: (x**2 + u**2)[:, 0]) == pytest.approx(1, rel=2e-3)
    assert error(solution.density(X), (-(X[:, 0] ** 2)).exp() / math.pi**0.5) < 2e-3


def test_the_density_of_a_price_is_by_the_price():
    """Its logarithm is normal with the variance 1/8."""
    methods = {
        "drift": lambda self, x: x * (0.125 - x.log()),
        "diffusion": lambda self, x: x / 2,
        "running_cost": lambda self, x: x[:, 0],
    }
    problem = stated(HALF_LINE, discount=0.2, region=hjb.Box([0.1], [10]), methods=methods)
    solution, x = quick_solve(problem, iterations=1), 0.5 + X
    exact = (-4 * x.log() ** 2).exp() / x * (4 / math.pi) ** 0.5
    assert error(solution.density(x), exact[:, 0]) < 2e-3


def test_an_atom_at_a_confining_wall_counts_in_a_mean():
    """A tank drains, and is refilled, at the rate 1. It is empty for 1/e of the time."""
    methods = {
        "drift": lambda self, x, u: u,
        "diffusion": lambda self, x, u: 0,
        "running_cost": lambda self, x, u: x[:, 0] + 1e-3 * (u[:, 0] + 1) ** 2,
    }
    terms = {"discount": 1.0, "boundary": hjb.Confine(), "jumps": hjb.Jump(1.0, [1.0])}
    problem = stated(controls=hjb.Box([-1], [0]), methods=methods, **terms)
    solution = quick_solve(problem, effort="quick")
    assert solution.long_run_mean(lambda x: x[:, 0]) == pytest.approx(1 / math.e, abs=2e-3)
    assert solution.density([0.5]) == pytest.approx(math.exp(-0.5), rel=1e-2)


def test_regimes_share_the_mass():
    solution = quick_solve(stated(regimes=[[-1, 1], [3, -3]], **WALLED), iterations=1)
    assert solution.long_run_mean(lambda x, regime: regime) == pytest.approx(0.25, abs=1e-5)
    assert solution.density([[0.5]] * 2, regime=[0, 1]) == pytest.approx([0.75, 0.25], abs=1e-3)


@pytest.mark.parametrize(
    "arguments",
    [
        {"methods": {"boundary_cost": lambda self, x: 0}},
        {"horizon": 1.0, "methods": {"terminal_cost": lambda self, x: 0}} | WALLED,
        {"domain": hjb.Reals(1), "discount": 1.0, "region": [0.0]},
    ],
    ids=["exits", "horizon", "wandering"],
)
def test_paths_that_end_or_wander_have_no_law(arguments):
    solution = quick_solve(stated(**arguments), effort="quick", iterations=1)
    with pytest.raises(ValueError, match=r"no long run|run off"):
        solution.long_run_mean(lambda x: x[:, 0])


@pytest.mark.parametrize("high", [1.5, math.inf])
def test_a_warm_start_survives_a_moved_bound(high):
    """V = x² + 1 under a drift back to 0, wherever the exits are."""

    def problem(low):
        methods = {
            "drift": lambda self, x: -x,
            "running_cost": lambda self, x: 3 * x[:, 0] ** 2,
            "boundary_cost": lambda self, x: x[:, 0] ** 2 + 1,
        }
        region = hjb.Box([low], [1])
        return stated(hjb.Box([low], [high]), discount=1.0, region=region, methods=methods)

    first = quick_solve(problem(-0.5), effort="quick")
    second, x = quick_solve(problem(-1), start_from=first), 2 * X - 1
    assert error(second.value(x), x[:, 0] ** 2 + 1) < 1e-3
