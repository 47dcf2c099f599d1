"""An iteration's time and memory from 10 to 1000 dimensions, on one thread.

python -m benchmarks.studies.dimension

The problem is LQR, with as many controls as states. The batch and the networks' widths are fixed.
"""

import functools
import time
from itertools import accumulate

import torch
from lightning.pytorch import Callback
from torch.profiler import profile

import hjb_lightning as hjb
from hjb_lightning.support import machine

WARM_UP, TIMED = 5, 40  # two whole rounds of the preconditioner's refresh


class Meter(Callback):
    """Times sampling and training, then follows every allocation of one more iteration."""

    seconds = 0.0

    def on_train_start(self, trainer, module):
        step, stream = module.training_step, module.train_dataloader()

        @functools.wraps(step)
        def measured(batch):
            if trainer.global_step == WARM_UP + TIMED:
                with profile(profile_memory=True) as record:
                    losses = step(batch)
                self.megabytes = (peak_bytes(record) + lasting_bytes(trainer, module)) / 2**20
                return losses
            start, timed = time.perf_counter(), trainer.global_step >= WARM_UP
            stream.batch(trainer.global_step)
            losses = step(batch)
            self.seconds += timed * (time.perf_counter() - start) / TIMED
            return losses

        module.training_step = measured


def peak_bytes(record):
    events = sorted(record.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in events if event.name() == "[memory]"))


def lasting_bytes(trainer, module):
    states = [optimizer.state_dict()["state"] for optimizer in trainer.optimizers]
    return size([module.state_dict(), states])


def size(item):
    if isinstance(item, dict | list):
        return sum(map(size, item.values() if isinstance(item, dict) else item))
    return item.nbytes if isinstance(item, torch.Tensor) else 0


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(f"{machine.processor()}; torch {torch.__version__}\n")
    print("| d | ms | ms / d | MB of tensors | MB / d |", "| --- " * 5 + "|", sep="\n")
    learner = {"paths": 128, "steps": 2, "network": hjb.parts.Gated([64, 16])}
    for dim in (10, 30, 100, 300, 1000):
        hjb.solve(
            hjb.benchmarks.LQR(dim),
            iterations=WARM_UP + TIMED + 1,
            critic=hjb.parts.Critic(**learner),
            actor=hjb.parts.Actor(**learner),
            callbacks=[meter := Meter()],
            logger=False,
            enable_progress_bar=False,
        )
        milliseconds, megabytes = 1000 * meter.seconds, meter.megabytes
        print(
            f"| {dim} | {milliseconds:.0f} | {milliseconds / dim:.2f} | {megabytes:.1f} | "
            f"{megabytes / dim:.2f} |",
            flush=True,
        )
