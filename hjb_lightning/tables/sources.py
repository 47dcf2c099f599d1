"""The rows of a text file or a worksheet, as text."""

import csv
import warnings
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from itertools import islice, tee
from pathlib import Path
from typing import Any, NamedTuple

from hjb_lightning.support.arguments import choice, needed
from hjb_lightning.support.encodings import encoding_of
from hjb_lightning.tables.cells import holds_data, is_comment, is_number

SAMPLE = 100  # rows, from which the layout is told
DELIMITERS = "\t;,| "


class Row(NamedTuple):
    line: int
    cells: list[str]
    typed: Any  # the cells as the file has them: a worksheet knows dates and numbers


class TextRows:
    notices: tuple[str, ...] = ()

    def __init__(self, path: Path, dim: int, encoding: str | None, delimiter: str | None) -> None:
        self.path, self.encoding, self.dim = path, encoding or encoding_of(path), dim
        self.delimiter = delimiter or self._find_delimiter(dim)

    def __iter__(self) -> Iterator[Row]:
        return self._rows(self.delimiter, strict=True)

    def _rows(self, delimiter: str, strict: bool = False) -> Iterator[Row]:
        read = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
        # Bytes that do not decode are marked, so that the error can name their row.
        with self.path.open(encoding=self.encoding, errors="replace", newline="") as file:
            (source, behind), done = tee(file), 0
            reader = read(source)
            try:
                for row in reader:
                    lines = list(islice(behind, reader.line_num - done))
                    if strict and len(lines) > 1:  # a quote that is left open swallows later rows
                        next(read(lines, strict=True))
                        self._note_swallowed(lines, done + 1, len(row))
                    done, cells = reader.line_num, list(map(str.strip, row))
                    while cells and not cells[-1]:
                        cells.pop()
                    if cells and not (len(cells) == 1 and cells[0] == "\x1a"):
                        yield Row(done, cells, cells)
            except csv.Error as error:
                raise ValueError(
                    f"{self.path}, row {done + 1}: a quote is not closed where its cell ends "
                    f"({error}). Close or remove it, or save the file as CSV."
                ) from error

    def _note_swallowed(self, lines: list[str], first: int, width: int) -> None:
        """Two stray quotes make a sound cell of all the rows between them."""
        rows = (list(map(str.strip, line.split(self.delimiter))) for line in lines)
        if sum(len(row) == width and sum(map(is_number, row)) >= self.dim for row in rows) > 1:
            notice = (
                f"Warning: quotes make one row of lines {first} to {first + len(lines) - 1}, which "
                "look like several points. If they are, remove the quotes."
            )
            self.notices = (*self.notices[:9], notice)

    def _sample(self, delimiter: str) -> list[list[str]]:
        return [
            row.cells for row in islice(self._rows(delimiter), SAMPLE) if not is_comment(row.cells)
        ]

    def _find_delimiter(self, dim: int) -> str:
        def score(delimiter: str) -> tuple[bool, bool, bool]:
            rows = self._sample(delimiter)
            fitting = [sum(map(is_number, cells)) >= dim for cells in rows]
            later = slice(len(rows) // 2, None)
            return any(fitting[later]), any(fitting), any(len(cells) > 1 for cells in rows[later])

        best = max(DELIMITERS, key=score)
        first = next(iter(self._sample(best)), [""])
        # One column with decimal commas, under a header that shows it to be one.
        single = dim == 1 and best == "," and len(first) == 1 and not holds_data(first)
        return ";" if single and all(is_number(row[0]) for row in self._sample(";")[1:]) else best


class SheetRows:
    encoding, delimiter = None, ","  # so that 1,234 as text is unclear

    def __init__(self, path: Path, sheet: str | None) -> None:
        self.path = path
        with closing(self._open()) as book:
            shown = [one.title for one in book.worksheets if one.sheet_state == "visible"]
            self.sheet = choice("--sheet", sheet or next(iter(shown), ""), book.sheetnames)
        self.notices = [f"Reading the sheet {self.sheet}; --sheet names another."] * (
            sheet is None and len(shown) > 1
        )

    def _open(self) -> Any:
        openpyxl = needed("openpyxl", "tables")
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and other parts that it drops
                # By a file, since it would judge a path by its suffix.
                return openpyxl.load_workbook(self.path.open("rb"), read_only=True, data_only=True)
        except Exception as error:  # it raises many kinds, depending on which byte is wrong
            raise self._damaged() from error

    def _damaged(self) -> ValueError:
        return ValueError(f"{self.path} is not a whole .xlsx workbook. Save it as .xlsx or CSV.")

    def __iter__(self) -> Iterator[Row]:
        with closing(self._open()) as book:
            try:
                sheet = book[self.sheet]
                sheet.reset_dimensions()  # some programs write wrong ones
                for line, typed in enumerate(sheet.iter_rows(values_only=True), 1):
                    cells = ["" if cell is None else str(cell).strip() for cell in typed]
                    while cells and not cells[-1]:
                        cells.pop()
                    if cells:
                        yield Row(line, cells, typed)
            except Exception as error:
                raise self._damaged() from error
