"""How many threads a least-squares iteration takes."""

import os
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

FEW_WEIGHTS = 700  # below this a second thread gains a tenth, and stalls if its core is busy


class Threads(Callback):
    """The count follows the system's size, not the clock, so a resumed run rounds alike."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.most = torch.get_num_threads()

    def on_train_batch_start(self, trainer: Trainer, module: Any, *args: Any) -> None:
        if "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(1 if module.solver.weights < FEW_WEIGHTS else self.most)
