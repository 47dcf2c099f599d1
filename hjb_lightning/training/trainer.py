"""Lightning's Trainer, set up for this algorithm."""

import copy
import inspect
import logging
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher  # noqa: PLC2701
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from hjb_lightning.solvers.least_squares.parts import GaussNewton
from hjb_lightning.support import arguments, files
from hjb_lightning.tracking import store
from hjb_lightning.tracking.logger import RunLogger
from hjb_lightning.training.callbacks.progress import Iterations
from hjb_lightning.training.callbacks.survival import Survival
from hjb_lightning.training.callbacks.threads import Threads
from hjb_lightning.training.checkpoint_io import SafeCheckpoints
from hjb_lightning.training.module import ActorCritic
from hjb_lightning.training.outputs import Run
from hjb_lightning.training.precision import refuse_apple_gpu

log = logging.getLogger(__name__)
OPTIONS = inspect.signature(Trainer).parameters
SETTINGS = [
    *("iterations", "seed", "tolerance", "policy", "start_from", "effort", "critic", "actor"),
    *("method", "learn", "normalize", "check", "ckpt_path", "run_name"),
]
# These would be ignored, or would break the count of iterations.
UNUSED = (
    "max_epochs",
    "min_epochs",
    "limit_train_batches",
    "overfit_batches",
    "fast_dev_run",
    "barebones",
    "accumulate_grad_batches",
    "gradient_clip_val",
)


def vetted(options: dict[str, Any]) -> dict[str, Any]:
    """The options that differ from Lightning's defaults."""
    for name in options:
        if name not in OPTIONS:
            # An abbreviation, such as tol, is too short to be near by spelling.
            begun = [
                known for known in SETTINGS if known.startswith(name) or name.endswith(known[:4])
            ]
            usable = [known for known in (*SETTINGS, *OPTIONS) if known not in UNUSED]
            advice = arguments.hint(begun[0] if begun else name, usable)
            raise TypeError(f"{name} is neither a setting nor a trainer option.{advice}")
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


def run_for(options: dict[str, Any]) -> Run:
    """Where a fit with these options writes. Nothing is written yet."""
    return Run(
        files.place(options.get("default_root_dir", store.FOLDER)) / "runs",
        RunLogger() if options.get("logger", True) is True else None,
    )


def _hardware(options: dict[str, Any]) -> dict[str, Any]:
    # Lightning's own test, since torch's would spoil a later fork.
    defaults = {"accelerator": "cuda" if CUDAAccelerator.is_available() else "cpu", "devices": 1}
    if getattr(options.get("strategy"), "accelerator", None):  # Lightning refuses a second one
        del defaults["accelerator"]
    chosen = "accelerator", "devices", "num_nodes", "strategy"
    return defaults | {name: options[name] for name in chosen if name in options}


def processes(options: dict[str, Any]) -> tuple[int, Any]:
    """The number of ranks, and their launcher if they are spawned or forked."""
    hardware = _hardware(options)
    if "accelerator" not in options and MPSAccelerator.is_available():
        log.warning("Using the CPU: Apple's GPU has no float64, which this method needs.")
    # A Trainer writes on the strategy and the plugins that it is given.
    given = copy.deepcopy(hardware | {"plugins": options.get("plugins")})
    trainer = _trainer(given | {"logger": False, "enable_progress_bar": False})
    refuse_apple_gpu(trainer.strategy.root_device)
    return trainer.world_size, _launcher_of(trainer)


def _launcher_of(trainer: Trainer) -> Any:
    launcher = trainer.strategy.launcher
    return launcher if isinstance(launcher, _MultiProcessingLauncher) else None


def assemble(module: ActorCritic, options: dict[str, Any], run: Run, resumes: bool) -> Trainer:
    """The trainer for a prepared module."""
    given = _as_list(options.get("callbacks"))
    callbacks = [*given, Survival(run, options.get("enable_checkpointing", True))]
    if isinstance(module.plan.critic.optimizer, GaussNewton):
        callbacks.append(Threads())
    if options.get("enable_progress_bar", True) and not any(
        isinstance(item, ProgressBar) for item in given
    ):
        callbacks.insert(0, Iterations(module.curves))
    defaults: dict[str, Any] = {
        "max_epochs": -1,
        "log_every_n_steps": 25,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
    }
    fixed: dict[str, Any] = {
        "logger": run.logger or options["logger"],
        "callbacks": callbacks,
        "plugins": [SafeCheckpoints(), *_as_list(options.get("plugins"))],
        "precision": "64-true" if module.equation.problem_dtype == torch.float64 else "32-true",
        "enable_checkpointing": True,  # Survival also stops the run on a signal
    }
    trainer = _trainer(defaults | options | _hardware(options) | fixed)
    if _launcher_of(trainer):  # this process is already one of its ranks
        trainer.strategy._launcher = None  # noqa: SLF001 (Lightning has no public way)
    # Or under SLURM it would resume any hpc_ckpt_* that lies in its folder.
    trainer._checkpoint_connector._user_managed = not resumes  # noqa: SLF001 (likewise)
    return trainer


def _trainer(options: dict[str, Any]) -> Trainer:
    try:
        return Trainer(**options)
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error


def _as_list(items: Any) -> list[Any]:
    return [] if items is None else list(items) if isinstance(items, list | tuple) else [items]
