"""`plot`: draw a solution."""

import argparse
from pathlib import Path
from typing import Any

from hjb_lightning.cli import COMMANDS


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser("hjb-lightning plot", description=COMMANDS["plot"])
    parser.add_argument("solution", help="A solution file, a checkpoint or an MLflow run id.")
    parser.add_argument("output", type=Path, help="The picture to write: .png, .svg or .pdf.")
    parser.add_argument("--axes", nargs="+", default=[], help="One or two inputs, by name.")
    parser.add_argument(
        "--at",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="An axis's range, as in wealth=0,5, or another input's value. Several give curves.",
    )
    parser.add_argument(
        "--show", nargs="+", help="Of value, control, an action's name, stops, paths and error."
    )
    parser.add_argument("--config", help="The config that names the problem, for paths and error.")
    options = parser.parse_args(arguments)
    fixed = dict(map(_setting, options.at))
    if not options.output.suffix:
        raise ValueError(f"{options.output} must end in the picture's format, such as .png.")

    from hjb_lightning.solution import load
    from hjb_lightning.support import files

    solution, problem = load(options.solution), None
    if options.config or {"paths", "error"} & {*(options.show or ())}:
        from hjb_lightning.cli.problems import problem_of

        problem = problem_of(solution.run_id, options.config, [])
    axes = [int(axis) if axis.isdecimal() else axis for axis in options.axes]
    with files.replacing(options.output) as scratch:
        solution.plot(*axes, show=options.show, path=scratch, problem=problem, **fixed)
    print(f"Wrote {options.output}.")


def _setting(text: str) -> tuple[str, Any]:
    name, _, numbers = text.rpartition("=")
    try:
        if name:
            return name, [float(number) for number in numbers.split(",")]
    except ValueError:
        pass
    raise ValueError(f"--at takes NAME=NUMBER, as in t=0.5 or t=0,0.5,0.9, not {text}.")
