"""Which checkpoint a run continues from, and whether it may."""

import logging
from pathlib import Path
from typing import Any

from hjb_lightning.formats import archive
from hjb_lightning.support.files import place
from hjb_lightning.training.fingerprint import changed_functions
from hjb_lightning.training.plan import Plan
from hjb_lightning.training.request import Request

log = logging.getLogger(__name__)


def differences(settings: dict[str, str], checkpoint: dict[str, Any]) -> list[str]:
    stored = checkpoint["settings"]
    return [
        f"{name} is {settings[name]} here and {stored[name]} in the checkpoint"
        for name in settings
        if name in stored and settings[name] != stored[name]
    ]


def changed_coefficients(plan: Plan, checkpoint: dict[str, Any]) -> list[str]:
    return [f"the problem's {name} has changed" for name in changed_functions(plan, checkpoint)]


def refusal(name: object, conflicts: list[str]) -> ValueError:
    return ValueError(
        f"Cannot resume from {name}: {'; '.join(conflicts[:4])}. Use the checkpoint's settings, or "
        "start a new run without ckpt_path."
    )


def find(
    wanted: str, runs: Path, request: Request, plan: Plan, ranks: int
) -> tuple[Path, dict[str, Any]] | None:
    """The checkpoint to resume from. `plan` is what a new run would do.

    "last" is the newest with that plan's settings, or else the newest that fits the request.
    """
    if wanted == "last":
        candidates = sorted(runs.glob("*/last.ckpt"), key=lambda path: -path.stat().st_mtime)
        if not candidates:
            log.warning(
                "There is no checkpoint in %s yet, so the run starts from the beginning.", runs
            )
            return None
    elif place(wanted).is_file():
        candidates = [place(wanted)]
    else:
        raise FileNotFoundError(f"There is no checkpoint at {wanted}. Give a file, or 'last'.")
    given, refusals, fitting = request.settings() | {"ranks": str(ranks)}, [], None
    for path in candidates:
        try:
            content = archive.read(path, "checkpoint")
            require_optimizers(content, path)
        except ValueError as error:
            if path == candidates[0]:  # an older one must not stand in for it unnoticed
                raise
            log.warning("Skipped: %s", error)
            continue
        if found := differences(given, content) or changed_coefficients(plan, content):
            refusals.append((path, found))
        elif not differences(plan.request.settings(), content):
            return path, content
        else:
            fitting = fitting or (path, content)
    if fitting is None:
        raise refusal(*min(refusals, key=lambda refused: len(refused[1])))
    stored, fresh = fitting[1]["settings"], plan.request.settings()
    adopted = [
        f"{name} = {stored[name]}" for name in fresh if stored.get(name, fresh[name]) != fresh[name]
    ]
    log.warning(
        "Resuming %s with the settings that it began with: %s%s.",
        fitting[0],
        ", ".join(adopted[:4]),
        f" and {len(adopted) - 4} more" * (len(adopted) > 4),
    )
    return fitting


def require_optimizers(checkpoint: dict[str, Any], name: object) -> None:
    if "optimizer_states" not in checkpoint:
        raise ValueError(
            f"{name} holds weights only, so its run cannot be resumed. Open it with hjb.load or "
            "ActorCritic.load_from_checkpoint, or save with save_weights_only=False."
        )
