"""Checkpoints as a run goes, and a clean stop on a signal."""

import os
import signal
import threading
import time
from contextlib import suppress
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.utilities import rank_zero_only

from hjb_lightning.training.cadence import is_due, validation_follows
from hjb_lightning.training.outputs import Run

CHECKPOINTS = 10
LONGEST_GAP_SECONDS = 300
OPEN_ENDED_GAP_SECONDS = 5  # such a run has no tenths, and may be over in seconds
SIGNALS = signal.SIGINT, signal.SIGTERM


class Stopped(SystemExit):
    """A signal ended the run. Lightning turns its own exceptions into misleading exit codes."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


def handle_signals(handler: Any) -> dict[int, Any]:
    """Returns the handlers that were replaced."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.signal(number, handler) for number in SIGNALS}


@rank_zero_only
def _say(text: bytes) -> None:
    """Without Python's buffers, which the signal may have interrupted."""
    with suppress(OSError):
        os.write(2, text)


class Survival(Checkpoint):
    """A signal only sets a flag, so that the checkpoint falls between two whole iterations."""

    def __init__(self, run: Run, saves: bool) -> None:
        self.run, self.saves = run, saves
        self.received, self.saved_at = 0, time.monotonic()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        handle_signals(self._on_signal)
        self.saved_at = time.monotonic()

    def _on_signal(self, number: int, frame: object) -> None:
        if self.received == number == signal.SIGINT:  # a second Ctrl-C does not wait
            raise Stopped(number)
        if not self.received:
            _say(b"Stopping after this iteration. A second Ctrl-C stops at once, unsaved.\n")
        self.received = number

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        if not validation_follows(trainer):
            self.on_validation_end(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        open_ended = pl_module.open_ended
        gap = OPEN_ENDED_GAP_SECONDS if open_ended else LONGEST_GAP_SECONDS
        received, overdue = self.received, time.monotonic() - self.saved_at > gap
        if trainer.world_size > 1:  # all ranks must decide alike
            flags = torch.tensor([received, overdue], device=pl_module.device)
            received, overdue = trainer.strategy.reduce(flags, reduce_op="max").tolist()
        # The first iteration's checkpoint ties the run's id to the command from the start.
        counted = not open_ended and (trainer.global_step == 1 or is_due(trainer, CHECKPOINTS))
        if received or overdue or counted or trainer.should_stop:
            self._save(trainer)
        if received:
            raise Stopped(received)

    def _save(self, trainer: Trainer) -> None:
        if self.run.logger:
            self.run.logger.flush()
        if self.saves:
            trainer.save_checkpoint(str(self.run.checkpoint), weights_only=False)
        self.saved_at = time.monotonic()

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["run_id"] = self.run.id
        checkpoint["pending_metrics"] = list(self.run.logger.pending) if self.run.logger else []
