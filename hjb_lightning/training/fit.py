"""A whole fit, from a problem to a tracked solution. `solve` and the command line share it."""

import logging
import os
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch import Trainer

from hjb_lightning.learning import recipe
from hjb_lightning.learning.critic_losses import ItoTD
from hjb_lightning.learning.point_residual import PointResidual
from hjb_lightning.serving import save_model
from hjb_lightning.solution import Solution
from hjb_lightning.support import garbage, machine
from hjb_lightning.tracking import store
from hjb_lightning.training import resuming
from hjb_lightning.training.callbacks.survival import Stopped, handle_signals
from hjb_lightning.training.divergence import DivergedError
from hjb_lightning.training.module import ActorCritic
from hjb_lightning.training.outputs import Run
from hjb_lightning.training.plan import make_plan
from hjb_lightning.training.precision import precision_for
from hjb_lightning.training.trainer import assemble, run_for, vetted

log = logging.getLogger(__name__)


def fit(
    module: ActorCritic,
    options: dict[str, Any],
    check: bool | None,
    run_name: str | None,
    ckpt_path: str | os.PathLike[str] | None,
    config: str | None = None,
) -> Solution:
    """Every mistake in the settings is raised before a run appears in the store."""
    options = vetted(options)
    module.request = replace(
        module.request,
        precision=precision_for(options.get("precision")),
        max_steps=options.get("max_steps"),
    )
    run, path, resumed = run_for(options), None, None
    with machine.threads(1), machine.quiet():
        module.prepare(make_plan(module.request))
        trainer = assemble(module, options, run)
        if ckpt_path and (
            found := resuming.find(
                str(ckpt_path), run.runs, module.request, module.plan, trainer.world_size
            )
        ):
            path, resumed = str(found[0]), found[1]
            module.prepare(checkpoint=resumed)
            trainer = assemble(module, options, run)
    machine.keep_freed_memory()
    threads = recipe.threads(module.plan.critic, module.plan.probed)
    with machine.quiet(), garbage.short_collections(), machine.threads(threads):
        if not trainer.is_global_zero:
            trainer.fit(module, ckpt_path=path)
            return Solution(module.solution.snapshot, module.problem)

        started = time.monotonic()
        with _truthful_status(run):
            describe = partial(_describe, run, module, trainer, config)
            brief = module.plan.open_ended and trainer.world_size == 1
            run.open(run_name or _name(module), resumed, describe, brief)
            trainer.fit(module, ckpt_path=path)
            solution = Solution(module.solution.snapshot, module.problem)
            solution.run_id = run.id if run.logger else None
            if run.logger or options.get("enable_checkpointing", True):
                _keep(run, solution)
            tolerance = module.plan.request.tolerance
            unknown = not hasattr(module.problem, "exact_value")
            if tolerance or (unknown if check is None else check):
                _check(run, solution, trainer.global_step)
    if tolerance and solution.report and solution.report.error > tolerance:
        warnings.warn(
            f"The tolerance {tolerance:.1e} was not reached: after {trainer.global_step} "
            f"iterations the estimated error is {solution.report.error:.1e}.",
            stacklevel=3,
        )
    if options.get("enable_progress_bar", True) or config:
        print(
            _summary(
                run,
                solution,
                module.curves.latest(),
                trainer.global_step,
                time.monotonic() - started,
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


def _name(module: ActorCritic) -> str:
    """The UI's list shows only the first twenty characters, so the time comes early."""
    problem, plan, critic = module.problem, module.plan, module.plan.critic
    words = [f"{type(problem).__name__} {problem.domain.dim}d {time.strftime('%H:%M:%S')}"]
    if not isinstance(critic.loss, ItoTD | PointResidual):
        words += [type(critic.loss).__name__, type(critic.scheme.step_rule).__name__]
    if plan.request.learn != "both":
        words.append(f"{plan.request.learn} only")
    length = f"{plan.request.effort} effort" if plan.open_ended else f"{plan.max_steps} steps"
    return ", ".join([*words, length, f"seed {plan.seed}"])


def _describe(run: Run, module: ActorCritic, trainer: Trainer, config: str | None) -> None:
    if run.logger is None:
        return
    settings = module.plan.request.settings() | {"ranks": str(trainer.world_size)}
    run.logger.set_tags(
        machine.versions()
        | {"processor": machine.processor(), "mlflow.source.name": Path(sys.argv[0]).name}
    )
    with run.logger.artifact("config.yaml") as path:
        path.write_text(
            config or yaml.safe_dump(settings, sort_keys=False, allow_unicode=True),
            encoding="utf-8",
        )


def _keep(run: Run, solution: Solution) -> None:
    """On this machine first, since the store may be gone."""
    path = run.folder / "solution.hjb"
    try:
        solution.save(path)
    except OSError as error:
        log.warning("Warning: cannot write %s (%s).", path, error.strerror or error)
    if run.logger:
        run.logger.reconnect()
        with run.logger.artifact("solution.hjb") as copy:
            solution.save(copy)
        with run.logger.artifact("model") as folder:
            save_model(solution, folder)
        if run.checkpoint.exists():
            with run.logger.artifact("last.ckpt") as copy:
                copy.write_bytes(run.checkpoint.read_bytes())


def _check(run: Run, solution: Solution, step: int) -> None:
    solution.report = report = solution.check()
    if run.logger:
        scores = {
            f"check/{name}": score
            for name, score in asdict(report).items()
            if isinstance(score, float)
        }
        run.logger.log_metrics(scores | {"check/ok": float(report.ok)}, step)
        with run.logger.artifact("check.txt") as path:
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
