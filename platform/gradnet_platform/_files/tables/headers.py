"""Finding where a table starts: titles above it, empty margins, and its header."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from gradnet_core._internal import as_floats, listing
from gradnet_platform._files.tables.formulas import unguard
from gradnet_platform._files.tables.numbers import GAPS, all_numbers, is_number
from gradnet_platform._files.tables.sniffing import split_line
from gradnet_platform._files.tables.table import SAMPLE, Table, plain

# Says whether a row, as plain words, is a header that a reader knows.
Knows = Callable[[list[str]], bool]

_TOTALS = ("total", "totals", "grandtotal", "sum", "summe", "gesamt", "all")
_NO_UNIT = re.compile(r"|[-–#]|units?:?|[(\[][^,]*[)\]]", re.IGNORECASE)
_MEASURED = re.compile(r"(?!1$|1/[^\W\d])[-+.]?\d")  # 1 and 1/s are units
_USUAL = re.compile(r"time\w*|weight|year|id|no|\w+[12]")
_TITLE_ROWS = 20
_FULL_TITLE_ROWS = 5  # of these, how many may be as wide as the table


def without_title(table: Table, knows: Knows) -> Table:
    """The table from its header or first row on, without empty margins or totals."""
    if skip := _title_rows(table, knows):
        title = " ".join(filter(None, table.row(0)))
        table.source.note(f"{skip} row(s) above the table were skipped, from {title!r:.60}.")
        table = table.below(skip)
    used = np.flatnonzero(table.cells.filled_along(0))
    start = used[0] if len(table.cells) > 1 else 0
    return without_totals(replace(table, cells=table.cells[:, start : used[-1] + 1]))


def without_totals(table: Table) -> Table:
    """Without a last row that is called Total, and does add up a column."""
    name, *cells = table.row(-1)
    numbered = [column for column, cell in enumerate(cells, 1) if cell]
    if plain(name) not in _TOTALS or len(table.cells) < 3 or not all_numbers(cells):
        return table
    for column in numbered[:SAMPLE]:
        values = as_floats(table.below(1).attribute(column))
        if values[-1] and np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-3):
            table.source.note(f"{name!r} holds totals, and was left out.")
            return replace(table, cells=table.cells[:-1], lines=table.lines[:-1])
    return table


def with_header(
    table: Table, knows: Knows, guess: Callable[[Table], bool], any_comment: bool = False
) -> Table:
    """The table's body under its header: as the options say, as `knows` it, or else as guessed.

    The last comment is the header if `knows` it or, with `any_comment`, if it looks like one.
    """
    options = table.source.options
    present = options.header
    if present is None:
        present = knows(words(table.row(0))) or guess(table)
    header = None
    if present:
        header, table = _first_row_as_header(table), _below_header(table)
    elif options.header is None and table.preamble:
        header = _commented_header(table, knows, any_comment)
    if not len(table.cells):
        raise table.source.fault("the table has a header, but no rows. Add the data.")
    header = options.columns or header
    if header and len(header) != table.width:
        raise table.source.fault(
            f"`columns` has {len(header)} names, but the table has {table.width} columns."
        )
    return replace(table, header=header)


def without_units(table: Table, named_rows: bool = True) -> Table:
    """Without a row of units under the header. Where rows have names, such a row has none."""
    if table.header is None or len(table.cells) < 2:
        return table
    first = table.row(0)[:SAMPLE]
    numeric = [all_numbers(table.sample(column, 1)) for column in range(len(first))]
    nameless = [bool(_NO_UNIT.fullmatch(cell)) for cell in first]
    units = [c for c, below in zip(first, numeric, strict=True) if below and c.lower() not in GAPS]
    dashes = all(nameless) and any(numeric)
    if any(map(_MEASURED.match, first)) or not (dashes or not all(map(is_number, units))):
        return table
    if named_rows and not (nameless[0] and all(map(max, nameless, numeric))):
        return table
    table.source.note(
        f"The row under the header was taken for units: {listing(filter(None, first))}."
    )
    return table.below(1)


def _commented_header(table: Table, knows: Knows, any_comment: bool) -> list[str] | None:
    """The last comment, if it names each column. Between spaces, its words must show that."""
    last = next((line for line in reversed(table.preamble) if line.strip(" \t-=")), "")
    for line in (last, last.strip()):
        names = split_line(line, table.delimiter)
        if len(names) == table.width:
            distinct = len(set(names)) == len(names) > 1 and not any(map(is_number, names))
            if table.delimiter == " ":
                named = distinct and all(len(w) < 2 or _USUAL.fullmatch(w) for w in words(names))
            else:  # not prose with commas, and not a row that was commented out
                known = set(names) & set(table.cells[:SAMPLE, :SAMPLE].tolist())
                named = distinct and not known and f"{table.delimiter} " not in line
            if (named and any_comment) or knows(words(names)):
                return names
    return None


def words(row: Iterable[str]) -> list[str]:
    """A row's cells as plain words."""
    return [plain(cell) for cell in row]


def text_above_numbers(table: Table) -> bool:
    """Whether some column holds numbers in every row but the first, which has no measurement."""
    first = table.row(0)[:SAMPLE]
    return not any(is_number(cell) and not cell.isdigit() for cell in first) and any(
        cell and not is_number(cell) and all_numbers(table.sample(column, 1))
        for column, cell in enumerate(first)
    )


def _title_rows(table: Table, knows: Knows) -> int:
    top = [table.row(i) for i in range(min(_TITLE_ROWS, len(table.cells)))]
    filled = (~table.cells[:SAMPLE].blank).sum(axis=1).tolist()
    usual = Counter(reversed(filled)).most_common(1)[0][0]
    known = [knows(words(row)) for row in top]
    rows_of_data = 0
    for i in range(len(top)):
        # A title may use a header's words: "Flows from A to B".
        outranked = any(known[i + 1 : i + 2]) and filled[i] != usual <= filled[i + 1]
        wide = filled[i] > 1 or (usual == 1 and (i == 0 or table.lines[i] > table.lines[i - 1] + 1))
        if known[i] and wide and not outranked and not _is_prose(table, filled, i):
            return i
        if (rows_of_data := rows_of_data + (filled[i] == usual)) > _FULL_TITLE_ROWS:
            break
    for i, row in enumerate(top[:-1]):
        lone = filled[i] == 1 and usual > 1 and not is_number("".join(row))
        numeric = all_numbers(row)
        if not (lone or _is_prose(table, filled, i) or (_set_apart(table, i) and not numeric)):
            return i
    return len(top) - 1


def _set_apart(table: Table, row: int) -> bool:
    """Whether only this first row has a gap below it, and it is not as wide as the next."""
    gaps = np.diff(table.lines[:3]) > 1
    if row or len(gaps) < 2 or not gaps[0] or gaps[1]:
        return False
    first, second = (sum(map(bool, table.row(i))) for i in (0, 1))
    return first != second and (table.delimiter == " " or first < second - 1)


def _is_prose(table: Table, filled: list[int], row: int) -> bool:
    """Whether a line has more words than any row below it has cells."""
    widest = max(filled[row + 1 :], default=filled[row])
    if table.delimiter != " " or not filled[row] > widest > 1:
        return False
    # A row of data with spaces in its names has as many numbers as the others.
    own, usual = (sum(map(is_number, table.row(i))) for i in (row, len(filled) - 1))
    return own < usual or (own == 0 and filled[row] > widest + 1)


def _below_header(table: Table) -> Table:
    """Without the header, which stands several times in files that were joined end to end."""
    names = table.row(0)[:SAMPLE]
    again = np.flatnonzero(table.cells[:, 0].equal(names[0]))
    for column, name in enumerate(names[1:], 1):
        again = again[table.cells[again, column].equal(name)]
    if len(again) == 1 or table.width == 1:
        return table.below(1)
    table.source.note("The header is repeated further down; the repeats were skipped.")
    keep = np.delete(np.arange(len(table.cells)), again)
    return replace(table, cells=table.cells[keep], lines=table.lines[keep])


def _first_row_as_header(table: Table) -> list[str]:
    header = [unguard(cell) for cell in table.row(0)]
    if not header[-1] and len(table.cells) > 1:
        beyond = ~table.cells[1:, -1].blank
        if beyond.all() and header[0] and table.delimiter == " ":
            return ["", *header[:-1]]  # R leaves out the cell above its row names
        if beyond.any() and table.delimiter:
            raise table.fault(
                "this row has more cells than the header. Put quotation marks round a name or a "
                "number that holds the delimiter, or give the column a name.",
                int(beyond.argmax()) + 1,
            )
    counts = Counter(name for name in header if name)
    if twice := next((name for name, count in counts.items() if count > 1), None):
        raise table.fault(f"two columns are called {twice!r}. Rename one.", 0)
    return header
