"""Default runs on ordinary problems, and the check's verdict at three stages of each.

PYTHONPATH=examples python benchmarks/ordinary.py [NAME ...] [--seed 11]

Where the best control jumps, u's error is the share of points that miss it by a tenth of its range.
"""

import argparse
import statistics
import time
import warnings

import torch
from further import truth_of
from held_out import HELD_OUT
from lightning.pytorch.callbacks import LambdaCallback
from ordinary_problems import TUNED

import hjb_lightning as hjb
from hjb_lightning.support import machine

STAGES = 0.03, 0.3, 1.0


def errors(solution, problem, x, value, control):
    """V's error, u's, and the larger of their ratios to the target."""
    of_value = ((solution.value(x) - value).norm() / value.norm()).item()
    if not getattr(problem, "controlled", True):
        return of_value, 0.0, of_value / 1e-3
    misses = solution.control(x) - control
    if period := getattr(problem, "period", None):
        misses = (misses + period / 2) % period - period / 2
    if getattr(problem, "jumps_in_u", False):
        share = (misses.abs() > (control.max() - control.min()) / 10).any(-1).double().mean().item()
        return of_value, share, max(of_value / 1e-3, share / 2e-2)
    of_control = (misses.norm() / control.norm()).item()
    return of_value, of_control, max(of_value / 1e-3, of_control / 1e-2)


def measure(name, problem, seed):
    truth, kept = truth_of(problem), []
    keep = LambdaCallback(on_train_batch_end=lambda _, module, *rest: kept.append(module.solution))
    start = time.monotonic()
    hjb.solve(
        problem, seed=seed, check=False, logger=False, enable_progress_bar=False, callbacks=[keep]
    )
    seconds, verdicts = time.monotonic() - start, []
    for stage in STAGES:
        solution = kept[max(round(stage * len(kept)), 1) - 1]
        value, control, excess = errors(solution, problem, *truth)
        report = solution.check()
        too_kind = report.ok and (value > 2e-2 or control > 8e-2)
        too_harsh = report.verdict == "poor" and excess <= 1
        verdicts.append(report.verdict + " (wrong)" * (too_kind or too_harsh))
    jumps = getattr(problem, "jumps_in_u", False)
    cells = [name, f"{value:.1e}", f"{report.value_error:.1e}"]
    if not getattr(problem, "controlled", True):
        cells += ["-", "-"]
    elif jumps:
        cells += [f"{control:.1%}", f"{report.wrong_side:.1%}"]
    else:
        cells += [f"{control:.1e}", f"{report.control_error:.1e}"]
    print(f"| {' | '.join(cells)} | {seconds:.0f} | {', '.join(verdicts)} |", flush=True)
    return value, control, excess


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=11)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".* is ignored")
    print(f"{machine.processor()}; torch {torch.__version__}; seed {options.seed}")
    for title, problems in ("Used in tuning", TUNED), ("Written after tuning", HELD_OUT):
        if not (names := [name for name in problems if name in (options.names or problems)]):
            continue
        print(f"\n| {title} | V | by the check | u | by the check | seconds | verdicts |")
        print("| --- " * 7 + "|")
        rows = [measure(name, problems[name](), options.seed) for name in names]
        values, controls, excesses = zip(*rows, strict=True)
        print(f"\n{sum(excess <= 1 for excess in excesses)} of {len(rows)} meet the target.")
        for label, found in ("V", values), ("u", [control for control in controls if control]):
            if found:
                print(f"{label}: median {statistics.median(found):.1e}, worst {max(found):.1e}")


if __name__ == "__main__":
    main()
