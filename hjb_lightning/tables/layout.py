"""Where a table's header and its data begin, told from its first rows."""

from collections import Counter
from typing import NamedTuple

from hjb_lightning.solution import columns
from hjb_lightning.tables.cells import holds_data, is_comment, is_number


class Layout(NamedTuple):
    header: list[str]  # empty if there is none
    skipped: int  # the rows above the data, the header among them


def layout_of(rows: list[list[str]], inputs: list[str], numbered_header: bool | None) -> Layout:
    """`numbered_header` is the user's word on a first row that holds numbers."""
    shapes = [_shape(cells) for cells in rows]
    usual = Counter(filter(None, shapes[len(rows) // 2 :])) or Counter(filter(None, shapes))
    if not usual:
        raise ValueError("there are no rows of numbers near its top. Give one point in each row.")
    # A title such as "Scenario,3" has numbers too, but not where the data has them.
    shape = usual.most_common(1)[0][0]
    first = next(
        index for index, own in enumerate(shapes) if own >= shape or len(own & shape) >= len(inputs)
    )
    if numbered_header and not any(_is_header(cells, rows[first]) for cells in rows[:first]):
        return Layout(rows[first], first + 1)
    for index, cells in enumerate(rows):  # below titles that do look like data
        if index > first and _names_all(cells, inputs):
            first = min(index + 1, len(rows) - 1)
        if index >= first and is_number(cells[0]):
            break
    above = [_uncommented(cells, len(rows[first])) for cells in rows[:first]]
    headers = [index for index, cells in enumerate(above) if _is_header(cells, rows[first])]
    if not headers:
        if any(_names_all(cells, inputs) for cells in above):
            raise ValueError(
                f"the header has fewer cells than the row {rows[first][:8]}. Name every column."
            )
        if numbered_header is None and _counts_columns(rows[first], rows[first + 1 :]):
            return Layout(rows[first], first + 1)
    # Not a row of units, nor a remark.
    header = max(
        headers,
        key=lambda at: (
            _names_all(above[at], inputs),
            not is_comment(rows[at]),
            all(cell and cell[0] not in "([" for cell in above[at]),
            at,
        ),
        default=-1,
    )
    start = next(
        index
        for index in range(header + 1, first + 1)
        if index == first or _is_broken_data(rows[index], shape)
    )
    return Layout(above[header] if headers else [], start)


def _shape(cells: list[str]) -> frozenset[int]:
    return frozenset(
        at for at, cell in enumerate(cells) if is_number(cell) and not is_comment(cells)
    )


def _is_broken_data(cells: list[str], shape: frozenset[int]) -> bool:
    return holds_data(cells) and not (len(cells) == 1 and max(shape) > 0 and " " in cells[0])


def _names_all(cells: list[str], inputs: list[str]) -> bool:
    return {*map(columns.simplified, inputs)} <= {
        *map(columns.simplified, cells)
    } and not holds_data(cells)


def _is_header(cells: list[str], data: list[str]) -> bool:
    if len(cells) <= max(_shape(data), default=0):
        return False
    # As in ",0,1" above rows that begin with their index.
    indexed = columns.is_label(cells[0]) and is_number(data[0])
    return not holds_data(cells) or (indexed and _counts_columns(cells, [data]))


def _uncommented(cells: list[str], width: int) -> list[str]:
    """NumPy writes a header behind "# ", and leaves its separators to the user."""
    if not is_comment(cells) or (cells[0] == "#" and len(cells) == width):
        return cells
    cells = cells[1:] if cells[0] == "#" else [cells[0][2:].strip(), *cells[1:]]
    cells = cells[0].replace(",", " ").split() if len(cells) == 1 < width else cells
    return cells if len(cells) == width else ["#"]


def _counts_columns(cells: list[str], below: list[list[str]]) -> bool:
    """Whether a row such as 0,1 is a data frame's header and not a point."""
    numbers = [cell for cell in cells if is_number(cell)]
    if not below or numbers != list(map(str, range(len(numbers)))):
        return False
    if not cells[0] or (columns.is_label(cells[0]) and is_number(below[0][0])):  # an index
        return True
    # A frame of floats writes 3 as 3.0.
    floats = not any(cell.lstrip("-").isdecimal() for row in below for cell in row)
    if len(numbers) > 1 and floats:
        return True
    if len(numbers) > 1 or floats:
        raise ValueError(
            f"the first row, {','.join(cells[:8])}, may be a header or a point. Say which, with "
            "--header or --no-header."
        )
    return False
