"""Writing files whole or not at all, and reading stored data without running it."""

import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import torch

from hjb_lightning import migrations

# What each kind of file holds is described in docs/formats.md.
VERSIONS = {"solution": 2, "checkpoint": 2}


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A scratch path that takes the place of `path` if the block ends without an error."""
    target = Path(path).resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file to write.")
    if target.exists() and not target.is_file():  # a device or a pipe cannot be replaced
        yield target
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    buffer = BytesIO()
    torch.save(
        content | {"format": f"hjb-lightning {kind}", "format_version": VERSIONS[kind]}, buffer
    )
    with replacing(path) as scratch:
        scratch.write_bytes(buffer.getvalue())


def read(path: str | os.PathLike[str], *kinds: str) -> dict[str, Any]:
    """The content of a file of one of these kinds: tensors, numbers and text, never objects."""
    wanted = " or ".join(kinds)
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(
                f"{path} is not an hjb-lightning {wanted}. Name a file that a fit or save() wrote."
            )
        try:
            damaged = zipfile.ZipFile(file).testzip() is not None
        except Exception:  # zipfile raises many kinds, depending on which byte is wrong
            damaged = True
        if damaged:
            raise ValueError(
                f"{path} is truncated or damaged. Copy it again from where it was written."
            )
        file.seek(0)
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is not an hjb-lightning {wanted}: it holds more than plain data, and was "
                "not loaded."
            ) from error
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
    except (LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged: {type(error).__name__}: {error}. Save it again."
        ) from error
    return content
