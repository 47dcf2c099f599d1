"""A solution as an MLflow model, for `mlflow models serve`.

Every stored model names this module as its loader, so it must stay where it is.
"""

import re
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from hjb_lightning.solution import Solution, load
from hjb_lightning.solution.answers import outputs_of
from hjb_lightning.solution.columns import find
from hjb_lightning.solution.frames import is_frame


class Served:
    """Maps points (batch, d) to value, control and gradient. Any extras follow the state.

    Named columns go by name. If the problem names its states, a data frame gives a data frame.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution, self.outline = solution, solution.snapshot.outline

    def predict(self, model_input: Any, params: Any = None) -> Any:
        try:
            return self._answer(model_input)
        except ValueError as error:
            raise _refusal(error) from error

    def _answer(self, model_input: Any) -> Any:
        x, extras = model_input, list(self.outline.extras.ranges)
        if is_frame(x) and all(isinstance(name, str) for name in x.columns):
            _require_header(list(x.columns))
            if self.outline.names.states:
                return self.solution.predict(x)
            x = dict(x.items())
        elif not (is_frame(x) or isinstance(x, dict)) and len(x) and isinstance(x[0], dict):
            x = _columns_of(x)
        if isinstance(x, dict):
            # Where nothing has a name that the problem knows, all go by their place.
            unknown = all(find(name, list(x)) is None for name in self.outline.inputs)
            if unknown and extras and not self.outline.names.states:
                x = np.column_stack(list(x.values()))
        given = {}
        if not isinstance(x, dict):
            x = np.asarray(x, dtype=np.float64)
            x, rest = np.split(x, [max(x.shape[-1] - len(extras), 0)], axis=-1)
            given = dict(zip(extras, rest.T, strict=False))
        return {
            name: self.solution._evaluate(name, x, given)  # noqa: SLF001 (some have no query of their own)
            for name in outputs_of(self.solution.snapshot)
        }


def _refusal(error: ValueError) -> Exception:
    """MLflow's server passes on the words of its own errors alone. Callers catch ValueError."""
    from mlflow.exceptions import MlflowException

    class RequestError(MlflowException, ValueError):
        pass

    return RequestError.invalid_parameter_value(str(error))


def _columns_of(records: Any) -> dict[str, list[Any]]:
    if any(not isinstance(one, dict) or one.keys() != records[0].keys() for one in records):
        raise ValueError(f"Each record needs the names of the first: {', '.join(records[0])}.")
    return {name: [one[name] for one in records] for name in records[0]}


def _require_header(names: list[str]) -> None:
    """MLflow takes a CSV's first row as its header, even if that is a point."""
    if all(re.match(r"\s*[-+]?\.?\d", name) for name in names) and sorted(names) != sorted(
        map(str, range(len(names)))
    ):
        raise ValueError(f"The first row, {','.join(names)}, is no header. Name the columns.")


def _load_pyfunc(path: str) -> Served:
    """MLflow calls this by name, in every model that was ever logged."""
    return Served(load(path))


def save_model(solution: Solution, folder: Path) -> None:
    import mlflow.pyfunc

    with tempfile.TemporaryDirectory() as scratch:
        solution.save(data := Path(scratch, "solution.hjb"))
        mlflow.pyfunc.save_model(
            folder,
            loader_module=__name__,
            data_path=str(data),
            # The model carries this package, so it serves where that is not installed.
            code_paths=[str(Path(__file__).parent)],
            # With one, MLflow would read a data frame by position, whatever its columns' names.
            signature=None,
            pip_requirements=[
                f"{name}=={version(name).partition('+')[0]}"
                for name in ("torch", "numpy", "filelock")
            ],
        )
