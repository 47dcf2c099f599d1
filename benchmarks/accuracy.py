"""Default runs of the twelve benchmarks and the examples: errors, times and memory.

python benchmarks/accuracy.py [NAME ...] [--seeds 11 12 13] [--checks]

Each run is a process of its own, timed from its start to its exit. The table has the worst figure
over the seeds.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import torch
from lightning.pytorch import Callback

import hjb_lightning as hjb
from hjb_lightning.benchmarks.published import BENCHMARKS
from hjb_lightning.cli.program import Program
from hjb_lightning.paths.starts import toward_center
from hjb_lightning.support import machine

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "examples"))
EXAMPLES = ["current", "merton", "chain", "inventory"]
STAGES = {"early": 2, "later": 15, "end": None}  # by iteration


class Snapshots(Callback):
    """Also writes down when training began and ended."""

    def on_train_start(self, *_):
        self.began = time.time()

    def on_train_batch_end(self, trainer, module, *_):
        folder = Path(trainer.default_root_dir)
        for stage, iteration in STAGES.items():
            if trainer.global_step == iteration or (trainer.should_stop and stage == "end"):
                module.solution.save(folder / f"{stage}.hjb")
        if trainer.should_stop:
            clock = {"began": self.began, "ended": time.time(), "iterations": trainer.global_step}
            (folder / "clock.json").write_text(json.dumps(clock))


def fit(config, seed, folder, flags):
    """The process's times and its peak memory."""
    command = [
        sys.executable,
        ROOT / "train.py",
        "fit",
        f"--config={config}",
        f"--seed_everything={seed}",
        f"--trainer.default_root_dir={folder}",
        "--trainer.callbacks+=accuracy.Snapshots",
        *flags,
    ]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "benchmarks")}
    # Each run makes a store of its own, as a user's first one does.
    environment["MLFLOW_TRACKING_URI"] = f"sqlite:///{folder.resolve()}/{time.time_ns()}.db"
    start = time.time()
    with (folder / "log.txt").open("w") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"The run failed. See {log.name}.")
    seconds, clock = time.time() - start, json.loads((folder / "clock.json").read_text())
    return {
        "seconds": seconds,
        "start": clock["began"] - start,
        "training": clock["ended"] - clock["began"],
        "iterations": clock["iterations"],
        "megabytes": usage.ru_maxrss / 1024,
    }


def measure(name, seed, folder, checks, flags):
    import references

    config = str(ROOT / "examples" / f"{name}.yaml") if name in EXAMPLES else name
    figures = fit(config, seed, folder, flags)
    problem, solution = Program(["--config", config]).model.problem, hjb.load(folder / "end.hjb")
    if hasattr(problem, "exact_value"):
        x = problem.domain.sample(20_000, torch.Generator().manual_seed(1))
        inner = toward_center(problem.domain, x, torch.Generator().manual_seed(2))
        truth, inner_truth = (
            (points, problem.exact_value(points), problem.exact_control(points))
            for points in (x, inner)
        )
        figures["radial"] = references.errors(solution, *inner_truth)[0]
    else:
        truth = references.reference(problem)
        references.draw(solution, *truth, folder / f"{name}.png")
    figures["value"], figures["control"] = references.errors(solution, *truth)
    figures["constant"] = (truth[1].std() / truth[1].square().mean().sqrt()).item()
    rows = []
    for stage in STAGES if checks else []:
        if not (folder / f"{stage}.hjb").exists():  # the run was over by then
            continue
        solution, start = hjb.load(folder / f"{stage}.hjb"), time.monotonic()
        report = solution.check(problem)
        figures["check"] = time.monotonic() - start
        value, control = references.errors(solution, *truth)
        scores = value, report.value_error, report.policy_loss, control, report.control_error
        rows.append([name, str(seed), stage, *(f"{score:.1e}" for score in scores), report.verdict])
    return {"figures": figures, "checks": rows}


def table_row(name, runs):
    worst = {key: max(run["figures"][key] for run in runs) for key in runs[0]["figures"]}
    row = [name]
    for key, paper in zip(("value", "control"), BENCHMARKS.get(name, (None, None)), strict=True):
        row += [f"{worst[key]:.1e}", f"{paper:.2e} ({paper / worst[key]:.0f}×)" if paper else "-"]
    row += [f"{worst[key]:.1e}" if key in worst else "-" for key in ("radial", "constant")]
    fastest = min(run["figures"]["seconds"] for run in runs)
    row.append(f"{fastest:.0f} to {worst['seconds']:.0f}")
    row += [f"{worst[key]:.1f}" if key in worst else "-" for key in ("start", "training", "check")]
    return [*row, f"{worst['megabytes']:.0f}"]


def show(*rows):
    print(*(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)


def show_header(names):
    show(names.split("; "), ["---"] * len(names.split("; ")))


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to `fit`.")
    parser.add_argument("names", nargs="*", default=[*BENCHMARKS, *EXAMPLES])
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--checks", action="store_true", help="test the check at three stages")
    parser.add_argument("--resume", action="store_true", help="keep the output's finished runs")
    parser.add_argument("--output", type=Path, default=Path("mlruns/benchmarks"))
    options, flags = parser.parse_known_args()
    torch.set_num_threads(1)
    print(f"{machine.processor()}; torch {torch.__version__}; seeds {options.seeds}\n")
    show_header(
        "Problem; V; paper; u; paper; V by radius; a constant; seconds; "
        "to start; training; check; MB"
    )
    checks = []
    for name in options.names:
        runs = []
        for seed in options.seeds:
            record = options.output / f"{name}_seed_{seed}" / "result.json"
            if not (options.resume and record.exists()):
                record.parent.mkdir(parents=True, exist_ok=True)
                result = measure(name, seed, record.parent, options.checks, flags)
                record.write_text(json.dumps(result))
            runs.append(json.loads(record.read_text()))
            checks += runs[-1]["checks"]
        show(table_row(name, runs))
    if checks:
        print()
        show_header(
            "Problem; seed; stage; V, true; V, check; policy loss; u, true; u, check; verdict"
        )
        show(*checks)


if __name__ == "__main__":
    main()
