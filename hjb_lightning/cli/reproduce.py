"""`reproduce`: rerun the paper's experiments, and write the results beside its numbers."""

import argparse
import json
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from hjb_lightning.cli import COMMANDS, fit
from hjb_lightning.cli.program import Program
from hjb_lightning.formats import archive
from hjb_lightning.paper.experiments import SCALES, SECTIONS, Experiment
from hjb_lightning.plots import curves, fields, sheets
from hjb_lightning.solution import load
from hjb_lightning.support import arguments, files

TITLES = {
    "table1": "Table 1, and Figure 1",
    "table2": "Table 2",
    "figures": "The twelve experiments, and Figures 2 to 4",
}
CHECKPOINTS = "runs/*/last.ckpt"
ERRORS = "value_error", "control_error"


def main(command_line: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "hjb-lightning reproduce",
        description=f"{COMMANDS['reproduce']} The same command continues after an interruption.",
    )
    parser.add_argument(
        "--scale",
        choices=list(SCALES),
        help="The batch, width, iterations and rates. At the paper's, one run takes hours.",
    )
    parser.add_argument(
        "--budget",
        type=float,
        help="A share of the paper's iterations, such as 0.02, in place of the scale's.",
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=list(SECTIONS),
        default=list(SECTIONS),
        help="The parts to run.",
    )
    parser.add_argument("--batch", type=int, help="A batch size in place of the scale's.")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("reproduction"),
        help="The folder for report.md and its pictures.",
    )
    options = parser.parse_args(command_line)
    if options.scale is None and options.budget is None:
        parser.error("Give --scale overnight, --scale paper, or a --budget.")
    scale, report = SCALES[options.scale or "paper"], options.output / "report.md"
    if options.budget is not None:
        scale = replace(scale, budget=arguments.positive("--budget", options.budget))
    scale = replace(scale, batch=options.batch or scale.batch)

    lines = [f"# The paper's experiments at {100 * scale.budget:g}% of its iterations"]
    for section in options.only:
        lines += [
            "",
            f"## {TITLES[section]}",
            "",
            "| Run | V | paper | u | paper | MLflow run |",
            "| --- | --- | --- | --- | --- | --- |",
        ]
        runs = []
        for experiment in SECTIONS[section]:
            name, settings = experiment.configure(scale)
            folder = options.output / name
            if not (folder / "result.json").exists() and (status := _run(name, settings, folder)):
                return status
            result = json.loads((folder / "result.json").read_text())
            value, control = experiment.errors
            lines.append(
                f"| {name} | {result['value']:.2e} | {value:.2e} | {result['control']:.2e} | "
                f"{control:.2e} | {result['run_id']} |"
            )
            runs.append((experiment, folder))
            _write(report, lines)
        lines += [f"\n![{name}]({name}.png)" for name in _sheets(section, runs, options.output)]
        _write(report, lines)
    print(*(line for line in lines if not line.startswith("\n")), f"\nWrote {report}.", sep="\n")
    return 0


def _write(report: Path, lines: list[str]) -> None:
    with files.replacing(report) as scratch:
        scratch.write_text("\n".join([*lines, ""]), encoding="utf-8")


def _sheets(section: str, runs: list[tuple[Experiment, Path]], output: Path) -> list[str]:
    """Draw the section's pictures. Returns their names."""
    drawings: dict[str, dict[str, Any]] = defaultdict(dict)
    for experiment, folder in runs if section != "table2" else ():
        if not any(folder.glob(CHECKPOINTS)):  # the results outlast checkpoints that were deleted
            continue
        view, content = _finished(folder)
        if section == "table1":
            title = f"{experiment.step_rule}, {experiment.loss}"
            drawings["controls"][title] = partial(fields.draw_control, view)
            continue
        title, history = experiment.benchmark, content["callbacks"]["Curves"]
        drawings["densities"][title] = partial(fields.draw_density, view)
        drawings["error_curves"][title] = partial(curves.draw_errors, history, ERRORS)
    for name, panels in drawings.items():
        sheets.sheet(panels, 2 if section == "table1" else 3).savefig(output / f"{name}.png")
    return list(drawings)


def _finished(folder: Path) -> tuple[fields.View, dict[str, Any]]:
    """The run's solution, and all of its checkpoint."""
    checkpoint = max(folder.glob(CHECKPOINTS), key=lambda path: path.stat().st_mtime_ns)
    problem = Program(["--config", str(folder / "config.yaml")]).model.problem
    view = fields.View(load(checkpoint), problem, problem.domain)
    return view, archive.read(checkpoint, "checkpoint")


def _run(name: str, settings: dict[str, Any], folder: Path) -> int:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
    command = [
        "--config",
        str(folder / "config.yaml"),
        "--run_name",
        name,
        "--trainer.default_root_dir",
        str(folder),
    ]
    print(name)
    if status := fit.main(command + ["--ckpt_path", "last"] * any(folder.glob(CHECKPOINTS))):
        return status
    view, content = _finished(folder)
    history = content["callbacks"]["Curves"]
    fields.density(view, content["global_step"]).savefig(folder / "density.png")
    fields.by_radius(view).savefig(folder / "by_radius.png")
    curves.error_curves(history).savefig(folder / "error_curves.png")
    result = {name: history[f"val/{name}_error"][-1][1] for name in ("value", "control")}
    with files.replacing(folder / "result.json") as scratch:
        scratch.write_text(json.dumps(result | {"run_id": content["run_id"]}))
    return 0
