"""A stored file may not make its reader allocate much more than the file's own size."""

import codecs
import math
import pickletools
import re
import zipfile
from contextlib import suppress
from typing import Any

from torch import Tensor

SLACK = 1 << 20  # bytes that any file may claim
GROWTH = 8  # a file may name the same tensor, list or text in several places
# torch's own list for plain data has more, such as constructors that take a size.
HARMLESS = re.compile(
    r"collections (OrderedDict|Counter)|(builtins|__builtin__) (set|complex)|_codecs encode"
    r"|torch\._utils _rebuild_(tensor_v2|parameter)|torch (Size|[a-z_\d]+|\w+Storage)"
)


class OversizeError(ValueError):
    def __init__(self) -> None:
        super().__init__("it claims far more memory than its size")


def require_modest_archive(archive: zipfile.ZipFile, size: int) -> None:
    if sum(entry.file_size for entry in archive.infolist()) > GROWTH * size + SLACK:
        raise OversizeError


def require_plain_pickles(archive: zipfile.ZipFile) -> None:
    for entry in archive.infolist():
        if entry.filename.lower().endswith(".pkl"):
            steps = {
                (code.name, given) for code, given, _ in pickletools.genops(archive.read(entry))
            }
            names = {str(given) for code, given in steps if code == "GLOBAL"}
            texts = (given for _, given in steps if isinstance(given, str))
            # Bytes are stored as Latin-1 text. Any other codec could double them again and again.
            doubles = "_codecs encode" in names and any(map(_is_binary_codec, texts))
            if doubles or not all(map(HARMLESS.fullmatch, names)):
                raise ValueError("it holds more than plain data")


def _is_binary_codec(name: str) -> bool:
    with suppress(LookupError, ValueError, TypeError):
        return bool(codecs.encode(b"0", name))  # type: ignore[call-overload]
    return False


def require_modest_content(content: Any, size: int) -> None:
    """Whatever is named twice counts twice, and a tensor counts by its shape, not its storage."""
    left, waiting = GROWTH * size + SLACK, [content]
    while waiting:
        item = waiting.pop()
        if isinstance(item, Tensor):
            left -= item.element_size() * extent(item)
        elif isinstance(item, str | bytes):
            left -= len(item)
        elif isinstance(item, dict | list | tuple | set):
            left -= 8 * len(item)
            waiting += [*item, *item.values()] if isinstance(item, dict) else item
        if left < 0:
            raise OversizeError


def extent(tensor: Tensor) -> int:
    """Its numbers, with an empty axis counted as one: a sum over that axis would fill the rest."""
    return math.prod(max(size, 1) for size in tensor.shape)
