"""`reproduce`: rerun the paper's experiments, and write the results beside its numbers."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import yaml

from hjb_lightning.cli import COMMANDS, fit
from hjb_lightning.cli.program import Program
from hjb_lightning.formats import archive
from hjb_lightning.paper import report
from hjb_lightning.paper.experiments import SCALES, SECTIONS
from hjb_lightning.plots.fields import View
from hjb_lightning.solution import load
from hjb_lightning.support import arguments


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
    parser.add_argument("--jobs", type=int, default=1, help="How many runs go on at once.")
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("reproduction"),
        help="The folder for report.md and its pictures.",
    )
    options = parser.parse_args(command_line)
    if options.scale is None and options.budget is None:
        parser.error("Give --scale overnight, --scale paper, or a --budget.")
    scale = SCALES[options.scale or "paper"]
    if options.budget is not None:
        scale = replace(scale, budget=arguments.positive("--budget", options.budget))
    if options.batch:
        scale = replace(scale, batch=options.batch, actor_batch=options.batch, exceptions={})

    sections: dict[str, report.Runs] = {section: [] for section in options.only}
    waiting = {}  # by folder, since the sections share some runs
    for section, runs in sections.items():
        for experiment in SECTIONS[section]:
            name, settings = experiment.configure(scale)
            runs.append((experiment, folder := options.output / name))
            if not (folder / "result.json").exists():
                waiting[folder] = settings
    title = f"The paper's experiments at {100 * scale.budget:g}% of its iterations"
    with closing(_fits(waiting, arguments.count("--jobs", options.jobs))) as fits:
        for folder, status in fits:
            if status:
                return status
            report.record(folder, *_finished(folder))
            report.write(options.output, title, sections)
    print(report.write(options.output, title, sections, _finished))
    return 0


def _fits(
    waiting: dict[Path, dict[str, Any]], jobs: int
) -> Generator[tuple[Path, int], None, None]:
    """Each run's folder and exit status, as it ends."""
    if jobs == 1:
        yield from ((folder, fit.main(_command(folder, waiting[folder]))) for folder in waiting)
        return
    threads = {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // jobs))}
    program = [sys.executable, "-m", "hjb_lightning", "fit", "--trainer.enable_progress_bar=false"]
    queue, running = list(waiting), dict[Path, subprocess.Popen[bytes]]()
    try:
        while queue or running:
            if queue and len(running) < jobs:
                folder = queue.pop(0)
                command = [*program, *_command(folder, waiting[folder])]
                running[folder] = subprocess.Popen(command, env=os.environ | threads)
            time.sleep(0.5)
            for folder in [one for one, process in running.items() if process.poll() is not None]:
                yield folder, running.pop(folder).returncode
    finally:  # Ctrl-C reaches them too, and they need a moment for their checkpoints
        for process in running.values():
            process.wait()


def _command(folder: Path, settings: dict[str, Any]) -> list[str]:
    """Write the run's config, and return the arguments of `fit`."""
    print(folder.name, flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.yaml").write_text(yaml.safe_dump(settings, sort_keys=False), encoding="utf-8")
    return [
        f"--config={folder / 'config.yaml'}",
        f"--run_name={folder.name}",
        f"--trainer.default_root_dir={folder}",
        *["--ckpt_path=last"] * any(folder.glob(report.CHECKPOINTS)),
    ]


def _finished(folder: Path) -> report.Finished:
    checkpoint = max(folder.glob(report.CHECKPOINTS), key=lambda path: path.stat().st_mtime_ns)
    problem = Program(["--config", str(folder / "config.yaml")]).model.problem
    return View(load(checkpoint), problem, problem.domain), archive.read(checkpoint, "checkpoint")
