"""Where runs are tracked, and how to reach that place."""

import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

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
for _name, _value in ENVIRONMENT.items():  # now, since they must be set before MLflow is imported
    os.environ.setdefault(_name, _value)


def tracking_uri() -> str:
    return os.environ.get("MLFLOW_TRACKING_URI") or f"sqlite:///{FOLDER.as_posix()}/mlflow.db"


def shown(uri: str) -> str:
    """The address without its password."""
    return re.sub(r"(://[^:/@]*):[^@]*@", r"\1:***@", uri)


def how_to_browse(uri: str) -> str:
    if uri.startswith("http"):
        return shown(uri)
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
    return Path(uri.removeprefix("sqlite:///")).resolve() if uri.startswith("sqlite:///") else None


def connect(uri: str) -> "MlflowClient":
    from mlflow import MlflowClient

    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # MLflow keeps one store for each address, so a relative one would outlive a change of folder.
    return MlflowClient(f"sqlite:///{file}" if (file := database(uri)) else uri)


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
        "    import mlflow; mlflow.MlflowClient('sqlite:///' + sys.argv[1]).search_experiments()"
    )
    return subprocess.Popen(
        [sys.executable, "-P", "-c", script, str(file)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # Ctrl-C must not leave half a store
    )


def download(run_id: str, name: str, folder: str) -> Path:
    uri = tracking_uri()
    remedy = "Work in the folder that holds its mlruns, or set MLFLOW_TRACKING_URI."
    if (file := database(uri)) and not file.exists():
        raise FileNotFoundError(f"There is no store at {file} to hold run {run_id}. {remedy}")
    client = connect(uri)
    try:
        run = client.get_run(run_id)
    except Exception as error:
        raise FileNotFoundError(f"Run {run_id} was not found at {shown(uri)}. {remedy}") from error
    # MLflow stores absolute paths, which go stale when the folder is moved.
    if file and (beside := file.parent / "artifacts" / run_id / "artifacts" / name).exists():
        return beside
    if name not in (artifact.path for artifact in client.list_artifacts(run_id)):
        raise FileNotFoundError(
            f"Run {run_id} is {run.info.status} and has no {name}. Finish it with --ckpt_path "
            "last, or load its checkpoint."
        )
    return Path(client.download_artifacts(run_id, name, folder))
