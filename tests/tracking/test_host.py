"""A fit as a guest: in a user's process, behind a proxy, on a cluster, or on a remote disk."""

import http.server
import json
import subprocess
import sys
import textwrap
import threading
import uuid
from pathlib import Path

import pytest
from fsspec.implementations.memory import MemoryFileSystem
from helpers import last_checkpoint, quick_solve, tracked_runs
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import LambdaCallback

import hjb_lightning as hjb
from hjb_lightning.benchmarks import LQR
from hjb_lightning.tracking.logger import RunLogger


@pytest.mark.slow
def test_the_process_is_left_as_it_was_found():
    script = """
        import gc, logging, os, signal
        import lightning, mlflow, torch
        from lightning.pytorch.callbacks import LambdaCallback

        def state():
            levels = [logging.getLogger(name).level for name in ("mlflow", "alembic", "urllib3")]
            settings = {name: text for name, text in os.environ.items() if "MLFLOW" in name}
            handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
            collector = gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()
            return levels, settings, handlers, collector, torch.get_num_threads()

        before, frozen = state(), []
        import hjb_lightning as hjb
        from hjb_lightning.support import machine

        hjb.load
        assert state() == before
        machine.keep_freed_memory = None  # it cannot be undone, so it must not be called
        watch = LambdaCallback(on_train_batch_end=lambda *_: frozen.append(gc.get_freeze_count()))
        hjb.load(hjb.solve(hjb.benchmarks.LQR(2), iterations=2, callbacks=[watch]).run_id)
        assert state() == before and not any(frozen), (state(), before)
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True, timeout=300)


@pytest.mark.parametrize("status", [404, 400])
def test_one_bad_spell_of_a_proxy_does_not_end_the_metrics(status, monkeypatch):
    received, answer = [], [status]

    class Proxy(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            sent = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            received.extend(int(row["step"]) for row in sent["metrics"] if answer == [200])
            self.send_response(answer[0])
            self.end_headers()
            self.wfile.write(b"{}" if answer == [200] else b"<html>No such page</html>")

    with http.server.HTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(RunLogger, "run_id", uuid.uuid4().hex)
        logger = RunLogger()
        logger.log_metrics({"loss": 1.0}, 1)
        answer[0] = 200
        logger.log_metrics({"loss": 0.5}, 2)
        logger.reconnect()
        server.shutdown()
    assert received == ([1, 2] if status == 404 else [2])


def test_metrics_with_no_step_and_long_parameters_are_kept_whole():
    def log(trainer, *_):
        trainer.logger.log_metrics({"mine": trainer.global_step})

    problem = LQR(2)
    problem.note, problem.data = "n" * 5000, "d" * 7000
    hjb.solve(problem, iterations=3, callbacks=[LambdaCallback(on_train_batch_end=log)])
    client, (run,) = tracked_runs()
    history = client.get_metric_history(run.info.run_id, "mine")
    assert sorted(row.value for row in history) == [1, 2, 3]
    assert run.data.params["problem.note"] == problem.note
    assert run.data.params["problem.data"].endswith("under parameters)")
    whole = client.download_artifacts(run.info.run_id, "parameters/problem.data.txt", ".")
    assert Path(whole).read_text() == problem.data


@pytest.mark.parametrize("uri", ["file://{}/store", "store"])
def test_a_folder_as_the_store_gets_its_own_advice(uri, monkeypatch, tmp_path):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri.format(tmp_path))
    for attempt in lambda: hjb.solve(LQR(2), iterations=1), lambda: hjb.load("a" * 32):
        with pytest.raises(ConnectionError, match="no longer takes a folder"):
            attempt()


def test_a_url_gets_its_missing_folders(tmp_path):
    solution = quick_solve(LQR(2), iterations=2, default_root_dir=f"local://{tmp_path}/a/b")
    (kept,) = tmp_path.glob("a/b/runs/*/solution.hjb")
    assert hjb.load(kept).value([0.1, 0.2]) == solution.value([0.1, 0.2])
    assert last_checkpoint("a/b")["global_step"] == 2


def test_a_url_that_fails_in_its_own_way_does_not_cost_the_result(monkeypatch, caplog):
    def expire(*arguments, **options):
        raise RuntimeError("The token has expired")

    def break_it(*_):
        for name in "_open", "pipe_file", "info", "exists":
            monkeypatch.setattr(MemoryFileSystem, name, expire)

    callbacks = [LambdaCallback(on_train_start=break_it)]
    solution = quick_solve(
        LQR(2),
        iterations=2,
        default_root_dir="memory://gone",
        callbacks=callbacks,
        enable_progress_bar=True,
    )
    (kept,) = Path("mlruns/runs").glob("*/solution.hjb")
    assert hjb.load(kept).value([0.1, 0.2]) == solution.value([0.1, 0.2])
    assert "The token has expired" in caplog.text


@pytest.mark.parametrize(
    ("interval", "steps"), [({"microseconds": 1}, [1, 2, 3]), ("00:01:00:00", [3])]
)
def test_validation_by_the_clock(interval, steps):
    seen = []
    watch = LambdaCallback(on_validation_end=lambda trainer, _: seen.append(trainer.global_step))
    quick_solve(LQR(2), iterations=3, val_check_interval=interval, callbacks=[watch])
    assert seen == steps


def test_under_slurm_only_a_requeued_job_resumes_unasked(monkeypatch):
    trainer = Trainer(max_steps=2, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(hjb.ActorCritic(LQR(2)))
    trainer.save_checkpoint("here/hpc_ckpt_1.ckpt")
    for name, value in {
        "NTASKS": "1",
        "JOB_NAME": "fit",
        "PROCID": "0",
        "LOCALID": "0",
        "NODEID": "0",
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    starts = []
    watch = LambdaCallback(on_fit_end=lambda trainer, _: starts.append(trainer.ckpt_path))
    quick_solve(LQR(2), iterations=4, default_root_dir="here", callbacks=[watch])
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    quick_solve(LQR(2), iterations=4, default_root_dir="here", callbacks=[watch])
    assert starts[0] is None and Path(starts[1]).name == "last.ckpt"
