"""Lightning's plug-in for writing and reading checkpoints."""

import logging
from typing import Any

from lightning.pytorch.plugins import CheckpointIO

from hjb_lightning.formats import archive
from hjb_lightning.support.files import fault, place

log = logging.getLogger(__name__)


class SafeCheckpoints(CheckpointIO):
    """Whole or not at all on writing, and plain data only on reading."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        try:
            archive.write(path, "checkpoint", checkpoint)
        except Exception as error:  # each file system behind a URL has errors of its own
            log.warning(
                "Warning: cannot write %s (%s). The run goes on; the previous checkpoint is whole.",
                path,
                fault(error),
            )

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return archive.read(path, "checkpoint")

    def remove_checkpoint(self, path: Any) -> None:
        place(path).unlink(missing_ok=True)
