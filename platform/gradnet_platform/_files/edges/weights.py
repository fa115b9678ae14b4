"""Which column of an edge list holds the weights. A row number or a time is none."""

import re

import numpy as np

from gradnet_core import InputError
from gradnet_core._internal import WEIGHT_NAMES, Array, listing
from gradnet_platform._files.edges import columns
from gradnet_platform._files.edges.records import note_missing_weights
from gradnet_platform._files.edges.selection import tells_service
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.tables.table import Table, plain

WEIGHT_WORDS = (*WEIGHT_NAMES, "w", "wt", "edgeweight", "strength", "gewicht")
_TIMES = re.compile("time|date|year|^(ts?|month|day|hour|week|step|tick|frame|period|epoch)$")
_NOT_WEIGHTS = re.compile(
    "cost|price|dist|length|^km$|^miles$|^cap$|^max|^min|upper|lower|limit"
    "|id$|^key$|index|type|label|layer|class|group|^unnamed|^line$|^route$|code$"
)


def weight_column(
    table: Table, ends: tuple[int, int], options: GraphOptions, third: bool = False
) -> int | None:
    """The column of the weights, if any. `third` says that it follows the ends by custom."""
    if options.weight is not None:
        if options.weight.lower() == "none":
            return None
        if (chosen := table.choose(options.weight, "weight")) in ends:
            raise table.source.fault(f"`weight`: {table.title(chosen)} holds an end of the edges.")
        return chosen
    others = [column for column in range(table.width) if column not in ends]
    numeric = [column for column in others if columns.mostly_numbers(table.sample(column))]
    if table.header is None:
        weight = next(iter(numeric), None) if third else _unnamed(table, ends, others, numeric)
        if unused := [str(column + 1) for column in others if column != weight]:
            table.source.note(f"Not used: column {', '.join(unused)}. Name them with `columns`.")
        return weight
    if (named := table.find(WEIGHT_WORDS)) in others:
        return named
    names = {column: plain(table.header[column]) for column in numeric if table.header[column]}
    likely = [
        column
        for column, name in names.items()
        if not (_TIMES.search(name) or tells_service(name) or _numbers_rows(table, column, ends))
        and name not in map(plain, options.where or ())
        and ((third and numeric == [2]) or not _NOT_WEIGHTS.search(name))
    ]
    # What never falls is a time, or weights that were sorted.
    rising = [
        column
        for column in likely
        if columns.rises(table, column) and (column < min(ends) or columns.ticks(table, column))
    ]
    if rising and rising == likely:
        raise _doubt(table, rising[0], "never falls, so it may hold times or sorted weights")
    if len(likely := [column for column in likely if column not in rising]) == 1:
        return likely[0]
    if names:
        offer = listing((table.header[column] for column in names), 12)
        table.source.note_weights(
            f"No column is clearly the weight. Set `weight` to use one of {offer}."
        )
    return None


def read_weights(table: Table, column: int | None) -> Array:
    """The weight of each row, which is 1 where there is none."""
    if column is None:
        table.source.note_weights("Every record has weight 1.")
        return np.ones(len(table.cells))
    table.source.note_weights(f"The weight is {table.title(column)}.")
    note_missing_weights(int(table.cells[:, column].blank.sum()), table.source)
    return table.numbers([column], blank=1.0)[:, 0]


def _numbers_rows(table: Table, column: int, ends: tuple[int, int]) -> bool:
    """Whether a column numbers or dates the rows. Before the ends, less proof will do."""
    if column < min(ends):
        counts = columns.called_numbering(table, column) or columns.counts_rows(table, column, 2)
        return counts or columns.is_clock(table, column)
    return columns.counts_rows(table, column) or columns.holds_times(table, column)


def _doubt(table: Table, column: int, doubt: str) -> InputError:
    fix = "Set `weight` to none, or to the column of the weights."
    return table.fault(f"{table.title(column)} {doubt}. {fix}", 0)


def _unnamed(
    table: Table, ends: tuple[int, int], others: list[int], numeric: list[int]
) -> int | None:
    if not others:
        return None
    ragged = table.cells[:, others[-1]].blank != table.cells[0, others[-1]].blank
    if table.delimiter == " " and ragged.any() and others != numeric[:1]:
        raise table.fault(
            "this row has another number of cells than the first. Put quotation marks round "
            "names with spaces; for lists of neighbours, set `format` to adjlist or sif.",
            int(ragged.argmax()),
        )
    left = [c for c in numeric if c > min(ends) or not _numbers_rows(table, c, ends)]
    if not left:
        return None
    column = left[0]
    if _numbers_rows(table, column, ends):
        raise _doubt(table, column, "looks like row numbers, years or Unix times, not weights")
    whole = not columns.fractions(table.sample(column))
    if columns.ticks(table, column) or (whole and columns.rises(table, column)):
        raise _doubt(table, column, "never falls, so it may hold times or sorted weights")
    if column < max(ends) or (max(ends) > 1 and len(left) > 1):
        raise _doubt(table, column, "may hold the weights, or something else")
    return column
