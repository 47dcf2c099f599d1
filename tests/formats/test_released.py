"""What releases stored, and the numbers that those releases gave for it."""

import json
import subprocess
import sys
import tarfile

import numpy as np
import pytest
import torch
from helpers import FIXTURES, METHODS, error, last_checkpoint, quick_solve, variant
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback
from released import PROBLEMS, Priced

import hjb_lightning as hjb
from hjb_lightning.benchmarks import LQR, Eikonal, VariableDiffusionLQR
from hjb_lightning.cli import main
from hjb_lightning.networks import gated

EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


def assert_numbers(solution, name, **tolerance):
    for method in (*METHODS, *["stops"] * ("stops" in EXPECTED[name])):
        assert getattr(solution, method)(
            EXPECTED[name]["x"], **EXPECTED[name].get("at", {})
        ) == pytest.approx(np.array(EXPECTED[name][method]), **tolerance or {"rel": 1e-9})


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.endswith((".hjb", ".ckpt"))])
@pytest.mark.filterwarnings("ignore:The point")
def test_released_files_still_give_their_numbers(name):
    assert_numbers(hjb.load(FIXTURES / name), name)


def test_a_stored_solution_keeps_its_names_and_report():
    solution = hjb.load(FIXTURES / "version_3_kinds.hjb")
    assert solution.snapshot.outline.inputs == ["stock", "t", "price", "regime"]
    assert solution.report.value_error == EXPECTED["version_3_kinds.hjb"]["value_error"]


@pytest.mark.parametrize(
    ("name", "dim", "length"),
    [("version_1.ckpt", 3, 300), ("version_1_5d.ckpt", 5, 300), ("version_2_5d.ckpt", 5, 600)],
)
@pytest.mark.parametrize("repeated", [True, False], ids=["settings repeated", "settings adopted"])
def test_a_released_checkpoint_resumes(name, dim, length, repeated):
    settings = {
        "iterations": length,
        "critic": hjb.parts.Critic(network=hjb.parts.Gated([8])),
        "actor": hjb.parts.Actor(network=hjb.parts.Gated([4])),
    }
    solution = quick_solve(LQR(dim), ckpt_path=FIXTURES / name, **settings if repeated else {})
    assert last_checkpoint()["global_step"] == length
    assert solution.value([0.6] + [0.0] * (dim - 1)) == pytest.approx(0.36 * LQR(2).k, rel=0.02)


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("version_2_default.ckpt", LQR(5)),
        ("version_2_paper.ckpt", Eikonal(5)),
        ("version_3.ckpt", VariableDiffusionLQR(3)),
    ],
)
def test_an_interrupted_run_ends_where_its_release_would_have(name, problem):
    # Other processors round otherwise.
    finished = {"name": f"{name}, finished", "abs": 2e-5}
    assert_numbers(quick_solve(problem, ckpt_path=FIXTURES / name), **finished)

    assert_numbers(
        hjb.ActorCritic.load_from_checkpoint(FIXTURES / name, problem=problem).solution, name
    )
    module = hjb.ActorCritic(problem)
    Trainer(accelerator="cpu", logger=False).fit(module, ckpt_path=FIXTURES / name)
    assert_numbers(module.solution, **finished)


@pytest.mark.parametrize("kind", PROBLEMS)
def test_an_interrupted_run_of_each_kind_goes_on_from_what_it_had_learned(kind):
    name, (make, at), begun = f"version_3_{kind}.ckpt", PROBLEMS[kind], []
    (problem, value), x = make(), torch.tensor(EXPECTED[name]["x"], dtype=torch.float64)
    watch = LambdaCallback(on_train_start=lambda _, module: begun.append(module.solution))
    solution = quick_solve(problem, ckpt_path=FIXTURES / name, callbacks=[watch])
    assert_numbers(begun[0], name)
    assert error(solution.value(x, **at), value(x, **at)) < 1e-3


def test_a_released_checkpoint_whose_parameter_spans_decades_resumes():
    solution = quick_solve(Priced(), ckpt_path=FIXTURES / "version_3_wide.ckpt")
    assert solution.value([0.0], price=0.9) == pytest.approx(0.9, rel=0.05)


def test_a_released_checkpoint_with_obstacles_resumes():
    square, disc = hjb.Box([-1, -1], [1, 1]), hjb.Ball(2, 0.2, [0.5, 0.0])
    problem = variant(square - disc - hjb.Box([-0.6, -0.2], [-0.3, 0.4]))
    quick_solve(problem, ckpt_path=FIXTURES / "version_2_obstacles.ckpt")
    assert last_checkpoint()["global_step"] == 12


def test_a_version_1_actor_too_large_for_a_full_skip_keeps_it(monkeypatch):
    monkeypatch.setattr(gated, "LARGEST_SKIP", 20)  # the limit of 290 dimensions, reached in 5
    assert_numbers(hjb.load(FIXTURES / "version_1_5d.ckpt"), "version_1_5d.ckpt")
    solution = quick_solve(LQR(5), ckpt_path=FIXTURES / "version_1_5d.ckpt")
    solution.save("again.hjb")
    assert hjb.load("again.hjb").control([0.6, 0, 0, 0, 0])[0] == pytest.approx(
        -0.6 * LQR(5).k, rel=0.05
    )


@pytest.mark.parametrize("name", ["version_2_config.yaml", "version_2_printed.yaml"])
def test_a_released_config_runs(name):
    flags = ["--trainer.max_steps=2", "--trainer.logger=false"]
    assert main(["fit", "--config", str(FIXTURES / name), *flags]) == 0
    assert last_checkpoint()["global_step"] == 2


@pytest.mark.parametrize("first", ["import hjb_lightning", "pass"], ids=["our code", "its code"])
@pytest.mark.slow
def test_a_released_model_is_served(first):
    with tarfile.open(FIXTURES / "version_2_model.tar.gz") as archive:
        archive.extractall(filter="data")
    expected = EXPECTED["version_2_model.tar.gz"]
    script = (
        f"{first}; import os; os.environ['MLFLOW_DISABLE_TELEMETRY'] = 'true'\n"
        "import mlflow.pyfunc, numpy\n"
        f"found = mlflow.pyfunc.load_model('model').predict(numpy.array({expected['x']}))\n"
        "print(found['control'].tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert json.loads(printed) == pytest.approx(np.array(expected["control"]), rel=1e-9)


@pytest.mark.parametrize(
    ("name", "kind", "dim", "factor"),
    [("version_3.ckpt", VariableDiffusionLQR, 3, 2), ("version_4.ckpt", LQR, 2, -1)],
)
def test_a_stored_fingerprint_tells_its_problem_from_another(name, kind, dim, factor):
    hjb.ActorCritic.load_from_checkpoint(FIXTURES / name, problem=kind(dim))
    methods = {"drift": lambda self, x, u: factor * kind.drift(self, x, u)}
    with pytest.raises(ValueError, match="drift has changed"):
        quick_solve(type(kind.__name__, (kind,), methods)(dim), ckpt_path=FIXTURES / name)
