"""Ends a run as soon as the check finds it good enough."""

import math
from typing import Any

from lightning.pytorch import Callback, Trainer

EARLIEST = 10  # iterations


class Tolerance(Callback):
    """A check costs many iterations, so it waits until the loss says that it might pass."""

    def __init__(self) -> None:
        self.loss_to_beat = math.inf

    def state_dict(self) -> dict[str, Any]:
        return {} if self.loss_to_beat == math.inf else {"loss_to_beat": self.loss_to_beat}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.loss_to_beat = state_dict["loss_to_beat"]

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *args: Any) -> None:
        tolerance = module.plan.request.tolerance
        if tolerance is None or trainer.should_stop or trainer.global_step < EARLIEST:
            return
        loss = sum(outputs.get(name, 0.0) for name in ("td", "boundary")) ** 0.5
        if not loss < min(self.loss_to_beat, 2 * tolerance):
            return
        report: Any = module.solution.check() if trainer.is_global_zero else None
        report = trainer.strategy.broadcast(report)
        trainer.should_stop = report.meets(tolerance)
        # The error falls about as the loss does. Asking for a third less keeps checks few.
        self.loss_to_beat = float(loss) * min(0.7, max(0.1, tolerance / max(report.error, 1e-300)))
