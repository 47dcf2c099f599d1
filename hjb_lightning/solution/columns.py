"""Which columns of a table or a data frame are which inputs of a solution."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from hjb_lightning.support.arguments import hint

LABELS = {"", "id", "index", "idx", "key", "row", "no", "nr", "unnamed0", "indexlevel0"}


def simplified(name: str) -> str:
    """X_1, x[1] and "x 1 (metres)" are all x1."""
    return re.sub(
        r"[\W_]", "", re.sub(r"(?<=\S)\s*[(\[][^\d)\]][^)\]]*[)\]]$", "", name)
    ).casefold()


def is_label(name: str) -> bool:
    """Whether a column of this name tells rows apart, even if it holds numbers."""
    return simplified(name) in LABELS or bool(re.search(r"(?i:[ _-]id)$|[a-z]I[dD]$", name))


def find(name: str, header: Sequence[str]) -> int | None:
    """By its exact name, or else by a spelling of it."""
    spellings: list[Callable[[str], str]] = [str, str.casefold, simplified]
    for spelt in spellings:
        found = [
            index for index, one in enumerate(header) if one and spelt(one) == spelt(name) != ""
        ]
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are called {name}. Rename all but one.")
        if found:
            return found[0]
    return None


def by_name(header: Sequence[str], states: list[str], extras: Sequence[str]) -> list[int] | None:
    """The columns of the states, or None if the header names none of them."""

    # An exact name is nobody else's, as with a state T beside the time t.
    def among(name: str) -> list[str]:
        return ["" if one != name and one in (*states, *extras) else one for one in header]

    numberings = [
        [pattern.format(axis + first) for axis in range(len(states))]
        for pattern, first in (("x_{}", 0), ("x_{}", 1), ("{}", 0))
    ]
    for names in (states, *numberings):
        found = [index for name in names if (index := find(name, among(name))) is not None]
        if len(set(found)) == len(states):
            return found
    known = {name: find(name, among(name)) for name in states}
    if states == numberings[0]:  # names that the user never gave bind only against their place
        if all(index in (None, axis) for axis, index in enumerate(known.values())):
            return None
    elif all(index is None for index in known.values()):
        return None
    missing = next((name for name, index in known.items() if index is None), states[-1])
    others = [one for index, one in enumerate(header) if index not in known.values()]
    raise ValueError(f"there is no column {missing} among {few(header)}.{hint(missing, others)}")


def by_place(header: Sequence[str], numeric: list[int], count: int) -> list[int]:
    """The columns of numbers, in their order, where there is no choice."""
    labels = [index for index in numeric if header[index] and is_label(header[index])]
    found = [index for index in numeric if index not in labels]
    if len(found) != count:
        aside = f", beside the label {header[labels[0]]}" if labels else ""
        raise ValueError(
            f"there are {len(found)} columns of numbers{aside}, and the solution needs {count}."
        )
    return found


def of_extras(header: Sequence[str], states: list[str], extras: Sequence[str]) -> list[int]:
    found = []
    for name in extras:
        free = ["" if one != name and one in (*states, *extras) else one for one in header]
        if (index := find(name, free)) is None:
            raise ValueError(f"there is no column {name}, which this solution depends on.")
        found.append(index)
    return found


def apart(given: list[Any], results: list[str]) -> list[Any]:
    """The names of the columns that are carried along, changed where a result has the same."""
    taken, found = {*map(str, given), *results}, []
    for name in given:
        if name in results:
            while name in taken:
                name = f"input_{name}"
            taken.add(name)
        found.append(name)
    return found


def few(header: Sequence[str]) -> str:
    return ", ".join(header[:8]) + ", …" * (len(header) > 8)
