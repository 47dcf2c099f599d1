"""`control` obeys a state constraint on the wall itself."""

import math

import aiyagari
import kinds
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import quick_solve
from household import Household

import hjb_lightning as hjb

LIMIT, INCOME = [[-0.15]], 0.1 - 0.03 * 0.15


def test_a_household_at_its_limit_consumes_its_income_in_a_file_and_a_graph_too(tmp_path):
    solution = quick_solve(Household(), effort="quick")
    solution.save(tmp_path / "household.hjb")
    for one in solution, hjb.load(tmp_path / "household.hjb"):
        assert one.control(LIMIT, regime=0) == pytest.approx(INCOME, rel=1e-6)
        assert INCOME < one.control([[-0.149]], regime=0) < one.control(LIMIT, regime=1) < 0.19
    solution.export(tmp_path / "household.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "household.onnx")
    x = np.array([[-0.15, 0], [1, 0]], dtype=np.float32)
    wanted = [INCOME, solution.control([1.0], regime=0).item()]
    assert session.run(None, {"x": x})[1][:, 0] == pytest.approx(wanted, rel=1e-5)


def test_it_holds_in_a_corner_beside_a_wall_that_reflects():
    problem = aiyagari.Saver(0.04)
    solution = quick_solve(problem, iterations=2)
    x = torch.tensor([[0, 0.5], [0, 0.7], [0, 1.5], [40, 0.5], [40, 1.5]], dtype=torch.float64)
    saving = problem.drift(x, solution.control(x))[:, 0]
    assert (saving[:3] >= -1e-6).all() and (saving[3:] <= 1e-6).all()
    assert (saving.abs() < 1e-6).any()


@pytest.mark.parametrize("noise", [0, 1])
def test_neither_noise_nor_a_drift_that_is_not_linear_crosses_the_wall(noise):
    methods = {
        "drift": lambda self, x, u: 0.3 - 4 * u[:, :1] ** 2,
        "diffusion": lambda self, x, u: noise * u[:, 1:],
        "running_cost": lambda self, x, u: x[:, 0] + ((u - 0.6) ** 2).sum(-1),
    }
    walls = [hjb.Confine(lambda x: x[:, 0] == 0), hjb.Reflect()]
    problem = kinds.stated(
        hjb.Box([0], [1]), hjb.Box([0, 0], [1, 1]), discount=1.0, boundary=walls, methods=methods
    )
    at_0, at_1 = quick_solve(problem, iterations=10).control([[0.0], [1.0]])
    assert at_0[noise] == pytest.approx([0.3**0.5 / 2, 0][noise], abs=1e-3)
    assert 4 * at_0[0] ** 2 < 0.3 + 1e-5
    assert at_1[1] > 0.3


def test_a_drift_that_cannot_be_stored_asks_for_its_problem(tmp_path):
    class Tabulated(Household):
        def drift(self, x, u, regime):
            return super().drift(x, u, regime) + 0 * torch.erf(x)

    quick_solve(problem := Tabulated(), effort="quick").save(path := tmp_path / "own.hjb")
    with pytest.warns(UserWarning, match="Load it with its problem"):
        assert math.isclose(hjb.load(path).control(LIMIT, regime=0).item(), INCOME, rel_tol=0.2)
    assert hjb.load(path, problem).control(LIMIT, regime=0) == pytest.approx(INCOME, rel=1e-6)
