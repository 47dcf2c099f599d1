"""Data frames in and out. pandas is imported only by whoever passes one."""

import sys
from typing import Any

import numpy as np

from hjb_lightning.problem.outline import Outline
from hjb_lightning.solution import columns
from hjb_lightning.support.warning import warn


def is_frame(x: Any) -> bool:
    return "pandas" in sys.modules and isinstance(x, sys.modules["pandas"].DataFrame)


def is_row(x: Any) -> bool:
    """One point whose entries have names."""
    series = "pandas" in sys.modules and isinstance(x, sys.modules["pandas"].Series)
    return isinstance(x, dict) or (series and all(isinstance(name, str) for name in x.index))


def unpacked(x: Any, outline: Outline, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The states and the extras. Whatever has no names passes as it is."""
    if is_frame(x):
        header, cells = list(map(str, x.columns)), [x.iloc[:, at] for at in range(x.shape[1])]
    elif is_row(x):
        header, cells = list(map(str, x.keys())), [item for _, item in x.items()]
    else:
        return x, given
    states = outline.names.of_states(outline.wanted.shape[1])
    wanted = [name for name in outline.extras.ranges if name not in given]
    try:
        last = columns.of_extras(header, states, wanted)
        if (first := columns.by_name(header, states, list(outline.extras.ranges))) is None:
            first = _by_place(header, cells, last, states, outline)
    except ValueError as error:
        raise ValueError(f"In x, {error} It needs {', '.join([*states, *wanted])}.") from None
    found = [_numbers(header[at], cells[at]) for at in (*first, *last)]
    points = np.stack(np.broadcast_arrays(*found[: len(first)]), axis=-1)
    return points, given | dict(zip(wanted, found[len(first) :], strict=True))


def _by_place(
    header: list[str], cells: list[Any], used: list[int], states: list[str], outline: Outline
) -> list[int]:
    left = [at for at in range(len(header)) if at not in used]
    if len(left) > len(states):
        left = [at for at in left if np.asarray(cells[at]).dtype.kind in "fiu"]
    found = columns.by_place(header, left, len(states))
    if outline.names.states:
        pairs = (f"{header[at]} as {name}" for at, name in zip(found, states, strict=True))
        warn(f"x does not name the states. Reading {', '.join(pairs)}.")
    return found


def _numbers(name: str, column: Any) -> np.ndarray:
    try:
        array = np.asarray(column)
        if array.dtype.kind in "mM":
            raise TypeError("it holds dates or durations")
        return array if array.dtype.kind == "f" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"The column {name} must hold numbers: {error}") from error


def like(frame: Any, result: np.ndarray, names: list[str]) -> Any:
    """With the frame's index: a series for one number a row, and else a frame."""
    pandas = sys.modules["pandas"]
    if result.ndim == 1:
        return pandas.Series(result, frame.index, name=names[0])
    return pandas.DataFrame(result, frame.index, names)
