"""The rates that clear Huggett's and Aiyagari's markets, and the time to find them.

PYTHONPATH=examples python -m benchmarks.studies.equilibria [--seeds 21 22 23]
"""

import argparse
import time

import aiyagari
import huggett


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[21, 22, 23])
    seeds = parser.parse_args().seeds
    for name, economy in ("Huggett", huggett), ("Aiyagari", aiyagari):
        for seed in seeds:
            start, rate = time.perf_counter(), economy.equilibrium(seed)[0]
            print(
                f"| {name} | {seed} | {rate:.6f} | {time.perf_counter() - start:.0f} |", flush=True
            )


if __name__ == "__main__":
    main()
