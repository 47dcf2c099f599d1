"""What a cell of a table says."""

import re

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
PERCENT = re.compile(rf"({NUMBER.pattern})[ \xa0\u202f]?%", re.ASCII)
# A number that is mistyped, missing or a spreadsheet's error. 2y and 10d are names.
BROKEN = re.compile(
    r"(?!\d+[a-z]+$)[-+]?[.,]?\d[\d.,e+-]*\w?|nan|[-+]?inf|#(n/a|[a-z/0]+[!?])", re.IGNORECASE
)
TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|sum|average|mean|summe|gesamt)\b.{0,20}", re.IGNORECASE
)


def plain(cell: str) -> str:
    return cell.replace("\N{MINUS SIGN}", "-")


def is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(plain(cell)) or PERCENT.fullmatch(plain(cell)))


def is_comment(cells: list[str]) -> bool:
    return cells[0] == "#" or cells[0].startswith("# ")


def is_total(cells: list[str]) -> bool:
    return TOTAL.fullmatch(next(filter(None, cells), "")) is not None


def holds_data(cells: list[str]) -> bool:
    """True of a mistyped row too, which must be an error and not a header."""
    if is_comment(cells):
        return False
    return any(is_number(cell) or BROKEN.fullmatch(plain(cell)) for cell in cells)
