"""The results of the paper's experiments beside its own, as a page with pictures."""

import json
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from hjb_lightning.paper.experiments import Experiment
from hjb_lightning.plots import curves, fields, sheets
from hjb_lightning.support import files

TITLES = {
    "table1": "Table 1, and Figure 1",
    "table2": "Table 2",
    "figures": "The twelve experiments, and Figures 2 to 4",
    "epsilon": "Variable diffusion, with the ε of the authors' configs",
    "variance": "Variable diffusion, with the critic's control variate in the actor's loss",
}
CHECKPOINTS = "runs/*/last.ckpt"
ERRORS = "value_error", "control_error"
Finished = tuple[fields.View, dict[str, Any]]  # a run's solution, and all of its checkpoint
Runs = list[tuple[Experiment, Path]]


def record(folder: Path, view: fields.View, checkpoint: dict[str, Any]) -> None:
    """Write a run's pictures, and last its errors, which mark it as done."""
    history = checkpoint["callbacks"]["Curves"]
    fields.density(view, checkpoint["global_step"]).savefig(folder / "density.png")
    fields.by_radius(view).savefig(folder / "by_radius.png")
    curves.error_curves(history).savefig(folder / "error_curves.png")
    result = {name: history[f"val/{name}_error"][-1][1] for name in ("value", "control")}
    with files.replacing(folder / "result.json") as scratch:
        scratch.write_text(json.dumps(result | {"run_id": checkpoint["run_id"]}))


def write(
    output: Path,
    title: str,
    sections: dict[str, Runs],
    finished: Callable[[Path], Finished] | None = None,
) -> str:
    """Write report.md for the runs that are done, with pictures if they can be read."""
    lines = [f"# {title}"]
    for section, runs in sections.items():
        done = [(one, folder) for one, folder in runs if (folder / "result.json").exists()]
        lines += ["", f"## {TITLES[section]}", "", "| Run | V | paper | u | paper | MLflow run |"]
        lines += ["| --- | --- | --- | --- | --- | --- |", *(_row(*run) for run in done)]
        for name, panels in _drawings(section, done, finished).items() if finished else ():
            sheet = sheets.sheet(panels, 2 if section == "table1" else 3, name == "error_curves")
            sheet.savefig(output / f"{name}.png")
            lines.append(f"\n![{name}]({name}.png)")
    with files.replacing(page := output / "report.md") as scratch:
        scratch.write_text("\n".join([*lines, ""]), encoding="utf-8")
    return "\n".join([*(line for line in lines if not line.startswith("\n")), f"\nWrote {page}."])


def _row(experiment: Experiment, folder: Path) -> str:
    result, (value, control) = json.loads((folder / "result.json").read_text()), experiment.errors
    errors = (f"{error:.2e}" for error in (result["value"], value, result["control"], control))
    return f"| {' | '.join([folder.name, *errors, result['run_id']])} |"


def _drawings(
    section: str, runs: Runs, finished: Callable[[Path], Finished]
) -> dict[str, dict[str, Any]]:
    """For each sheet, what draws each of its panels."""
    drawings: dict[str, dict[str, Any]] = defaultdict(dict)
    for experiment, folder in runs if section in ("table1", "figures") else ():
        if not any(folder.glob(CHECKPOINTS)):  # the results outlast checkpoints that were deleted
            continue
        view, checkpoint = finished(folder)
        if section == "table1":
            title = f"{experiment.step_rule}, {experiment.loss}"
            drawings["controls"][title] = partial(fields.draw_control, view)
            continue
        title, history = experiment.benchmark, checkpoint["callbacks"]["Curves"]
        drawings["densities"][title] = partial(fields.draw_density, view)
        drawings["control_densities"][title] = partial(fields.draw_control_density, view)
        drawings["error_curves"][title] = partial(curves.draw_errors, history, ERRORS)
    return drawings
