"""`check`: estimate how good a solution is."""

import argparse
import sys

from hjb_lightning.cli import COMMANDS


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "hjb-lightning check",
        description=f"{COMMANDS['check']} The exit code is 1 if the verdict is poor or unsure.",
    )
    parser.add_argument("solution", help="A solution file, a checkpoint or an MLflow run id.")
    parser.add_argument(
        "--config", help="The config that names the problem. A run of a shipped problem needs none."
    )
    parser.add_argument("--seed", type=int, default=0, help="For the start points and the paths.")
    options, overrides = parser.parse_known_args(arguments)

    from hjb_lightning.cli.problems import problem_of
    from hjb_lightning.solution import load

    solution = load(options.solution)
    problem = problem_of(solution.run_id, options.config, overrides)
    print("Checking the solution by simulation.", file=sys.stderr)
    report = solution.check(problem, seed=options.seed)
    print(report.details)
    return 0 if report.ok else 1
