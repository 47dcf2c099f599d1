"""A problem with every term, and one in open space, wherever an exit problem works."""

import csv
from pathlib import Path

import kinds
import mlflow.pyfunc
import numpy as np
import onnxruntime
import pretend
import pytest
import torch
from helpers import at_step, interrupt, quick_solve, same_weights

import hjb_lightning as hjb
from benchmarks.problems.endless import Investor
from hjb_lightning.cli import main
from hjb_lightning.serving import save_model

X = np.array([[0.2, 0.9], [0.7, 0.1], [0.5, 0.5]])
EXTRAS = {
    "t": np.array([0.0, 0.5, 1.0]),
    "price": np.array([1.0, 1.5, 2.0]),
    "regime": np.array([1, 0, 1]),
}
SHORT = {"effort": "quick", "iterations": 4}


@pytest.fixture(scope="module")
def whole():
    return quick_solve(kinds.everything(), **SHORT)


def answers(solution):
    return {
        name: getattr(solution, name)(X, **EXTRAS)
        for name in ("value", "control", "gradient", "stops")
    }


def test_a_file_a_graph_and_a_model_give_the_same(whole):
    whole.save("whole.hjb")
    loaded, table = hjb.load("whole.hjb"), np.column_stack([X, *EXTRAS.values()])
    loaded.export("whole.onnx")
    graph = onnxruntime.InferenceSession("whole.onnx").run(None, {"x": table})
    save_model(loaded, Path("model"))
    served = mlflow.pyfunc.load_model("model").predict(table)
    for number, (name, expected) in enumerate(answers(whole).items()):
        for found in answers(loaded)[name], graph[number], served[name]:
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_a_graph_goes_on_beyond_the_window_of_a_geometric_axis():
    solution, x = quick_solve(Investor(), **SHORT), torch.tensor([[1e-3], [2.0], [1e4]]).double()
    solution.export("investor.pt2")
    found = torch.export.load("investor.pt2").module()(x)
    torch.testing.assert_close(
        found, (solution.value(x), solution.control(x), solution.gradient(x))
    )


def test_predict_takes_the_extras_by_name(whole, capsys):
    whole.save("whole.hjb")
    table = np.column_stack([EXTRAS["regime"], X[:, 0], EXTRAS["price"], EXTRAS["t"], X[:, 1]])
    np.savetxt("in.csv", table, delimiter=",", header="regime,a,price,t,b", comments="")
    assert main(["predict", "whole.hjb", "in.csv", "out.csv"]) == 0
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in rows] == pytest.approx(answers(whole)["value"])
    np.savetxt("in.csv", table, delimiter=",", header="regime,a,price,time,b", comments="")
    assert main(["predict", "whole.hjb", "in.csv", "out.csv"]) != 0
    assert "no column t" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"t": None}, "depends on t"),
        ({"t": 1.5}, "from 0 to 1"),
        ({"price": [1, 1, 3]}, "price = 3"),
        ({"regime": 0.5}, "whole number"),
        ({"prize": 1}, "Did you mean price"),
        ({"t": [0, 1]}, "one for each point"),
    ],
)
def test_a_query_must_stay_within_what_was_solved(whole, changes, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        whole.value(X, **EXTRAS | changes)


def test_paths_keep_to_the_walls_and_end_in_time(whole):
    run = whole.simulate(X[0], paths=20, t=0.8, regime=0, price=1.5)
    states = np.concatenate(run.paths)
    assert states.min() >= 0 and states.max() <= 1 and {*np.concatenate(run.regimes)} <= {0, 1}
    assert run.exited.all() and run.exit_times[~run.stopped] == pytest.approx(1, abs=1e-5)
    assert run.plot().axes


@pytest.mark.parametrize("make", [kinds.everything, kinds.open_space])
@pytest.mark.slow
def test_a_resumed_run_and_a_device_give_the_same(make):
    settings = SHORT | {"default_root_dir": "runs", "precision": "64-true"}
    straight = quick_solve(make(), **SHORT, precision="64-true")
    with pytest.raises(KeyboardInterrupt):
        quick_solve(make(), callbacks=[at_step(2, interrupt)], **settings)
    resumed = quick_solve(make(), ckpt_path="last", **settings)
    assert same_weights(*(one.snapshot.networks.state_dict() for one in (straight, resumed)))
    with pretend.accelerator() as (_, options):
        there = quick_solve(make(), **SHORT, precision="64-true", **options)
    extras = EXTRAS if make is kinds.everything else {}
    np.testing.assert_allclose(
        there.value(X, **extras), straight.value(X, **extras), rtol=1e-3, atol=1e-4
    )
