"""Points from a CSV or .npy file, read in pieces."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hjb_lightning.support.arguments import hint
from hjb_lightning.support.encodings import encoding_of

ROWS = 16_384
SAMPLE = 100  # rows, from which the layout is told
DELIMITERS = "\t;,| "
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
Row = tuple[int, list[str]]  # its line in the file, and its cells


class Piece(NamedTuple):
    points: np.ndarray
    carried: list[list[str]]  # the other cells of each row, if there are any


class NpyPoints:
    def __init__(self, path: Path, dim: int) -> None:
        self.path, self.dim = path, dim
        self.carried_names: list[str] = []
        try:
            array = np.load(path, mmap_mode="r")
        except OSError:
            raise
        except Exception as error:  # NumPy raises many kinds, depending on which byte is wrong
            raise ValueError(
                f"{path} is not a whole .npy array of numbers. Save it with numpy.save."
            ) from error
        shape: tuple[int, ...] = getattr(array, "shape", ())
        if (
            shape[1:] != (dim,) and not (len(shape) == 1 and dim in (1, shape[0]))
        ) or array.dtype.kind not in "fiu":
            raise ValueError(f"{path} has shape {shape}; it must hold real numbers, (rows, {dim}).")
        self.count: int | None = array.size // dim

    def __iter__(self) -> Iterator[Piece]:
        for start in range(0, self.count or 0, ROWS):
            # Mapped anew each time, so that pages already read do not stay in memory.
            points = np.array(
                np.load(self.path, mmap_mode="r").reshape(-1, self.dim)[start : start + ROWS],
                dtype=np.float64,
            )
            if (broken := ~np.isfinite(points).all(-1)).any():
                raise ValueError(
                    f"{self.path}, row {start + broken.argmax()} (from 0): NaN or infinite. "
                    "Remove that row."
                )
            yield Piece(points, [])


class CsvPoints:
    """The columns of numbers are the coordinates. Any others are carried into the output."""

    count = None

    def __init__(
        self,
        path: Path,
        dim: int,
        columns: list[str] | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        extras: Sequence[str] = (),
    ) -> None:
        """The last coordinates are the `extras`, which a header must name."""
        self.path, self.dim, self.encoding = path, dim, encoding or encoding_of(path)
        self.decimal: str | None = None
        self.delimiter = delimiter or self._find_delimiter()
        sample = list(islice(self._rows(self.delimiter), SAMPLE))
        # A title or a header comes before the first row that holds a number.
        self.skipped = next(
            (index for index, (_, cells) in enumerate(sample) if _holds_data(cells)), len(sample)
        )
        if self.skipped == len(sample):
            raise ValueError(
                f"{path} has no rows of numbers among its first {SAMPLE}. Give one point in each "
                "row."
            )
        data = [cells for _, cells in sample[self.skipped :]]
        header = _header([cells for _, cells in sample[: self.skipped]], len(data[0]))
        self.width = max(len(header), len(data[0]))
        names = header or [f"column_{index + 1}" for index in range(self.width)]
        ours = [f"x_{axis}" for axis in range(dim - len(extras))] + list(extras)
        if not columns and (missing := [name for name in extras if name not in names]):
            raise ValueError(
                f"{path} has no column {missing[0]}, which this solution depends on. Add one, or "
                f"give --columns: the states, then {', '.join(extras)}."
            )
        if columns and len(columns) == dim - len(extras):
            columns = [*columns, *extras]
        columns = columns or (ours if set(ours) <= set(names) else None)
        self.coordinates = self._named(columns, names) if columns else self._numeric(data, names)
        if not columns:
            last = [names.index(name) for name in extras]
            self.coordinates = [index for index in self.coordinates if index not in last] + last
        self.coordinate_names = [names[index] for index in self.coordinates]
        self.others = [
            index
            for index in range(self.width)
            if index not in self.coordinates
            and (names[index] or any(any(cells[index : index + 1]) for cells in data))
        ]
        self.carried_names = [names[index] for index in self.others]

    def _rows(self, delimiter: str) -> Iterator[Row]:
        # Bytes that do not decode are marked, so that the error can name their row.
        with self.path.open(encoding=self.encoding, errors="replace", newline="") as file:
            reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True)
            try:
                for row in reader:
                    cells = [cell.strip() for cell in row]
                    while cells and not cells[-1]:
                        cells.pop()
                    if cells and not (len(cells) == 1 and cells[0] == "\x1a"):
                        yield reader.line_num, cells
            except csv.Error as error:
                raise ValueError(
                    f"{self.path}, row {reader.line_num}: {error}. Close the quote, or save the "
                    "file as CSV."
                ) from error

    def _find_delimiter(self) -> str:
        def score(delimiter: str) -> tuple[bool, bool]:
            rows = [cells for _, cells in islice(self._rows(delimiter), SAMPLE)]
            fitting = [cells for cells in rows if sum(map(_is_number, cells)) >= self.dim]
            return len(fitting) > 0, any(len(cells) > 1 for cells in rows[len(rows) // 2 :])

        best = max(DELIMITERS, key=score)
        first = next(self._rows(best), (0, []))[1]
        # One column with decimal commas, under a header that shows it to be one.
        if self.dim == 1 and best == "," and len(first) == 1 and not _holds_data(first):
            rows = [cells for _, cells in islice(self._rows(";"), SAMPLE)]
            if all(_is_number(cells[0]) for cells in rows[1:]):
                return ";"
        return best

    def _named(self, columns: list[str], names: list[str]) -> list[int]:
        numbers = [str(index + 1) for index in range(self.width)]
        for column in columns:
            if column not in names + numbers:
                raise ValueError(f"{self.path} has no column {column}.{hint(column, names)}")
        if len(columns) != self.dim:
            raise ValueError(
                f"--columns names {len(columns)} columns, and the solution needs {self.dim}."
            )
        return [
            names.index(column) if column in names else numbers.index(column) for column in columns
        ]

    def _numeric(self, data: list[list[str]], names: list[str]) -> list[int]:
        counts = [
            sum(_is_number(cells[index]) for cells in data if index < len(cells))
            for index in range(self.width)
        ]
        # An unnamed first column is the row index that data frames write.
        found = [
            index for index, count in enumerate(counts) if count > 0 and (names[index] or index)
        ]
        if len(found) > self.dim:
            found = [index for index in found if 2 * counts[index] >= len(data)]
        if len(found) != self.dim:
            raise ValueError(
                f"{self.path} has {len(found)} columns of numbers, and the solution needs "
                f"{self.dim}. Its first row of data reads "
                f"{data[0][:8]}. Choose them with --columns, or name the separator with "
                "--delimiter."
            )
        return found

    def _number(self, line: int, cells: list[str], index: int) -> float:
        text = _plain(cells[index]) if index < len(cells) else ""
        mark = "," if "," in text else "." if "." in text else None
        # In a file with commas between cells, "1,234" in quotes could mean either.
        unclear = (
            mark == "," == self.delimiter
            and self.decimal != ","
            and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text)
        )
        if (
            NUMBER.fullmatch(text)
            and not unclear
            and math.isfinite(value := float(text.replace(",", ".")))
        ):
            self.decimal = self.decimal or mark
            if mark in (None, self.decimal):
                return value
            fault = (
                f"{text!r} has another decimal mark than the rows before. Use one mark, and no "
                "thousands separators"
            )
        else:
            fault = (
                f"{text!r} is not a plain, finite number. Mend it, or remove the row"
                if text
                else "the cell is empty. Fill it, or remove the row"
            )
        raise ValueError(f"{self.path}, row {line}, column {index + 1}: {fault}.")

    def _carried(self, line: int, cells: list[str]) -> list[str]:
        carried = [cells[index] if index < len(cells) else "" for index in self.others]
        if "\ufffd" in "".join(chain(carried, self.carried_names)):
            raise ValueError(
                f"{self.path}, row {line} or the header: the text is not "
                f"{self.encoding.removesuffix('-sig')}. Name its encoding, as in --encoding "
                "cp1252."
            )
        return carried

    def __iter__(self) -> Iterator[Piece]:
        rows = islice(self._rows(self.delimiter), self.skipped, None)
        while piece := list(islice(rows, ROWS)):
            for line, cells in piece:
                if len(cells) > self.width:
                    raise ValueError(
                        f"{self.path}, row {line}: {len(cells)} cells, where the first row has "
                        f"{self.width}. Quote text that holds {self.delimiter!r}, or add a header."
                    )
            points = [
                [self._number(line, cells, index) for index in self.coordinates]
                for line, cells in piece
            ]
            yield Piece(
                np.array(points), [self._carried(*row) for row in piece] if self.others else []
            )


def _header(rows: list[list[str]], width: int) -> list[str]:
    """Of the rows above the data, the last that is wide enough and is not a row of units."""
    wide = [cells for cells in rows if len(cells) >= width]
    named = [cells for cells in wide if all(cell and cell[0] not in "([" for cell in cells)]
    return (named or wide or [[]])[-1]


def _plain(cell: str) -> str:
    return cell.replace("\N{MINUS SIGN}", "-")


def _is_number(cell: str) -> bool:
    return NUMBER.fullmatch(_plain(cell)) is not None


def _holds_data(cells: list[str]) -> bool:
    """True of a mistyped row too, which must be an error and not a header."""
    if cells[0].startswith("# "):  # a comment, where #N/A is a broken cell
        return False
    return any(
        re.fullmatch(r"[-+]?[.,]?\d[\d.,eE+-]*\w?|nan|[-+]?inf", _plain(cell), re.IGNORECASE)
        for cell in cells
    )
