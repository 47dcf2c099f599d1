"""One run's place on disk and in the tracking store."""

import uuid
from pathlib import Path
from typing import Any

from hjb_lightning.tracking.logger import RunLogger


class Run:
    """Only rank 0 opens it and writes."""

    def __init__(self, runs: Path, logger: RunLogger | None) -> None:
        self.runs, self.logger = runs, logger
        self.id = uuid.uuid4().hex

    @property
    def folder(self) -> Path:
        return self.runs / self.id

    @property
    def checkpoint(self) -> Path:
        return self.folder / "last.ckpt"

    def open(self, name: str, resumed: dict[str, Any] | None) -> None:
        # The id names a folder, so a stranger's checkpoint must not choose it freely.
        stored = str((resumed or {}).get("run_id") or "")
        previous = stored if stored.isalnum() else None
        if self.logger is None:
            self.id = previous or self.id
            return
        self.logger.open(name, previous)
        self.id = self.logger.run_id
        if resumed:
            self.logger.queue(resumed.get("pending_metrics", []))
