"""Points from a table that people made: a CSV file or a worksheet."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from hjb_lightning.tables import points
from hjb_lightning.tables.cells import NUMBER, PERCENT, is_comment, is_number, is_total, plain
from hjb_lightning.tables.choosing import Wanted
from hjb_lightning.tables.layout import layout_of
from hjb_lightning.tables.points import NpyPoints, ParquetPoints, Piece, Points
from hjb_lightning.tables.sources import SAMPLE, Row, SheetRows, TextRows

UNREAD = {b"\xd0\xcf\x11\xe0": "an old or encrypted workbook", b"\x1f\x8b": "compressed"}
PLAIN_NUMBERS = re.compile(r"[-+.\deE]*", re.ASCII)


def points_in(
    path: Path,
    wanted: Wanted,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
    header: bool | None = None,
) -> Points:
    """By the file's content, since names mislead."""
    with path.open("rb") as file:
        start = file.read(8)
    for mark, kind in UNREAD.items():
        if start.startswith(mark):
            raise ValueError(f"{path} is {kind}. Save it as plain .xlsx, CSV or Parquet.")
    if start.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
        return NpyPoints(path, wanted)
    if start.startswith(b"PAR1"):
        return ParquetPoints(path, wanted)
    if start.startswith(b"PK\x03\x04"):
        return TablePoints(SheetRows(path, sheet), wanted, header)
    return TablePoints(TextRows(path, len(wanted.inputs), encoding, delimiter), wanted, header)


class TablePoints(Points):
    def __init__(self, rows: TextRows | SheetRows, wanted: Wanted, header: bool | None) -> None:
        super().__init__(rows.path)
        self.rows = rows
        self.decimal: str | None = None
        sample = list(islice(rows, SAMPLE))
        try:
            names, self.skipped = layout_of([row.cells for row in sample], wanted.inputs, header)
            data = [row.cells for row in sample[self.skipped :] if not self._is_remark(row)]
            self.width = max(len(names), len(data[0]) if data else 0)
            padded = names + [""] * (self.width - len(names))
            self.chosen = wanted.among(
                padded, _numeric(data, names, self.width, len(wanted.inputs))
            )
        except ValueError as error:
            raise ValueError(f"In {self.path}, {error}") from None
        self.others = [
            index
            for index in range(self.width)
            if index not in self.chosen
            and (padded[index] or any(any(cells[index : index + 1]) for cells in data))
        ]
        self.carried_names = [
            names[index] if index < len(names) else f"column_{index + 1}" for index in self.others
        ]
        self._require_decoded(self.carried_names, "the header")
        self.notices = [*rows.notices, wanted.echo(padded, self.chosen)]
        if self.skipped > bool(names) or any(map(is_number, names)):
            self.notices.append(
                f"The points start in row {sample[min(self.skipped, len(sample) - 1)].line}."
            )

    def _is_remark(self, row: Row) -> bool:
        """A label such as "# 7" beside numbers is none."""
        spaced = self.rows.delimiter == " "
        return is_comment(row.cells) and (spaced or not any(map(is_number, row.cells)))

    def __iter__(self) -> Iterator[Piece]:
        rows = self._data()
        while piece := list(islice(rows, points.ROWS)):
            found = np.column_stack([self._column(piece, index) for index in self.chosen])
            yield Piece(found, [self._carried(piece, index) for index in self.others])
        self.notices += [one for one in dict.fromkeys(self.rows.notices) if one not in self.notices]

    def _data(self) -> Iterator[Row]:
        held: list[Row] = []  # totals, until it shows whether they end the table
        spaced, totals = self.rows.delimiter == " ", 0
        for row in islice(self.rows, self.skipped, None):
            if not row.cells[0][:1].isdecimal():
                if self._is_remark(row):
                    continue
                if is_total(row.cells) and len(held) < SAMPLE:
                    held.append(row)
                    continue
            if held and not totals:
                self.notices.append(
                    f"Row {held[0].line} looks like a total, and was read as a point."
                )
            totals += len(held)
            for one in (*held, row):
                # With spaces between cells, an empty one moves all that follow.
                if len(one.cells) > self.width or (
                    spaced and self.others and len(one.cells) < self.width
                ):
                    raise ValueError(
                        f"{self.path}, row {one.line}: {len(one.cells)} cells, where the first row "
                        f"has {self.width}. Quote text that holds {self.rows.delimiter!r}, fill "
                        "empty cells, or add a header."
                    )
                yield one
            held = []
        self.notices += [
            f"Skipped row {row.line}, a total: {next(filter(None, row.cells))}." for row in held
        ]

    def _column(self, piece: list[Row], index: int) -> np.ndarray:
        with suppress(IndexError, ValueError):  # most files need no closer look
            texts = [row.cells[index] for row in piece]
            joined = "".join(texts)
            mark = "," if "," in joined else "." if "." in joined else None
            if mark == "," == self.decimal and "." not in joined:
                texts, joined = [text.replace(",", ".") for text in texts], joined.replace(",", ".")
            if PLAIN_NUMBERS.fullmatch(joined) and mark in (None, self.decimal or "."):
                found = np.array(list(map(float, texts)))
                if np.isfinite(found).all():
                    self.decimal = self.decimal or mark
                    return found
        return np.array([self._number(row, index) for row in piece])

    def _number(self, row: Row, index: int) -> float:
        written = plain(row.cells[index]) if index < len(row.cells) else ""
        text = percent[1] if (percent := PERCENT.fullmatch(written)) else written
        mark = "," if "," in text else "." if "." in text else None
        # In a file with commas between cells, "1,234" in quotes could mean either.
        unclear = (
            mark == "," == self.rows.delimiter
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
                return float(Decimal(repr(value)) / 100) if percent else value
            fault = (
                f"{written!r} has another decimal mark than the cells before. Use one mark, and no "
                "thousands separators"
            )
        elif written:
            fault = f"{written!r} is not a plain, finite number. Mend it, or remove the row"
        else:
            unsaved = ", or a formula with no saved result" * isinstance(self.rows, SheetRows)
            fault = f"the cell is empty{unsaved}. Fill it, or remove the row"
        raise ValueError(f"{self.path}, row {row.line}, column {index + 1}: {fault}.")

    def _carried(self, piece: list[Row], index: int) -> list[object]:
        empty = "" if self.rows.encoding else None  # a worksheet's empty cell has no type
        cells: list[Any] = [row.typed[index] if index < len(row.typed) else empty for row in piece]
        if self.rows.encoding and "\ufffd" in "".join(cells):
            for row, cell in zip(piece, cells, strict=True):
                self._require_decoded([cell], f"row {row.line}")
        return cells

    def _require_decoded(self, cells: list[str], where: str) -> None:
        if self.rows.encoding and "\ufffd" in "".join(cells):
            raise ValueError(
                f"{self.path}, {where}: the text is not {self.rows.encoding.removesuffix('-sig')}. "
                "Name its encoding, as in --encoding cp1252."
            )


def _numeric(data: list[list[str]], names: list[str], width: int, needed: int) -> list[int]:
    counts = [
        sum(is_number(cells[index]) for cells in data if index < len(cells))
        for index in range(width)
    ]
    # An unnamed first column is the row index that data frames write.
    found = [index for index, count in enumerate(counts) if count and (index or names[:1] != [""])]
    if len(found) > needed:
        return [index for index in found if 2 * counts[index] >= len(data)]
    return found
