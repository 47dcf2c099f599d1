"""Endless problems in several states, each of which leans on one mechanism."""

import pytest
from entries import right_solution
from helpers import generator, quick_solve

import hjb_lightning as hjb
from benchmarks.problems.writing import PRICES, written
from hjb_lightning.problem import growth
from hjb_lightning.problem.enrichments.corners import Corners

LEANS_ON = {
    "cube_16d": "inputs for corners stand in for too many walls",
    "first_to_default": "and hold in an orthant, with points close to its faces",
    "striking_at_ten_spreads": "a distance is an input, with points near its center",
    "straddle_on_the_dollar": "steep units resolve a free boundary",
    "shutting_an_export_mine": "V's size is a sum of products",
    "five_plants_one_backlog": "pseudo-time follows the first policy",
    "seven_species_fishery": "a cost that the controls can change is no constant",
    "propping_up_an_insurer": "paths drift off with no effort, and V falls to 0",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LEANS_ON)
def test_right(name):
    right_solution(name)


def test_paths_need_not_drift_off_if_a_prize_can_be_fetched():
    terms = {"b": lambda x, u: 1 + u, "sigma": 1.0, "g": 1, "maximize": True}
    problem = written(PRICES, hjb.Box([-3], [3]), region=hjb.Box([0], [2]), **terms)
    assert quick_solve(problem, effort="quick").value([[0.5], [2.0]]) == pytest.approx(1, abs=1e-2)


def in_a_cube():
    return written(hjb.Box([0] * 3, [1] * 3), sigma=1.0, f=1)


def two_products():
    terms = {"b": lambda x: 0 * x, "sigma": lambda x: 0.2 * x, "discount": 0.5, "g": None}
    terms |= {"f": lambda x: x.prod(-1) + 1 / x[:, 1], "region": hjb.Box([1, 1], [2, 2])}
    return written(hjb.Box([0, 0], [float("inf")] * 2), **terms)


@pytest.mark.parametrize("make", [in_a_cube, two_products])
def test_a_solution_with_fewer_inputs_still_starts_a_run(make, monkeypatch):
    """As one of version 3 has."""
    with monkeypatch.context() as patch:
        patch.setattr(Corners, "find", lambda self, equation, scales: scales.survival)
        patch.setattr(growth, "_products", lambda equation, x, u: x[:0])
        first = quick_solve(make(), iterations=25, effort="quick")
    scales = first.snapshot.networks.scales
    assert not (len(scales.survival) or scales.summed)
    second = quick_solve(make(), start_from=first, iterations=1, effort="quick")
    x = (first.snapshot.region or first.snapshot.domain).sample(20, generator())
    assert (
        second.snapshot.networks.value.features.size == first.snapshot.networks.value.features.size
    )
    assert second.value(x) == pytest.approx(first.value(x), abs=0.1 * first.value(x).max().item())
