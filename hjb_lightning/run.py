"""One run's place on disk and in the tracking store."""

import logging
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from hjb_lightning.tracking import RunLogger

log = logging.getLogger(__name__)


class Run:
    """Only rank 0 opens it and writes."""

    def __init__(self, runs: Path, logger: RunLogger | None) -> None:
        self.runs, self.logger = runs, logger
        self.id = uuid.uuid4().hex
        self.settings: dict[str, str] = {}

    @property
    def folder(self) -> Path:
        return self.runs / self.id

    @property
    def checkpoint(self) -> Path:
        return self.folder / "last.ckpt"

    def open(self, name: str, resumed: dict[str, Any] | None) -> None:
        # The id names a folder, so a stranger's checkpoint must not choose it freely.
        previous = str(resumed["run_id"]) if resumed and str(resumed["run_id"]).isalnum() else None
        if self.logger is None:
            self.id = previous or self.id
            return
        self.logger.open(name, previous)
        self.id = self.logger.run_id
        if resumed:
            self.logger.queue(resumed["pending_metrics"])

    @contextmanager
    def artifact(self, name: str) -> Iterator[Path]:
        """A path to write a file or a folder at, which then goes to the store."""
        place = PurePosixPath(name)
        try:
            with tempfile.TemporaryDirectory() as scratch:
                yield (path := Path(scratch, place.name))
                if self.logger:
                    self.logger.upload(path, str(place.parent) if place.parent.name else None)
        except OSError as error:
            log.warning("Warning: cannot write %s (%s).", name, error.strerror)
