"""Losses and errors on their way to the loggers, with iterations as their steps."""

import math
from collections import defaultdict
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

# MLflow's UI orders its charts by name and has no log scale by default, so these open a run's page.
DIGITS = {
    "val/value_error": "accuracy/value_digits",
    "val/control_error": "accuracy/control_digits",
    "val/residual": "accuracy/residual_digits",
}


class Curves(Callback):
    """Lightning's own logging counts from 0 and adds an epoch, which a run does not have."""

    def __init__(self) -> None:
        self.history: dict[str, list[tuple[int, float]]] = defaultdict(list)

    def state_dict(self) -> dict[str, Any]:
        return dict(self.history)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = defaultdict(list, state_dict)

    def latest(self) -> dict[str, float]:
        return {name: rows[-1][1] for name, rows in self.history.items()}

    def stalled(self) -> bool:
        """Whether the later half of the run failed to halve the residual."""
        rows = self.history.get("val/residual", [])
        early = [residual for step, residual in rows if 2 * step <= rows[-1][0]]
        return bool(early) and not rows[-1][1] < min(early) / 2

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        every = max(trainer.log_every_n_steps, 1)  # type: ignore[attr-defined]
        if trainer.global_step % every == 0 or trainer.should_stop:
            _send(trainer, {f"train/{name}_loss": loss.item() for name, loss in outputs.items()})

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        if trainer.sanity_checking or trainer.state.fn != "fit":
            return
        step = trainer.global_step
        for name, error in outputs.items():
            # A run that resumes from a checkpoint of a validation repeats that validation.
            self.history[name] = [
                *(row for row in self.history[name] if row[0] < step),
                (step, error),
            ]
        known = [name for name in DIGITS if outputs.get(name, 0) > 0]
        _send(trainer, outputs | {DIGITS[name]: -math.log10(outputs[name]) for name in known})


def _send(trainer: Trainer, scores: dict[str, float]) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(scores, trainer.global_step)
