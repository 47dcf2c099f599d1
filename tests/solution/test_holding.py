"""`control` obeys a state constraint on the wall itself."""

import math
import pickle

import aiyagari
import kinds
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import quick_solve
from household import Household
from scipy.interpolate import interp1d

import hjb_lightning as hjb

LIMIT, INCOME = [[-0.15]], 0.1 - 0.03 * 0.15


def test_a_household_at_its_limit_consumes_its_income_in_a_file_and_a_graph_too(tmp_path):
    solution = quick_solve(Household(), effort="quick")
    solution.save(tmp_path / "household.hjb")
    for one in solution, hjb.load(tmp_path / "household.hjb"), pickle.loads(pickle.dumps(solution)):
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


def pushed_up(controls=None, domain=None, drift=lambda self, x, u: u, **terms):
    """The last state is the better the higher it is, up to a confining wall at 1."""
    methods = {
        "drift": drift,
        "diffusion": lambda self, x, u: 0,
        "running_cost": lambda self, x, u: u[:, 0] ** 2 - 3 * x[:, -1],
    } | terms.pop("methods", {})
    terms |= {"discount": 1.0, "boundary": hjb.Confine(), "methods": methods}
    problem = kinds.stated(domain or hjb.Box([0], [1]), controls or hjb.Reals(1), **terms)
    return quick_solve(problem, iterations=15)


def test_a_drift_from_a_table_gets_only_points_and_controls_of_their_sets(tmp_path):
    def drift(self, x, u):
        x, u = x.detach().numpy(), u.detach().numpy()
        return interp1d([-0.25, 0.25], [-0.25, 0.25])(u) + interp1d([-1e-6, 1 + 1e-6], [0, 0])(x)

    solution = pushed_up(hjb.Box([-0.25], [0.25]), drift=drift)
    solution.save(tmp_path / "table.hjb")
    with pytest.warns(UserWarning, match="outside"):
        assert solution.control([[0.5], [1.0], [1.1]])[:, 0] == pytest.approx(
            [0.25, 0, 0], abs=1e-6
        )


def test_a_control_leaves_its_varying_bound_at_the_wall():
    solution = pushed_up(hjb.VaryingBox(1, lambda x: (-1, 0.2)))
    assert solution.control([[0.5], [1.0]])[:, 0] == pytest.approx([0.2, 0], abs=1e-6)


def test_it_holds_under_vmap():
    solution, x = pushed_up(), torch.tensor([[0.5], [1.0]])
    assert torch.allclose(torch.func.vmap(solution.control)(x), solution.control(x))


def test_the_end_of_a_geometric_axis_is_no_wall():
    solution = pushed_up(
        domain=hjb.Box([0, 0], [math.inf, 1]),
        drift=lambda self, x, u: torch.cat([0.02 * x[:, :1], u], dim=1),
        region=hjb.Box([1, 0], [2, 1]),
        methods={"diffusion": lambda self, x, u: x * x.new_tensor([0.2, 0])},
    )
    assert solution.snapshot.outline.coordinates.curved
    with pytest.warns(UserWarning, match="outside"):
        inside, on_wall = solution.control([[1e-8, 0.6], [1.5, 1.0]])[:, 0]
    assert inside > 0.1 and on_wall < 1e-6


def test_the_control_holds_against_the_opponents_own_choice():
    methods = {"running_cost": lambda self, x, u, w: (u**2 - 4 * w**2 - 3 * x)[:, 0]}
    game = pushed_up(drift=lambda self, x, u, w: u + w, disturbances=hjb.Reals(1), methods=methods)
    assert game.control([1.0]) + game.disturbance([1.0]) == pytest.approx(0, abs=1e-6)


def test_a_drift_that_onnx_runtime_lacks_does_not_cost_the_export(tmp_path):
    solution = pushed_up(drift=lambda self, x, u: u - x.atan() / 10)
    with pytest.warns(UserWarning, match="cannot hold this drift"):
        solution.export(tmp_path / "graph.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "graph.onnx")
    found = session.run(["control"], {"x": np.float32([[0.5]])})[0]
    assert found == pytest.approx(solution.control([[0.5]]), rel=1e-5)
