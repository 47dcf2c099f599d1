"""What more effort buys, on problems whose V is neither radial nor polynomial.

python benchmarks/effort.py [DIMENSION ...] [--seeds 11 12 13] [--efforts precise]
"""

import argparse
import time
from itertools import product

import torch

import hjb_lightning as hjb
from hjb_lightning.learning.recipe import EFFORTS

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dimensions", type=int, nargs="*", default=[5])
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13])
    parser.add_argument("--efforts", nargs="+", choices=list(EFFORTS), default=list(EFFORTS))
    options = parser.parse_args()
    print("| Problem | Effort | Seed | V | u | seconds |", "| --- " * 6 + "|", sep="\n")
    for dim in options.dimensions:
        problem = hjb.benchmarks.Ridges(dim)
        x = problem.domain.sample(20_000, torch.Generator().manual_seed(1))
        for effort, seed in product(options.efforts, options.seeds):
            start = time.monotonic()
            solution = hjb.solve(
                problem, seed=seed, effort=effort, logger=False, enable_progress_bar=False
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
                f"| ridges_{dim}d | {effort} | {seed} | "
                f"{value:.1e} | {control:.1e} | {seconds:.0f} |",
                flush=True,
            )
