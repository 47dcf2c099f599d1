"""Opening a stored solution."""

import os
import re
import tempfile

from hjb_lightning.formats import archive
from hjb_lightning.formats.snapshot import Snapshot
from hjb_lightning.problem import Problem
from hjb_lightning.solution.loops import require_match
from hjb_lightning.solution.queries import Solution
from hjb_lightning.support import files
from hjb_lightning.tracking import store
from hjb_lightning.verify.verdict import Report


def load(source: str | os.PathLike[str], problem: Problem | None = None) -> Solution:
    """Open a saved solution, a checkpoint, or the solution of an MLflow run id.

    Nothing in the file is imported or run. `problem` is only needed by `check` and `simulate`.
    """
    path = files.place(source)
    if not path.exists() and re.fullmatch("[0-9a-f]{32}", str(source)):
        with tempfile.TemporaryDirectory() as folder:
            return load(store.download(str(source), "solution.hjb", folder), problem)
    if not path.is_file():
        raise FileNotFoundError(
            f"{source} is neither a file nor a run id, which has 32 hexadecimal digits."
        )
    content = archive.read(path, "solution", "checkpoint")
    try:
        snapshot = Snapshot.from_data(content["solution"])
        report = Report.from_data(content["report"]) if content.get("report") else None
        if "outline" not in content["solution"]:  # only a checkpoint of version 1 or 2 tells
            snapshot.outline.learned = content.get("settings", {}).get("learn", "both")
    except Exception as error:  # any field may be missing or of the wrong type
        raise ValueError(
            f"{path} is damaged: {type(error).__name__}: {error}. Save it again."
        ) from error
    if problem is not None:
        require_match(snapshot, problem)
    solution = Solution(snapshot, problem)
    solution.run_id, solution.report = content.get("run_id"), report
    return solution
