"""A progress bar that counts iterations."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from hjb_lightning.training.cadence import is_due, validation_follows
from hjb_lightning.training.callbacks.curves import Curves


class Iterations(ProgressBar):
    """A live bar on a terminal, and ten plain lines in a log file."""

    def __init__(self, curves: Curves) -> None:
        super().__init__()
        self.curves, self.enabled = curves, True
        self.bar: Progress | None = None

    def enable(self) -> None:
        self.enabled = True

    def disable(self) -> None:
        self.enabled = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        console = Console(stderr=True)
        if self.enabled and console.is_terminal:
            columns = (
                BarColumn(20),
                MofNCompleteColumn(),
                TimeElapsedColumn(),
                TimeRemainingColumn(),
                TextColumn("{task.description}"),
            )
            self.bar = Progress(*columns, console=console, refresh_per_second=2)
            self.task = self.bar.add_task(
                "", total=trainer.max_steps, completed=trainer.global_step
            )
            self.bar.start()

    def on_train_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if self.bar:
            self.bar.update(self.task, completed=trainer.global_step, description=self._errors())
        elif not validation_follows(trainer):
            self.on_validation_end(trainer)

    def on_validation_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        if self.bar:
            self.bar.update(self.task, description=self._errors())
        elif self.enabled and not trainer.sanity_checking and is_due(trainer, 10):
            Console(stderr=True).out(
                f"{trainer.global_step}/{trainer.max_steps}  {self._errors()}", highlight=False
            )

    def _errors(self) -> str:
        latest = self.curves.latest()
        names = [name for name in ("value_error", "control_error") if f"val/{name}" in latest]
        return "  ".join(
            f"{name.replace('_', ' ')} {latest[f'val/{name}']:.1e}"
            for name in names or ["residual"]
            if f"val/{name}" in latest
        )

    def on_train_end(self, *args: Any, **kwargs: Any) -> None:
        if self.bar:
            self.bar.stop()
            self.bar = None

    on_exception = on_train_end
