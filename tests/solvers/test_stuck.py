"""Problems on which a control could stay where it starts, or a warm start where it was."""

import math

import numpy as np
import pytest
import torch
from helpers import quick_solve
from kinds import HALF_LINE, stated
from scipy.integrate import solve_bvp

import hjb_lightning as hjb

INTERVAL, ONE = hjb.Box([-1], [1]), hjb.Reals(1)


def leaving(controls, domain=INTERVAL, discount=0.0, **methods):
    methods = {name: staticmethod(function) for name, function in methods.items()}
    return stated(
        domain, controls, discount=discount, methods={"boundary_cost": lambda _, x: 0} | methods
    )


def on_interval(curvature):
    """V(0), for V'' = curvature(V, V') and V(±1) = 0."""
    x = np.linspace(-1, 1, 200)
    found = solve_bvp(
        lambda x, y: [y[1], curvature(*y)],
        lambda left, right: [left[0], right[0]],
        x,
        [1 - x**2, -2 * x],
        tol=1e-6,
        max_nodes=10**5,
    )
    assert found.success
    return found.sol(0.0)[0]


@pytest.mark.parametrize("unit", [0.01, 1.0, 100.0])
def test_a_firm_invests_though_its_control_has_no_bound(unit):
    def reward(self, x, u):
        return x[:, 0] * (0.17 - u[:, 0] / unit - 10 * (u[:, 0] / unit - 0.1) ** 2)

    methods = {
        "drift": lambda self, x, u: (u / unit - 0.1) * x,
        "diffusion": lambda self, x, u: 0.0,
        "running_cost": reward,
    }
    region = hjb.Box([0.5], [2])
    firm = stated(HALF_LINE, ONE, discount=0.05, maximize=True, region=region, methods=methods)
    solution, q = quick_solve(firm, effort="quick"), 2 - math.sqrt(0.2)
    assert solution.value([1.0]) == pytest.approx(q, rel=1e-4)
    assert solution.control([1.0]) == pytest.approx(unit * (0.1 + (q - 1) / 20), rel=1e-3)


def test_the_root_of_a_sum_of_squares_is_a_norm():
    def cost(x, u):
        return 5 + (u[:, 0] ** 2 + u[:, 1] ** 2).sqrt() + 0.2 * u.square().sum(-1)

    problem = leaving(hjb.Ball(2, 3.0), hjb.Ball(2), running_cost=cost)
    assert quick_solve(problem, effort="quick").value([0.0, 0.0]) == pytest.approx(1.852, abs=2e-3)


def test_a_control_with_no_first_order_effect():
    problem = leaving(ONE, drift=lambda x, u: u**3, running_cost=lambda x, u: 2 + u[:, 0] ** 4)
    exact = on_interval(lambda value, slope: -2 * (2 - 27 * slope**4 / 256))
    assert quick_solve(problem, effort="quick").value([0.0]) == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize(
    ("choices", "curvature"),
    [
        ([-1, 1, 1], lambda value, slope: 2 * abs(slope) - 2),
        ([[-1, 7], [1, 7]], lambda value, slope: 2 * abs(slope) - 2),
        ([1, 1], lambda value, slope: -2 * slope - 2),
    ],
)
def test_choices_that_agree(choices, curvature):
    methods = {"drift": lambda x, u: u[:, :1], "running_cost": lambda x, u: 1}
    solution = quick_solve(leaving(hjb.Choices(choices), **methods), effort="quick", iterations=20)
    assert solution.value([0.0]) == pytest.approx(on_interval(curvature), rel=1e-3)


def effort(x, u):
    return 1 + u[:, 0] ** 2 / 2


def test_a_warm_start_finds_that_the_control_now_acts_on_the_noise():
    given = {"discount": 1.0, "drift": lambda x, u: u + 0.5, "running_cost": effort}
    first = quick_solve(leaving(hjb.Box([-2], [2]), **given), effort="quick")
    changed = leaving(hjb.Box([-2], [2]), diffusion=lambda x, u: 1 + 0.3 * u, **given)
    second = quick_solve(changed, effort="quick", start_from=first)
    assert second.value([0.0]) == pytest.approx(0.4618, abs=2e-4)


def test_a_warm_start_takes_the_new_problems_units():
    first = quick_solve(leaving(ONE, discount=1.0, running_cost=effort), effort="quick")
    for factor in 1e-6, 1e4, 1e6:
        changed = leaving(ONE, discount=1.0, running_cost=lambda x, u, k=factor: k * effort(x, u))
        second = quick_solve(changed, effort="quick", start_from=first)
        assert second.value([0.0]) == pytest.approx(factor / 2, rel=1e-5)


def test_a_warm_start_that_needs_other_networks_starts_afresh():
    first = quick_solve(leaving(ONE, running_cost=effort), iterations=3)
    changed = leaving(hjb.Reals(1), running_cost=lambda x, u: effort(x, u) + (u[:, 0] != 0) / 5)
    with pytest.warns(UserWarning, match="start_from is not used"):
        second = quick_solve(changed, iterations=3, start_from=first)
    assert second.value([0.3]) == quick_solve(changed, iterations=3).value([0.3])


def test_a_warm_start_whose_policy_cannot_hold_the_new_system():
    def regulator(growth):
        methods = {
            "drift": lambda self, x, u: growth * x + u,
            "diffusion": lambda self, x, u: 0.3,
            "running_cost": lambda self, x, u: (x**2 + u**2)[:, 0],
        }
        return stated(ONE, ONE, discount=0.1, region=INTERVAL, methods=methods)

    first = quick_solve(regulator(-1), effort="quick")
    second = quick_solve(regulator(3), effort="quick", start_from=first)
    assert second.control([1.0]) == pytest.approx(-2.95 - math.hypot(2.95, 1), rel=1e-4)


def waiting(discount):
    return leaving(None, discount=discount, running_cost=lambda x: 1)


def price(growth, discount):
    methods = {"drift": lambda self, x: growth * x, "diffusion": lambda self, x: 0.3 * x}
    return stated(HALF_LINE, discount=discount, region=hjb.Box([0.5], [2]), methods=methods)


@pytest.mark.parametrize("discount", [-1.0, lambda x: -torch.ones_like(x[:, 0])])
def test_a_negative_discount_that_exits_outweigh(discount):
    solution = quick_solve(waiting(discount), effort="quick", check=True)
    assert solution.value([0.0]) == pytest.approx(1 / math.cos(2**0.5) - 1, rel=1e-5)
    assert solution.report.ok


def test_a_negative_discount_that_only_a_good_policy_outweighs():
    solution = quick_solve(leaving(ONE, discount=-2.0, running_cost=effort), effort="quick")
    exact = on_interval(lambda value, slope: slope**2 - 4 * value - 2)
    assert exact > 0 and solution.value([0.0]) == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_a_negative_discount_on_a_price_that_falls_faster():
    solution = quick_solve(price(-0.1, -0.02), effort="quick")
    assert solution.value([1.0]) == pytest.approx(1 / 0.08, rel=1e-5)


@pytest.mark.slow
def test_a_put_at_a_negative_rate():
    def payoff(self, x):
        return (40 - x[:, 0]).relu()

    methods = {
        "drift": lambda self, x: -0.012 * x,
        "diffusion": lambda self, x: 0.2 * x,
        "running_cost": lambda self, x: 0,
        "terminal_cost": payoff,
        "stopping_cost": payoff,
    }
    terms = {"discount": -0.012, "maximize": True, "horizon": 1.0, "stopping": True}
    put = stated(HALF_LINE, region=hjb.Box([30], [50]), methods=methods, **terms)
    solution = quick_solve(put, effort="quick")
    assert solution.value([36.0], t=0) == pytest.approx(5.7951, rel=1e-3)


@pytest.mark.parametrize(
    "problem",
    [waiting(-1.5), waiting(-6.0), price(0.05, 0.05), price(0.0505, 0.05), price(0.1, 0.05)],
)
@pytest.mark.slow
def test_an_infinite_value_is_refused_as_that(problem):
    with pytest.raises(ValueError, match="infinite") as refusal:
        quick_solve(problem)
    assert "control" not in str(refusal.value) and "learning rate" not in str(refusal.value)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The check is unsure")
def test_a_value_that_is_only_just_infinite_is_not_called_good():
    solution = quick_solve(waiting(-1.25), check=True)  # paths exit at the rate π²/8 = 1.234
    assert solution.value([0.0]) < 0 and not solution.report.ok


def test_the_check_calls_a_policy_of_infinite_cost_poor():
    problem = leaving(hjb.Box([-0.1], [0.1]), discount=-2.0, running_cost=effort)
    report = quick_solve(problem, iterations=2).check()
    assert report.verdict == "poor" and report.value_cause == "infinite"


def test_least_squares_that_diverge_blame_no_learning_rate():
    problem = leaving(hjb.Box([-0.1], [0.1]), discount=-2.0, running_cost=effort)
    with pytest.raises(FloatingPointError, match="Likely cause: V is infinite"):
        quick_solve(problem, effort="quick")
