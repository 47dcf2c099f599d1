"""Places on this machine or behind a URL, and files that are written whole or not at all."""

import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import cast


def place(name: str | os.PathLike[str]) -> Path:
    """A path, or an object that acts as one for a URL such as s3://bucket/folder."""
    if "://" not in str(name):
        return Path(name)
    from upath import UPath  # a served model has only local files, and lacks this package

    try:
        found = UPath(str(name))
        found.fs  # noqa: B018 (a missing package shows now, not at the first checkpoint)
    except (ImportError, ValueError) as error:
        raise ValueError(
            f"Cannot reach {str(name).partition(':')[0]}:// addresses: {error}. Install fsspec's "
            "package for them, or name a folder."
        ) from error
    return Path(found.path) if found.protocol == "file" else cast(Path, found)


def fault(error: Exception) -> str:
    return getattr(error, "strerror", None) or f"{type(error).__name__}: {error}"


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A local scratch path that takes the place of `path` if the block ends without an error."""
    target = place(path)
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file to write.")
    if "://" in str(target):  # an object store shows a file only once it has all of it
        with tempfile.TemporaryDirectory() as folder:
            yield (scratch := Path(folder, target.name))
            with suppress(Exception):  # one without folders may refuse, and the write will tell
                target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(scratch.read_bytes())
        return
    target = target.resolve()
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
