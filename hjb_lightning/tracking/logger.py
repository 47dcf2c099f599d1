"""An MLflow logger that continues a run without doubling steps, and outlives its server."""

import logging
import os
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, cast

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

from hjb_lightning.tracking import store

if TYPE_CHECKING:
    from mlflow import MlflowClient

log = logging.getLogger(__name__)
FLUSH_SECONDS = 5
RETRY_SECONDS = 60


class RunLogger(Logger):
    """Metrics wait in `pending` until the store has taken them."""

    def __init__(self) -> None:
        super().__init__()
        self.uri, self._run_id = store.tracking_uri(), ""
        self._opening: Callable[[], None] | None = None
        self._parameters: dict[str, Any] = {}
        self.pending: list[tuple[str, float, int, int]] = []  # key, value, milliseconds, step
        self.failing = False
        self._logged_up_to: dict[str, int] = {}
        self._next_flush = 0.0

    @property
    def name(self) -> str:
        return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "hjb-lightning"

    @property
    def run_id(self) -> str:
        """Whoever asks for it ends the wait of a run that was put off."""
        opening, self._opening = self._opening, None
        if opening:
            opening()
        return self._run_id

    @property
    def waiting(self) -> bool:
        return self._opening is not None

    def put_off(self, opening: Callable[[], None]) -> None:
        """Hold parameters and metrics back, and call this once the run is first needed."""
        helper = store.create_in_background(self.uri)

        def open_now() -> None:
            import_module("mlflow.store.tracking.sqlalchemy_store")  # while the helper still works
            if helper:
                helper.wait()
            opening()
            self.log_hyperparams(self._parameters)

        self._opening = open_now

    @property
    def version(self) -> str:
        return self.run_id

    @property
    def experiment(self) -> "MlflowClient":
        # Lightning asks for it before training, while the helper may be making the store.
        return cast("MlflowClient", _Later(self)) if self.waiting else store.connect(self.uri)

    def open(self, run_name: str, run_id: str | None) -> None:
        """Continue the run with this id if the store has it, or else start one."""
        try:
            with store.exclusive(self.uri):
                client = self.experiment
                if run_id and self._reopen(client, run_id):
                    return
                self._run_id = client.create_run(
                    self._experiment_id(client), run_name=run_name
                ).info.run_id
        except Exception as error:
            reason = store.shown(
                str(error).splitlines()[0][:200] if str(error) else type(error).__name__
            )
            raise ConnectionError(
                f"Cannot start a run at {store.shown(self.uri)}. Start the tracking server, "
                "change or unset "
                f"MLFLOW_TRACKING_URI, or turn tracking off with --trainer.logger false. ({reason})"
            ) from error

    def _reopen(self, client: "MlflowClient", run_id: str) -> bool:
        from mlflow.exceptions import MlflowException

        try:
            run = client.get_run(run_id)
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return False
        if run.info.lifecycle_stage != "active":
            return False
        self._run_id = run_id
        # The run repeats the steps since its checkpoint exactly, so those rows are already right.
        for key in run.data.metrics:
            self._logged_up_to[key] = max(
                row.step for row in client.get_metric_history(run_id, key)
            )
        client.update_run(run_id, status="RUNNING")
        return True

    def _experiment_id(self, client: "MlflowClient") -> str:
        from mlflow.exceptions import MlflowException

        if (experiment := client.get_experiment_by_name(self.name)) is not None:
            if experiment.lifecycle_stage != "active":
                raise ValueError(
                    f"The experiment {self.name} is deleted. Restore it, or set "
                    "MLFLOW_EXPERIMENT_NAME."
                )
            return experiment.experiment_id
        file = store.database(self.uri)
        try:
            return client.create_experiment(
                self.name,
                (file.parent / "artifacts").as_uri() if file else None,
                {"mlflow.experimentKind": "custom_model_development"},
            )
        except MlflowException:  # another run may have just made it
            if (experiment := client.get_experiment_by_name(self.name)) is None:
                raise
            return experiment.experiment_id

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        now = int(1000 * time.time())
        self.queue([(key, float(value), now, step or 0) for key, value in metrics.items()])
        if time.monotonic() >= self._next_flush and not self.waiting:
            self.flush()

    def queue(self, rows: list[tuple[str, float, int, int]]) -> None:
        for row in rows:
            if row[3] > self._logged_up_to.get(row[0], -1):
                self._logged_up_to[row[0]] = row[3]
                self.pending.append(row)

    @rank_zero_only
    def flush(self) -> None:
        from mlflow.entities import Metric

        def send(client: "MlflowClient") -> None:
            while self.pending:
                client.log_batch(self.run_id, metrics=[Metric(*row) for row in self.pending[:1000]])
                del self.pending[:1000]

        self._attempt(send)

    @rank_zero_only
    def log_hyperparams(
        self, params: dict[str, Any] | Namespace, *args: Any, **kwargs: Any
    ) -> None:
        self._parameters |= vars(params) if isinstance(params, Namespace) else params
        if self.waiting:
            return
        from mlflow.entities import Param

        def send(client: "MlflowClient") -> None:
            # A resumed run keeps its first values, since MLflow refuses to change one.
            known = client.get_run(self.run_id).data.params
            items = self._parameters.items()
            client.log_batch(
                self.run_id,
                params=[Param(key, str(value)[:500]) for key, value in items if key not in known],
            )

        self._attempt(send)

    def set_tags(self, tags: dict[str, str]) -> None:
        from mlflow.entities import RunTag

        self._attempt(
            lambda client: client.log_batch(
                self.run_id, tags=[RunTag(*tag) for tag in tags.items()]
            )
        )

    def upload(self, path: Path, folder: str | None = None) -> None:
        """A file, or a folder with all that it holds."""
        if path.is_dir():
            self._attempt(lambda client: client.log_artifacts(self.run_id, str(path), path.name))
        else:
            self._attempt(lambda client: client.log_artifact(self.run_id, str(path), folder))

    @contextmanager
    def artifact(self, name: str) -> Iterator[Path]:
        """A path to write a file or a folder at, which then goes to the store."""
        place = PurePosixPath(name)
        try:
            with tempfile.TemporaryDirectory() as scratch:
                yield (path := Path(scratch, place.name))
                self.upload(path, str(place.parent) if place.parent.name else None)
        except OSError as error:
            log.warning("Warning: cannot write %s (%s).", name, error.strerror)

    def reconnect(self) -> None:
        """Try a failing store again now, without waiting out the pause."""
        self._next_flush = 0.0
        self.flush()

    def finalize(self, status: str) -> None:
        """Lightning cannot tell a stop from a failure, and the run has more to log after it."""
        if not (self.failing or self.waiting):
            self.flush()

    def close(self, status: str) -> None:
        self.flush()
        self._attempt(lambda client: client.set_terminated(self.run_id, status))

    def _attempt(self, action: Callable[["MlflowClient"], object]) -> None:
        if not self.run_id or (self.failing and time.monotonic() < self._next_flush):
            return
        try:
            action(self.experiment)
            self.failing = False
        except Exception as error:  # whatever befalls the store must not cost the run
            if not self.failing:
                log.warning(
                    "Warning: the tracking store at %s failed (%s). The run goes on, and keeps "
                    "its checkpoint and solution on this machine.",
                    store.shown(self.uri),
                    type(error).__name__,
                )
            self.failing = True
        self._next_flush = time.monotonic() + (RETRY_SECONDS if self.failing else FLUSH_SECONDS)


class _Later:
    """Stands for the client of a run that was put off, and opens the run when it is used."""

    def __init__(self, logger: RunLogger) -> None:
        self.logger = logger

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        _ = self.logger.run_id
        return getattr(self.logger.experiment, name)
