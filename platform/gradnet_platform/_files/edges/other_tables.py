"""Tables that must not pass for an edge list: nodes, series, damaged matrices, neighbours."""

import numpy as np

from gradnet_core import InputError
from gradnet_platform._files.edges.columns import fractions, mostly_numbers
from gradnet_platform._files.edges.weights import WEIGHT_WORDS
from gradnet_platform._files.source import HoldsNodes, HoldsSeries
from gradnet_platform._files.tables.numbers import all_numbers
from gradnet_platform._files.tables.table import AXIS_WORDS, ID_WORDS, Table
from gradnet_platform._files.tables.times import is_calendar, names_time

_ROWS = 5000


def refuse_other_tables(table: Table, ends: tuple[int, int], named: bool) -> None:
    """Refuse what is no graph with these ends. `named` says that the header suggests them."""
    sources, targets = (table.sample(column) for column in ends)
    parts = [fractions(side) for side in (sources, targets)]
    measured = any(parts) and all_numbers(targets)
    if table.header is None and set(sources) & set(targets) and table.width < 4:
        measured = measured and all(parts) and len(set(sources) & set(targets)) < 2
    times = [column for column, name in enumerate(table.header or []) if names_time(name)]
    dated = is_calendar(sources) and not is_calendar(targets) and table.width > 2
    timed = dated or ends[0] in times or (measured and 0 in times)
    placed = table.find(AXIS_WORDS) in ends and table.find(WEIGHT_WORDS) is None
    keyed = table.find(ID_WORDS) == ends[0] or placed
    if measured and not (timed or keyed):  # the names or times may be in a later column
        keyed = table.find(ID_WORDS) is not None
        timed = not keyed and bool(times)
    wide = table.width > 4 and all_numbers(table.row(0)[1:]) and not (named or table.header)
    if not (measured or wide or timed or (keyed and not named)):
        return
    rows, columns = table.cells.shape
    kind, guess = InputError, "a matrix that is not square"
    if timed or (table.header and all(parts) and not keyed and rows > columns + 1):
        kind, guess = HoldsSeries, "a time series"
    elif keyed or (measured and not parts[0] and len(set(sources)) == len(sources) and not wide):
        kind, guess = HoldsNodes, "a node table"
    message = (
        f"this table of {rows:,} rows and {columns:,} columns looks like {guess}, not a graph. "
        "If two columns hold the ends of edges, set `source` and `target` to them."
    )
    raise kind(table.fault(message, 0).message)


def lists_neighbours(table: Table) -> bool:
    """Whether each row is a node and its neighbours, as Gephi writes them. A doubt is refused."""
    cells = table.cells[:_ROWS]
    lengths = (~cells.blank).sum(axis=1)
    packed = (cells.blank == (np.arange(table.width) >= lengths[:, None])).all()
    if table.delimiter == " " or lengths.max() < 3 or not np.ptp(lengths) or cells.blank[0, 0]:
        return False
    heads, names = cells[:, 0].tolist(), set(cells[:, :2].tolist())
    later = [cell for cell in cells[:, 2:].tolist() if cell]
    known = sum(cell in names for cell in later) / len(later)
    one_each = len(set(heads)) == len(heads)
    if not mostly_numbers(later):
        if mostly_numbers(cells[:, 2].tolist()) or mostly_numbers(heads):
            return False
        # Remarks and kinds are few and repeat, and are never the name of a node.
        own = one_each and packed and (table.width > 3 or len(set(later)) == len(later))
        headed = lengths[0] == table.width and not cells[1:].one_of(table.row(0)).any()
        related = 2 not in lengths and set(cells[:, 1].tolist()).isdisjoint([*heads, *later])  # SIF
        plain = known >= 0.25 and packed and not (headed or related)
        possible = known >= 0.25 or own
    else:
        triangle = cells[np.arange(len(cells)), lengths - 1].equal("0").all()  # of a matrix
        whole = all(map(str.isdigit, [*later, *heads]))
        possible = (
            whole and one_each and packed and not triangle and table.width > 3 and known >= 0.25
        )
        plain = possible and len(set(lengths.tolist())) > 2
    if possible and not plain:
        raise table.fault(
            "the rows differ in length, so each may be a node and its neighbours. Set `format` to "
            "adjlist or sif if so, or else `layout` to edges.",
            int((lengths != lengths[0]).argmax()),
        )
    return bool(plain)
