import json
import signal
from dataclasses import replace
from pathlib import Path

import pytest
import yaml
from helpers import tracked_runs

from hjb_lightning import parts
from hjb_lightning.cli import main
from hjb_lightning.cli.program import Program
from hjb_lightning.paper import experiments
from hjb_lightning.training.module import ActorCritic


def authors_config(equation, **training):
    roles = ("critic", "actor")
    return {
        "eqn_config": {"_comment": "a test", "dim": 4, "control_dim": 4, "discount": 1.0, "R": 1.0}
        | {
            "total_time_critic": 0.2,
            "total_time_actor": 0.1,
            "num_time_interval_critic": 5,
            "num_time_interval_actor": 3,
        }
        | equation,
        "net_config": {
            "num_iterations": 2,
            "batch_size": 16,
            "valid_size": 16,
            "logging_frequency": 1,
            "dtype": "float64",
            "verbose": True,
        }
        | {f"num_hiddens_{role}": [6, 6] for role in roles}
        | {f"lr_values_{role}": [1e-3, 1e-4] for role in roles}
        | {f"lr_boundaries_{role}": [1] for role in roles},
        "train_config": {
            "sample_type": "normal",
            "scheme": "adaptive",
            "TD_type": "TD1",
            "train": "actor-critic",
        }
        | training,
    }


LQR = {"eqn_name": "LQR", "p": 2.0, "q": 1, "beta": 1.0}


@pytest.mark.parametrize(
    ("theirs", "expected"),
    [
        (
            authors_config(LQR),
            {
                "problem.p": "2.0",
                "critic.loss": "VRLSTD",
                "critic.gradient_network": "True",
                "actor.scheme.steps": "3",
                "actor.scheme.step_rule.horizon": "0.1",
            },
        ),
        (
            authors_config(
                {"eqn_name": "VDP", "control_dim": 2, "a": 1, "epsilon": 0.1, "q": 1},
                TD_type="TD2",
                train="critic",
            ),
            {"problem": "VanDerPol", "critic.loss": "LSTD", "learn": "critic"},
        ),
        (
            authors_config(
                {"eqn_name": "EKN", "discount": 0, "a2": 1.2, "a3": 0.2},
                scheme="naive",
                train="actor",
            ),
            {"actor.head": "UnitBall", "critic.scheme.step_rule": "NaiveStep"},
        ),
        (
            authors_config(
                {"eqn_name": "LQR_var", "q": 1, "beta": 1, "epsilon": 0.1}, sample_type="bounded"
            ),
            {"problem.epsilon": "0.1", "actor.scheme.increments": "Bounded"},
        ),
    ],
)
def test_the_authors_configs_convert_and_train(theirs, expected):
    Path("theirs.json").write_text(json.dumps(theirs), encoding="utf-16")
    assert main(["convert", "theirs.json", "ours.yaml"]) == 0
    assert main(["fit", "--config", "ours.yaml", "--trainer.logger", "false"]) == 0
    module = Program(["--config", "ours.yaml"]).model
    module.prepare()
    assert expected.items() <= module.plan.request.settings().items()


@pytest.mark.parametrize(
    ("theirs", "words"),
    [
        (authors_config(LQR | {"eqn_name": "Heat"}), "'Heat'"),
        (
            authors_config(LQR | {"betta": 1}),
            "Unknown field betta in eqn_config. Did you mean beta?",
        ),
        (authors_config(LQR, scheme="exact"), "scheme must be one of"),
        (authors_config({"eqn_name": "LQR"}), "field p is missing"),
        ([], "JSON object"),
    ],
)
def test_what_the_converter_does_not_know_is_named(theirs, words, capsys):
    Path("theirs.json").write_text(json.dumps(theirs))
    assert main(["convert", "theirs.json"]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.slow
def test_reproduce_continues_where_it_was_interrupted(monkeypatch):
    steps, training_step = [], ActorCritic.training_step

    def counted(module, batch):
        steps.append(module.global_step)
        if len(steps) == 6:
            signal.raise_signal(signal.SIGINT)
        return training_step(module, batch)

    monkeypatch.setattr(ActorCritic, "training_step", counted)
    command = ["reproduce", "--budget", "1e-4", "--batch", "8", "--only", "table1"]
    assert main(command) == 130
    assert main(command) == 0
    assert steps == [0, 1, 2, 3] * 4
    runs, report = tracked_runs()[1], Path("reproduction/report.md").read_text()
    assert [tracked.info.status for tracked in runs] == ["FINISHED"] * 4
    for tracked in runs:
        (row,) = (line for line in report.splitlines() if tracked.info.run_id in line)
        assert f"{tracked.data.metrics['val/value_error']:.2e}" in row
    assert "1.58e-01" in report and len(list(Path("reproduction").glob("*/by_radius.png"))) == 4
    assert "(controls.png)" in report and Path("reproduction/controls.png").exists()


@pytest.mark.slow
def test_reproduce_runs_jobs_at_once_and_draws_the_papers_figures(monkeypatch):
    few = [experiments.Experiment(name, (0.5, 0.25)) for name in ("lqr_5d", "eikonal_5d")]
    monkeypatch.setitem(experiments.SECTIONS, "figures", few)
    monkeypatch.setitem(experiments.SECTIONS, "table2", few[:1])
    command = "reproduce --budget 1e-4 --batch 8 --jobs 2 --only table2 figures"
    assert main(command.split()) == 0
    runs, report = tracked_runs()[1], Path("reproduction/report.md").read_text()
    assert [tracked.info.status for tracked in runs] == ["FINISHED"] * 2
    assert sorted(report.count(tracked.info.run_id) for tracked in runs) == [1, 2]
    for name in "densities", "control_densities", "error_curves":
        assert f"({name}.png)" in report and Path(f"reproduction/{name}.png").exists()


@pytest.mark.slow
def test_no_job_starts_after_one_has_failed(monkeypatch):
    broken = [experiments.Experiment("lqr_5d", (0, 0), f"NoSuchStep{one}") for one in range(3)]
    monkeypatch.setitem(experiments.SECTIONS, "table1", broken)
    assert main(["reproduce", "--budget=1e-4", "--jobs=2", "--only=table1"]) == 2
    assert len(list(Path("reproduction").glob("*/config.yaml"))) == 2


def test_a_scale_keeps_the_papers_method():
    experiment = experiments.Experiment("eikonal_20d", (0, 0))
    scale = experiments.Scale(0.1, 32, 64, 16, 3.0, compiled=True)
    Path("small.yaml").write_text(yaml.safe_dump(experiment.configure(scale)[1]))
    ours, theirs = (
        Program(["--config", name]).model.request for name in ("small.yaml", "paper/eikonal_20d")
    )
    assert ours.critic == replace(
        theirs.critic,
        paths=32,
        gradient_network=parts.Residual([16] * 3),
        optimizer=parts.Adam([3e-3, 3e-4, 3e-5], [3000, 4000]),
        compiled=True,
    )
    assert ours.actor == replace(
        theirs.actor,
        paths=64,
        network=parts.Residual([16] * 3),
        optimizer=parts.Adam([1e-3, 1e-4, 1e-5], [3000, 4000]),
        compiled=True,
    )


def test_a_benchmark_has_its_own_actor_and_the_others_keep_the_scales():
    own = {"lqr_10d": {"actor_batch": 8, "actor_rates": (0.3, 0.2, 0.1)}}
    scale, actors = experiments.Scale(actor_batch=4, exceptions=own), []
    for benchmark in "lqr_10d", "lqr_5d":
        settings = experiments.Experiment(benchmark, (0, 0)).configure(scale)[1]
        Path("run.yaml").write_text(yaml.safe_dump(settings))
        request = Program(["--config", "run.yaml"]).model.request
        assert request.critic.optimizer == parts.Adam()
        actors.append((request.actor.paths, request.actor.optimizer.rates))
    assert actors == [(8, [0.3, 0.2, 0.1]), (4, [1e-3, 1e-4, 1e-5])]


def test_the_authors_epsilon_reaches_the_problem_in_a_folder_of_its_own():
    scale, found = experiments.SCALES["overnight"], []
    printed = {one.configure(scale)[0] for one in experiments.SECTIONS["figures"]}
    for experiment in experiments.SECTIONS["epsilon"]:
        name, settings = experiment.configure(scale)
        assert name not in printed
        Path("run.yaml").write_text(yaml.safe_dump(settings))
        problem = Program(["--config", "run.yaml"]).model.problem
        found.append((problem.dim, problem.epsilon))
    assert found == [(5, 0.1), (10, 0.1), (20, 0.01)]


def test_the_actors_control_variate_changes_its_loss_and_batch_alone():
    scale = experiments.SCALES["overnight"]
    for reduced in experiments.SECTIONS["variance"]:
        name, settings = reduced.configure(scale)
        papers_name, papers = experiments.Experiment(reduced.benchmark, (0, 0)).configure(scale)
        papers["model"]["actor"] |= {"loss": "VRPathGradient", "paths": 256}
        assert settings == papers and name != papers_name


def test_reproduce_starts_no_weeks_of_work_unasked(capsys):
    with pytest.raises(SystemExit):
        main(["reproduce"])
    assert "--scale overnight" in capsys.readouterr().err
