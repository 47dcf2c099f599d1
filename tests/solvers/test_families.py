"""Fits over parameters, whose members differ in size."""

import math

import numpy as np
import pytest
import torch
from entries import right_solution
from graphs import assert_a_file_and_both_graphs_agree
from helpers import generator, quick_solve

import hjb_lightning as hjb
from benchmarks import registry
from benchmarks.problems.writing import INTERVAL, LINE, PRICES, written
from hjb_lightning.networks.value import Value
from hjb_lightning.problem import probe
from hjb_lightning.problem.inspection import examine

LEANS_ON = {
    "any_aversion": "V's power of wealth follows the parameter",
    "antenna_weight": "a weight that spans decades sizes u",
    "pessimists_regulator": "a family of one state is swept, also in log |V|",
    "smoothing_production": "a sweep's quadratics have polynomials for weights",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LEANS_ON)
def test_right(name):
    right_solution(name)


@pytest.mark.slow
def test_american_puts_of_any_volatility():
    entry = registry.find("puts_by_volatility")
    solution = quick_solve(problem := entry.problem())
    assert entry.errors(solution, entry.truth(problem))[0] < 2e-3


def priced(**terms):
    """The price of effort spans four decades."""
    terms |= {"f": lambda x, u, price: (x**2 + price[:, None] * u**2)[:, 0], "region": INTERVAL}
    ranges = {"price": (1e-3, 10.0)}
    return written(LINE, LINE, b=lambda x, u: u, sigma=0.3, parameters=ranges, **terms)


def powers():
    """A price's power, discounted, for any power and over three decades of the rate."""
    terms = {"b": lambda x: 0 * x, "sigma": lambda x: 0.01 * x, "discount": lambda x, rate: rate}
    terms |= {"f": lambda x, power: x[:, 0] ** power, "g": None, "region": hjb.Box([1], [3])}
    return written(PRICES, parameters={"power": (-3, 3), "rate": (0.01, 10)}, **terms)


def test_each_member_has_its_own_power_and_size():
    solution, x = quick_solve(powers(), effort="quick"), np.array([1.0, 3.0])
    for power, rate in (-3, 10), (2.5, 0.01), (0.5, 0.2):
        exact = x**power / (rate - 0.01**2 * power * (power - 1) / 2)
        assert solution.value(x[:, None], power=power, rate=rate) == pytest.approx(exact, rel=3e-3)


@pytest.mark.parametrize("make", [powers, lambda: priced(horizon=1.0, terminal=0)])
def test_the_derivatives_are_those_of_autograd(make):
    solution = quick_solve(problem := make(), iterations=5, effort="quick")
    networks = solution.snapshot.networks
    space = examine(problem, reach=networks.scales.reach)[0].space
    x = space.sample(50, generator())
    diffusion = torch.zeros_like(x).index_fill(1, torch.tensor([0]), 0.7)
    assert len(networks.scales.members)
    ours, theirs = networks.value.derivatives(x, diffusion), Value.hessian(networks.value, x)
    assert torch.allclose(networks.value.gradient(x), theirs[1], rtol=1e-6)
    assert torch.allclose(ours.gradient, theirs[1], rtol=1e-6)
    assert torch.allclose(ours[2].sum(-1), 0.49 * theirs[2][:, 0, 0], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{"discount": 1.0}, {"horizon": 1.0, "terminal": 0}], ids=str)
def test_a_file_and_both_graphs_hold_the_members(terms):
    solution = quick_solve(priced(**terms), effort="quick", precision="64-true")
    x = np.array([[0.5], [0.5], [-0.8]])
    extras = {"t": np.zeros(3)} if "horizon" in terms else {}
    extras["price"] = price = np.array([1e-3, 0.3, 10])
    gain = (
        np.tanh(price**-0.5) / price**0.5 if "horizon" in terms else (0.25 + 1 / price) ** 0.5 - 0.5
    )
    assert solution.control(x, **extras) == pytest.approx(-gain[:, None] * x, rel=2e-2)
    assert_a_file_and_both_graphs_agree(solution, x, extras, ["value", "control"])


def test_a_running_cost_that_changes_sign_gives_no_member_a_size_of_its_own():
    scales = examine(registry.find("levered_equity").problem())[1]
    assert not len(scales.members)


def test_noise_that_the_middle_member_cannot_steer_is_steered_in_the_others():
    terms = {"sigma": lambda x, u, k: 1 + 0.5 * k[:, None] * u, "f": lambda x, u, price: price}
    ranges = {"k": (-1, 1), "price": (0.01, 10)}
    problem = written(INTERVAL, INTERVAL, parameters=ranges, **terms)
    solution = quick_solve(problem, iterations=30, effort="quick")
    assert len(solution.snapshot.networks.scales.members)
    assert solution.value([0.0], k=0.9, price=1.0) == pytest.approx(1.45**-2, rel=2e-2)
    with pytest.raises(ValueError, match="was not solved for"):
        solution.value([0.0], k=0.9, price=0.01 - 5e-6)


def test_an_exit_cost_may_span_decades_too():
    terms = {"sigma": 1.0, "f": lambda x, price: price, "g": lambda x, price: 3 * price}
    problem = written(INTERVAL, parameters={"price": (1e-4, 100)}, **terms)
    solution = quick_solve(problem, effort="quick")
    for price in 1e-4, 100:
        assert solution.value([0.0], price=price) == pytest.approx(4 * price, rel=1e-3)


def test_a_wide_range_is_drawn_by_its_logarithm():
    space = examine(priced(discount=1.0))[0].space
    assert space.sample(4000, generator())[:, 1].median().log() == pytest.approx(
        math.log(0.1), abs=0.5
    )


def test_a_solution_of_one_size_for_all_still_starts_a_run(monkeypatch):
    """As one of version 3 is."""
    terms = {"sigma": 1.0, "f": lambda x, price: price, "parameters": {"price": (0.01, 1.0)}}
    problem = written(INTERVAL, **terms)
    assert len(examine(problem)[1].members)
    with monkeypatch.context() as patch:
        patch.setattr(probe, "sized_by_members", lambda equation, whole, measure: whole)
        first = quick_solve(problem, iterations=30, effort="quick")
    second = quick_solve(problem, start_from=first, iterations=1, effort="quick")
    assert not len(second.snapshot.networks.scales.members)
    assert second.value([0.8], price=1.0) == pytest.approx(1 - 0.8**2, rel=1e-2)
