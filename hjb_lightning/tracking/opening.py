"""Which MLflow run a fit logs to: the user's active one, that of its checkpoint, or a new one."""

import os
import sys
from typing import TYPE_CHECKING

from hjb_lightning.tracking import store

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Run

MARK = "version.hjb-lightning"  # a tag of every run that holds a fit


def experiment_name() -> str:
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "hjb-lightning"


def active_run_id() -> str | None:
    active = sys.modules["mlflow"].active_run() if "mlflow" in sys.modules else None
    return active.info.run_id if active else None


def choose(
    client: "MlflowClient", name: str, named: bool, resumed: str | None, outer: str | None
) -> "Run":
    """A run holds one fit, so a further one within `outer`, or a named one, becomes its child."""
    previous = _living(client, resumed) if resumed else None
    if outer is None:
        return previous or client.create_run(_experiment_id(client), run_name=name)
    if previous and outer in (resumed, previous.data.tags.get("mlflow.parentRunId")):
        return previous
    parent = client.get_run(outer)
    if not named and MARK not in parent.data.tags:
        return parent
    tags = {"mlflow.parentRunId": outer}
    return client.create_run(parent.info.experiment_id, tags=tags, run_name=name)


def _living(client: "MlflowClient", run_id: str) -> "Run | None":
    from mlflow.exceptions import MlflowException

    try:
        run = client.get_run(run_id)
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return None
    return run if run.info.lifecycle_stage == "active" else None


def _experiment_id(client: "MlflowClient") -> str:
    from mlflow.exceptions import MlflowException

    if chosen := os.environ.get("MLFLOW_EXPERIMENT_ID"):  # as mlflow.set_experiment leaves it
        return chosen
    name = experiment_name()
    if (experiment := client.get_experiment_by_name(name)) is not None:
        if experiment.lifecycle_stage != "active":
            raise ValueError(
                f"The experiment {name} is deleted. Restore it, or set MLFLOW_EXPERIMENT_NAME."
            )
        return experiment.experiment_id
    file = store.database(client.tracking_uri)
    try:
        return client.create_experiment(
            name,
            (file.parent / "artifacts").as_uri() if file else None,
            {"mlflow.experimentKind": "custom_model_development"},
        )
    except MlflowException:  # another run may have just made it
        if (experiment := client.get_experiment_by_name(name)) is None:
            raise
        return experiment.experiment_id
