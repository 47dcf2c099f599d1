"""What an iteration costs.

python benchmarks/cost.py paper        at the paper's 5d settings, beside its bare matrix products
python benchmarks/cost.py memory FLAG… the resident memory along `fit FLAG…`
"""

import resource
import statistics
import sys
import time
from pathlib import Path

import torch
from lightning.pytorch import Callback

from hjb_lightning.cli import main
from hjb_lightning.support import machine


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
                "--trainer.callbacks+=cost.Clock",
                "--trainer.logger=false",
                *silent,
            ]
        )
    elif kind == "memory":
        main(["fit", *rest, "--trainer.callbacks+=cost.Memory", *silent])
    else:
        sys.exit(__doc__)
