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

from hjb_lightning.tracking import moving, opening, store
from hjb_lightning.tracking.refusals import allowed_name, is_refusal, reason, sift

if TYPE_CHECKING:
    from mlflow import MlflowClient

log = logging.getLogger(__name__)
FLUSH_SECONDS = 5
RETRY_SECONDS = 60
LONGEST_PARAMETER = 6000  # characters: MLflow's limit
NOTE = "mlflow.note.content"  # the tag that the UI shows as a run's description
Action = Callable[["MlflowClient"], object]


class RunLogger(Logger):
    """Metrics, parameters and tags wait until the store has taken them, or refused them."""

    def __init__(self) -> None:
        super().__init__()
        self.uri, self._run_id, self.experiment_id = store.tracking_uri(), "", ""
        self._active = opening.active_run_id()
        self._opening: Callable[[], None] | None = None
        self.pending: list[tuple[str, float, int, int]] = []  # key, value, milliseconds, step
        self._parameters: dict[str, str] = {}
        self._tags: dict[str, str] = {}
        self._closed: set[str] = set()  # keys that take no other value
        self._logged_up_to: dict[str, int] = {}  # the steps before a run was resumed
        self.failing = self.uploads_failing = False
        self._next_flush = 0.0
        self._warned: set[str] = set()

    @property
    def name(self) -> str:
        return opening.experiment_name()

    @property
    def run_id(self) -> str:
        """Whoever asks for it ends the wait of a run that was put off. Empty if that failed."""
        open_now, self._opening = self._opening, None
        if open_now:
            open_now()
        return self._run_id

    @property
    def waiting(self) -> bool:
        return self._opening is not None

    def put_off(self, open_run: Callable[[], None]) -> None:
        """Hold parameters and metrics back, and call this once the run is first needed."""
        helper = store.create_in_background(self.uri)

        def open_now() -> None:
            with store.own_settings():  # while the helper still works
                import_module("mlflow.store.tracking.sqlalchemy_store")
            if helper:
                helper.wait()
            try:
                open_run()
            except ConnectionError as error:
                self._warn("opening", f"this fit is not tracked. {error}")

        self._opening = open_now

    @property
    def version(self) -> str:
        return self.run_id

    @property
    def experiment(self) -> "MlflowClient":
        # Lightning asks for it before training, while the helper may be making the store.
        return cast("MlflowClient", _Later(self)) if self.waiting else store.connect(self.uri)

    def open(self, run_name: str, named: bool, run_id: str | None) -> None:
        """Continue the run with this id if the store has it. `named` is by the user."""
        try:
            with store.own_settings(), store.exclusive(self.uri):
                client = self.experiment
                if file := store.database(self.uri):
                    moving.follow(file)
                outer = self._active or os.environ.get("MLFLOW_RUN_ID") or None
                run = opening.choose(client, run_name, named, run_id, outer)
                # A resumed run repeats the steps since its checkpoint, so their rows are right.
                for key in run.data.metrics if run.info.run_id == run_id else ():
                    history = client.get_metric_history(run.info.run_id, key)
                    self._logged_up_to[key] = max(row.step for row in history)
                client.update_run(run.info.run_id, status="RUNNING")
        except Exception as error:
            raise ConnectionError(
                f"Cannot start a run at {store.shown(self.uri)}. {store.remedy(self.uri)}, change "
                "or unset MLFLOW_TRACKING_URI, or turn tracking off with --trainer.logger false. "
                f"({reason(error)})"
            ) from error
        self._run_id, self.experiment_id = run.info.run_id, run.info.experiment_id
        self._closed |= {f"params/{key}" for key in run.data.params}  # MLflow refuses a change
        if NOTE in run.data.tags and opening.MARK not in run.data.tags:
            self._closed.add(f"tags/{NOTE}")  # the user's own

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        now = int(1000 * time.time())
        for given, value in metrics.items():
            if (key := allowed_name(given)) != given:
                self._warn(given, f"MLflow forbids the name {given}, so it is logged as {key}.")
            if step is None or step > self._logged_up_to.get(key, -1):
                self.pending.append((key, float(value), now, step or 0))
        if time.monotonic() >= self._next_flush and not self.waiting:
            self.flush()

    def take_over(self, rows: list[tuple[str, float, int, int]]) -> None:
        """Those that were pending at a checkpoint. The store ignores any that it has already."""
        self.pending += rows
        for key, _, _, step in rows:
            self._logged_up_to[key] = max(step, self._logged_up_to.get(key, -1))

    @rank_zero_only
    def log_hyperparams(
        self, params: dict[str, Any] | Namespace, *args: Any, **kwargs: Any
    ) -> None:
        items = (vars(params) if isinstance(params, Namespace) else params).items()
        self._parameters |= {allowed_name(key): str(value) for key, value in items}
        if not self.waiting:
            self.flush()

    def set_tags(self, tags: dict[str, str]) -> None:
        self._tags |= tags
        self.flush()

    @rank_zero_only
    def flush(self) -> None:
        self._attempt(self._send_waiting)

    def _send_waiting(self, client: "MlflowClient") -> None:
        from mlflow.entities import Metric, Param, RunTag

        def send(keys: list[str]) -> None:
            client.log_batch(
                self.run_id,
                [Metric(*row) for row in self.pending if f"metrics/{row[0]}" in keys],
                [
                    Param(key, _shortened(text))
                    for key, text in self._parameters.items()
                    if f"params/{key}" in keys
                ],
                [RunTag(*item) for item in self._tags.items() if f"tags/{item[0]}" in keys],
                synchronous=True,
            )

        parameters = {f"params/{key}" for key in self._parameters}
        keys = {f"metrics/{row[0]}" for row in self.pending} | {f"tags/{key}" for key in self._tags}
        wanted = sorted((keys | parameters) - self._closed)
        refused = sift(wanted, send) if wanted else {}
        for key, error in list(refused.items())[:3]:
            self._warn(key, f"the tracking store refuses {key}, which is left out. {reason(error)}")
        long = {
            key: text for key, text in self._parameters.items() if len(text) > LONGEST_PARAMETER
        }
        self._closed |= parameters
        self.pending, self._parameters, self._tags = [], {}, {}
        for key, text in long.items():
            with self.artifact(f"parameters/{key.replace('/', '_')}.txt") as path:
                path.write_text(text, encoding="utf-8")

    def upload(self, action: Action) -> None:
        """Artifacts have a store of their own, whose failure must not hold up the rest."""

        def send(client: "MlflowClient") -> None:
            try:
                action(client)
            except Exception as error:
                client.get_run(self.run_id)  # fails too, if more than the artifacts are gone
                self.uploads_failing = not is_refusal(error)
                self._warn(
                    "artifacts",
                    f"the run's artifacts cannot be stored ({reason(error)}). Its checkpoint and "
                    "solution stay on this machine.",
                )

        if not self.uploads_failing:
            self._attempt(send)

    @contextmanager
    def artifact(self, name: str) -> Iterator[Path]:
        """A path to write a file or a folder at, which then goes to the store."""
        place = PurePosixPath(name)
        try:
            with tempfile.TemporaryDirectory() as scratch:
                yield Path(scratch, place.name)
                folder = str(place.parent) if place.parent.name else None
                self.upload(lambda client: client.log_artifacts(self.run_id, scratch, folder))
        except Exception as error:  # making a copy for the store must not cost the original
            self._warn(name, f"cannot write {name} ({reason(error)}).")

    def reconnect(self) -> None:
        """Try a failing store again now, without waiting out the pause."""
        self._next_flush, self.uploads_failing = 0.0, False
        self.flush()

    def finalize(self, status: str) -> None:
        """Lightning cannot tell a stop from a failure, and the run has more to log after it."""
        if not (self.failing or self.waiting):
            self.flush()

    def close(self, status: str) -> None:
        self.reconnect()
        if self.run_id != self._active:  # whoever started a run ends it
            self._attempt(lambda client: client.set_terminated(self.run_id, status))

    def _attempt(self, action: Action) -> None:
        if not self.run_id or (self.failing and time.monotonic() < self._next_flush):
            return
        try:
            with store.own_settings():
                action(self.experiment)
            self.failing = False
        except Exception as error:  # whatever befalls the store must not cost the run
            self.failing = not is_refusal(error)
            self._warn(
                "store",
                f"the tracking store at {store.shown(self.uri)} failed ({type(error).__name__}). "
                "The run goes on, and keeps its checkpoint and solution on this machine.",
            )
        self._next_flush = time.monotonic() + (RETRY_SECONDS if self.failing else FLUSH_SECONDS)

    def _warn(self, subject: str, text: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            log.warning("Warning: %s", text)


def _shortened(text: str) -> str:
    ending = "… (whole in the artifacts, under parameters)"
    fits = len(text) <= LONGEST_PARAMETER
    return text if fits else text[: LONGEST_PARAMETER - len(ending)] + ending


class _Later:
    """Stands for the client of a run that was put off, and opens the run when it is used."""

    def __init__(self, logger: RunLogger) -> None:
        self.logger = logger

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        _ = self.logger.run_id
        return getattr(self.logger.experiment, name)
