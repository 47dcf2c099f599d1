"""Where the time of a default run goes, imports aside.

python benchmarks/overhead.py [FLAG …]

The flags go to `fit`. All that is not sampling, training or probing counts as overhead.
"""

import builtins
import contextlib
import functools
import sys
import tempfile
import time
from collections import Counter

from lightning.pytorch.core.optimizer import LightningOptimizer
from pytorch_optimizer import SOAP

from hjb_lightning.cli import main
from hjb_lightning.solution import Solution
from hjb_lightning.support import machine
from hjb_lightning.tracking.logger import RunLogger
from hjb_lightning.training import fit
from hjb_lightning.training.batches import Trajectories
from hjb_lightning.training.callbacks.pictures import Pictures
from hjb_lightning.training.callbacks.survival import Survival
from hjb_lightning.training.module import ActorCritic

PARTS = {
    "imports": [(builtins, "__import__")],
    "mathematics": [
        (Trajectories, "batch"),
        (ActorCritic, "prepare"),
        (fit, "make_plan"),
        (ActorCritic, "training_step"),
        (SOAP, "step"),
        (Solution, "check"),
    ],
    "validation": [(ActorCritic, "validation_step")],
    "figures": [(Pictures, "on_train_batch_end"), (Pictures, "on_train_end")],
    "MLflow": [(RunLogger, "open"), (RunLogger, "_attempt"), (fit, "save_model")],
    "checkpoints": [(Survival, "_save")],
    "Lightning and the rest": [(LightningOptimizer, "step")],
}


class Ledger:
    """Charges each moment to the innermost part that is running."""

    def __init__(self):
        self.seconds, self.running = Counter(), ["Lightning and the rest"]
        self.since = time.perf_counter()

    def charge(self):
        now = time.perf_counter()
        self.seconds[self.running[-1]] += now - self.since
        self.since = now

    def watched(self, function, part):
        @functools.wraps(function)
        def wrapper(*arguments, **keywords):
            self.charge()
            self.running.append(part)
            try:
                return function(*arguments, **keywords)
            finally:
                self.charge()
                self.running.pop()

        return wrapper


if __name__ == "__main__":
    ledger = Ledger()
    for part, places in PARTS.items():
        for owner, name in places:
            setattr(owner, name, ledger.watched(getattr(owner, name), part))
    # An empty folder, so that the run also pays for making its store.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if status := main(["fit", *(sys.argv[1:] or ["--config", "lqr_5d"])]):
            sys.exit(status)
        ledger.charge()
    del ledger.seconds["imports"]
    total = ledger.seconds.total()
    print(f"\n{machine.processor()}")
    for part, seconds in ledger.seconds.most_common():
        print(f"{part:<24}{seconds:6.1f} s{seconds / total:7.1%}")
    print(f"Overhead: {1 - ledger.seconds['mathematics'] / total:.1%} of {total:.0f} s")
