"""Pushes, impulses and switches: their refusals, their rule, and problems with known answers."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import error, quick_solve
from kinds import HALF_LINE, stated

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.entry import Truth
from benchmarks.problems.writing import written
from hjb_lightning.networks.value import KnownValue
from hjb_lightning.problem.inspection import examine
from hjb_lightning.problem.statement import statement_of
from hjb_lightning.solvers.least_squares.offers import best_offer

X = torch.linspace(0, 1, 41, dtype=torch.float64)[:, None]
SIZES = hjb.Box([-1], [1])


def walled(*interventions, **arguments):
    terms = {"discount": 1.0, "boundary": hjb.Reflect(), "interventions": list(interventions)}
    return stated(**terms | arguments)


def moved(x, z):
    return x + z


@pytest.mark.parametrize(
    ("interventions", "words"),
    [
        (lambda: [hjb.Push([1], 1.0), hjb.Push([-1], -1.0)], r"\[0\] and then .*\[1\] lead back"),
        (lambda: [hjb.Push([2], 1.0), hjb.Push([-1], -0.6)], "free or profitable"),
        (lambda: [hjb.Impulse(SIZES, moved, lambda x, z: z[:, 0].abs())], "use hjb.Push"),
        (lambda: [hjb.Push(lambda x: x + 1, 1.0), hjb.Push(lambda x: -x - 1, -2.0)], "profitable"),
        (lambda: [hjb.Impulse(SIZES, moved, -0.1)], "free or profitable"),
        (lambda: [hjb.Switch([[0, 1], [-1, 0]])], "chain of switches from regime 0"),
        (lambda: [hjb.Switch([[0, 1, 9], [9, 0, 1], [-3, 9, 0]])], "chain of switches"),
        (lambda: [hjb.Switch([[0, 1]])], "square matrix"),
        (lambda: [hjb.Push([0], 1.0)], "direction is 0"),
        (lambda: [hjb.Push([1, 0], 1.0)], r"direction returned shape"),
        (lambda: [hjb.Push([1], lambda x, u: u)], "asks for u, and can have only x"),
        (lambda: [hjb.Impulse([0, 1], moved, 1.0)], "sizes must be a fixed control set"),
        (lambda: [hjb.Reflect()], "must be an hjb.Push or hjb.Impulse or hjb.Switch"),
    ],
)
def test_a_faulty_intervention_is_refused_by_name(interventions, words):
    with pytest.raises((TypeError, ValueError), match=words):
        examine(walled(*interventions()))


def test_a_chain_that_pays_its_way_is_accepted():
    pushes = hjb.Push([1], 1.001), hjb.Push([-1], -1.0)
    assert examine(walled(*pushes))[1].interventions.tolist() == [1, 1]


def test_two_pushes_that_lose_a_slight_fee_on_the_way_are_no_loop():
    trades = hjb.Push([-1.0001, 1], 0.0), hjb.Push([0.9999, -1], 0.0)
    assert len(examine(walled(*trades, domain=hjb.Box([0, 0], [1, 1])))[1].interventions) == 2


def test_a_maximiser_is_told_that_costs_are_rewards():
    with pytest.raises(ValueError, match="a cost is a reward"):
        examine(walled(hjb.Switch([[0, 1], [1, 0]]), maximize=True))


def test_a_switch_must_fit_the_regimes():
    with pytest.raises(ValueError, match="costs for 2 regimes, and the problem has 3"):
        examine(walled(hjb.Switch([[0, 1], [1, 0]]), regimes=torch.zeros(3, 3)))


@pytest.mark.parametrize(
    ("controls", "cost", "words"),
    [
        (HALF_LINE, lambda u: 2 * u, r"enters linearly and has no bound.*hjb\.Push"),
        (hjb.Reals(1), lambda u: u.abs(), r"enters linearly and has no bound.*hjb\.Push"),
        (hjb.Reals(1), lambda u: u**2 + 0.03 * u**3, r"Hamiltonian is unbounded in u\[0\]"),
        (hjb.Reals(1), lambda u: (u**2).log1p(), r"Hamiltonian is unbounded in u\[0\]"),
    ],
)
def test_a_control_with_no_best_value_is_refused(controls, cost, words):
    methods = {"running_cost": lambda self, x, u: (x + cost(u))[:, 0]}
    with pytest.raises(ValueError, match=words):
        examine(walled(controls=controls, methods=methods))


def offer(problem, value, x):
    equation, scales = examine(problem, torch.float64)
    return best_offer(equation, scales, KnownValue(value), x)


def test_an_impulse_finds_the_deepest_of_several_wells():
    def wells(x):
        return (20 * x[:, 0]).cos() + (x[:, 0] - 0.8) ** 2 / 2

    best = offer(walled(hjb.Impulse(hjb.Reals(1), moved, 0.1)), wells, X[:20])
    assert best.offer.point[:, 0].tolist() == pytest.approx([math.pi / 4] * 20, abs=5e-4)


def test_an_impulse_searches_sizes_of_several_numbers():
    problem = walled(hjb.Impulse(hjb.Reals(2), moved, 0.1), domain=hjb.Box([0, 0], [1, 1]))
    best = offer(problem, lambda x: (x - 0.3).square().sum(-1), X.repeat(1, 2)[20:])
    assert (best.offer.point - 0.3).abs().max() < 1e-3


def test_an_impulse_may_not_lead_out_of_the_domain():
    payout = hjb.Impulse(hjb.Box([0], [5]), lambda x, z: x - z, lambda x, z: 0.1 - z[:, 0])
    best = offer(walled(payout), lambda x: 0 * x[:, 0], X[8:])
    assert (best.sizes[0] <= X[8:]).all()
    assert (best.sizes[0] - X[8:]).abs().max() < 0.01


@pytest.fixture(scope="module")
def restarted():
    """Time runs until x reaches 1 or 0. One may instead pay 0.04 to move to 0.95.

    V = x(1 - x) costs too much in the middle, where it becomes the constant 0.04 + V(0.95).
    """
    methods = {"running_cost": lambda self, x: 1, "boundary_cost": lambda self, x: 0}
    impulse = hjb.Impulse(hjb.Choices([[0.95], [0.5]]), lambda x, z: z, 0.04)
    problem = stated(interventions=impulse, methods=methods, states=["level"])
    return problem, quick_solve(problem, effort="quick")


# V rises from each wall as a parabola, whose top is at this distance.
TOP = 0.05 + 0.04**0.5


def test_an_impulse_has_its_value_and_its_rule(restarted):
    _, solution = restarted
    depth = torch.minimum(X, 1 - X)[:, 0]
    assert error(solution.value(X), TOP**2 - (TOP - depth).relu() ** 2) < 3e-3
    kind, state, regime = solution.intervene([[0.2], [0.3], [0.7], [0.8]])
    assert kind.tolist() == [-1, 0, 0, -1]
    assert state[:, 0].tolist() == [0.2, 0.95, 0.95, 0.8]
    assert regime is None
    assert solution.check().verdict == "good"


def test_paths_intervene_and_pay_for_it(restarted):
    run = restarted[1].simulate([0.5], paths=400)
    assert run.paths[0][:2, 0].tolist() == [0.5, 0.95]
    assert run.times[0][:2].tolist() == [0, 0]
    assert run.interventions[0][:2].tolist() == [0, -1]
    assert run.mean == pytest.approx(TOP**2, abs=3 * run.standard_error)
    assert run.standard_error < 0.004


def test_the_check_sees_an_intervention_that_the_rule_does_not_use(restarted):
    problem, solution = restarted
    (impulse,) = statement_of(problem).interventions
    cheaper = replace(impulse, functions=impulse.functions | {"interventions[0].cost": 0.03})
    other = stated(methods={"running_cost": lambda self, x: 1, "boundary_cost": lambda self, x: 0})
    statement_of(other).interventions = [cheaper]
    assert solution.check(other).policy_loss > 1e-2 > 10 * solution.check().policy_loss


def test_files_tables_graphs_and_pictures_know_the_rule(restarted, tmp_path):
    restarted[1].save(tmp_path / "rule.hjb")
    loaded = hjb.load(tmp_path / "rule.hjb")
    table = loaded.predict(pd.DataFrame({"level": [0.1, 0.5]}))
    assert table["intervention"].tolist() == [-1, 0]
    assert table["level_after"].tolist() == [0.1, 0.95]
    loaded.export(tmp_path / "rule.pt2")
    *_, kind, after = torch.export.load(tmp_path / "rule.pt2").module()(X[[4, 20]])
    assert (kind.tolist(), after[:, 0].tolist()) == ([-1, 0], [0.1, 0.95])
    titles = [axes.get_title() for axes in loaded.plot().axes]
    assert titles == ["V", "Which intervention", "level after it"]


def test_only_a_problem_with_interventions_has_a_rule():
    with pytest.raises(ValueError, match="Only a problem with interventions"):
        quick_solve(walled(), iterations=1).intervene([0.5])


def test_a_switch_with_a_horizon(tmp_path):
    """Regime 1 costs 1 for each unit of time, so one pays 0.3 to leave while more is left."""
    methods = {"running_cost": lambda self, x, regime: regime, "terminal_cost": lambda self, x: 0}
    switch = hjb.Switch([[0, math.inf], [0.3, 0]])
    problem = walled(switch, discount=0.0, horizon=1.0, methods=methods)
    quick_solve(problem, effort="quick").save(tmp_path / "switch.hjb")
    solution, x, t = hjb.load(tmp_path / "switch.hjb"), [[0.5]] * 3, [0, 0.6, 0.8]
    assert solution.value(x, t=t, regime=1) == pytest.approx([0.3, 0.3, 0.2], abs=2e-3)
    assert solution.intervene(x, t=t, regime=1).regime.tolist() == [0, 0, 1]
    assert solution.intervene(x, t=t, regime=0).kind.tolist() == [-1] * 3


def test_a_push_holds_the_long_run_law_within_its_band(tmp_path):
    """For f = x² and the price 1/6 both ways, the band is ±1/2 and the average cost 1/4."""
    pushes = [hjb.Push([1], 1 / 6), hjb.Push(lambda x: -torch.ones_like(x), 1 / 6)]
    methods = {"running_cost": lambda self, x: x[:, 0] ** 2}
    terms = {"average": True, "discount": 0.0, "domain": hjb.Box([-1], [1]), "methods": methods}
    solution = quick_solve(
        walled(*pushes, boundary=hjb.Reflect(cost=1 / 6), **terms), effort="quick"
    )
    assert solution.average_cost == pytest.approx(0.25, rel=2e-3)
    solution.save(tmp_path / "band.hjb")
    kind, state, _ = hjb.load(tmp_path / "band.hjb").intervene([[-0.9], [0.1], [0.8]])
    assert kind.tolist() == [0, -1, 1]
    assert state[:, 0] == pytest.approx([-0.5, 0.1, 0.5], abs=0.03)
    assert solution.density([[0.0], [0.3], [0.8]]) == pytest.approx([1, 1, 0], abs=0.05)
    assert np.abs(solution.stationary(count=100)).max() < 0.55


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dividends", "cash", "reordering", "reinsurance", "strangle"])
def test_a_problem_with_interventions_meets_its_target(name):
    entry = registry.find(name)
    solution = quick_solve(problem := entry.problem())
    assert entry.is_right(*entry.errors(solution, Truth(*entry.truth(problem))))
    assert solution.check().verdict == "good"


@pytest.mark.slow
def test_an_impulse_that_pays_only_at_a_wall():
    """Bolton, Chen and Wang's firm raises cash when it has none left, and is never liquidated."""
    solution = quick_solve(registry.find("refinanced_cash").problem())
    assert solution.value([0.0]) == pytest.approx(1.14805, rel=1e-4)
    assert solution.intervene([[0.0], [0.01], [0.25]]).kind.tolist() == [1, -1, 0]
    assert not solution.simulate([0.01], paths=50, max_steps=500).exited.any()


@pytest.mark.slow
def test_a_path_pays_for_the_way_back_to_a_reflecting_wall():
    terms = {"b": -1.0, "sigma": 0.5, "f": lambda x: x[:, 0], "discount": 1.0}
    terms |= {"boundary": hjb.Reflect(cost=2.0), "interventions": hjb.Push([1], 1.0)}
    solution = quick_solve(written(hjb.Box([0], [2]), **terms), effort="quick")
    costs = solution.simulate([0.5], paths=200, max_steps=400).costs
    assert costs.mean() > solution.value([0.5]) - 0.05


@pytest.mark.slow
def test_an_impulse_at_a_reflecting_wall_spares_its_cost():
    report = quick_solve(registry.find("cash_floor").problem()).check()
    assert report.average_error < 1e-3
