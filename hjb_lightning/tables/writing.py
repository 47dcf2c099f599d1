"""V, u and ∇V for a stream of points, written as CSV or .npy."""

import csv
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
import torch

from hjb_lightning.solution import Solution
from hjb_lightning.support import files
from hjb_lightning.tables.reading import NUMBER, CsvPoints, NpyPoints


def predict(
    solution: Solution,
    source: CsvPoints | NpyPoints,
    output: Path,
    advance: Callable[[int], object],
) -> tuple[int, int]:
    """Returns how many rows were written, and how many of them lie outside the domain."""
    snapshot, rows, outside = solution.snapshot, 0, 0
    dim, controls = snapshot.domain.dim, snapshot.outline.controls
    extras, stopping = list(snapshot.outline.extras.ranges), snapshot.networks.scales.stopping
    names = [
        *_numbered("x", dim),
        *extras,
        "value",
        *_numbered("control", controls),
        *_numbered("gradient", dim),
        *["stops"] * stopping,
        "inside",
    ]

    def tables() -> Iterable[tuple[np.ndarray, list[list[str]]]]:
        nonlocal rows, outside
        for points, carried in source:
            x, given = points[:, :dim], dict(zip(extras, points[:, dim:].T, strict=True))
            methods = (
                solution.value,
                solution.control,
                solution.gradient,
                *[solution.stops] * stopping,
            )
            inside = snapshot.domain.contains(torch.from_numpy(x)).numpy()
            yield (
                np.column_stack([points, *(method(x, **given) for method in methods), inside]),
                carried,
            )
            rows, outside = rows + len(x), outside + int((~inside).sum())
            advance(len(x))

    with files.replacing(output) as scratch:
        if output.suffix == ".npy":
            with scratch.open("wb") as binary:
                _npy_header(binary, 0, len(names))
                for table, _ in tables():
                    binary.write(table.astype("<f8").tobytes())
                # NumPy pads the header, so the final count fits in the same space.
                binary.seek(0)
                _npy_header(binary, rows, len(names))
        else:
            # Spreadsheets need the mark to read carried text as UTF-8.
            with scratch.open(
                "w", encoding="utf-8-sig" if source.carried_names else "utf-8", newline=""
            ) as text:
                writer = csv.writer(text)
                writer.writerow([*map(as_text, source.carried_names), *names])
                layout = ",".join(["%r"] * source.dim + ["%.9g"] * (len(names) - source.dim))
                for table, carried in tables():
                    numbers = (layout % tuple(row) for row in table.tolist())
                    if carried:
                        writer.writerows(
                            [*map(as_text, cells), *line.split(",")]
                            for cells, line in zip(carried, numbers, strict=True)
                        )
                    else:
                        text.writelines(f"{line}\r\n" for line in numbers)
    return rows, outside


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula, unless an apostrophe leads."""
    return (
        f"'{cell}" if cell.startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(cell) else cell
    )


def _numbered(name: str, count: int) -> list[str]:
    return [f"{name}_{index}" for index in range(count)]


def _npy_header(file: BinaryIO, rows: int, columns: int) -> None:
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": (rows, columns)}
    )
