"""A least-squares iteration with all its units, against its bare Gram product and factor.

python benchmarks/step.py CONFIG [FLAG …]

With `--trainer.devices 2 --trainer.strategy ddp` it shows what a second rank's rows cost.
"""

import statistics
import sys
import time

import torch
from lightning.pytorch import Callback

from hjb_lightning.cli import main
from hjb_lightning.learning.linear_algebra import LeastSquares
from hjb_lightning.learning.ranks import Ranks

TIMED = 12


class Clock(Callback):
    def on_train_start(self, trainer, module):
        self.seconds = []

    def on_train_batch_start(self, trainer, module, *_):
        self.full, self.start = module.updates.steps.pace.share == 1, time.perf_counter()

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        if self.full:
            self.seconds.append(time.perf_counter() - self.start)
        if len(self.seconds) < TIMED:
            return
        trainer.should_stop, batch = True, module.updates.thinned(batch)
        rows = trainer.world_size * (len(batch.critic.starts) + len(batch.boundary))
        if trainer.is_global_zero:
            bare = [
                self.bare(rows, module.updates.weights, kind)
                for kind in (torch.float32, torch.float64)
            ]
            print(
                f"{trainer.world_size} ranks of {torch.get_num_threads()} threads, {rows} rows, "
                f"{module.updates.weights} weights: "
                f"an iteration {statistics.median(self.seconds):.3f} s; "
                f"bare, in one process, {bare[0]:.3f} s in float32 and {bare[1]:.3f} s in float64"
            )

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
    sys.exit(main(["fit", "--trainer.callbacks+=step.Clock", *quiet, "--config", *sys.argv[1:]]))
