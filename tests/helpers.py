import os
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import torch
from lightning.pytorch.callbacks import LambdaCallback

import hjb_lightning as hjb
from hjb_lightning import parts
from hjb_lightning.formats import archive
from hjb_lightning.problem.inspection import examine
from hjb_lightning.simulate.rollout import rollout
from hjb_lightning.simulate.scheme import Scheme
from hjb_lightning.tracking import store
from hjb_lightning.training.plan import make_plan

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
METHODS = "value", "control", "gradient"
# Naming one part for gradient steps brings in their whole recipe.
BY_GRADIENTS = {"critic": parts.Critic(loss=parts.ItoTD())}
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
    return archive.read(paths[0], "checkpoint") if paths else {"global_step": 0}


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


def variant(domain=None, controls=None, discount=1.0, **methods):
    sound = {
        "drift": lambda self, x, u: u,
        "diffusion": lambda self, x, u: 1.0,
        "running_cost": lambda self, x, u: 1 + u.square().sum(-1),
        "boundary_cost": lambda self, x: x[:, 0],
    }
    return type("Mine", (hjb.Problem,), sound | methods)(
        domain or hjb.Ball(2), controls or hjb.Reals(2), discount
    )


class Disc(hjb.Domain):
    """A user's own domain."""

    def __init__(self, dim):
        self.corner = torch.ones(dim)

    def bounds(self):
        return -self.corner, self.corner

    def signed_distance(self, x):
        return x.norm(dim=-1) - 1


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


class Budget(hjb.ControlSet):
    """A user's own set: u₀ + u₁ ≤ 0.1."""

    dim = 2

    def project(self, u):
        return u - (u.sum(-1, keepdim=True) - 0.1).relu() / 2


class Wander(hjb.Problem):
    """Brownian motion in the unit disc, whose mean exit time is (1 - |x|²) / 2."""

    def __init__(self, domain=None, noise=None):
        super().__init__(domain or hjb.Ball(2), hjb.Reals(1))
        self.noise = noise

    def drift(self, x, u):
        return 0 * x

    def diffusion(self, x, u):
        return 1.0 if self.noise is None else self.noise.expand(len(x), -1, -1)

    def running_cost(self, x, u):
        return 1 + u[:, 0] ** 2

    def boundary_cost(self, x):
        return 0 * x[:, 0]


def paths_of(problem, policy, scheme, starts=None):
    equation, scales = examine(problem, torch.float64)
    starts = problem.domain.sample(scheme.paths, generator()) if starts is None else starts
    draw = scheme.draw_from(starts, scales.noise_dim, generator(1)).to(torch.float64, "cpu")
    return equation, rollout(equation, scales, policy, scheme, draw)


def paper_scheme(steps, horizon, paths=2000, rule=parts.NaiveStep, exit_rule=None):
    return Scheme(
        paths,
        steps,
        parts.Uniform(),
        rule(horizon),
        exit_rule or parts.LastInside(),
        parts.Normal(),
    )


def prepared(problem, **settings):
    module = hjb.ActorCritic(problem, **settings)
    module.prepare(make_plan(replace(module.request, precision="float64")))
    torch.manual_seed(0)
    for weight in module.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    return module


def at_step(step, action):
    return LambdaCallback(
        on_train_batch_start=lambda trainer, *_: trainer.global_step == step and action()
    )


def interrupt():
    signal.raise_signal(signal.SIGINT)
