"""Numbers as people write them: decimal commas, grouped thousands, typographic minus signs."""

import re
from collections.abc import Iterable

GAPS = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?")

_TYPOGRAPHY = str.maketrans("−–\xa0\u202f\u2009’", "--   '")


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eEdD][+-]?[0-9]+)?")


_WRITTEN = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans(",dD", ".ee", ". '"),
}
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)


def parse(cell: str, mark: str) -> float | None:
    """The value of a cell whose decimal mark is `mark`, or None if it is no number."""
    cell = cell.translate(_TYPOGRAPHY)
    if _WRITTEN[mark].fullmatch(cell):
        return float(cell.translate(_PLAIN[mark]))
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def all_numbers(cells: Iterable[str]) -> bool:
    """Whether there is a number, and nothing else but gaps."""
    filled = [cell for cell in cells if cell.lower() not in GAPS]
    return bool(filled) and all(map(is_number, filled))


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark shown by the first cell that is a number with only one of the two."""
    for cell in cells:
        if "," in cell or "." in cell:
            point, comma = parse(cell, "."), parse(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
    return None
