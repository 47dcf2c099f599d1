"""A least-squares iteration of each size in a run, against its bare Gram product and factor.

python -m benchmarks.studies.step CONFIG [FLAG …]

With `--trainer.devices 2 --trainer.strategy ddp` it shows what a second rank's rows cost.
"""

import statistics
import sys
import time
from collections import defaultdict

import torch
from lightning.pytorch import Callback

from hjb_lightning.cli import main
from hjb_lightning.solvers.least_squares.linear_algebra import LeastSquares
from hjb_lightning.solvers.ranks import Ranks
from hjb_lightning.solvers.solver import Progress


class Clock(Callback):
    def on_train_start(self, trainer, module):
        self.seconds = defaultdict(list)

    def on_train_batch_start(self, trainer, module, batch, index):
        batch = module.solver.select(batch, Progress(trainer.global_step, trainer.max_steps, True))
        rows = trainer.world_size * (len(batch.critic.starts) + len(batch.boundary))
        self.size, self.start = (rows, module.solver.weights), time.perf_counter()

    def on_train_batch_end(self, *_):
        self.seconds[self.size].append(time.perf_counter() - self.start)

    def on_train_end(self, trainer, module):
        if not trainer.is_global_zero:
            return
        print("| Ranks | Threads | Rows | Weights | Iteration | Bare, float32 | Bare, float64 |")
        for size, seconds in self.seconds.items():
            bare = [self.bare(*size, dtype) for dtype in (torch.float32, torch.float64)]
            times = [f"{1000 * each:.0f} ms" for each in (statistics.median(seconds), *bare)]
            cells = trainer.world_size, torch.get_num_threads(), *size, *times
            print(f"| {' | '.join(map(str, cells))} |")

    @staticmethod
    def bare(rows, weights, dtype):
        jacobian, seconds = torch.randn(rows, weights, dtype=dtype), []
        for _ in range(3):
            start = time.perf_counter()
            LeastSquares(jacobian, Ranks()).damp(1.0)
            seconds.append(time.perf_counter() - start)
        return min(seconds)


if __name__ == "__main__":
    quiet = "--trainer.logger=false", "--trainer.enable_progress_bar=false"
    sys.exit(
        main(
            [
                "fit",
                "--trainer.callbacks+=benchmarks.studies.step.Clock",
                *quiet,
                "--config",
                *sys.argv[1:],
            ]
        )
    )
