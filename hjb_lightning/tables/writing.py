"""A stream of results, written in the format that the file's name says."""

import csv
import datetime
import math
import pickle
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from hjb_lightning.support.arguments import needed
from hjb_lightning.tables.cells import NUMBER

SHEET_ROWS, SHEET_COLUMNS, CELL_LENGTH = 1_048_576, 16_384, 32_767
UNWRITTEN = ".xls .xlsm .xlsb .ods .npz .json .jsonl .feather .h5 .pkl .mat .gz .zip"


class Block(NamedTuple):
    carried: list[Any]  # each column, as a list or an Arrow array
    points: list[np.ndarray]
    results: list[np.ndarray]


Writer = Callable[[Path, list[str], Iterable[Block]], None]


def writer_for(output: Path) -> Writer:
    """Each takes a path, the names of all columns, and the blocks."""
    suffix = output.suffix.lower()
    if suffix in UNWRITTEN.split():
        raise ValueError(f"Cannot write {suffix}. Name a .csv, .tsv, .xlsx, .parquet or .npy file.")
    writers = {".npy": _npy, ".xlsx": _xlsx, ".parquet": _parquet, ".pq": _parquet}
    return writers.get(suffix, _text)


def as_text(cell: Any) -> str:
    """A spreadsheet would run a cell that starts like a formula, unless an apostrophe leads."""
    text = "" if cell is None else str(cell)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) and not NUMBER.fullmatch(text)
    return f"'{text}" if risky else text


def _listed(column: Any) -> list[Any]:
    return column if isinstance(column, list) else column.to_pylist()


def _text(path: Path, names: list[str], blocks: Iterable[Block]) -> None:
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    # `writerow` returns what `write` does: here, the line.
    quoted = csv.writer(SimpleNamespace(write=str), delimiter=delimiter).writerow
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, block in enumerate(blocks):
            if not number:
                # Spreadsheets need the mark to read text as UTF-8.
                file.write("\ufeff" * bool(block.carried or not "".join(names).isascii()))
                file.write(quoted(map(as_text, names)))
            formats = ["%r"] * len(block.points) + ["%.9g"] * len(block.results)
            layout = delimiter.join(formats) + "\r\n"
            columns = [one.tolist() for one in (*block.points, *block.results)]
            if block.carried:  # numbers need no quotes, so only the texts pass through `csv`
                texts = (map(as_text, _listed(column)) for column in block.carried)
                starts = [quoted((*cells, ""))[:-2] for cells in zip(*texts, strict=True)]
                layout, columns = "%s" + layout, [starts, *columns]
            file.writelines(layout % row for row in zip(*columns, strict=True))


def _npy(path: Path, names: list[str], blocks: Iterable[Block]) -> None:
    def header(file: BinaryIO, shape: tuple[int, ...]) -> None:
        described = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, described)

    with path.open("wb") as file:
        rows, width = 0, len(names)
        header(file, (rows, width))
        for block in blocks:
            table = np.column_stack([*block.points, *block.results]).astype("<f8")
            file.write(table.tobytes())
            rows, width = rows + len(table), table.shape[1]
        # NumPy pads the header, so the final count fits in the same space.
        file.seek(0)
        header(file, (rows, width))


def _parquet(path: Path, names: list[str], blocks: Iterable[Block]) -> None:
    arrow, parquet, writer = needed("pyarrow", "tables"), needed("pyarrow.parquet", "tables"), None
    if len(set(names)) < len(names):
        raise ValueError("Parquet needs a name of its own for each column. Rename the input's.")
    try:
        for block in _in_arrow(blocks):
            table = arrow.table([*block.carried, *block.points, *block.results], names)
            writer = writer or parquet.ParquetWriter(path, table.schema, use_dictionary=False)
            writer.write_table(table)
    finally:
        if writer:
            writer.close()


def _in_arrow(blocks: Iterable[Block]) -> Iterator[Block]:
    """Each carried list as an Arrow array: of its cells' type, or of text if they have several.

    The last row may decide that, so the blocks wait in a scratch file.
    """
    arrow, count = needed("pyarrow", "tables"), 0
    types = {
        (bool,): arrow.bool_(),
        (int,): arrow.int64(),
        (int, float): arrow.float64(),
        (datetime.date,): arrow.date32(),
        (datetime.datetime,): arrow.timestamp("us"),
        (datetime.time,): arrow.time64("us"),
        (datetime.timedelta,): arrow.duration("us"),
    }

    def array(cells: list[Any], found: set[type]) -> Any:
        for kinds, kind in types.items():
            if found and found <= {*kinds}:
                return arrow.array(cells, kind)
        return arrow.array([None if cell is None else str(cell) for cell in cells], arrow.string())

    def type_of(cell: Any) -> type:
        """A whole number with more digits than a float has can only be kept as text."""
        return str if type(cell) is int and abs(cell) > 2**53 else type(cell)

    found: defaultdict[int, set[type]] = defaultdict(set)
    with tempfile.TemporaryFile() as scratch:
        for block in blocks:
            if not any(isinstance(column, list) for column in block.carried):
                yield block
                continue
            for index, cells in enumerate(block.carried):
                found[index] |= set(map(type_of, cells)) - {type(None)}
            pickle.dump(block, scratch)
            count += 1
        scratch.seek(0)
        for block in (pickle.load(scratch) for _ in range(count)):
            yield block._replace(carried=list(map(array, block.carried, found.values())))


def _xlsx(path: Path, names: list[str], blocks: Iterable[Block]) -> None:
    openpyxl = needed("openpyxl", "tables")
    book, rows = openpyxl.Workbook(write_only=True), 1
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"

    def cell(item: Any) -> Any:
        # A sheet's numbers have fifteen digits, and its times no zone.
        exact = not (isinstance(item, int) and abs(item) >= 10**15) and not getattr(
            item, "tzinfo", 0
        )
        if isinstance(item, float) and not math.isfinite(item):
            return None
        if (
            not isinstance(item, str | bytes)
            and isinstance(item, openpyxl.cell.cell.KNOWN_TYPES)
            and exact
        ):
            return item
        text = str(item)
        if len(text) > CELL_LENGTH or openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search(text):
            raise ValueError(f"A worksheet cannot hold the text {text[:40]!r}. Write .csv instead.")
        found = openpyxl.cell.WriteOnlyCell(sheet, text)
        found.data_type = "s"  # or =1+1 would be a formula, and #N/A an error
        return found

    try:
        sheet.append(list(map(cell, names)))
        for block in blocks:
            if (rows := rows + len(block.points[0])) > SHEET_ROWS or len(names) > SHEET_COLUMNS:
                raise ValueError("A worksheet cannot hold so much. Write .csv or .parquet instead.")
            numbers = (one.astype(float).tolist() for one in (*block.points, *block.results))
            for row in zip(*map(_listed, block.carried), *numbers, strict=True):
                sheet.append(list(map(cell, row)))
    finally:  # only saving removes its scratch file
        book.save(path)
