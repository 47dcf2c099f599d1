import copy
import re

import numpy as np
import pytest
import torch
from helpers import BY_GRADIENTS, Bowl, error, generator, quick_solve, variant
from kinds import stated

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.problems.ordinary import Stated, fixed_cost, heading, small_source
from hjb_lightning import parts
from hjb_lightning.benchmarks import LQR, Ridges
from hjb_lightning.networks.value import Value, ValueNetwork
from hjb_lightning.solvers import pilot


def test_a_good_solution_passes(solved):
    report = solved.check()
    assert report.ok is True and report.value_error < 2e-3 and report.unfinished == 0
    assert "not a proof" in str(report) and "good" in str(report)


def test_a_shifted_value_fails_by_its_shift(solved):
    shifted = copy.deepcopy(solved)
    shifted.snapshot.networks.value.offset += 0.1
    report = shifted.check()
    expected = (
        0.1 / solved.value(Bowl().domain.sample(4000, generator())).square().mean().sqrt().item()
    )
    assert not report.ok and "Train longer" in str(report)
    assert report.value_error == pytest.approx(expected, rel=0.05)
    assert report.boundary_error == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_a_poor_policy_fails_though_it_is_evaluated_well():
    class Lazy(LQR):
        def exact_control(self, x):
            return 0 * x

    solution = quick_solve(Lazy(2), learn="critic", iterations=300)
    solution.snapshot.networks.control.network.last.zero_()
    report = solution.check()
    assert report.value_error < 3e-3 and report.control_error == pytest.approx(1, abs=0.01)
    assert not report.ok and "best response" in str(report)


def test_a_poor_fit_warns():
    with pytest.warns(UserWarning, match="poor.*Train longer"):
        assert not quick_solve(Bowl(), iterations=2, check=None).report.ok


def test_a_relu_network_is_checked_too():
    critic = parts.Critic(
        loss=parts.VRLSTD(), network=parts.Residual([16]), step_rule=parts.ScaledStep(0.02)
    )
    problem = LQR(2)
    solution = quick_solve(problem, iterations=30, critic=critic)
    x = problem.domain.sample(2000, generator())
    true_error = (solution.value(x) - problem.exact_value(x)).norm() / problem.exact_value(x).norm()
    assert solution.check().value_error == pytest.approx(true_error.item(), rel=0.4)


@pytest.mark.slow
def test_paths_that_never_end_are_reported():
    class Trapped(LQR):
        def drift(self, x, u):
            return -x

        def diffusion(self, x, u):
            return 0.01

    report = quick_solve(Trapped(1, discount=1e-6), iterations=2).check()
    assert report.unfinished > 0.9 and not report.ok and "did not exit" in str(report)


def test_a_poor_verdict_names_the_row_its_limit_and_the_place():
    report = quick_solve(Bowl(), iterations=2).check()
    assert re.search(r"value error .* FAILS 1e-02", report.details)
    assert re.search(r"V is furthest off near x = \(\S+, \S+\)", str(report))


@pytest.mark.slow
def test_a_level_that_paths_cannot_measure_is_not_called_good_or_poor():
    trapped = variant(
        hjb.Box([-1], [1]),
        hjb.Reals(1),
        1e-6,
        drift=lambda self, x, u: -x,
        diffusion=lambda self, x, u: 0.1 * (1 - x**2),
        running_cost=lambda self, x, u: (1e-6 + x + u**2)[:, 0],
    )
    report = quick_solve(trapped).check()
    assert report.verdict == "unsure" and not report.ok and "could not be measured" in str(report)


@pytest.mark.slow
def test_the_check_finds_a_minimum_that_the_actor_never_tried():
    problem = fixed_cost()
    report = quick_solve(problem, iterations=300, **BY_GRADIENTS).check()
    assert report.verdict == "poor" and report.policy_loss > 1e-2


@pytest.mark.parametrize("iterations", [12, 30])
def test_the_control_error_is_within_three_times_the_true_one(iterations):
    problem = Ridges(4)
    solution, x = (
        quick_solve(problem, iterations=iterations),
        problem.domain.sample(4000, generator()),
    )
    true = error(solution.control(x), problem.exact_control(x))
    assert true / 3 < solution.check().control_error < 3 * true


@pytest.mark.slow
def test_two_names_of_one_angle_are_no_error():
    report = quick_solve(heading(), effort="quick", iterations=40).check()
    assert report.wrong_side < 1e-2 and report.control_error < 0.1


def test_a_source_that_training_missed_is_seen():
    class Doubled(Stated):
        def running_cost(self, x, u):
            return 2 * problem.running_cost(x, u) - 4

    problem = small_source()
    solution = quick_solve(problem, effort="quick")
    x, value, _ = problem.reference()
    true = error(value, 2 * value - (1 - x.square().sum(-1)))
    assert solution.check().ok
    assert (
        true / 3
        < solution.check(Doubled(problem.domain, None, 0, 2**0.5, 0)).value_error
        < 3 * true
    )


@pytest.mark.slow
def test_a_source_that_gradient_steps_miss_is_named():
    report = quick_solve(small_source(), iterations=200, **BY_GRADIENTS).check()
    assert report.verdict == "poor" and "narrow source" in report.advice


def test_a_layer_too_thin_for_any_step_is_seen(monkeypatch):
    """V is off by 0.1 all over, but for the last ten-thousandth before the wall."""
    problem, forward = LQR(2, discount=1e-3), ValueNetwork.forward
    solution = quick_solve(problem)
    monkeypatch.setattr(
        ValueNetwork,
        "forward",
        lambda self, x: forward(self, x) + 0.1 * torch.tanh((1 - x.norm(dim=-1)) / 1e-4),
    )
    monkeypatch.setattr(ValueNetwork, "derivatives", Value.derivatives)
    x = problem.domain.sample(4000, generator())
    report, true = solution.check(), error(solution.value(x), problem.exact_value(x))
    assert report.boundary_error < 1e-3 and report.value_error == pytest.approx(true, rel=0.4)


@pytest.mark.slow
def test_simulated_rewards_average_to_v(solved, tmp_path):
    simulation = solved.simulate([0.3, -0.2], paths=400)
    assert simulation.costs.mean() == pytest.approx(
        solved.value([0.3, -0.2]), abs=4 * simulation.costs.std() / 20
    )
    assert simulation.exited.all()
    for path, times, exit_time in zip(
        simulation.paths, simulation.times, simulation.exit_times, strict=True
    ):
        assert path[0] == pytest.approx([0.3, -0.2]) and np.abs(path[-1]).max() == 1
        assert (np.diff(times) >= 0).all() and times[-1] == pytest.approx(exit_time)
    assert len(simulation.plot(tmp_path / "paths.png").axes[0].lines) == 20


def test_a_simulation_cut_short_says_so(solved):
    simulation = solved.simulate(torch.zeros(3, 2), max_steps=4)
    assert not simulation.exited.any() and np.isnan(simulation.exit_times).all()
    assert [len(path) for path in simulation.paths] == [5] * 3
    with pytest.raises(ValueError, match="outside"):
        solved.simulate([5.0, 0.0])


def test_a_loaded_solution_needs_its_own_problem(saved):
    loaded = hjb.load(saved)
    assert loaded.check(Bowl()).ok
    with pytest.raises(ValueError, match=r"check\(problem\)"):
        loaded.check()
    with pytest.raises(ValueError, match="problem that it solved"):
        loaded.check(LQR(3))


@pytest.mark.parametrize("name", ["never_leave", "far_wall"])
def test_a_constant_control_that_costs_less_is_reported(name, monkeypatch):
    monkeypatch.setattr(pilot, "best_lure", lambda *given: None)
    report = quick_solve(registry.find(name).problem(), effort="quick").check()
    assert report.value_error < 1e-3  # V is the learned policy's cost
    assert report.verdict == "poor"
    assert "A constant control costs less" in report.advice


@pytest.mark.slow
def test_a_far_prize_is_found_or_reported_though_v_is_flat():
    solution = quick_solve(registry.find("far_prize").problem(), effort="quick")
    assert solution.value([0.0], t=0.0) < -5 or "constant control" in solution.check().advice


@pytest.mark.slow
def test_a_better_well_beyond_the_window_is_found():
    solution = quick_solve(registry.find("far_well").problem())
    assert solution.value([0.0]) == pytest.approx(-135.7, rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_errors_at_points_show_what_a_norm_hides(sign):
    """V = x² + 0.01 is checked against costs that are 0.001 higher everywhere."""

    def problem(level):
        methods = {
            "running_cost": lambda self, x: sign * (x[:, 0] ** 2 + level - 1),
            "boundary_cost": lambda self, x: sign * (x[:, 0] ** 2 + level),
        }
        return stated(discount=1.0, maximize=sign < 0, methods=methods)

    solution = quick_solve(problem(0.01), effort="quick")
    report = solution.check(problem(0.011), at=[[0.05], [0.9]])
    assert report.errors == pytest.approx([-sign * 1e-3] * 2, rel=0.05)
    assert (report.intervals[:, 0] <= report.errors).all()
    assert report.value_error < 1e-2
    assert report.verdict == "poor"
    assert "at a point that you asked about" in report.advice
    assert solution.check(problem(0.011), at=[0.9]).verdict == "good"
    with pytest.raises(ValueError, match="is outside"):
        solution.check(at=[1.5])
