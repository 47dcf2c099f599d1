import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import torch

import hjb_lightning as hjb
from hjb_lightning import files, store

ROOT = Path(__file__).parents[1]
TRAIN = [sys.executable, str(ROOT / "train.py")]


class Bowl(hjb.Problem):
    """A reward V = -cost · (log cosh(a·z) + 1) on a box, with z = (x - shift) / length.

    Every choice of units describes the same problem.
    """

    def __init__(self, length=(1.0, 1.0), time=1.0, cost=1.0, control=1.0, shift=0.0):
        self.length = torch.tensor(length, dtype=torch.float64)
        super().__init__(
            hjb.Box(shift - self.length, shift + self.length), hjb.Reals(2), 1 / time, maximize=True
        )
        self.time, self.cost, self.control, self.shift = time, cost, control, shift
        self.axis = torch.tensor([1.5, 0.7])

    def _angle(self, x):
        return ((x - self.shift) / self.length.to(x)) @ self.axis.to(x)

    def drift(self, x, u):
        return self.length / self.time * u / self.control

    def diffusion(self, x, u):
        return (self.length / self.time**0.5).expand_as(x)

    def running_cost(self, x, u):
        angle, square = self._angle(x), self.axis.square().sum()
        fitted = angle.cosh().log() + 1 + square * (angle.tanh() ** 2 - 0.5)
        return -self.cost / self.time * ((u / self.control).square().sum(-1) / 2 + fitted)

    def boundary_cost(self, x):
        return self.true_value(x)

    def true_value(self, x):
        return -self.cost * (self._angle(x).cosh().log() + 1)

    def true_control(self, x):
        return -self.control * self._angle(x).tanh()[:, None] * self.axis.to(x)


def quick_solve(problem, **settings):
    return hjb.solve(
        problem, **{"logger": False, "enable_progress_bar": False, "check": False} | settings
    )


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def error(learned, exact):
    return ((learned - exact).norm() / exact.norm()).item()


def run(*arguments, **options):
    return subprocess.run(
        [*TRAIN, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )


@contextmanager
def started(command, **options):
    """A process that is gone, with its children, when the block ends."""
    process = subprocess.Popen(
        list(map(str, command)), text=True, start_new_session=True, **options
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def answers(url):
    with suppress(OSError), urllib.request.urlopen(url, timeout=2):
        return True
    return False


def last_checkpoint(root="mlruns"):
    paths = list(Path(root).glob("runs/*/last.ckpt"))
    return files.read(paths[0], "checkpoint") if paths else {"global_step": 0}


def same_weights(first, second):
    return first.keys() == second.keys() and all(
        torch.equal(first[key], second[key]) for key in first
    )


def tracked_runs():
    client = store.connect(store.tracking_uri())
    return client, client.search_runs(
        [experiment.experiment_id for experiment in client.search_experiments()]
    )


def environment(**variables):
    """With this Python's own programs first on the PATH."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return os.environ | {"PATH": path} | {name: str(value) for name, value in variables.items()}
