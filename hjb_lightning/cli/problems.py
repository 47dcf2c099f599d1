"""The problem of a stored solution, for the commands that simulate."""

import tempfile
from pathlib import Path

import yaml

from hjb_lightning.cli.program import Program
from hjb_lightning.problem import Problem
from hjb_lightning.tracking import store


def problem_of(run_id: str | None, config: str | None, overrides: list[str]) -> Problem:
    with tempfile.TemporaryDirectory() as folder:
        return Program(
            ["--config", config or _config_of_run(run_id, folder), *overrides]
        ).model.problem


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
