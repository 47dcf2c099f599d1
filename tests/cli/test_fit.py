import json
import re
import subprocess
import sys
import urllib.request
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import (
    ROOT,
    TRAIN,
    answers,
    environment,
    free_port,
    run,
    started,
    tracked_runs,
    wait_for,
)

import hjb_lightning as hjb
from hjb_lightning.benchmarks.published import BENCHMARKS
from hjb_lightning.cli import main
from hjb_lightning.cli.fit_options import OPTIONS
from hjb_lightning.cli.parser import choices_of
from hjb_lightning.cli.program import Program
from hjb_lightning.support import configs
from hjb_lightning.verify.verdict import Report

LQR = (
    "model:\n  problem:\n    class_path: hjb_lightning.benchmarks.LQR\n    init_args:\n      "
    "dim: 2\n"
)


@pytest.mark.slow
def test_a_run_is_read_back_from_the_store_and_served(capsys):
    done = run(
        "fit",
        "--config",
        ROOT / "configs" / "lqr_5d.yaml",
        "--trainer.max_steps",
        "1e2",
        "--seed_everything",
        3,
    )
    assert done.returncode == 0
    others = [line for line in done.stderr.splitlines() if "/100 " not in line]
    assert others == ["Inspecting LQR."], "only progress, and no warnings"
    client, (tracked,) = tracked_runs()
    run_id = tracked.info.run_id
    assert (
        run_id in done.stdout and "ui --backend-store-uri sqlite:///mlruns/mlflow.db" in done.stdout
    )
    assert tracked.info.status == "FINISHED" and re.fullmatch(
        r"LQR 5d [\d:]+, 100 steps, seed 3", tracked.info.run_name
    )
    assert tracked.data.params["seed"] == "3" and "scales.value_scale" in tracked.data.params
    assert tracked.data.tags["version.hjb-lightning"] == hjb.__version__
    assert [row.step for row in client.get_metric_history(run_id, "val/value_error")] == list(
        range(10, 101, 10)
    )
    assert {
        "train/td_loss",
        "train/actor_loss",
        "val/gradient_error",
        "val/value_max_error",
        "val/value_error_radial",
    } < set(tracked.data.metrics)
    pictures = {Path(item.path).stem for item in client.list_artifacts(run_id, "figures")}
    assert pictures == {
        "by_radius",
        "density_at_000020",
        "density_at_000100",
        "error_curves",
        "value_and_control",
    }
    stored = Program(["--config", client.download_artifacts(run_id, "config.yaml", ".")])
    assert (stored.config.trainer.max_steps, stored.config.seed_everything) == (100, 3)

    solution, problem = hjb.load(run_id), hjb.benchmarks.LQR(5)
    x = problem.domain.sample(4000)
    error = (solution.value(x) - problem.exact_value(x)).norm() / problem.exact_value(x).norm()
    assert error.item() == pytest.approx(tracked.data.metrics["val/value_error"], rel=0.2)
    assert main(["check", run_id]) in (0, 1) and "Verdict" in capsys.readouterr().out

    port = free_port()
    serve = [
        sys.executable,
        "-m",
        "mlflow",
        "models",
        "serve",
        "-m",
        f"runs:/{run_id}/model",
        "--env-manager",
        "local",
        "--host",
        "127.0.0.1",
        "--port",
        port,
    ]
    with started(serve, env=environment(MLFLOW_TRACKING_URI="sqlite:///mlruns/mlflow.db")):
        wait_for(lambda: answers(f"http://127.0.0.1:{port}/ping"))
        body = json.dumps({"inputs": x[:3].tolist()}).encode()
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/invocations", body, {"Content-Type": "application/json"}
        )
        with urllib.request.urlopen(request) as response:
            served = json.load(response)["predictions"]
    for name in ("value", "control", "gradient"):
        assert np.array(served[name]) == pytest.approx(getattr(solution, name)(x[:3]).numpy())


def test_a_problem_beside_its_config_ends_with_the_check(capsys):
    Path("données").mkdir()
    Path("données/my_plant.py").write_text((ROOT / "examples" / "inventory.py").read_text())
    text = (
        "# café\nmodel:\n  problem:\n    class_path: my_plant.Inventory\n    init_args: "
        "{capacity: 3}\ntrainer:\n  max_steps: 1e0\n"
    )
    Path("données/é.yaml").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert main(["fit", "--config", "données/é.yaml"]) == 0
    printed = capsys.readouterr()
    assert "Verdict: poor" in printed.out and "finds this solution poor" in printed.err
    client, (tracked,) = tracked_runs()
    assert (
        tracked.data.metrics["check/ok"] == 0 and tracked.data.metrics["check/value_error"] > 0.05
    )
    assert {"val/residual", "val/boundary_error"} < set(tracked.data.metrics)
    first = tracked.data.metrics[min(tracked.data.metrics)]  # the UI's first chart
    assert 10**-first == pytest.approx(tracked.data.metrics["val/residual"])
    assert len(client.list_artifacts(tracked.info.run_id, "figures")) == 4
    assert main(["check", tracked.info.run_id]) == 2 and "--config" in capsys.readouterr().err
    assert main(["check", tracked.info.run_id, "--config", "données/é.yaml"]) == 1


@pytest.mark.parametrize("name", [*BENCHMARKS, *(f"paper/{name}" for name in BENCHMARKS)])
def test_every_benchmark_config_trains(name):
    smaller = ["--model.critic.paths", "8", "--model.actor.paths", "8", "--trainer.max_steps", "1"]
    assert main(["fit", "--config", name, *smaller, "--trainer.logger", "false"]) == 0
    solution = hjb.load(next(Path("mlruns/runs").glob("*/solution.hjb")))
    assert np.isfinite(solution.value(np.full(int(name.split("_")[-1][:-1]), 0.1)))


def test_flags_amend_a_config(capsys):
    model = Program(
        [
            "--config=paper/lqr_5d",
            "--model.problem.dim",
            "7",
            "--model.critic.step_rule",
            "NaiveStep",
        ]
    ).model
    model.prepare()
    assert model.problem.dim == 7 and model.plan.critic.optimizer.rates == [1e-3, 1e-4, 1e-5]
    assert (
        model.plan.request.settings()["critic.scheme.step_rule"],
        model.plan.request.settings()["actor.scheme.step_rule"],
    ) == ("NaiveStep", "AdaptiveStep")
    with pytest.raises(SystemExit):
        main(["fit", "--config", "lqr_5d", "--print_config"])
    printed = capsys.readouterr().out
    assert yaml.safe_load(printed)["model"]["problem"]["init_args"]["dim"] == 5


BOMB = "a: &a [1,1,1,1,1,1,1,1,1]\n" + "".join(
    f"{new}: &{new} [{f'*{old},' * 9}]\n" for old, new in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        (LQR + "trainer:\n  max_step: 5", [], "Did you mean max_steps"),
        (LQR + "max_steps: 5", [], "Did you mean trainer.max_steps"),
        (LQR + "      radios: 2", [], "Did you mean radius"),
        (LQR + "      radius: -2", [], "radius must be above 0"),
        (LQR + "      dim: 3", [], "line 6: dim appears twice"),
        (LQR + "  effort: precis", [], "precise"),
        (LQR + "  critic:\n    loss: VRLSDT", [], "Did you mean VRLSTD"),
        (LQR + "  critic:\n    paths: 1e11", [], "limit is"),
        (LQR + "  critic:\n    paths: 2.5", [], "paths"),
        (LQR + "\tcritic: 3", [], "line 6"),
        (LQR.replace("LQR", "LRQ"), [], "Did you mean LQR"),
        (LQR.replace("benchmarks", "benchmark"), [], "Did you mean hjb_lightning.benchmarks"),
        (LQR, ["--trainer.max_stepz", "5"], "Did you mean trainer.max_steps"),
        (LQR, ["--model.problem.dimm", "5"], "Did you mean dim"),
        (LQR, ["--model.critic.loss", "VRLSDT"], "Did you mean VRLSTD"),
        (LQR, ["--trainer.precision", "16-mixed"], "half precision"),
        (LQR, ["--trainer.devices", "0"], "devices"),
        (LQR, ["--trainer.strategy", "dpp"], "strategy"),
        (LQR, ["--config", "lqr5d"], "Did you mean lqr_5d"),
        (LQR, ["--ckpt_path", "none.ckpt"], "no checkpoint"),
        ("", [], "model:"),
        ("trainer: {}", [], "problem"),
        pytest.param("a: " + "[" * 5000, [], "limit of 20 levels", id="deep"),
        pytest.param(BOMB, [], "100,000 entries", id="aliases"),
        pytest.param("#" * 2_000_000, [], "1,000,000 bytes", id="large"),
    ],
)
def test_a_bad_config_gets_a_short_message_and_no_run(text, flags, words, capsys):
    Path("bad.yaml").write_text(text)
    assert main(["fit", "--config", "bad.yaml", *flags]) == 2
    message = capsys.readouterr().err
    assert words in message and len(message) < 600
    assert not Path("mlruns").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_configs_are_read_in_any_unicode_form(encoding):
    Path("c.yaml").write_bytes("run_name: é\r\nseed_everything: 1e4\r\n".encode(encoding))
    assert configs.read("c.yaml") == {"run_name": "é", "seed_everything": 10000}


@pytest.mark.parametrize("flag", ["--help", "--version", "fit --help", "check -h"])
def test_help_and_version_skip_the_heavy_imports(flag):
    done = subprocess.run(
        [TRAIN[0], "-X", "importtime", TRAIN[1], *flag.split()],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "hjb-lightning" in done.stdout and "torch" not in done.stderr


def test_the_help_lists_the_parsers_options_and_their_choices():
    actions = {action.dest: action for action in vars(Program(["-c", "lqr_5d"]).parser)["_actions"]}
    groups = {"model", "model.critic", "model.actor", "print_shtab"}
    ours = {name for name in actions if "help" not in name and not name.startswith("trainer")}
    assert ours - groups <= set(OPTIONS) <= set(actions)
    for name in ours - groups - {"model.problem"}:
        listed = OPTIONS[name].partition("One of ")[2]
        assert set(re.findall(r"\w+", listed)) == set(choices_of(actions[name])), name


def test_an_unsure_check_is_not_called_poor(monkeypatch, capsys):
    unsure = Report(0.0, (0.0, 0.0), *[0.0] * 7, level_measured=False)
    monkeypatch.setattr(hjb.Solution, "check", lambda *_, **__: unsure)
    flags = ["--trainer.max_steps=1", "--trainer.logger=false", "--check=true"]
    assert main(["fit", "--config=lqr_5d", *flags]) == 0
    said = capsys.readouterr().err
    assert "the check is unsure" in said and "poor" not in said
