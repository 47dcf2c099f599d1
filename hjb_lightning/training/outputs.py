"""One run's place on disk and in the tracking store."""

import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from hjb_lightning.tracking import store
from hjb_lightning.tracking.logger import RunLogger


class Run:
    """Only rank 0 opens it and writes."""

    def __init__(self, runs: Path, logger: RunLogger | None) -> None:
        self.runs, self.logger = runs, logger
        self.solution: Path | None = None  # once it is written
        self._own_id = uuid.uuid4().hex

    @property
    def id(self) -> str:
        return (self.logger and self.logger.run_id) or self._own_id

    @property
    def folder(self) -> Path:
        return self.runs / self.id

    @property
    def checkpoint(self) -> Path:
        return self.folder / "last.ckpt"

    @property
    def has_checkpoint(self) -> bool:
        with suppress(Exception):  # each file system behind a URL has errors of its own
            return self.checkpoint.exists()
        return False

    def open(
        self,
        name: str,
        named: bool,
        resumed: dict[str, Any] | None,
        describe: Callable[[], None],
        brief: bool,
    ) -> None:
        """A local store takes longer to open than a brief fit to train, so such a fit starts first.

        A server is asked at once, since it may well be down.
        """
        # The id names a folder, so a stranger's checkpoint must not choose it freely.
        stored = str((resumed or {}).get("run_id") or "")
        previous, logger = stored if stored.isalnum() else None, self.logger
        if logger is None:
            self._own_id = previous or self._own_id
            return

        def open_now() -> None:
            logger.open(name, named, previous)
            logger.take_over((resumed or {}).get("pending_metrics", []))
            describe()

        if brief and not resumed and store.database(logger.uri):
            logger.put_off(open_now)
        else:
            open_now()
