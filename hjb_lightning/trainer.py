"""Lightning's Trainer, set up for this algorithm."""

import inspect
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from hjb_lightning import arguments, recipe, store
from hjb_lightning.callbacks.curves import Curves
from hjb_lightning.callbacks.pictures import Pictures
from hjb_lightning.callbacks.progress import Iterations
from hjb_lightning.callbacks.survival import Survival
from hjb_lightning.checkpoints import SafeCheckpoints
from hjb_lightning.module import ActorCritic
from hjb_lightning.run import Run
from hjb_lightning.tracking import RunLogger

OPTIONS = inspect.signature(Trainer).parameters
PRECISIONS = {
    "32": torch.float32,
    "32-true": torch.float32,
    "64": torch.float64,
    "64-true": torch.float64,
}
# These would be ignored, or would break the count of iterations.
UNUSED = (
    "max_epochs",
    "min_epochs",
    "limit_train_batches",
    "overfit_batches",
    "fast_dev_run",
    "barebones",
    "val_check_interval",
    "accumulate_grad_batches",
    "gradient_clip_val",
)


def dtype_for(precision: Any) -> torch.dtype | None:
    if precision is not None and str(precision) not in PRECISIONS:
        raise ValueError(
            f"precision {precision} is refused: the loss is a small difference of second "
            "derivatives, which half precision's three digits cannot hold. Use 32-true or 64-true."
        )
    return PRECISIONS.get(str(precision))


def vetted(options: dict[str, Any]) -> dict[str, Any]:
    """The options that differ from Lightning's defaults."""
    for name in options:
        if name not in OPTIONS:
            known = [
                *OPTIONS,
                "iterations",
                "seed",
                "effort",
                "critic",
                "actor",
                "learn",
                "normalize",
                "check",
                "ckpt_path",
                "run_name",
            ]
            raise TypeError(
                f"{name} is neither a setting nor a trainer option.{arguments.hint(name, known)}"
            )
    options = {
        name: value
        for name, value in options.items()
        if value is not None and (name == "devices" or value != OPTIONS[name].default)
    }
    for name in UNUSED:
        if name in options:
            raise ValueError(
                f"The trainer option {name} does not apply here. A run is one stream of batches; "
                "set its length with max_steps."
            )
    if "max_steps" in options:
        options["max_steps"] = arguments.count("max_steps (iterations)", options["max_steps"])
    return options


def assemble(module: ActorCritic, options: dict[str, Any]) -> tuple[Trainer, Run, Curves]:
    """The trainer for a prepared module, with the run that it writes to."""
    tracked = options.get("logger", True) is True
    run = Run(
        Path(options.get("default_root_dir", store.FOLDER)) / "runs",
        RunLogger() if tracked else None,
    )
    curves, given = Curves(), _as_list(options.get("callbacks"))
    callbacks = [
        curves,
        *([Pictures(run, curves)] if tracked else []),
        *given,
        Survival(run, options.get("enable_checkpointing", True)),
    ]
    if options.get("enable_progress_bar", True) and not any(
        isinstance(item, ProgressBar) for item in given
    ):
        callbacks.insert(1, Iterations(curves))
    defaults: dict[str, Any] = {
        "max_steps": recipe.default_iterations(module.probed, module.effort),
        "devices": 1,
        # Apple's GPU has no float64, which sampling and the metrics need.
        "accelerator": "cuda" if torch.cuda.is_available() else "cpu",
        "log_every_n_steps": 25,
        "enable_model_summary": False,
    }
    fixed: dict[str, Any] = {
        "logger": run.logger or options["logger"],
        "callbacks": callbacks,
        "plugins": [SafeCheckpoints(), *_as_list(options.get("plugins"))],
        "precision": "64-true" if module.equation.dtype == torch.float64 else "32-true",
        "enable_checkpointing": True,  # Survival also stops the run on a signal
    }
    try:
        return Trainer(**(defaults | options | fixed)), run, curves
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error


def _as_list(items: Any) -> list[Any]:
    return [] if items is None else list(items) if isinstance(items, list | tuple) else [items]
