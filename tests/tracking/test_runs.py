import shutil
import sqlite3
import subprocess
import sys
import textwrap
from contextlib import closing
from pathlib import Path

import mlflow
import pytest
from helpers import Bowl, at_step, tracked_runs
from lightning.pytorch.callbacks import LambdaCallback

import hjb_lightning as hjb
from hjb_lightning.benchmarks import LQR
from hjb_lightning.tracking import store


def tracked_solve(problem=None, **settings):
    return hjb.solve(problem or LQR(2), **{"iterations": 6, "log_every_n_steps": 1} | settings)


def steps_of(client, run, key):
    return sorted(row.step for row in client.get_metric_history(run.info.run_id, key))


def test_a_refused_metric_holds_up_nothing(caplog):
    def log(trainer, *_):
        scores = {"V(0)": 1.0, "../up": 2.0, "x" * 600: 3.0}
        trainer.logger.log_metrics(scores, trainer.global_step)

    tracked_solve(callbacks=[LambdaCallback(on_train_batch_end=log)])
    client, (run,) = tracked_runs()
    assert run.info.status == "FINISHED"
    assert steps_of(client, run, "V_0_") == steps_of(client, run, "train/td_loss") == [*range(1, 7)]
    assert "solution.hjb" in {item.path for item in client.list_artifacts(run.info.run_id)}
    assert caplog.text.count("logged as V_0_") == caplog.text.count("refuses metrics/../up") == 1


def test_artifacts_that_cannot_be_written_hold_up_nothing(caplog):
    Path("mlruns").mkdir()
    Path("mlruns/artifacts").write_text("a file in the folder's place")
    solution = tracked_solve()
    client, (run,) = tracked_runs()
    assert run.info.status == "FINISHED" and run.data.tags["verdict"] == "unchecked"
    assert steps_of(client, run, "train/td_loss") == [*range(1, 7)]
    assert hjb.load(solution.run_id).value([0.1, 0.2]) == solution.value([0.1, 0.2])
    assert caplog.text.count("artifacts cannot be stored") == 1


def test_rows_wait_while_the_store_is_out_of_order(caplog, monkeypatch):
    monkeypatch.setattr("hjb_lightning.tracking.logger.FLUSH_SECONDS", 0)

    def rename(old, new):
        with closing(sqlite3.connect("mlruns/mlflow.db")) as connection:
            connection.execute(f"ALTER TABLE {old} RENAME TO {new}")

    outage = [
        at_step(2, lambda: rename("metrics", "away")),
        at_step(5, lambda: rename("away", "metrics")),
    ]
    tracked_solve(callbacks=outage)
    client, (run,) = tracked_runs()
    assert "The run goes on" in caplog.text and run.info.status == "FINISHED"
    assert steps_of(client, run, "train/td_loss") == [*range(1, 7)]


def test_a_store_that_fails_to_open_after_training_does_not_cost_the_fit(caplog):
    Path("mlruns").mkdir()
    Path("mlruns/mlflow.db").write_text("not a database, " * 100)
    solution = hjb.solve(LQR(2))
    (kept,) = Path("mlruns/runs").glob("*/solution.hjb")
    assert hjb.load(kept).value([0.1, 0.2]) == solution.value([0.1, 0.2])
    assert solution.run_id is None and "this fit is not tracked" in caplog.text


@pytest.mark.slow
def test_mlflows_own_calls_decide_where_a_fit_goes():
    script = """
        import mlflow, hjb_lightning as hjb

        def solve(**settings):
            problem = hjb.benchmarks.LQR(2)
            return mlflow.get_run(hjb.solve(problem, iterations=2, **settings).run_id)

        with mlflow.start_run(description="mine") as outer:  # in MLflow's default store
            first, second = solve(), solve(seed=1)
            assert mlflow.active_run() is outer
        assert first.info.run_id == outer.info.run_id == second.data.tags["mlflow.parentRunId"]
        assert (first.info.status, second.info.status) == ("RUNNING", "FINISHED")
        assert (first.data.params["seed"], second.data.params["seed"]) == ("0", "1")
        assert first.data.tags["mlflow.note.content"] == "mine"
        hjb.load(first.info.run_id)

        mlflow.set_tracking_uri("sqlite:///other.db")
        experiment = mlflow.set_experiment("chosen")
        assert solve().info.experiment_id == experiment.experiment_id
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True, timeout=300)
    assert not Path("mlruns/mlflow.db").exists()


@pytest.mark.parametrize("move", [shutil.copytree, shutil.move])
@pytest.mark.slow
def test_artifacts_follow_a_folder_whatever_its_name(move, tmp_path, monkeypatch):
    old, new = tmp_path / "50%20 off?", tmp_path / "c# é%41"
    old.mkdir()
    monkeypatch.chdir(old)
    first = tracked_solve()
    monkeypatch.chdir(tmp_path)
    move(old, new)
    before = set(old.rglob("*"))
    monkeypatch.chdir(new)
    second = tracked_solve()
    client = store.connect(store.tracking_uri())
    for solution in (first, second):
        found = client.download_artifacts(solution.run_id, "solution.hjb", str(new / "mlruns"))
        assert hjb.load(found).value([0.1, 0.2]) == solution.value([0.1, 0.2])
        assert client.get_run(solution.run_id).info.artifact_uri.startswith(new.as_uri())
    assert set(old.rglob("*")) == before and set(tmp_path.iterdir()) <= {old, new}


def test_a_run_shows_its_verdict_its_findings_and_its_model(capsys):
    solution = tracked_solve(Bowl(), iterations=1)
    client, (run,) = tracked_runs()
    assert run.data.tags["verdict"] == "poor"
    assert textwrap.indent(str(solution.report), "    ") in run.data.tags["mlflow.note.content"]
    (model,) = client.search_logged_models([run.info.experiment_id])
    assert (model.source_run_id, model.status, model.tags["verdict"]) == (
        run.info.run_id,
        "READY",
        "poor",
    )
    served = mlflow.pyfunc.load_model(model.artifact_location)
    x = solution.snapshot.domain.sample(3).numpy()
    assert served.predict(x)["value"] == pytest.approx(solution.value(x))
    link = f"/#/experiments/{run.info.experiment_id}/runs/{run.info.run_id}"
    assert link in capsys.readouterr().out
