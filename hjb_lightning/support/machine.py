"""Process-wide settings for a fit, and a record of where it ran."""

import ctypes
import logging
import os
import platform
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import torch

from hjb_lightning.support.version import __version__

CHATTY = (
    "pytorch.utilities.rank_zero",
    "pytorch.accelerators.cuda",
    "fabric.utilities.distributed",
    "fabric.utilities.seed",
)
CHATTER = re.compile(
    r"[GT]PU available|💡|`Trainer[.(]|Restor(ing|ed all) states|LOCAL_RANK"
    r"|Initializing distributed|-+\ndistributed_backend|(\[rank: \d+\] )?Seed set"
    r"|You are using a CUDA device"
)


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores"


def versions() -> dict[str, str]:
    libraries = {f"version.{name}": version(name) for name in ("torch", "lightning", "mlflow")}
    return libraries | {
        "version.hjb-lightning": __version__,
        "version.python": platform.python_version(),
    }


def keep_freed_memory() -> None:
    """Stop glibc from returning each large tensor's pages, only to fault them in again.

    It cannot be undone, so only commands call it.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 1 << 30)
        ctypes.CDLL(None).mallopt(mmap_threshold, 1 << 25)


@contextmanager
def threads(count: int | None) -> Iterator[None]:
    """Use this many threads, unless the user has chosen a number. None keeps torch's."""
    before = torch.get_num_threads()
    if count and "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def quiet() -> Iterator[None]:
    """Hide Lightning's chatter, and its warnings about choices that are deliberate here.

    What a user asked for still shows, such as a profiler's table or a verbose callback's lines.
    """

    def is_wanted(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO or not CHATTER.match(record.getMessage())

    loggers = [logging.getLogger(f"lightning.{name}") for name in CHATTY]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.", category=FutureWarning)
        warnings.filterwarnings("ignore", message=".*(LeafSpec|batch size|args parameter)")
        for logger in loggers:
            logger.addFilter(is_wanted)
        try:
            yield
        finally:
            for logger in loggers:
                logger.removeFilter(is_wanted)
