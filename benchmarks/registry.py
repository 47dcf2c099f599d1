"""Every entry, by name. Drawn ones are called fresh_SEED_NUMBER or further_SEED_NUMBER."""

import re
from fnmatch import fnmatchcase
from functools import cache
from importlib import import_module

from benchmarks.entry import Entry
from benchmarks.fresh import draw, further
from hjb_lightning.support.arguments import hint

# Each of these in benchmarks.problems has a list ENTRIES.
MODULES = (
    *("ordinary", "held_out", "smooth", "further", "shipped", "endless", "staged"),
    *("horizons", "options", "nonlinear", "traps", "jumps", "interventions", "recursive"),
    *("deadlines", "several", "many", "textbook", "families"),
)


@cache
def fixed() -> dict[str, Entry]:
    entries = [
        entry for name in MODULES for entry in import_module(f"benchmarks.problems.{name}").ENTRIES
    ]
    by_name = {entry.name: entry for entry in entries}
    assert len(by_name) == len(entries), "two entries share a name"
    return by_name


def find(name: str) -> Entry:
    if drawn := re.fullmatch(r"fresh_(\d+)_(\d+)", name):
        return draw.entry(*map(int, drawn.groups()))
    if drawn := re.fullmatch(r"further_(\d+)_(\d+)", name):
        return further.entry(*map(int, drawn.groups()))
    return fixed()[name]


def select(patterns: list[str]) -> list[str]:
    """The names of the entries whose name or kind matches a pattern such as put_*."""
    names: list[str] = []
    for pattern in patterns:
        matches = [
            name
            for name, entry in fixed().items()
            if fnmatchcase(name, pattern) or fnmatchcase(entry.kind, pattern)
        ]
        if re.fullmatch(r"(fresh|further)_\d+_\d+", pattern):
            matches = [pattern]
        if not matches:
            known = [*fixed(), *(entry.kind for entry in fixed().values())]
            raise ValueError(f"No entry or kind is called {pattern}.{hint(pattern, known)}")
        names += matches
    return list(dict.fromkeys(names))
