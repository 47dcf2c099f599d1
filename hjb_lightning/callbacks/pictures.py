"""Figures of the solution, as training goes and at its end."""

from typing import TYPE_CHECKING, Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer

from hjb_lightning.callbacks.curves import Curves
from hjb_lightning.module import ActorCritic
from hjb_lightning.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Pictures(Callback):
    def __init__(self, run: Run, curves: Curves) -> None:
        self.run, self.curves = run, curves

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        # Early, when V still changes by enough to see.
        step, total = trainer.global_step, trainer.max_steps
        if (
            trainer.is_global_zero
            and step >= 10
            and step in (total // 100, total // 30, total // 5)
        ):
            self._density(cast(ActorCritic, pl_module), step)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        from hjb_lightning import figures

        module = cast(ActorCritic, pl_module)
        view = figures.View(module.solution(), module.problem, module.equation.dtype)
        self._density(module, trainer.global_step)
        self._log(figures.error_curves(self.curves.history), "error_curves")
        self._log(figures.value_and_control(view), "value_and_control")
        self._log(figures.by_radius(view), "by_radius")

    def _density(self, module: ActorCritic, step: int) -> None:
        from hjb_lightning import figures

        view = figures.View(module.solution(), module.problem, module.equation.dtype)
        self._log(figures.density(view, step), f"density_at_{step:06d}")

    def _log(self, figure: "Figure", name: str) -> None:
        with self.run.artifact(f"figures/{name}.png") as path:
            figure.savefig(path)
