import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest
import torch
from helpers import (
    ROOT,
    TRAIN,
    environment,
    free_port,
    last_checkpoint,
    same_weights,
    started,
    tracked_runs,
    wait_for,
)

import hjb_lightning as hjb
from hjb_lightning.simulate.batches import seeded

FIT = ["fit", "--config", "lqr_5d", "--trainer.strategy", "ddp", "--trainer.callbacks+=spy.Spy"]
LOCAL = {"PYTHONPATH": ROOT / "tests", "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}


def assert_ranks_agree():
    first, second = (torch.load(f"rank_{rank}.pt") for rank in (0, 1))
    assert not torch.equal(first.pop("starts"), second.pop("starts"))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    return first


@pytest.mark.slow
def test_two_processes_survive_a_death_and_a_stop_and_match_two_nodes():
    command = [*TRAIN, *FIT, "--trainer.max_steps", 150]
    two = [*command, "--trainer.devices", 2, "--ckpt_path", "last"]
    for number, step, rank, status in [
        (signal.SIGKILL, 15, 1, "FAILED"),
        (signal.SIGTERM, 60, 0, "KILLED"),
    ]:
        with started(two, env=environment(**LOCAL)) as process:
            wait_for(lambda step=step: last_checkpoint()["global_step"] >= step)
            os.kill(int(Path(f"pid_{rank}").read_text()), number)
            assert process.wait(timeout=120) != 0
        assert [tracked.info.status for tracked in tracked_runs()[1]] == [status]
    with started(two, env=environment(**LOCAL)) as process:
        assert process.wait(timeout=300) == 0
    resumed = assert_ranks_agree()
    (tracked,) = tracked_runs()[1]
    assert tracked.info.status == "FINISHED"

    # The logged error is that of all the validation points, not of one rank's half.
    problem = hjb.benchmarks.LQR(5)
    x = problem.domain.sample(4096, seeded(0, 0, 0, 2))
    error = (
        hjb.load(tracked.info.run_id).value(x) - problem.exact_value(x)
    ).norm() / problem.exact_value(x).norm()
    assert tracked.data.metrics["val/value_error"] == pytest.approx(error.item(), rel=1e-3)

    nodes, port = [*command, "--trainer.num_nodes", 2, "--trainer.logger", "false"], free_port()
    first, second = (
        started(nodes, env=environment(**LOCAL, MASTER_PORT=port, NODE_RANK=node))
        for node in (0, 1)
    )
    with first as one, second as other:
        assert (one.wait(timeout=300), other.wait(timeout=60)) == (0, 0)
    assert same_weights(assert_ranks_agree()["weights"], resumed["weights"])


@pytest.mark.parametrize(
    ("strategy", "number", "kill"),
    [("ddp_spawn", signal.SIGTERM, os.kill), ("ddp_fork", signal.SIGINT, os.killpg)],
)
@pytest.mark.slow
def test_launched_ranks_stop_on_a_signal_and_finish_the_run(strategy, number, kill):
    command = [*TRAIN, *FIT, "--trainer.strategy", strategy, "--trainer.devices", 2]
    command += ["--trainer.max_steps", 100, "--ckpt_path", "last"]
    with started(command, env=environment(**LOCAL), stderr=subprocess.PIPE) as process:
        wait_for(lambda: last_checkpoint()["global_step"] >= 10)
        kill(process.pid, number)
        assert "Traceback" not in process.communicate(timeout=120)[1]
        assert process.returncode == 128 + number and last_checkpoint()["global_step"] < 100
        for rank in (0, 1):
            with pytest.raises(ProcessLookupError):
                os.kill(int(Path(f"pid_{rank}").read_text()), 0)
    assert [tracked.info.status for tracked in tracked_runs()[1]] == ["KILLED"]
    with started(command, env=environment(**LOCAL), stdout=subprocess.PIPE) as process:
        assert process.communicate(timeout=300)[0].count("Finished 100 iterations") == 1
    assert assert_ranks_agree()["error"] < 1e-4
    assert [tracked.info.status for tracked in tracked_runs()[1]] == ["FINISHED"]


@pytest.mark.slow
def test_a_notebook_can_fork_again_since_it_runs_no_autograd():
    script = """
        import os, sys
        sys.ps1 = ">>> "  # Lightning then takes this for a notebook, and forks
        import pytest, torch
        import hjb_lightning as hjb
        from helpers import quick_solve, variant

        parent, grad = os.getpid(), torch.autograd.grad
        def guarded(*arguments, **options):
            assert os.getpid() != parent
            return grad(*arguments, **options)
        torch.autograd.grad = guarded

        problem = hjb.benchmarks.LQR(2)
        for seed in (0, 1):
            solution = quick_solve(problem, devices=2, iterations=25, seed=seed, check=True)
            assert solution.report.ok
            assert solution.value([0.5, 0.0]) == pytest.approx(problem.k / 4, rel=1e-3)
        with pytest.raises(ValueError, match="Mine.drift returned shape"):
            quick_solve(variant(drift=lambda self, x, u: u[:, :1]), devices=2)
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with started(command, env=environment(**LOCAL)) as process:
        assert process.wait(timeout=300) == 0


@pytest.mark.slow
def test_torchrun():
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        2,
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        free_port(),
    ]
    with started(
        [*launcher, TRAIN[1], *FIT, "--trainer.devices", 2, "--trainer.max_steps", 10],
        env=environment(**LOCAL),
    ) as process:
        assert process.wait(timeout=300) == 0
    assert_ranks_agree()
    assert len(tracked_runs()[1]) == 1


@pytest.mark.slow
def test_ranks_agree_on_regimes_and_a_state_constraint():
    command = [*TRAIN, "fit", "--config", ROOT / "examples" / "household.yaml", *FIT[3:]]
    options = ["--trainer.devices", 2, "--trainer.max_steps", 20, "--model.effort", "quick"]
    variables = LOCAL | {
        "PYTHONPATH": os.pathsep.join(str(ROOT / name) for name in ("tests", "examples"))
    }
    with started([*command, *options], env=environment(**variables)) as process:
        assert process.wait(timeout=300) == 0
    assert_ranks_agree()
    client, (tracked,) = tracked_runs()
    assert tracked.data.tags["verdict"] == "good" and client.list_artifacts(
        tracked.info.run_id, "figures"
    )
    assert hjb.load(tracked.info.run_id).value([0.0], regime=1) == pytest.approx(
        -133.5334, rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["bermudan_put", "wells_4d", "worst_of_4", "plain_regulator", "regulator_5d"]
)
def test_ranks_reach_the_same_right_answer(name):
    script = f"""
        import torch
        from lightning.pytorch.callbacks import LambdaCallback
        from benchmarks import registry
        from benchmarks.entry import Truth
        from helpers import quick_solve

        def keep(trainer, module):
            torch.save(module.state_dict(), f"rank_{{trainer.global_rank}}.pt")

        entry, callbacks = registry.find("{name}"), [LambdaCallback(on_train_end=keep)]
        problem = entry.problem()
        solution = quick_solve(problem, devices=2, strategy="ddp_fork", callbacks=callbacks)
        errors = entry.errors(solution, Truth(*entry.truth(problem)))
        assert entry.is_right(*errors), errors
    """
    variables = LOCAL | {"PYTHONPATH": os.pathsep.join(map(str, (ROOT, ROOT / "tests")))}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with started(command, env=environment(**variables)) as process:
        assert process.wait(timeout=600) == 0
    assert same_weights(*(torch.load(f"rank_{rank}.pt") for rank in (0, 1)))
