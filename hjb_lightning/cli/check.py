"""`check`: estimate how good a solution is."""

import argparse
import tempfile
from pathlib import Path

import yaml

from hjb_lightning.cli import COMMANDS
from hjb_lightning.tracking import store


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "hjb-lightning check", description=f"{COMMANDS['check']} The exit code is 1 for a poor one."
    )
    parser.add_argument("solution", help="A solution file, a checkpoint or an MLflow run id.")
    parser.add_argument(
        "--config", help="The config that names the problem. A run of a shipped problem needs none."
    )
    parser.add_argument("--seed", type=int, default=0, help="For the start points and the paths.")
    options, overrides = parser.parse_known_args(arguments)

    from hjb_lightning.cli.program import Program
    from hjb_lightning.solution import load

    solution = load(options.solution)
    with tempfile.TemporaryDirectory() as folder:
        config = options.config or _config_of_run(solution.run_id, folder)
        problem = Program(["--config", config, *overrides]).model.problem
    report = solution.check(problem, seed=options.seed)
    print(report)
    return 0 if report.ok else 1


def _config_of_run(run_id: str | None, folder: str) -> str:
    """Only for a shipped problem, since stored data must not choose what is imported."""
    try:
        stored = yaml.safe_load(
            store.download(str(run_id), "config.yaml", folder).read_text("utf-8")
        )
        problem = stored["model"]["problem"]
        plain = all(
            isinstance(value, int | float) for value in problem.get("init_args", {}).values()
        )
        if plain and problem["class_path"].startswith("hjb_lightning.benchmarks."):
            (path := Path(folder, "problem.yaml")).write_text(
                yaml.safe_dump({"model": {"problem": problem}})
            )
            return str(path)
    except (OSError, KeyError):
        pass
    raise ValueError(
        "A solution does not hold its problem's code. Add --config with the YAML file that names "
        "the problem."
    )
