"""Figures of the solution, as training goes and at its end, for whichever loggers there are."""

import logging
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger, MLFlowLogger, TensorBoardLogger

from hjb_lightning.problem.framing import shown_part
from hjb_lightning.support import files
from hjb_lightning.tracking.logger import RunLogger
from hjb_lightning.training.callbacks.curves import Curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)
Sender = Callable[["Figure", str, int], object]


class Pictures(Callback):
    """The plots are imported late, since matplotlib is slow to import."""

    def __init__(self, curves: Curves) -> None:
        self.curves = curves
        self.undrawn: dict[int, Any] = {}  # solutions by their step

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        # Early, when V still changes by enough to see.
        step, total = trainer.global_step, trainer.max_steps
        if step >= 10 and step in (total // 100, total // 30, total // 5) and _senders(trainer):
            self.undrawn[step] = pl_module.solution
        if self.undrawn and not any(getattr(each, "waiting", False) for each in trainer.loggers):
            self._draw(trainer, pl_module, ending=False)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _senders(trainer):
            self.undrawn[trainer.global_step] = pl_module.solution
            self._draw(trainer, pl_module, ending=True)

    def _draw(self, trainer: Trainer, module: Any, ending: bool) -> None:
        with warnings.catch_warnings():  # of what a query of the user's own would be warned
            warnings.filterwarnings("ignore", "The point |With learn=")
            self._send(trainer, module, ending)

    def _send(self, trainer: Trainer, module: Any, ending: bool) -> None:
        from hjb_lightning.plots import curves, fields

        figures, undrawn, self.undrawn = {}, self.undrawn, {}
        for step, solution in undrawn.items():
            view = fields.View(
                solution,
                module.problem,
                shown_part(module.plan.equation),
                module.equation.problem_dtype,
            )
            figures[f"density_at_{step:06d}"] = fields.density(view, step), step
        if ending:
            figures["error_curves"] = curves.error_curves(self.curves.history), step
            with suppress(ValueError):  # the slice through the middle may miss the domain
                figures["value_and_control"] = solution.plot(), step
            figures["by_radius"] = fields.by_radius(view), step
        for name, (figure, step) in figures.items():
            for send in _senders(trainer):
                try:
                    send(figure, f"figures/{name}.png", step)
                except Exception as error:  # a logger may write to any file system
                    log.warning("Warning: cannot write the figure %s (%s).", name, error)


def _senders(trainer: Trainer) -> list[Sender]:
    if not trainer.is_global_zero or trainer.fast_dev_run:  # type: ignore[attr-defined]
        return []
    return [send for logger in trainer.loggers if (send := _sender(logger))]


def _sender(logger: Logger) -> Sender | None:
    """How this logger takes a figure, its file name and its step. Lightning has no common way."""

    def upload(figure: "Figure", name: str, step: int) -> None:
        with logger.artifact(name) as path:  # type: ignore[attr-defined]
            figure.savefig(path)

    def write(figure: "Figure", name: str, step: int) -> None:
        with files.replacing(f"{logger.log_dir}/{name}") as path:
            figure.savefig(path)

    if isinstance(logger, RunLogger):
        return upload
    if isinstance(logger, MLFlowLogger):
        return lambda figure, name, _: logger.experiment.log_figure(logger.run_id, figure, name)
    if isinstance(logger, TensorBoardLogger):
        return lambda figure, name, step: logger.experiment.add_figure(
            name.removesuffix(".png").partition("_at_")[0], figure, step, close=False
        )
    return write if logger.log_dir else None
