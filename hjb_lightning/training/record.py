"""What a run keeps and says about a fit: its files, its tags and description, its summary."""

import logging
import sys
import textwrap
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from hjb_lightning.serving import save_model
from hjb_lightning.solution import Solution
from hjb_lightning.support import files, machine
from hjb_lightning.tracking import store
from hjb_lightning.tracking.logger import NOTE
from hjb_lightning.training.outputs import Run

if TYPE_CHECKING:
    from mlflow import MlflowClient

log = logging.getLogger(__name__)


def begin(run: Run, config: Callable[[], str]) -> None:
    if run.logger:
        source = {"processor": machine.processor(), "mlflow.source.name": Path(sys.argv[0]).name}
        run.logger.set_tags(machine.versions() | source)
        with run.logger.artifact("config.yaml") as path:
            path.write_text(config(), encoding="utf-8")


def keep(run: Run, solution: Solution, with_checkpoint: bool = True) -> None:
    """In the run's folder first, since the store may be gone, and failing that in the usual one."""
    for folder in dict.fromkeys([run.folder, store.FOLDER / "runs" / run.id]):
        try:
            solution.save(path := folder / "solution.hjb")
        except Exception as error:  # each file system behind a URL has errors of its own
            log.warning("Warning: cannot write %s (%s).", path, files.fault(error))
        else:
            run.solution = path
            break
    if run.logger:
        run.logger.reconnect()
        with run.logger.artifact("solution.hjb") as copy:
            solution.save(copy)
        if with_checkpoint and run.has_checkpoint:
            with run.logger.artifact("last.ckpt") as copy:
                copy.write_bytes(run.checkpoint.read_bytes())


def conclude(run: Run, solution: Solution, name: str, step: int, findings: str) -> None:
    """The verdict and the findings, where the UI shows them, and the model."""
    if (logger := run.logger) is None:
        return
    if report := solution.report:
        scores = {
            f"check/{name}": score
            for name, score in asdict(report).items()
            if isinstance(score, float)
        }
        logger.log_metrics(scores | {"check/ok": float(report.ok)}, step)
        with logger.artifact("check.txt") as path:
            path.write_text(f"{report.details}\n", encoding="utf-8")
    verdict = {"verdict": report.verdict if report else "unchecked"}
    # Indented, so that Markdown leaves it as it is.
    note = f"Verdict: {verdict['verdict']}.\n\n{textwrap.indent(findings, '    ')}"
    logger.set_tags(verdict | {NOTE: note})

    def log_model(client: "MlflowClient") -> None:
        from mlflow.entities import LoggedModelOutput

        model = client.create_logged_model(logger.experiment_id, name, run.id, verdict)
        status: Literal["READY", "FAILED"] = "FAILED"
        try:
            client.log_model_artifacts(model.model_id, str(folder))
            client.log_outputs(run.id, [LoggedModelOutput(model.model_id, step)])
            status = "READY"
        finally:
            client.finalize_logged_model(model.model_id, status)

    with logger.artifact("model") as folder, store.own_settings():
        save_model(solution, folder)
        logger.upload(log_model)


def findings(solution: Solution, scores: dict[str, float], steps: int, seconds: float) -> str:
    lines = [f"Finished {steps} iterations in {seconds:.0f} s."]
    if solution.snapshot.networks.scales.average:
        lines.append(f"Average cost: {solution.average_cost:.6g}")
    errors = [
        f"{name} {scores[f'val/{name}_error']:.2e}"
        for name in ("value", "control")
        if f"val/{name}_error" in scores
    ]
    if errors:
        lines.append(f"Relative L² errors: {', '.join(errors)}")
    if solution.report:
        lines.append(str(solution.report))
    return "\n".join(lines)


def whereabouts(run: Run) -> list[str]:
    lines = [f"Solution: {run.solution}"] if run.solution else []
    if not (run.logger and run.logger.run_id):
        return lines
    uri = run.logger.uri
    page = f"/#/experiments/{run.logger.experiment_id}/runs/{run.id}"
    if uri.startswith("http"):
        browse = [f"Browse:   {store.shown(uri).rstrip('/')}{page}"]
    else:
        browse = [f"Browse:   {store.ui_command(uri)}", f"and open  http://127.0.0.1:5000{page}"]
    return [f"Run id:   {run.id}", *lines, *browse]
