import errno
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from helpers import (
    TRAIN,
    Trap,
    answers,
    at_step,
    environment,
    free_port,
    interrupt,
    last_checkpoint,
    quick_solve,
    run,
    same_weights,
    started,
    tracked_runs,
    wait_for,
)
from kinds import stated
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback

import hjb_lightning as hjb
from benchmarks.problems.ordinary import fixed_cost
from hjb_lightning.benchmarks import LQR
from hjb_lightning.cli import main
from hjb_lightning.problem.equation import Equation
from hjb_lightning.support import files
from hjb_lightning.tracking import store
from hjb_lightning.training.fingerprint import changed_functions

FIT = ["fit", "--config", "lqr_5d", "--trainer.max_steps", "200"]


@pytest.mark.slow
def test_a_run_survives_three_kinds_of_stop():
    reached = 0  # a run goes on for a while after its step, so the next must be seen to pass that
    for number, step, code, status in [
        (signal.SIGINT, 20, 130, "KILLED"),
        (signal.SIGKILL, 60, -9, "RUNNING"),
        (signal.SIGTERM, 100, 143, "KILLED"),
    ]:
        with started([*TRAIN, *FIT, "--ckpt_path", "last"], stderr=subprocess.PIPE) as process:
            wait_for(lambda goal=max(step, reached + 1): last_checkpoint()["global_step"] >= goal)  # noqa: B008
            process.send_signal(number)
            said = process.communicate(timeout=120)[1]
        assert "Traceback" not in said and ("Stopping after" in said) == (code > 0)
        reached = last_checkpoint()["global_step"]
        assert process.returncode == code
        assert [tracked.info.status for tracked in tracked_runs()[1]] == [status]
    assert run(*FIT, "--ckpt_path", "last").returncode == 0

    client, (tracked,) = tracked_runs()
    assert tracked.info.status == "FINISHED"
    for name, every in (("val/value_error", 10), ("train/td_loss", 25)):
        assert sorted(
            row.step for row in client.get_metric_history(tracked.info.run_id, name)
        ) == list(range(every, 201, every))
    quick_solve(LQR(5), iterations=200, default_root_dir="straight")
    assert same_weights(last_checkpoint()["state_dict"], last_checkpoint("straight")["state_dict"])


@pytest.mark.slow
def test_rows_logged_after_the_checkpoint_are_not_logged_again():
    settings = {"iterations": 60, "log_every_n_steps": 1, "enable_progress_bar": False}
    keep = at_step(
        25, lambda: shutil.copy(next(Path("mlruns/runs").glob("*/last.ckpt")), "early.ckpt")
    )
    with pytest.raises(KeyboardInterrupt):
        hjb.solve(LQR(2), callbacks=[keep, at_step(37, interrupt)], **settings)
    solution = hjb.solve(LQR(2), ckpt_path="early.ckpt", **settings)
    client, (tracked,) = tracked_runs()
    assert solution.run_id == tracked.info.run_id
    assert sorted(
        row.step for row in client.get_metric_history(solution.run_id, "train/td_loss")
    ) == list(range(1, 61))


@pytest.mark.parametrize(
    ("problem", "change", "words"),
    [
        (LQR(2), {"seed": 1}, "seed is 1 here and 0 in the checkpoint"),
        (LQR(2), {"iterations": 9}, "max_steps is 9"),
        (LQR(2), {"critic": hjb.parts.Critic(paths=7)}, "critic.scheme.paths"),
        (LQR(2, q=2.0), {}, "problem.q is 2.0"),
        (type("LQR", (LQR,), {"drift": lambda self, x, u: 2 * u})(2), {}, "drift has changed"),
    ],
)
def test_a_conflict_with_the_checkpoint_is_refused_by_name(problem, change, words):
    settings = {"iterations": 3, "default_root_dir": "here"}
    quick_solve(LQR(2), **settings)
    with pytest.raises(ValueError, match=words):
        quick_solve(problem, **settings | change, ckpt_path="last")


def test_last_finds_the_same_commands_checkpoint_even_when_it_is_finished():
    first = quick_solve(LQR(2), iterations=3, default_root_dir="here")
    quick_solve(LQR(3), iterations=3, default_root_dir="here")
    again = quick_solve(LQR(2), iterations=3, default_root_dir="here", ckpt_path="last")
    assert again.value([0.1, 0.1]) == first.value([0.1, 0.1])


def test_lightnings_early_stopping_sees_the_errors():
    # The first validation is at step 10, and the second cannot improve on it by so much.
    stopper = EarlyStopping("val/value_error", min_delta=1e6, patience=1)
    steps = []
    watch = LambdaCallback(on_train_end=lambda trainer, _: steps.append(trainer.global_step))
    quick_solve(LQR(2), iterations=100, callbacks=[stopper, watch])
    assert steps == [20]


def test_a_strangers_checkpoint_runs_nothing():
    torch.save({"state_dict": Trap()}, "trap.ckpt")
    with pytest.raises(ValueError, match="plain data"):
        quick_solve(LQR(2), ckpt_path="trap.ckpt")
    assert not Path("sprung").exists()


def test_a_class_that_a_checkpoint_names_is_not_imported(monkeypatch):
    """The checkpoint is plain data and fits the run, so nothing else stops it first."""
    Path("planted.py").write_text("open('sprung', 'w').close()")
    monkeypatch.syspath_prepend(Path.cwd())
    quick_solve(LQR(5), iterations=3, default_root_dir="here")
    planted = {"class_path": "planted.Part"}
    named = {
        "_instantiator": "lightning.pytorch.cli.instantiate_module",
        "problem": planted,
        "critic": {"loss": planted},
    }
    content = last_checkpoint("here") | {"hyper_parameters": named}
    torch.save(content, "named.ckpt")
    quick_solve(LQR(5), ckpt_path="named.ckpt")
    assert main(["fit", "--config=lqr_5d", "--ckpt_path=named.ckpt", "--trainer.logger=false"]) == 0
    with pytest.raises(TypeError, match="critic must be"):
        hjb.ActorCritic.load_from_checkpoint("named.ckpt", problem=LQR(5))
    content["settings"]["critic.loss"] = "planted.Part"
    torch.save(content, "named.ckpt")
    with pytest.raises(ValueError, match=r"not one of hjb\.parts"):
        quick_solve(LQR(5), ckpt_path="named.ckpt")
    assert not Path("sprung").exists()


def test_resuming_adopts_what_was_not_set_again(caplog):
    settings = {"iterations": 30, "seed": 7, "precision": "64-true", "normalize": False}
    settings["critic"] = hjb.parts.Critic(paths=9, optimizer=hjb.parts.Adam([0.01, 0.1], [20]))
    straight = quick_solve(LQR(2), **settings)
    with pytest.raises(KeyboardInterrupt):
        quick_solve(LQR(2), default_root_dir="here", callbacks=[at_step(9, interrupt)], **settings)
    resumed = quick_solve(LQR(2), default_root_dir="here", ckpt_path="last")
    assert resumed.value([0.1, 0.2]) == straight.value([0.1, 0.2])
    assert "seed = 7" in caplog.text


def test_a_url_as_the_root_holds_the_run():
    settings = {"iterations": 12, "default_root_dir": f"memory://{Path.cwd().name}"}
    with pytest.raises(KeyboardInterrupt):
        quick_solve(LQR(2), callbacks=[at_step(5, interrupt)], **settings)
    steps = []
    watch = LambdaCallback(on_train_start=lambda trainer, _: steps.append(trainer.global_step))
    solution = quick_solve(LQR(2), ckpt_path="last", callbacks=[watch], **settings)
    (stored,) = files.place(settings["default_root_dir"]).glob("runs/*/solution.hjb")
    assert hjb.load(str(stored)).value([0.1, 0.2]) == solution.value([0.1, 0.2])
    assert steps == [6] and not list(Path().iterdir())


@pytest.mark.slow
def test_a_nan_stops_the_run_and_saves_no_solution():
    broken = []

    class Breaks(LQR):
        def running_cost(self, x, u):
            return super().running_cost(x, u) * (torch.nan if broken else 1)

    with pytest.raises(
        FloatingPointError, match=r"iteration 26.*running_cost is not finite.*last.ckpt"
    ):
        hjb.solve(Breaks(2), iterations=100, callbacks=[at_step(25, lambda: broken.append(True))])
    (tracked,) = tracked_runs()[1]
    assert tracked.info.status == "FAILED" and not list(Path().rglob("*.hjb"))
    assert last_checkpoint()["global_step"] == 20
    assert all(weight.isfinite().all() for weight in last_checkpoint()["state_dict"].values())


def test_a_divergence_names_the_learning_rate():
    with pytest.raises(FloatingPointError, match="learning rate"):
        quick_solve(
            LQR(2), iterations=100, critic=hjb.parts.Critic(optimizer=hjb.parts.Soap(rate=1e9))
        )


def test_a_full_disk_leaves_the_previous_checkpoint_whole(monkeypatch, caplog):
    def write_half(path, data):
        with path.open("wb") as file:
            file.write(data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    fill = at_step(15, lambda: monkeypatch.setattr(Path, "write_bytes", write_half))
    quick_solve(LQR(2), iterations=30, default_root_dir="mlruns", callbacks=[fill])
    assert last_checkpoint()["global_step"] == 10 and "No space left" in caplog.text
    assert [path.name for path in Path("mlruns/runs").glob("*/*")] == ["last.ckpt"]


@pytest.mark.slow
def test_four_runs_at_once_on_a_new_store():
    with ExitStack() as stack:
        processes = [
            stack.enter_context(started([*TRAIN, *FIT[:-1], 3, "--seed_everything", seed]))
            for seed in range(4)
        ]
        assert [process.wait(timeout=400) for process in processes] == [0] * 4
    assert [tracked.info.status for tracked in tracked_runs()[1]] == ["FINISHED"] * 4


@pytest.mark.slow
def test_a_server_that_is_down_then_up_then_gone(monkeypatch, caplog):
    port = free_port()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{port}")
    with pytest.raises(ConnectionError, match="Start the tracking server"):
        hjb.solve(LQR(2))

    command = [
        sys.executable,
        "-m",
        "mlflow",
        "server",
        "--host",
        "127.0.0.1",
        "--port",
        port,
        "--workers",
        1,
        "--backend-store-uri",
        "sqlite:///server.db",
        "--artifacts-destination",
        "served",
    ]
    with ExitStack() as server:
        server.enter_context(
            started(
                command,
                env=environment(MLFLOW_TRACKING_URI="", MLFLOW_SERVER_ENABLE_JOB_EXECUTION="false"),
            )
        )
        wait_for(lambda: answers(f"{store.tracking_uri()}/health"))
        solution = hjb.solve(LQR(2), iterations=10)
        assert hjb.load(solution.run_id).value([0.1, 0.2]) == solution.value([0.1, 0.2])
        assert tracked_runs()[1][0].info.status == "FINISHED" and list(
            Path("served").rglob("error_curves.png")
        )

        solution = hjb.solve(LQR(2), iterations=30, callbacks=[at_step(15, server.close)])
    assert caplog.text.count("The run goes on") == 1
    assert hjb.load(f"mlruns/runs/{solution.run_id}/solution.hjb").value(
        [0.1, 0.2]
    ) == solution.value([0.1, 0.2])


@pytest.mark.parametrize(
    ("problem", "stop"),
    [
        (hjb.benchmarks.VariableDiffusionLQR(2), 3),
        (hjb.benchmarks.Ridges(4), 33),
        (fixed_cost(), 33),
    ],
)
@pytest.mark.slow
def test_a_run_that_ends_by_itself_resumes_to_the_same_bits(problem, stop):
    settings = {"effort": "quick"}
    quick_solve(problem, default_root_dir="straight", **settings)
    with pytest.raises(KeyboardInterrupt):
        quick_solve(
            problem, default_root_dir="here", callbacks=[at_step(stop, interrupt)], **settings
        )
    quick_solve(problem, default_root_dir="here", ckpt_path="last")
    resumed, straight = last_checkpoint("here"), last_checkpoint("straight")
    assert stop < resumed["global_step"] == straight["global_step"]
    assert same_weights(resumed["state_dict"], straight["state_dict"])
    quick_solve(problem, default_root_dir="here", ckpt_path="last")  # it has nothing left to do
    assert same_weights(last_checkpoint("here")["state_dict"], straight["state_dict"])


@pytest.mark.slow
def test_a_run_that_trains_before_its_store_is_open_loses_nothing(monkeypatch):
    waiting = []
    connect = store.connect
    monkeypatch.setattr(store, "connect", lambda uri: waiting.append(False) or connect(uri))
    watch = LambdaCallback(on_train_start=lambda trainer, _: waiting.append(trainer.logger.waiting))
    solution = hjb.solve(LQR(2), callbacks=[watch], log_every_n_steps=1)
    client, (tracked,) = tracked_runs()
    assert waiting[0] and tracked.info.status == "FINISHED"
    assert tracked.data.params["critic.optimizer"] == "GaussNewton"
    steps = [row.step for row in client.get_metric_history(solution.run_id, "train/td_loss")]
    assert sorted(steps) == list(range(1, last_checkpoint()["global_step"] + 1))
    stored = {item.path for item in client.list_artifacts(solution.run_id)}
    assert stored == {"config.yaml", "figures", "last.ckpt", "model", "solution.hjb"}


def odd_one(**changed):
    functions = {
        "drift": lambda x, u: x + u,
        "diffusion": lambda x, u: 1 + x / 2,
        "running_cost": lambda x, u: x[:, 0] * u[:, 1] + u.square().sum(-1),
        "boundary_cost": lambda x: x[:, 0],
        "terminal_cost": lambda x: x[:, 1],
        "stopping_cost": lambda x: 9 + x[:, 0],
        "discount": lambda x: 2 + x[:, 0],
    }
    methods = {name: staticmethod(one) for name, one in (functions | changed).items()}
    terms = {"horizon": 1.0, "stopping": True}
    return functions, stated(hjb.Ball(2), hjb.Reals(2), methods=methods, **terms)


def test_resuming_notices_a_change_of_sign_or_of_axes_in_any_function():
    settings, (functions, problem) = {"iterations": 1, "effort": "quick"}, odd_one()
    quick_solve(problem, default_root_dir="here", **settings)
    (path,) = Path("here").glob("runs/*/last.ckpt")
    plan = hjb.ActorCritic.load_from_checkpoint(path, problem=problem).plan
    for name, function in functions.items():
        inputs = function.__code__.co_argcount
        for sign, axes in (-1, [0, 1]), (1, [1, 0]):

            def changed(x, u=None, function=function, sign=sign, axes=axes, inputs=inputs):
                return sign * function(*(x[:, axes], u)[:inputs])

            old, twin = plan.equation, odd_one(**{name: changed})[1]
            other = Equation(twin, old.dtype, "cpu", old.problem_dtype, old.habits, old.space)
            assert changed_functions(replace(plan, equation=other), last_checkpoint("here")) == [
                name
            ]
    with pytest.raises(ValueError, match="boundary_cost has changed"):
        quick_solve(odd_one(boundary_cost=lambda x: -x[:, 0])[1], ckpt_path=path, **settings)
