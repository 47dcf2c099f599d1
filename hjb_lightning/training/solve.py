"""`hjb.solve`: a whole fit in one call."""

import os
import signal
import warnings
from collections.abc import Callable
from typing import Any

from hjb_lightning.problem import Problem
from hjb_lightning.solution import Solution
from hjb_lightning.solvers import recipe
from hjb_lightning.solvers.settings import Actor, Critic
from hjb_lightning.support import arguments
from hjb_lightning.training.callbacks.survival import Stopped
from hjb_lightning.training.fit import fit
from hjb_lightning.training.module import ActorCritic
from hjb_lightning.training.request import Learn
from hjb_lightning.verify.verdict import FINDINGS


def solve(
    problem: Problem,
    *,
    method: recipe.Method | None = None,
    seed: int | None = None,
    iterations: int | None = None,
    effort: recipe.Effort | None = None,
    critic: Critic | None = None,
    actor: Actor | None = None,
    learn: Learn | None = None,
    normalize: bool | None = None,
    tolerance: float | None = None,
    policy: Callable[..., Any] | None = None,
    start_from: Solution | str | os.PathLike[str] | Callable[..., Any] | None = None,
    check: bool | None = None,
    run_name: str | None = None,
    ckpt_path: str | os.PathLike[str] | None = None,
    **trainer_options: Any,
) -> Solution:
    """Solve the problem's HJB equation.

    Args:
        problem: The control problem.
        method: "least_squares" is policy iteration, and the default. "gradient" is the
            actor-critic method by gradient steps, and "paper" is that at the paper's settings.
        seed: The same seed gives the same solution on the same machine. By default it is 0.
        iterations: How many critic and actor updates to make. By default the run ends when it
            gains no more, within a limit that follows from `effort`.
        effort: "quick", "default" or "precise".
        critic: How V is learned. See `hjb.parts`.
        actor: How u is learned.
        learn: A diagnostic. "critic" uses the problem's exact_control, and "actor" its exact_value.
        normalize: Scale the networks' inputs and outputs to the problem. By default, True for
            all methods but the paper's.
        tolerance: Stop once the check puts V's relative error under this, and else go on as far
            as `effort` allows, which is then "precise" by default.
        policy: Your own rule, a function of x that gives (batch, d_u). V is then its cost.
        start_from: The solution of this or a similar problem, or its file or run id. The run goes
            on from its networks, and ends once it is about as accurate. Or a policy to improve on,
            as a function of x or as the solution that `policy` gave.
        check: End with `solution.check()`. By default, if the problem has no exact_value.
        run_name: The run's name in MLflow.
        ckpt_path: A checkpoint to resume from, or "last". It decides whatever is left at None.
        **trainer_options: For Lightning's Trainer. `logger=False` tracks nothing and writes no
            files; `enable_progress_bar=False` prints nothing but warnings.
    """
    check = None if check is None else arguments.flag("check", check)
    if iterations is not None:
        if "max_steps" in trainer_options:
            raise TypeError("iterations and max_steps mean the same. Give one of them.")
        trainer_options["max_steps"] = arguments.count("iterations", iterations)
    writes = trainer_options.get("logger") is not False or "default_root_dir" in trainer_options
    if not (writes or ckpt_path or trainer_options.get("enable_checkpointing")):
        trainer_options["enable_checkpointing"] = False
    module = ActorCritic(
        problem,
        effort,
        critic or Critic(),
        actor or Actor(),
        learn,
        normalize,
        seed,
        tolerance,
        policy,
        start_from,
        method,
    )
    try:
        solution = fit(module, trainer_options, check, run_name, ckpt_path)
    except Stopped as stop:
        raise (
            KeyboardInterrupt() if stop.number == signal.SIGINT else SystemExit(128 + stop.number)
        ) from None
    if (report := solution.report) and not report.ok:
        warnings.warn(f"The check {FINDINGS[report.verdict]}. {report.advice}", stacklevel=2)
    return solution
