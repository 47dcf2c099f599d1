"""A solution as an MLflow model, for `mlflow models serve`.

Every stored model names this module as its loader, so it must stay where it is.
"""

import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from hjb_lightning.solution import Solution, load
from hjb_lightning.solution.answers import outputs_of
from hjb_lightning.solution.frames import is_frame


class Served:
    """Maps points (batch, d) to value, control and gradient. Any extras follow the state.

    Named columns go by name, and a data frame of them gives a data frame.
    """

    def __init__(self, solution: Solution) -> None:
        self.solution = solution

    def predict(self, model_input: Any, params: Any = None) -> Any:
        snapshot = self.solution.snapshot
        if is_frame(model_input) and all(isinstance(name, str) for name in model_input.columns):
            return self.solution.predict(model_input)
        if isinstance(model_input, dict):
            return {
                name: getattr(self.solution, name)(model_input) for name in outputs_of(snapshot)
            }
        x = np.asarray(model_input, dtype=np.float64)
        extras = dict(zip(snapshot.outline.extras.ranges, x.T[snapshot.domain.dim :], strict=False))
        states = x[..., : x.shape[-1] - len(snapshot.outline.extras.ranges)]
        return {
            name: getattr(self.solution, name)(states, **extras) for name in outputs_of(snapshot)
        }


def _load_pyfunc(path: str) -> Served:
    """MLflow calls this by name, in every model that was ever logged."""
    return Served(load(path))


def save_model(solution: Solution, folder: Path) -> None:
    import mlflow.pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import Schema, TensorSpec

    snapshot, real = solution.snapshot, np.dtype("float64")
    dim, controls = snapshot.domain.dim, snapshot.outline.controls
    shapes = {"value": (-1,), "control": (-1, controls), "gradient": (-1, dim)}
    signature = ModelSignature(
        Schema([TensorSpec(real, (-1, dim + len(snapshot.outline.extras.ranges)))]),
        Schema(
            [
                TensorSpec(
                    real if name in shapes else np.dtype(bool), shapes.get(name, (-1,)), name
                )
                for name in outputs_of(snapshot)
            ]
        ),
    )
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        # An example would make MLflow load the model again, only to infer what is given here.
        warnings.filterwarnings("ignore", message=".*input example was not provided")
        solution.save(data := Path(scratch, "solution.hjb"))
        mlflow.pyfunc.save_model(
            folder,
            loader_module=__name__,
            data_path=str(data),
            # The model carries this package, so it serves where that is not installed.
            code_paths=[str(Path(__file__).parent)],
            # MLflow would turn a data frame into a tensor by position, whatever its columns' names.
            signature=None if snapshot.outline.names.states else signature,
            pip_requirements=[
                f"{name}=={version(name).partition('+')[0]}"
                for name in ("torch", "numpy", "filelock")
            ],
        )
