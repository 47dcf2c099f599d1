"""A whole fit, from a problem to a tracked solution. `solve` and the command line share it."""

import os
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_only

from hjb_lightning.solution import Solution
from hjb_lightning.solvers import recipe
from hjb_lightning.solvers.divergence import DivergedError
from hjb_lightning.solvers.gradient.critic_losses import ItoTD
from hjb_lightning.solvers.least_squares.parts import PointResidual
from hjb_lightning.support import encodings, machine
from hjb_lightning.training import launching, record, rerun, resuming
from hjb_lightning.training.callbacks.survival import Stopped, handle_signals
from hjb_lightning.training.module import ActorCritic
from hjb_lightning.training.outputs import Run
from hjb_lightning.training.plan import make_plan
from hjb_lightning.training.precision import precision_for
from hjb_lightning.training.trainer import assemble, processes, run_for, vetted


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
    if ckpt_path is None and int(os.environ.get("SLURM_RESTART_COUNT") or 0):  # a requeued job
        ckpt_path = "last"
    module.request = replace(
        module.request,
        precision=precision_for(options.get("precision")),
        max_steps=options.get("max_steps"),
    )
    with machine.quiet():
        ranks, launcher = processes(options)
    work = partial(
        _fit, module, options, run_for(options), ranks, check, run_name, ckpt_path, config
    )
    return launching.launch(launcher, work, module.problem) if launcher else work()


def _fit(
    module: ActorCritic,
    options: dict[str, Any],
    run: Run,
    ranks: int,
    check: bool | None,
    run_name: str | None,
    ckpt_path: str | os.PathLike[str] | None,
    config: str | None,
) -> Solution:
    """One rank's work."""
    path, resumed, started = None, None, time.monotonic()
    talks = options.get("enable_progress_bar", True) or config
    _announce(talks, f"Inspecting {type(module.problem).__name__}.")
    with machine.threads(1), machine.quiet():
        module.prepare(make_plan(module.request))
        if ckpt_path and (
            found := resuming.find(str(ckpt_path), run.runs, module.request, module.plan, ranks)
        ):
            path, resumed = str(found[0]), found[1]
            module.prepare(checkpoint=resumed)
        trainer = assemble(module, options, run, resumes=path is not None)
    plan = module.plan
    threads = recipe.threads(plan.critic, plan.probed)
    with machine.quiet(), machine.threads(threads):
        if not trainer.is_global_zero:
            trainer.fit(module, ckpt_path=path)
            return Solution(module.solution.snapshot, module.problem)

        def config_text() -> str:
            if resumed and not plan.open_ended:
                options["max_steps"] = plan.max_steps
            request = plan.request if resumed else module.request
            return config or rerun.config_text(request, plan, options, check)

        tolerance = plan.request.tolerance
        with _truthful_status(run):
            begin, brief = partial(record.begin, run, config_text), plan.open_ended and ranks == 1
            run.open(run_name or _name(module), bool(run_name), resumed, begin, brief)
            trainer.fit(module, ckpt_path=path)
            steps = trainer.global_step
            solution = Solution(module.solution.snapshot, module.problem)
            solution.run_id = (run.logger and run.logger.run_id) or None
            if keeps := run.logger or options.get("enable_checkpointing", True):
                record.keep(run, solution)
            unknown = not hasattr(module.problem, "exact_value")
            if tolerance or (unknown if check is None else check):
                _announce(talks, "Checking the solution by simulation.")
                solution.report = solution.check()
                if keeps:
                    record.keep(run, solution, with_checkpoint=False)
            seconds = time.monotonic() - started
            findings = record.findings(solution, module.curves.latest(), steps, seconds)
            record.conclude(run, solution, type(module.problem).__name__, steps, findings)
    if tolerance and solution.report and solution.report.error > tolerance:
        warnings.warn(
            f"The tolerance {tolerance:.1e} was not reached: after {steps} "
            f"iterations the estimated error is {solution.report.error:.1e}.",
            stacklevel=4,
        )
    if talks:
        encodings.say("\n".join([findings, *record.whereabouts(run)]))
    return solution


@rank_zero_only
def _announce(talks: object, text: str) -> None:
    if talks:
        print(text, file=sys.stderr, flush=True)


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
    except torch.OutOfMemoryError as error:
        error.add_note(
            "The device's memory is full. Free it, lower effort or critic.paths, or set "
            f"accelerator to cpu. {_last_checkpoint(run)}"
        )
        raise
    except DivergedError as error:
        raise DivergedError(f"{error} {_last_checkpoint(run, resumable=False)}") from None
    finally:
        if run.logger and run.logger.run_id:
            run.logger.close(status)
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _last_checkpoint(run: Run, resumable: bool = True) -> str:
    if not run.has_checkpoint:
        return "No checkpoint was written."
    return (
        f"The last good checkpoint is {run.checkpoint}."
        + ' Continue with --ckpt_path last, or in Python ckpt_path="last".' * resumable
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
