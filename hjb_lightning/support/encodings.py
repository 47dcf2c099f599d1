"""Text files as people save them, and text for an output that lacks some of its signs."""

import codecs
import sys
import unicodedata
from pathlib import Path

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LARGEST_CONFIG = 1_000_000  # bytes
SPELLED = {"∇": "grad ", "²": "^2", "±": "+/-", "×": "x", "−": "-", "–": "-", "≤": "<=", "≥": ">="}


def _spelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    if (name := unicodedata.name(sign, "")).startswith("GREEK"):
        return name.split()[-1].lower(), error.start + 1
    simple = unicodedata.normalize("NFKC", sign)
    escaped = sign.encode("ascii", "backslashreplace").decode()
    return SPELLED.get(sign, simple if simple.isascii() else escaped), error.start + 1


codecs.register_error(SPELLING := "hjb-spelling", _spelled)


def say(text: str) -> None:
    """Print, also where the output's encoding lacks a sign, as under redirection on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, SPELLING).decode(encoding))


def spell_out_missing_signs() -> None:
    """For all that this process prints."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=SPELLING)


def encoding_of(path: Path) -> str:
    """What the file's first bytes declare, or else UTF-8."""
    with path.open("rb") as file:
        start = file.read(200)
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte in each ASCII character.
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8-sig"


def read_config_text(path: Path) -> str:
    if path.stat().st_size > LARGEST_CONFIG:
        raise ValueError(
            f"{path} is over the limit of {LARGEST_CONFIG:,} bytes for a config. Let the "
            "problem's class read large data from a file of its own."
        )
    try:
        return path.read_text(encoding_of(path))
    except UnicodeError as error:
        raise ValueError(f"{path} is not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
