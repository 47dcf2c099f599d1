"""Ranks that are spawned or forked. Each runs the whole fit, as under plain DDP.

So the parent uses neither autograd nor a device, after which a notebook could not fork again.
"""

import copy
import os
import pickle
import signal
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch.multiprocessing import ProcessExitedException

from hjb_lightning.problem import Problem
from hjb_lightning.solution import Solution, load
from hjb_lightning.training.callbacks.survival import SIGNALS, Stopped, handle_signals

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # on Windows, SIGTERM kills at once


def launch(launcher: Any, work: Callable[[], Solution], problem: Problem) -> Solution:
    """The solution of this node's first rank, or the error that ended one of them."""
    received: list[int] = []

    def pass_on(number: int, frame: object) -> None:
        # Never SIGINT: a terminal sends that to the ranks too, and a second one does not wait.
        launcher.kill(KILL if number in received else signal.SIGTERM)
        received.append(number)

    handlers = handle_signals(pass_on)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        try:
            extras = launcher.launch(_rank, work, folder, launcher.is_interactive_compatible)
        except ProcessExitedException as ending:
            if received or ending.exit_code - 128 in SIGNALS:
                raise Stopped(received[0] if received else ending.exit_code - 128) from None
            if (path := folder / f"error_{ending.error_index}").exists():
                raise pickle.loads(path.read_bytes()) from None
            raise
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        solution = load(folder / "solution.hjb", problem)
    solution.report, solution.run_id = pickle.loads(extras)
    return solution


def _rank(work: Callable[[], Solution], folder: Path, forked: bool) -> bytes:
    handle_signals(signal.SIG_DFL)
    if forked:  # OpenMP's threads do not survive a fork, and it would wait for them
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)
    try:
        solution = work()
    except Exception as error:
        with suppress(Exception):  # one that cannot be copied reaches the parent as text
            content = pickle.dumps(copy.deepcopy(error))
            (folder / f"error_{os.environ['LOCAL_RANK']}").write_bytes(content)
            raise SystemExit(1) from None
        raise
    if os.environ["LOCAL_RANK"] == "0":
        solution.save(folder / "solution.hjb")  # Lightning's queue blocks on anything large
    return pickle.dumps((solution.report, solution.run_id))  # or it refuses the frozen report
