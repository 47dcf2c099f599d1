"""Default runs of the twelve benchmarks and the examples: errors, times, and the check's verdicts.

python benchmarks/accuracy.py [NAME ...] [--seed N]

Each run is a process of its own, timed from its start to its exit. It is also checked as it stood
early and halfway, against its true errors.
"""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import torch
from lightning.pytorch import Callback

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "examples"))
EXAMPLES = ["current", "merton", "chain", "inventory"]
STAGES = {"early": 0.03, "halfway": 0.5, "end": 1.0}


class Snapshots(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        for stage, share in STAGES.items():
            if trainer.global_step == round(share * trainer.max_steps):
                module.solution().save(f"{trainer.default_root_dir}/{stage}.hjb")


def truth(problem):
    import references

    if not hasattr(problem, "exact_value"):
        return references.reference(problem)
    x = problem.domain.sample(20_000, torch.Generator().manual_seed(1))
    return x, problem.exact_value(x), problem.exact_control(x)


def measure(name, options, flags):
    """One row of the accuracy table, and the check's rows."""
    import references

    import hjb_lightning as hjb
    from hjb_lightning.benchmarks.published import BENCHMARKS
    from hjb_lightning.cli.fit import Program
    from hjb_lightning.method.starts import toward_center

    config, folder = (
        str(ROOT / "examples" / f"{name}.yaml") if name in EXAMPLES else name,
        options.output / name,
    )
    command = [
        sys.executable,
        ROOT / "train.py",
        "fit",
        "--config",
        config,
        f"--seed_everything={options.seed}",
        f"--trainer.default_root_dir={folder}",
        "--trainer.callbacks+=accuracy.Snapshots",
        *flags,
    ]
    start = time.monotonic()
    subprocess.run(
        command,
        check=True,
        capture_output=True,
        env=os.environ | {"PYTHONPATH": str(ROOT / "benchmarks")},
    )
    seconds = time.monotonic() - start

    problem = Program(["--config", config]).model.problem
    x, value, control = truth(problem)
    checks = []
    for stage in STAGES:
        solution = hjb.load(folder / f"{stage}.hjb")
        errors, report = references.errors(solution, x, value, control), solution.check(problem)
        figures = errors[0], report.value_error, report.policy_loss, errors[1], report.control_error
        checks.append(
            [name, stage, *(f"{figure:.1e}" for figure in figures), "good" if report.ok else "poor"]
        )
    radial = "-"
    if hasattr(problem, "exact_value"):
        inner = toward_center(problem.domain, x, torch.Generator().manual_seed(2))
        exact = problem.exact_value(inner), problem.exact_control(inner)
        radial = f"{references.errors(solution, inner, *exact)[0]:.1e}"
    else:
        references.draw(solution, x, value, control, folder / f"{name}.png")
    row = [name]
    for error, paper in zip(errors, BENCHMARKS.get(name, (None, None)), strict=True):
        row += [f"{error:.1e}", f"{paper:.2e} ({paper / error:.0f}×)" if paper else "-"]
    return [
        *row,
        radial,
        f"{value.std() / value.square().mean().sqrt():.1e}",
        f"{seconds:.0f}",
    ], checks


def show(*rows):
    print(*(f"| {' | '.join(row)} |" for row in rows), sep="\n", flush=True)


def main():
    from hjb_lightning import machine
    from hjb_lightning.benchmarks.published import BENCHMARKS

    parser = argparse.ArgumentParser(description=__doc__, epilog="Other flags go to `fit`.")
    parser.add_argument("names", nargs="*", default=[*BENCHMARKS, *EXAMPLES])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("mlruns/benchmarks"))
    options, flags = parser.parse_known_args()
    torch.set_num_threads(1)
    print(f"{machine.processor()}; torch {torch.__version__}; seed {options.seed}\n")
    show(
        ["Problem", "V", "paper", "u", "paper", "V by radius", "a constant", "seconds"], ["---"] * 8
    )
    checks = [
        [
            "Problem",
            "stage",
            "V, true",
            "V, check",
            "policy loss",
            "u, true",
            "u, check",
            "verdict",
        ],
        ["---"] * 8,
    ]
    try:
        for name in options.names:
            row, rows = measure(name, options, flags)
            show(row)
            checks += rows
    finally:
        print()
        show(*checks)


if __name__ == "__main__":
    main()
