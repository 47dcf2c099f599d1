"""A whole fit, from a problem to a tracked solution. `solve` and the command line share it."""

import logging
import os
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer

from hjb_lightning import arguments, checkpoints, machine, recipe, store
from hjb_lightning.callbacks.survival import Stopped, handle_signals
from hjb_lightning.method.critic import ItoTD
from hjb_lightning.module import ActorCritic, DivergedError, Learn
from hjb_lightning.problem import Problem
from hjb_lightning.run import Run
from hjb_lightning.serving import save_model
from hjb_lightning.settings import Actor, Critic
from hjb_lightning.solution import Solution
from hjb_lightning.trainer import assemble, dtype_for, vetted

log = logging.getLogger(__name__)


def solve(
    problem: Problem,
    *,
    seed: int = 0,
    iterations: int | None = None,
    effort: recipe.Effort = "default",
    critic: Critic | None = None,
    actor: Actor | None = None,
    learn: Learn = "both",
    normalize: bool = True,
    check: bool | None = None,
    run_name: str | None = None,
    ckpt_path: str | os.PathLike[str] | None = None,
    **trainer_options: Any,
) -> Solution:
    """Solve the problem's HJB equation.

    Args:
        problem: The control problem.
        seed: The same seed gives the same solution on the same machine.
        iterations: How many critic and actor updates to make. By default it follows from `effort`.
        effort: "quick", "default" or "precise".
        critic: How V is learned. See `hjb.parts`.
        actor: How u is learned.
        learn: A diagnostic. "critic" uses the problem's exact_control, and "actor" its exact_value.
        normalize: Scale the networks' inputs and outputs to the problem.
        check: End with `solution.check()`. By default, if the problem has no exact_value.
        run_name: The run's name in MLflow.
        ckpt_path: A checkpoint to resume from, or "last".
        **trainer_options: For Lightning's Trainer. `logger=False` tracks nothing and writes no
            files; `enable_progress_bar=False` prints nothing but warnings.
    """
    if iterations is not None:
        if "max_steps" in trainer_options:
            raise TypeError("iterations and max_steps mean the same. Give one of them.")
        trainer_options["max_steps"] = arguments.count("iterations", iterations)
    writes = trainer_options.get("logger") is not False or "default_root_dir" in trainer_options
    if not (writes or ckpt_path or trainer_options.get("enable_checkpointing")):
        trainer_options["enable_checkpointing"] = False
    module = ActorCritic(problem, effort, critic or Critic(), actor or Actor(), learn, normalize)
    try:
        solution = fit(module, trainer_options, seed, check, run_name, ckpt_path)
    except Stopped as stop:
        raise (
            KeyboardInterrupt() if stop.number == signal.SIGINT else SystemExit(128 + stop.number)
        ) from None
    if solution.report and not solution.report.ok:
        warnings.warn(f"The check finds this solution poor. {solution.report.advice}", stacklevel=2)
    return solution


def fit(
    module: ActorCritic,
    options: dict[str, Any],
    seed: int,
    check: bool | None,
    run_name: str | None,
    ckpt_path: str | os.PathLike[str] | None,
    config: str | None = None,
) -> Solution:
    """Every mistake in the settings is raised before a run appears in the store."""
    options = vetted(options)
    with machine.threads(1):
        module.prepare(seed, dtype_for(options.get("precision")))
    machine.keep_freed_memory()
    threads = recipe.threads(module.critic, module.probed)
    with machine.quiet(), machine.short_collections(), machine.threads(threads):
        trainer, run, curves = assemble(module, options)
        run.settings = module.settings() | {
            "max_steps": str(trainer.max_steps),
            "ranks": str(trainer.world_size),
        }
        found = (
            checkpoints.find(Path(ckpt_path), run.runs, run.settings, module.fingerprint())
            if ckpt_path
            else None
        )
        path, resumed = found or (None, None)
        if not trainer.is_global_zero:
            trainer.fit(module, ckpt_path=path)
            return module.solution()

        started = time.monotonic()
        with _truthful_status(run):
            run.open(run_name or _name(module, trainer), resumed)
            _describe(run, module, config)
            trainer.fit(module, ckpt_path=path)
            solution = module.solution()
            solution.run_id = run.id if run.logger else None
            if run.logger or options.get("enable_checkpointing", True):
                _keep(run, solution)
            if not hasattr(module.problem, "exact_value") if check is None else check:
                _check(run, solution, trainer.global_step)
    if options.get("enable_progress_bar", True) or config:
        print(
            _summary(
                run, solution, curves.latest(), trainer.global_step, time.monotonic() - started
            )
        )
    return solution


@contextmanager
def _truthful_status(run: Run) -> Iterator[None]:
    def stop(number: int, frame: object) -> None:
        raise Stopped(number)

    status, handlers = "FAILED", handle_signals(stop)
    try:
        yield
        status = "FINISHED"
    except Stopped:
        status = "KILLED"
        print(f"Stopped. {_last_checkpoint(run)}", file=sys.stderr)
        raise
    except DivergedError as error:
        raise DivergedError(f"{error} {_last_checkpoint(run, resumable=False)}") from None
    finally:
        if run.logger and run.logger.run_id:
            run.logger.close(status)
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _last_checkpoint(run: Run, resumable: bool = True) -> str:
    if not run.checkpoint.exists():
        return "No checkpoint was written."
    return (
        f"The last good checkpoint is {run.checkpoint}."
        + " Continue with --ckpt_path last." * resumable
    )


def _name(module: ActorCritic, trainer: Trainer) -> str:
    """The UI's list shows only the first twenty characters, so the time comes early."""
    problem, critic = module.problem, module.critic
    words = [f"{type(problem).__name__} {problem.domain.dim}d {time.strftime('%H:%M:%S')}"]
    if not isinstance(critic.loss, ItoTD):
        words += [type(critic.loss).__name__, type(critic.scheme.step_rule).__name__]
    if module.learn != "both":
        words.append(f"{module.learn} only")
    return ", ".join([*words, f"{trainer.max_steps} steps", f"seed {module.seed}"])


def _describe(run: Run, module: ActorCritic, config: str | None) -> None:
    if run.logger is None:
        return
    scales = {f"scales.{name}": _rounded(item) for name, item in module.probed.as_dict().items()}
    run.logger.log_hyperparams(run.settings | scales)
    run.logger.set_tags(
        machine.versions()
        | {"processor": machine.processor(), "mlflow.source.name": Path(sys.argv[0]).name}
    )
    with run.artifact("config.yaml") as path:
        path.write_text(
            config or yaml.safe_dump(run.settings, sort_keys=False, allow_unicode=True),
            encoding="utf-8",
        )


def _rounded(item: Any) -> str:
    entries = [
        f"{entry:.3g}" if isinstance(entry, float) else str(entry)
        for entry in (item.tolist() if hasattr(item, "tolist") else [item])
    ]
    return entries[0] if len(set(entries)) == 1 else ", ".join(entries)


def _keep(run: Run, solution: Solution) -> None:
    """On this machine first, since the store may be gone."""
    path = run.folder / "solution.hjb"
    try:
        solution.save(path)
    except OSError as error:
        log.warning("Warning: cannot write %s (%s).", path, error.strerror)
    if run.logger:
        run.logger.reconnect()
        with run.artifact("solution.hjb") as copy:
            solution.save(copy)
        with run.artifact("model") as folder:
            save_model(solution, folder)
        if run.checkpoint.exists():
            run.logger.upload(run.checkpoint)


def _check(run: Run, solution: Solution, step: int) -> None:
    solution.report = report = solution.check()
    if run.logger:
        scores = {
            f"check/{name}": score
            for name, score in asdict(report).items()
            if isinstance(score, float)
        }
        run.logger.log_metrics(scores | {"check/ok": float(report.ok)}, step)
        with run.artifact("check.txt") as path:
            path.write_text(f"{report}\n", encoding="utf-8")


def _summary(
    run: Run, solution: Solution, scores: dict[str, float], steps: int, seconds: float
) -> str:
    lines = [f"Finished {steps} iterations in {seconds:.0f} s."]
    errors = [
        f"{name} {scores[f'val/{name}_error']:.2e}"
        for name in ("value", "control")
        if f"val/{name}_error" in scores
    ]
    if errors:
        lines.append(f"Relative L² errors: {', '.join(errors)}")
    if solution.report:
        lines.append(str(solution.report))
    if run.logger:
        lines.append(f"Run id:   {run.id}")
    if (path := run.folder / "solution.hjb").exists():
        lines.append(f"Solution: {path}")
    if run.logger:
        lines.append(f"Browse:   {store.how_to_browse(run.logger.uri)}")
    return "\n".join(lines)
