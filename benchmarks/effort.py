"""What more effort buys, on problems whose V is neither radial nor polynomial.

python benchmarks/effort.py [DIMENSION ...] [--seed N]
"""

import argparse
import time

import torch

import hjb_lightning as hjb
from hjb_lightning.learning.recipe import EFFORTS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dimensions", type=int, nargs="*", default=[5])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| Problem | Effort | V | u | seconds |", "| --- " * 5 + "|", sep="\n")
    for dim in options.dimensions:
        problem = hjb.benchmarks.Ridges(dim)
        x = problem.domain.sample(20_000, torch.Generator().manual_seed(1))
        for effort in EFFORTS:
            start = time.monotonic()
            solution = hjb.solve(
                problem, seed=options.seed, effort=effort, logger=False, enable_progress_bar=False
            )
            seconds = time.monotonic() - start
            value, control = (
                (learned(x) - exact(x)).norm() / exact(x).norm()
                for learned, exact in (
                    (solution.value, problem.exact_value),
                    (solution.control, problem.exact_control),
                )
            )
            print(
                f"| ridges_{dim}d | {effort} | {value:.1e} | {control:.1e} | {seconds:.0f} |",
                flush=True,
            )
