"""Writing, finding and vetting checkpoints."""

import logging
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import CheckpointIO

from hjb_lightning import files

log = logging.getLogger(__name__)


class SafeCheckpoints(CheckpointIO):
    """Whole or not at all on writing, and plain data only on reading."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        try:
            files.write(path, "checkpoint", checkpoint)
        except OSError as error:
            log.warning(
                "Warning: cannot write %s (%s). The run goes on; the previous checkpoint is whole.",
                path,
                error.strerror,
            )

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return files.read(path, "checkpoint")

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def conflicts(
    content: dict[str, Any], settings: dict[str, str], fingerprint: torch.Tensor
) -> list[str]:
    stored = content["settings"]
    found = [
        f"{name} is {settings[name]} here and {stored[name]} in the checkpoint"
        for name in settings
        if name in stored and settings[name] != stored[name]
    ]
    parts = "domain", "drift", "diffusion", "running_cost", "boundary_cost"
    changed = ~torch.isclose(fingerprint, content["fingerprint"], rtol=1e-4, atol=0)
    return found or [
        f"the problem's {part} has changed"
        for part, differs in zip(parts, changed, strict=True)
        if differs
    ]


def find(
    wanted: str | Path, runs: Path, settings: dict[str, str], fingerprint: torch.Tensor
) -> tuple[Path, dict[str, Any]] | None:
    """The checkpoint to resume from. "last" is the newest one with the same settings."""
    if str(wanted) == "last":
        candidates = sorted(runs.glob("*/last.ckpt"), key=lambda path: -path.stat().st_mtime_ns)
        if not candidates:
            log.warning(
                "There is no checkpoint in %s yet, so the run starts from the beginning.", runs
            )
            return None
    elif Path(wanted).is_file():
        candidates = [Path(wanted)]
    else:
        raise FileNotFoundError(f"There is no checkpoint at {wanted}. Give a file, or 'last'.")
    refusals = []
    for path in candidates:
        try:
            content = files.read(path, "checkpoint")
        except ValueError as error:
            if path == candidates[0]:  # an older one must not stand in for it unnoticed
                raise
            log.warning("Skipped: %s", error)
            continue
        if not (found := conflicts(content, settings, fingerprint)):
            return path, content
        refusals.append((path, found))
    path, found = min(refusals, key=lambda refusal: len(refusal[1]))
    raise ValueError(
        f"Cannot resume from {path}: {'; '.join(found[:4])}. Use the checkpoint's settings, or "
        "start a new run without ckpt_path."
    )
