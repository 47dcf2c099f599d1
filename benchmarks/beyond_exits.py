"""Default runs on problems beyond exits: walls, open space, the long run, time and stopping.

PYTHONPATH=examples python benchmarks/beyond_exits.py [NAME ...] [--seed 11]

V's error is that of the average cost or of V(0) where only that figure is known.
"""

import argparse
import time
from functools import partial

import more_references as references
import torch
from basket import Basket
from endless_problems import Investor, Queues, Regulator, Tandem
from execution import Execution
from growth import Growth
from household import Household
from staged_problems import Family, Gaussian, LargerOfTwo, UncertainVolatility
from swing_up import SwingUp

import hjb_lightning as hjb
from hjb_lightning.support import machine

PROBLEMS = {
    **{f"queue_{kind}": partial(Queues, 1, kind) for kind in ("slow", "fast", "smooth")},
    **{
        f"queue_{kind}_discounted": partial(Queues, 1, kind, False)
        for kind in ("slow", "fast", "smooth")
    },
    "queues_30d": partial(Queues, 30),
    "tandem_30d": Tandem,
    "queues_100d": partial(Queues, 100, "smooth", False),
    **{f"regulator_{dim}d": partial(Regulator, dim, dim == 15, 1) for dim in (5, 15, 30)},
    "investor": partial(Investor, 3.0),
    "swing_up": SwingUp,
    "growth": Growth,
    "lqg_100d": Gaussian,
    "lqg_100d_strong": partial(Gaussian, 100, 10.0),
    **{f"put_{dim}d": partial(Basket, dim) for dim in (1, 5, 20, 100)},
    "larger_of_two": LargerOfTwo,
    "uncertain_volatility": UncertainVolatility,
    "household": Household,
    "execution": Execution,
    "family": Family,
    "family_member": partial(Family, fixed=True),
}
REFERENCES = {
    SwingUp: references.pendulum,
    Growth: references.growth,
    Basket: references.tree,
    Household: references.household,
    Execution: references.riccati_in_time,
}


def errors(solution, problem):
    """V's and u's. The second is None without a reference."""
    average = solution.snapshot.networks.scales.average
    if hasattr(problem, "figure"):
        found = solution.average_cost if average else solution.value([0.0] * problem.domain.dim)
        return abs(found / problem.figure() - 1), None
    x, value, control, extras = REFERENCES.get(type(problem), lambda _: problem.reference())(
        problem
    )
    found, of_average = solution.value(x, **extras), 0.0
    if average:
        found = found - found.mean() + value.mean()
        of_average = abs(solution.average_cost / problem.average_cost() - 1)
    of_value = max(((found - value).norm() / value.norm()).item(), of_average)
    if control is None or not control.numel():
        return of_value, None
    return of_value, ((solution.control(x, **extras) - control).norm() / control.norm()).item()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seed", type=int, default=11)
    options = parser.parse_args()
    print(f"{machine.processor()}; torch {torch.__version__}; seed {options.seed}")
    print("| Problem | V | by the check | u | fit, s | check, s | verdict |\n" + "| --- " * 7 + "|")
    for name in options.names or PROBLEMS:
        problem, start = PROBLEMS[name](), time.monotonic()
        quiet = {"check": False, "logger": False, "enable_progress_bar": False}
        solution = hjb.solve(problem, seed=options.seed, **quiet)
        fitted, report = time.monotonic(), solution.check()
        seconds = [f"{fitted - start:.0f}", f"{time.monotonic() - fitted:.0f}"]
        value, control = errors(solution, problem)
        checked = (
            report.average_error
            if hasattr(problem, "figure") and report.average_error
            else report.value_error
        )
        cells = [
            name,
            f"{value:.1e}",
            f"{checked:.1e}",
            "-" if control is None else f"{control:.1e}",
        ]
        print(f"| {' | '.join([*cells, *seconds, report.verdict])} |", flush=True)


if __name__ == "__main__":
    main()
