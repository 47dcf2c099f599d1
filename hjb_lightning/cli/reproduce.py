"""`reproduce`: rerun the paper's experiments, and write the results beside its numbers."""

import argparse
import json
from pathlib import Path
from typing import Any

import yaml

from hjb_lightning.cli import COMMANDS, fit
from hjb_lightning.cli.program import Program
from hjb_lightning.formats import archive
from hjb_lightning.paper.experiments import SECTIONS
from hjb_lightning.plots import curves, fields
from hjb_lightning.solution import load
from hjb_lightning.support import arguments, files

TITLES = {
    "table1": "Table 1, and Figure 1",
    "table2": "Table 2",
    "figures": "The twelve experiments, and Figures 2 to 4",
}
PICTURES = {"table1": ["by_radius"], "table2": [], "figures": ["density", "error_curves"]}


def main(command_line: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "hjb-lightning reproduce",
        description=f"{COMMANDS['reproduce']} The same command continues after an interruption.",
    )
    parser.add_argument(
        "--budget",
        type=float,
        required=True,
        help="The share of the paper's iterations, such as 0.02. At 1, a run takes hours.",
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=list(SECTIONS),
        default=list(SECTIONS),
        help="The parts to run.",
    )
    parser.add_argument("--batch", type=int, help="A batch size in place of the paper's.")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("reproduction"),
        help="The folder for report.md and its pictures.",
    )
    options = parser.parse_args(command_line)
    budget, report = arguments.positive("--budget", options.budget), options.output / "report.md"

    lines = [f"# The paper's experiments at {100 * budget:g}% of its iterations"]
    for section in options.only:
        lines += [
            "",
            f"## {TITLES[section]}",
            "",
            "| Run | V | paper | u | paper | MLflow run |",
            "| --- | --- | --- | --- | --- | --- |",
        ]
        pictures = []
        for experiment in SECTIONS[section]:
            name, settings = experiment.configure(budget, options.batch)
            folder = options.output / name
            if not (folder / "result.json").exists() and (status := _run(name, settings, folder)):
                return status
            result = json.loads((folder / "result.json").read_text())
            value, control = experiment.errors
            lines.append(
                f"| {name} | {result['value']:.2e} | {value:.2e} | {result['control']:.2e} | "
                f"{control:.2e} | {result['run_id']} |"
            )
            pictures += [
                f"\n{name}\n\n![{picture}]({name}/{picture}.png)" for picture in PICTURES[section]
            ]
            with files.replacing(report) as scratch:
                scratch.write_text("\n".join([*lines, *pictures, ""]), encoding="utf-8")
        lines += pictures
    print(*(line for line in lines if not line.startswith("\n")), f"\nWrote {report}.", sep="\n")
    return 0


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
    if status := fit.main(command + ["--ckpt_path", "last"] * any(folder.glob("runs/*/last.ckpt"))):
        return status
    checkpoint = max(folder.glob("runs/*/last.ckpt"), key=lambda path: path.stat().st_mtime_ns)
    content = archive.read(checkpoint, "checkpoint")
    history = content["callbacks"]["Curves"]
    problem = Program(command).model.problem
    view = fields.View(load(checkpoint), problem, problem.domain)
    fields.density(view, content["global_step"]).savefig(folder / "density.png")
    fields.by_radius(view).savefig(folder / "by_radius.png")
    curves.error_curves(history).savefig(folder / "error_curves.png")
    result = {name: history[f"val/{name}_error"][-1][1] for name in ("value", "control")}
    with files.replacing(folder / "result.json") as scratch:
        scratch.write_text(json.dumps(result | {"run_id": content["run_id"]}))
    return 0
