"""What an iteration costs.

python -m benchmarks.studies.cost paper FLAG…  at the paper's 5d settings, beside its products
python -m benchmarks.studies.cost memory FLAG… the resident memory along `fit FLAG…`
python -m benchmarks.studies.cost predict      a million rows through `predict`, in each format
"""

import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas
import torch
from lightning.pytorch import Callback

import hjb_lightning as hjb
from hjb_lightning.cli import main
from hjb_lightning.support import machine

PEAK = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


class Clock(Callback):
    """Times each iteration, then the products, so that both meet the same noise."""

    def on_train_start(self, *_):
        self.iterations, self.products, self.before = [], [], peak_megabytes()

    def on_train_batch_start(self, *_):
        self.start = time.perf_counter()

    def on_before_optimizer_step(self, *_):
        self.stop = time.perf_counter()

    def on_train_batch_end(self, *_):
        self.iterations.append(self.stop - self.start)
        left, right, start = torch.randn(1024, 200), torch.randn(200, 200), time.perf_counter()
        for _ in range(350):
            left @ right
        self.products.append(time.perf_counter() - start)

    def on_train_end(self, trainer, module):
        iteration, products = statistics.median(self.iterations), statistics.median(self.products)
        print(
            f"{module.problem.domain.dim}d, {torch.get_num_threads()} threads: an iteration "
            f"{iteration:.3f} s, "
            f"350 products {products:.3f} s, ratio {iteration / products:.2f}; "
            f"peak {peak_megabytes():.0f} MB, of which training adds "
            f"{peak_megabytes() - self.before:.0f}"
        )


class Memory(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step % max(1, trainer.max_steps // 10) == 0:
            resident = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
            print(
                f"iteration {trainer.global_step}: {resident / 2**20:.0f} MB, peak "
                f"{peak_megabytes():.0f}",
                flush=True,
            )


def time_predict(folder):
    problem = hjb.benchmarks.Ridges(2)
    hjb.solve(problem, logger=False, enable_progress_bar=False).save(folder / "solution.hjb")
    frame = pandas.DataFrame(problem.domain.sample(10**6).numpy(), columns=["x_0", "x_1"])
    frame.insert(0, "id", "row " + frame.index.astype(str))
    for suffix, write in ("csv", frame.to_csv), ("parquet", frame.to_parquet):
        write(folder / f"in.{suffix}", index=False)
        # By way of a small process, since a child's peak starts at its parent's.
        command = [
            "-m",
            "hjb_lightning",
            "predict",
            "solution.hjb",
            f"in.{suffix}",
            f"out.{suffix}",
        ]
        start = time.perf_counter()
        peak = subprocess.check_output(
            [sys.executable, "-c", PEAK, *command], cwd=folder, text=True
        )
        print(f"{suffix}: {time.perf_counter() - start:.0f} s, {int(peak) / 1024:.0f} MB")


if __name__ == "__main__":
    kind, *rest = sys.argv[1:] or [None]
    silent = ["--trainer.enable_progress_bar=false"]
    if kind == "paper":
        print(machine.processor())
        main(
            [
                "fit",
                "--config=paper/lqr_5d",
                "--trainer.max_steps=20",
                "--trainer.callbacks+=benchmarks.studies.cost.Clock",
                "--trainer.logger=false",
                *silent,
                *rest,
            ]
        )
    elif kind == "memory":
        main(["fit", *rest, "--trainer.callbacks+=benchmarks.studies.cost.Memory", *silent])
    elif kind == "predict":
        with tempfile.TemporaryDirectory() as scratch:
            time_predict(Path(scratch))
    else:
        sys.exit(__doc__)
