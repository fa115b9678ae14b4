"""What a column of an edge list holds, judged by its values and by the words of its name."""

import re

import numpy as np

from gradnet_core._internal import Array
from gradnet_platform._files.tables.numbers import all_numbers, is_number
from gradnet_platform._files.tables.table import Table, name_words
from gradnet_platform._files.tables.times import counts_time, is_calendar

_ROWS = 50_000
_BEYOND_CHANCE = 8  # weights may be 1, 2, 3 in so many rows only by design
_NUMBERING = {"no", "nr", "row", "id", "idx", "index", "edge", "link", "line"}
_FRACTION = re.compile(r"[+-]?\d*[.,]0*[1-9]\d*([eE][+-]?\d+)?")
_FLOAT_ID = re.compile(r"-?\d+\.0+|-?\d(\.\d+)?[eE]\+\d\d")


def spread_rows(table: Table) -> slice:
    """Rows from all over the table, since the top of a sorted list shows few of its nodes."""
    return slice(None, None, 1 + len(table.cells) // _ROWS)


def plain_id(name: str) -> str:
    """A whole number that a tool rewrote, as 2.0 or 1e+05, in digits. Any other name stays."""
    if _FLOAT_ID.fullmatch(name) and float(name).is_integer() and abs(float(name)) < 2**53:
        return str(int(float(name)))
    return name


def fractions(cells: list[str]) -> list[str]:
    """The cells that are numbers, but not whole ones."""
    return [cell for cell in cells if _FRACTION.fullmatch(plain_id(cell))]


def mostly_numbers(cells: list[str]) -> bool:
    """Mostly, since a typing error must be refused, not change what the column is."""
    return 2 * sum(map(is_number, cells)) >= max(sum(map(bool, cells)), 1)


def is_measure(table: Table, column: int) -> bool:
    """Whether a column holds fractions or dates, or next to nothing. Nodes are not named so."""
    cells = table.sample(column)
    if 2 * sum(map(bool, cells)) < len(cells) or is_calendar(cells):
        return True
    return bool(fractions(cells)) and all_numbers(cells)


def called_numbering(table: Table, column: int) -> bool:
    """Whether a column is called as row numbers are. `number` alone may be an amount."""
    name = set(name_words(table.header[column])) if table.header else set()
    return bool(name & _NUMBERING) and name <= _NUMBERING | {"num", "number"}


def counts_rows(table: Table, column: int, least: int = _BEYOND_CHANCE) -> bool:
    """Whether a column numbers the rows. Below `least` rows, its name must say so."""
    values = _values(table, column)
    if len(values) < 2 or (values % 1).any():
        return False
    if called_numbering(table, column):
        return len(np.unique(values)) == len(values)
    step = spread_rows(table).step
    if len(values) >= _BEYOND_CHANCE:
        values = np.sort(values)
    if values[0] == 0:  # no list of weights begins 0, 1, 2, 3
        least = min(least, 4)
    return len(values) >= least and values[0] in (0, 1) and bool((np.diff(values) == step).all())


def holds_times(table: Table, column: int) -> bool:
    """Whether a column's numbers are years, dates or Unix times."""
    values = _values(table, column)
    return bool(len(values)) and counts_time(values)


def ticks(table: Table, column: int) -> bool:
    """Whether a column rises as a clock does: by multiples of a step, which is not 1."""
    values = _values(table, column)
    steps = np.diff(values)
    if len(values) < _BEYOND_CHANCE or (steps < 0).any() or np.count_nonzero(steps) < 4:
        return False
    step = steps[steps > 0].min()
    # Any sorted fractions differ by multiples of their last digit.
    multiples = 1 if (values % 1).any() else (steps / step).round()
    return bool(np.allclose(steps, step * multiples) and not np.isclose(step, 1))


def is_clock(table: Table, column: int) -> bool:
    return holds_times(table, column) or ticks(table, column)


def rises(table: Table, column: int) -> bool:
    """Whether a column never falls, in more rows than chance explains: times, or sorted weights."""
    steps = np.diff(_values(table, column))
    return bool((steps >= 0).all() and np.count_nonzero(steps) >= _BEYOND_CHANCE)


def _values(table: Table, column: int) -> Array:
    """The numbers of a column in which every cell is one, or else none."""
    values = table.cells[spread_rows(table), column].floats()
    return values if values is not None and np.isfinite(values).all() else np.zeros(0)
