"""Where runs are tracked, and how to reach that place."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote, urlparse

from filelock import FileLock

from hjb_lightning.support.logs import only_errors

if TYPE_CHECKING:
    from mlflow import MlflowClient

FOLDER = Path("mlruns")
# MLflow's own defaults report usage and retry a dead server for minutes.
ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


@contextmanager
def own_settings() -> Iterator[ModuleType]:
    """MLflow, with those settings and quiet loggers, for this package's own calls alone."""
    ours = {name: value for name, value in ENVIRONMENT.items() if name not in os.environ}
    with ExitStack() as undo:
        for name in ours:
            undo.callback(os.environ.pop, name, None)
        os.environ.update(ours)
        mlflow = import_module("mlflow")  # only now, since its import starts the telemetry
        with only_errors("mlflow", "alembic", "urllib3"):
            yield mlflow


def tracking_uri() -> str:
    """The user's choice, also that of MLflow's own default store by taking a run or experiment."""
    mlflow = sys.modules.get("mlflow")
    if (mlflow and (mlflow.is_tracking_uri_set() or mlflow.active_run())) or any(
        os.environ.get(f"MLFLOW_{name}_ID") for name in ("EXPERIMENT", "RUN")
    ):
        with own_settings() as mlflow:
            return mlflow.get_tracking_uri()
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{FOLDER.as_posix()}/mlflow.db"


def shown(uri: str) -> str:
    """The address without its password."""
    return re.sub(r"(://[^:/@]*):[^@]*@", r"\1:***@", uri)


def ui_command(uri: str) -> str:
    # `make run` uses an environment that is not on the PATH.
    beside = Path(sys.executable).with_name("mlflow")
    program = (
        "mlflow"
        if shutil.which("mlflow") or not beside.exists()
        else min(os.path.relpath(beside), str(beside), key=len)
    )
    return shlex.join([program, "ui", "--backend-store-uri", shown(uri)])


def database(uri: str) -> Path | None:
    """The file behind an SQLite address."""
    if not uri.startswith("sqlite:///"):
        return None
    return Path(unquote(uri.removeprefix("sqlite:///").partition("?")[0])).resolve()


def absolute(uri: str) -> str:
    """MLflow keeps a store for each address, and a relative one outlives a change of folder."""
    if (file := database(uri)) is None:
        return uri
    return f"sqlite:///{quote(file.as_posix(), '/:')}{''.join(uri.partition('?')[1:])}"


def connect(uri: str) -> "MlflowClient":
    with own_settings() as mlflow:
        return mlflow.MlflowClient(absolute(uri))


def remedy(uri: str) -> str:
    """For a store that cannot be opened."""
    if database(uri):
        return "Mend the file"
    if len(scheme := urlparse(uri).scheme) < 2 or scheme == "file":  # C: is a drive
        return (
            "MLflow no longer takes a folder as a store: convert it with `mlflow "
            "migrate-filestore`, or set MLFLOW_ALLOW_FILE_STORE=true"
        )
    return "Start the tracking server" if scheme.startswith("http") else "Start the database"


@contextmanager
def exclusive(uri: str) -> Iterator[None]:
    """Runs that create one SQLite store at the same time must take turns."""
    if (file := database(uri)) is None:
        yield
        return
    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{file}.lock"):
        yield


def create_in_background(uri: str) -> subprocess.Popen[bytes] | None:
    """A new SQLite store takes seconds to make, which another process can spend meanwhile.

    Whatever goes wrong there goes wrong again when the run opens, and is reported then.
    """
    with exclusive(uri):
        if (file := database(uri)) is None or file.exists():
            return None
    script = (
        "import sys, filelock\n"
        "with filelock.FileLock(sys.argv[1] + '.lock'):\n"
        "    import mlflow; mlflow.MlflowClient(sys.argv[2]).search_experiments()"
    )
    return subprocess.Popen(
        [sys.executable, "-P", "-c", script, str(file), absolute(uri)],
        env=ENVIRONMENT | dict(os.environ),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # Ctrl-C must not leave half a store
    )


def download(run_id: str, name: str, folder: str) -> Path:
    """The run's artifact, or else the copy that the fit left on this machine."""
    try:
        with own_settings():
            return _download(run_id, name, folder)
    except Exception:
        if (kept := FOLDER / "runs" / run_id / name).is_file():
            return kept
        raise


def _download(run_id: str, name: str, folder: str) -> Path:
    uri = tracking_uri()
    advice = "Work in the folder that holds its mlruns, or set MLFLOW_TRACKING_URI."
    if (file := database(uri)) and not file.exists():
        raise FileNotFoundError(f"There is no store at {file} to hold run {run_id}. {advice}")
    try:
        client = connect(uri)
    except Exception as error:
        raise ConnectionError(
            f"Cannot open {shown(uri)}. {remedy(uri)}, or change MLFLOW_TRACKING_URI."
        ) from error
    try:
        run = client.get_run(run_id)
    except Exception as error:
        raise FileNotFoundError(f"Run {run_id} was not found at {shown(uri)}. {advice}") from error
    # The store's own path is stale if the folder was moved since the last fit.
    if file and (beside := file.parent / "artifacts" / run_id / "artifacts" / name).exists():
        return beside
    if name not in (artifact.path for artifact in client.list_artifacts(run_id)):
        raise FileNotFoundError(
            f"Run {run_id} is {run.info.status} and has no {name}. Finish it with --ckpt_path "
            "last, or load its checkpoint."
        )
    return Path(client.download_artifacts(run_id, name, folder))
