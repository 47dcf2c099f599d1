"""Error against time, beside DeepXDE. It needs the `benchmarks` extra and an idle machine.

python benchmarks/race.py [NAME ...] [--seeds 11 12 13]

Each run is a process of its own. Its clock starts after the imports, and leaves out the measuring
of errors. Our run is the default one, with its tracking, figures and checkpoints.
"""

import argparse
import contextlib
import json
import math
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path

import pinn
import torch
from lightning.pytorch import Callback
from matplotlib.figure import Figure

import hjb_lightning as hjb
from hjb_lightning.support import machine

PROBLEMS = {
    f"{name}_{dim}d": kind(dim)
    for dim in (5, 20)
    for name, kind in (("lqr", hjb.benchmarks.LQR), ("ridges", hjb.benchmarks.Ridges))
}


class Stopwatch:
    """Collects rows of (seconds, V's error, u's error)."""

    def __init__(self, problem):
        self.x = problem.domain.sample(20_000, torch.Generator().manual_seed(1))
        self.exact = problem.exact_value(self.x), problem.exact_control(self.x)
        self.rows = []

    def start(self):
        self.origin = time.perf_counter()

    def errors(self, answer):
        return [
            ((learned - exact).norm() / exact.norm()).item()
            for learned, exact in zip(answer(self.x.clone()), self.exact, strict=True)
        ]

    def record(self, answer):
        now = time.perf_counter()
        self.rows.append([now - self.origin, *self.errors(answer)])
        self.origin += time.perf_counter() - now


def actor_critic(problem, seed, stopwatch):
    """The errors are measured afterwards, since the store's helper would gain from a pause."""
    kept = []

    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if trainer.global_step < 60 or trainer.global_step % 10 == 0:
                kept.append((time.perf_counter(), module.solution))

    for lazy in "torch._dynamo", "mlflow.store.tracking.sqlalchemy_store":
        import_module(lazy)
    solve = hjb.solve
    stopwatch.start()
    last = solve(problem, seed=seed, callbacks=[Watch()], enable_progress_bar=False)
    for moment, solution in [*kept, (time.perf_counter(), last)]:
        errors = stopwatch.errors(lambda x, one=solution: (one.value(x), one.control(x)))
        stopwatch.rows.append([moment - stopwatch.origin, *errors])


SOLVERS = {"DeepXDE": pinn.train, "hjb-lightning": actor_critic}


def run(solver, name, seed):
    machine.keep_freed_memory()  # our fit does so, and it would be an unfair edge
    stopwatch = Stopwatch(PROBLEMS[name])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        SOLVERS[solver](PROBLEMS[name], seed, stopwatch)
    return stopwatch.rows


def seconds_to(rows, value_error, control_error):
    """The time from which both errors stay at or under these."""
    reached = math.inf
    for seconds, value, control in reversed(rows):
        if not (value <= value_error and control <= control_error):
            break
        reached = seconds
    return reached


def table_row(name, seed, theirs, ours):
    def ending(rows):
        return "{1:.1e} / {2:.1e} in {0:.0f} s".format(*rows[-1])

    reached = seconds_to(ours, *theirs[-1][1:])
    # L-BFGS may idle at its end, and that time is not held against it.
    needed = seconds_to(theirs, *(1.05 * error for error in theirs[-1][1:]))
    cells = name, seed, ending(theirs), ending(ours), f"{reached:.1f} s", f"{needed / reached:.1f}×"
    return f"| {' | '.join(map(str, cells))} |"


def plot(curves):
    figure = Figure(figsize=(3.3 * len(curves), 5.6), layout="constrained")
    panels = figure.subplots(2, len(curves), sharex=True, sharey="row", squeeze=False)
    for column, (name, by_solver) in zip(panels.T, curves.items(), strict=True):
        for (solver, runs), color in zip(by_solver.items(), ("C1", "C0"), strict=True):
            for index, rows in enumerate(runs):
                seconds, *errors = zip(*rows, strict=True)
                for axes, error in zip(column, errors, strict=True):
                    axes.loglog(seconds, error, color=color, label=None if index else solver)
                    axes.grid(True, alpha=0.3)
        column[0].set(title=name)
        column[1].set(xlabel="seconds")
    for axes, name in zip(panels[:, 0], "Vu", strict=True):
        axes.set(ylabel=f"relative error of {name}")
    panels[0, 0].legend()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--output", type=Path, default=Path("mlruns/benchmarks"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    print(f"{machine.processor()}; torch {torch.__version__}; DeepXDE {version('deepxde')}\n")
    print("| Problem | Seed | DeepXDE, V / u | Ours, V / u | We reach its errors at | Sooner |")
    print("| --- " * 6 + "|")
    curves = {name: {solver: [] for solver in SOLVERS} for name in options.names}
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for seed in options.seeds:
            for name, by_solver in curves.items():
                for solver, runs in by_solver.items():
                    runs.append(pool.submit(run, solver, name, seed).result())
                print(table_row(name, seed, *(runs[-1] for runs in by_solver.values())), flush=True)
                (options.output / "race.json").write_text(json.dumps(curves))
    plot(curves).savefig(options.output / "race.png")


if __name__ == "__main__":
    main()
