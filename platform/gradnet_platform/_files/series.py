"""Time series: a row for each time and a column for each node, or a row for each of both."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gradnet_core import TimeSeries
from gradnet_core._internal import Array, listing
from gradnet_platform._files.formats.detection import TABLE_FORMATS, detect_format, read_table
from gradnet_platform._files.limits import MAX_CELLS
from gradnet_platform._files.options import TableOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.formulas import unguard
from gradnet_platform._files.tables.headers import (
    text_above_numbers,
    with_header,
    without_title,
    without_units,
)
from gradnet_platform._files.tables.numbers import GAPS, is_number
from gradnet_platform._files.tables.table import ID_WORDS, Table, plain
from gradnet_platform._files.tables.time_columns import (
    TimeColumns,
    calendar_parts,
    find_time,
    read_times,
)
from gradnet_platform._files.tables.times import names_time
from gradnet_platform._files.tables.where import table_where

_NODE_WORDS = (*ID_WORDS, "variable", "sensor", "sensorid", "station", "channel", "oscillator")
_TRIAL_WORDS = ("trial", "run", "rep", "repeat", "replicate", "session", "subject", "seed")
_SHEETS = ("series", "timeseries", "phases", "data")


def read_series(path: str | Path, **options: Any) -> TimeSeries:
    """The time series in a table: a column for each node, or a row for each time and node.

    A missing value is NaN. The options, such as `time_step=1.89` for a table without times, are
    those of a series in a problem file. Bad input raises `InputError`.
    """
    return read_series_with_notes(path, TableOptions(**options))[0]


def read_series_with_notes(path: str | Path, options: TableOptions) -> tuple[TimeSeries, list[str]]:
    """The series, and sentences on what was decided."""
    source = Source(Path(path), options)
    with source.within_memory():
        if (form := detect_format(source)) not in TABLE_FORMATS:
            raise source.fault(f"a time series is a table or an array, but this is {form}.")
        table, chosen_by = table_where(_with_header(read_table(source, form, _SHEETS), options))
        time = find_time(table, options)
        times = _times(table, time, options)
        columns = [c for c in range(table.width) if c not in time.every + chosen_by]
        if (names := _column_of_nodes(table, columns, times, options)) is not None:
            return _from_long(table, names, columns, times, options), source.notes
        columns = _node_columns(table, columns)
        _require_increasing(table, time.used, times)
        nodes: Sequence[Hashable] = range(len(columns))
        if table.header:
            nodes = [table.header[column] for column in columns]
        return TimeSeries(times, nodes, _noted(_values(table, columns), table)), source.notes


def _with_header(table: Table, options: TableOptions) -> Table:
    wanted = [plain(options.time)] if options.time and not options.time.isdigit() else []

    def knows(row: list[str]) -> bool:
        dated = len(calendar_parts(row[:8])) > 1
        return dated or names_time(row[0]) or any(word in row for word in ["time", *wanted])

    table = without_title(table, knows)
    if options.transpose:
        table = table.transposed()
    return without_units(with_header(table, knows, _guess_header), named_rows=False)


def _guess_header(table: Table) -> bool:
    first = table.row(0)
    if not first[0] or text_above_numbers(table) or not any(map(is_number, first)):
        return len(table.cells) > 1
    # Nodes called 0, 1, 2, … above rows of measurements.
    whole = all(map(str.isdigit, first)) and len(set(first)) == len(first) > 1
    return whole and len(table.cells) > 1 and not any(map(str.isdigit, table.row(1)))


def _times(table: Table, time: TimeColumns, options: TableOptions) -> Array:
    if not time.used:
        step = options.time_step or 1.0
        table.source.note(f"There are no times: the rows are {step:g} apart (see `time_step`).")
        return np.arange(len(table.cells)) * step
    titles = " and ".join(map(table.title, time.used))
    table.source.note(f"The times are in {titles}.")
    if spare := [
        c for c in time.every if c not in time.used and (table.header or "?" * (c + 1))[c]
    ]:
        table.source.note(
            f"Left out, as times and not nodes: {', '.join(map(table.title, spare))}."
        )
    if options.time_step is not None and not time.counted:
        raise table.source.fault(
            f"`time_step` is for a table without times, but {titles} has them."
        )
    return read_times(table, time.used, options.time_format) * (options.time_step or 1.0)


def _require_increasing(table: Table, columns: list[int], times: Array) -> None:
    if len(back := np.flatnonzero(np.diff(times) <= 0)):
        before, after = (" ".join(table.cells[back[0] + i, columns].tolist()) for i in (0, 1))
        raise table.fault(
            f"times must increase, but {after} follows {before}. Sort the rows by time, with one "
            "row for each time. `where` picks one trial, and `id` names a column of nodes.",
            back[0] + 1,
        )


def _node_columns(table: Table, columns: list[int]) -> list[int]:
    if table.header:
        for column in columns:
            if column and not table.header[column] and not table.cells[:, column].blank.all():
                raise table.fault(f"{table.title(column)} has no name. Give it its node's.", 0)
        columns = [column for column in columns if table.header[column]]
    for column in [c for c in columns if _holds_words(table.sample(c))]:
        table.source.note(f"There are only words in {table.title(column)}, so it was left out.")
        columns.remove(column)
    if not columns or len(table.cells) < 2:
        raise table.source.fault("a time series needs a column for each node, and 2 rows or more.")
    return columns


def _holds_words(cells: list[str]) -> bool:
    filled = "".join(cell for cell in cells if cell.lower() not in GAPS)
    return bool(filled) and not any(map(is_number, cells)) and not filled[0].isdigit()


def _values(table: Table, columns: list[int]) -> Array:
    """The measurements, with NaN for each one that is missing."""
    if table.delimiter == " " and (short := table.cells[:, columns].blank.any(axis=1)).any():
        raise table.fault("this row is short. Write NaN for each missing value.", short.argmax())
    return table.numbers(columns, blank=np.nan, gaps=True)


def _noted(values: Array, table: Table) -> Array:
    if (missing := np.isnan(values)).all():
        raise table.source.fault("every value is missing. Check that it was saved in full.")
    if missing.any():
        counts = f"{missing.sum():,} of {missing.size:,}"
        table.source.note(f"{counts} values are missing, in {missing.any(axis=0).sum()} node(s).")
    return values


def _column_of_nodes(
    table: Table, columns: list[int], times: Array, options: TableOptions
) -> int | None:
    """In a long table, with a row for each time and node, the column that names the node."""
    moments, moment = np.unique(times, return_inverse=True)
    repeats = len(moments) < len(times)
    if options.id and (repeats or table.choose(options.id, "id") in columns):
        return table.choose(options.id, "id")
    found = {}
    for column in columns if len(columns) > 1 and len(moments) > 1 else ():
        name = plain(table.header[column]) if table.header else ""
        cells = table.sample(column)
        worded, called = not any(map(is_number, cells)), name in _NODE_WORDS
        if name in _TRIAL_WORDS or not (repeats or (called and len(columns) == 2)):
            continue
        if worded or all(map(str.isdigit, cells)):
            names, codes = table.cells[:, column].distinct()
            once = len(np.unique(moment * (len(names) + 1) + codes)) == len(times)
            filled = 2 * len(times) > len(moments) * len(names) and len(moments) * 1.5 <= len(times)
            if 1 < len(names) < len(times) and (called or (once and (worded or filled))):
                found[column] = (called, worded, -len(names))
    return max(found, key=found.__getitem__, default=None)


def _from_long(
    table: Table, names: int, columns: list[int], times: Array, options: TableOptions
) -> TimeSeries:
    table.require(names, "node's name")
    column = _column_of_values(table, [c for c in columns if c != names], options)
    table.source.note(
        f"A row for each time and node: {table.title(names)} names the node, and "
        f"{table.title(column)} has its value."
    )
    nodes, node = table.cells[:, names].distinct()
    moments, moment = np.unique(times, return_inverse=True)
    table.source.check_size(len(moments) * len(nodes), MAX_CELLS, "times × nodes")
    first = np.unique(moment * len(nodes) + node, return_index=True)[1]
    if len(again := np.setdiff1d(np.arange(len(times)), first)):
        raise table.fault(
            f"node {nodes[node[again[0]]]!r} has a second value for this time. Remove it, or pick "
            "one trial or quantity with `where`.",
            again[0],
        )
    if len(moments) < 2:
        raise table.source.fault("a time series needs 2 times or more.")
    values = np.full((len(moments), len(nodes)), np.nan)
    values[moment, node] = _values(table, [column])[:, 0]
    return TimeSeries(moments, list(map(unguard, nodes)), _noted(values, table))


def _column_of_values(table: Table, columns: list[int], options: TableOptions) -> int:
    if options.value:
        return table.choose(options.value, "value")
    numeric = [column for column in columns if any(map(is_number, table.sample(column)))]
    if (named := table.find(["value"])) in numeric or len(numeric) == 1:
        return numeric[0] if named is None or named not in numeric else named
    offer = listing(table.header[c] if table.header else c + 1 for c in numeric or columns)
    raise table.fault(
        f"there is a row for each time and node, so set `value` to its column: one of {offer}.", 0
    )
