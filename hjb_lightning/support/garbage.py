"""Sparing Python's garbage collector its walks through the million objects that imports make."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collections() -> Iterator[None]:
    """For imports, which make little garbage."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if gc.get_freeze_count() == 0:  # moves all of it to the oldest generation, unvisited
            gc.freeze()
            gc.unfreeze()
        if enabled:
            gc.enable()


@contextmanager
def short_collections() -> Iterator[None]:
    """Collect only what is made from now on."""
    ours = gc.get_freeze_count() == 0
    if ours:
        gc.freeze()
    try:
        yield
    finally:
        if ours:
            gc.unfreeze()
