"""Solution files and checkpoints: archives of plain data, read without running anything."""

import os
import zipfile
from io import BytesIO
from typing import Any

import torch

from hjb_lightning.formats import bounds, migrations
from hjb_lightning.support.files import place, replacing

# What each kind of file holds is described in docs/formats.md.
VERSIONS = {"solution": 4, "checkpoint": 4}


def stamp(kind: str) -> dict[str, Any]:
    return {"format": f"hjb-lightning {kind}", "format_version": VERSIONS[kind]}


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    buffer = BytesIO()
    torch.save(content | stamp(kind), buffer)
    with replacing(path) as scratch:
        scratch.write_bytes(buffer.getvalue())


def read(path: str | os.PathLike[str], *kinds: str) -> dict[str, Any]:
    """The content of a file of one of these kinds: tensors, numbers and text, never objects."""
    wanted = " or ".join(kinds)
    with place(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(
                f"{path} is not an hjb-lightning {wanted}. Name a file that a fit or save() wrote."
            )
        size = file.seek(0, os.SEEK_END)
        try:
            archive = zipfile.ZipFile(file)
            bounds.require_modest_archive(archive, size)
            damaged = archive.testzip() is not None
        except Exception:  # zipfile raises many kinds, depending on which byte is wrong
            damaged = True
        if damaged:
            raise ValueError(
                f"{path} is truncated or damaged. Copy it again from where it was written."
            )
        try:
            bounds.require_plain_pickles(archive)
            file.seek(0)
            content = torch.load(file, map_location="cpu", weights_only=True)
            bounds.require_modest_content(content, size)
        except Exception as error:
            oversize = isinstance(error, bounds.OversizeError)
            fault = error if oversize else "it holds more than plain data"
            raise ValueError(
                f"{path} is not an hjb-lightning {wanted}: {fault}, and was not loaded."
            ) from error
    return upgraded(content, str(path), *kinds)


def upgraded(content: Any, path: str, *kinds: str) -> dict[str, Any]:
    """The content, brought up to today's format in place. `path` names it in messages."""
    wanted = " or ".join(kinds)
    kind = (
        str(content.get("format")).removeprefix("hjb-lightning ")
        if isinstance(content, dict)
        else None
    )
    if kind not in kinds or not isinstance(version := content.get("format_version"), int):
        raise ValueError(f"{path} is not an hjb-lightning {wanted}. Name a file that a fit wrote.")
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {VERSIONS[kind]}. "
            "Upgrade hjb-lightning."
        )
    try:
        migrations.upgrade(content)
    except Exception as error:  # any field may be missing or of the wrong type
        raise ValueError(
            f"{path} is damaged: {type(error).__name__}: {error}. Save it again."
        ) from error
    content.update(stamp(kind))
    return content
