"""Time series: a row for each time and a column for each node."""

from collections.abc import Hashable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from gradnet_core import TimeSeries
from gradnet_core._internal import Array
from gradnet_platform._files.formats.detection import TABLE_FORMATS, detect_format, read_table
from gradnet_platform._files.options import TableOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.headers import text_above_numbers, with_header, without_title
from gradnet_platform._files.tables.numbers import GAPS, all_numbers, is_number
from gradnet_platform._files.tables.table import TIME_WORDS, Table, plain

_SHEETS = ("series", "timeseries", "phases", "data")


def read_series(path: str | Path, **options: Any) -> TimeSeries:
    """The time series in a table: a column `time`, if there is one, and a column for each node.

    The options, such as `time_step=1.89` for a table without times, are those of a series in a
    problem file. Bad input raises `InputError`.
    """
    return read_series_with_notes(path, TableOptions(**options))[0]


def read_series_with_notes(path: str | Path, options: TableOptions) -> tuple[TimeSeries, list[str]]:
    """The series, and sentences on what was decided."""
    source = Source(Path(path), options)
    with source.within_memory():
        if (form := detect_format(source)) not in TABLE_FORMATS:
            raise source.fault(f"a time series is a table or an array, but this is {form}.")
        table = _with_header(read_table(source, form, _SHEETS), options)
        time = _time_column(table, options)
        columns = _node_columns(table, time)
        times = _times(table, time, options)
        nodes: Sequence[Hashable] = range(len(columns))
        if table.header:
            nodes = [table.header[column] for column in columns]
        return TimeSeries(times, nodes, _values(table, columns)), source.notes


def _values(table: Table, columns: list[int]) -> Array:
    """The measurements, with NaN for each one that is missing."""
    if table.delimiter == " " and (short := table.cells[:, columns].blank.any(axis=1)).any():
        raise table.fault("this row is short. Write NaN for each missing value.", short.argmax())
    values = table.numbers(columns, blank=np.nan, gaps=True)
    if (missing := np.isnan(values)).all():
        raise table.source.fault("every value is missing. Check that it was saved in full.")
    if missing.any():
        source, nodes = table.source, missing.any(axis=0).sum()
        source.note(
            f"{missing.sum():,} of {missing.size:,} values are missing, in {nodes} node(s)."
        )
    return values


def _with_header(table: Table, options: TableOptions) -> Table:
    wanted = [plain(options.time)] if options.time and not options.time.isdigit() else []

    def knows(row: list[str]) -> bool:
        return row[0] in TIME_WORDS or any(word in row for word in ["time", *wanted])

    table = without_title(table, knows)
    if options.transpose:
        table = table.transposed()
    return with_header(table, knows, _guess_header)


def _guess_header(table: Table) -> bool:
    first = table.row(0)
    if not first[0] or text_above_numbers(table):
        return len(table.cells) > 1
    # Nodes called 0, 1, 2, … above rows of measurements.
    whole = all(map(str.isdigit, first)) and len(set(first)) == len(first) > 1
    return whole and len(table.cells) > 1 and not any(map(str.isdigit, table.row(1)))


def _time_column(table: Table, options: TableOptions) -> int | None:
    if options.time is not None:
        return None if options.time.lower() == "none" else table.choose(options.time, "time")
    start = int(table.header is not None and not table.header[0])
    if (named := table.find(["time"])) is not None:
        return named
    if table.header and start < table.width and plain(table.header[start]) in TIME_WORDS:
        return start
    first = table.sample(0)
    if start or not any(map(is_number, first)):
        return 0
    if len(first) > 2 and all_numbers(first) and options.time_step is None:
        steps = np.diff(table.numbers([0])[:, 0])
        if steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            raise table.fault(
                f"{table.title(0)} rises in equal steps, so it may be the time or a node. Set "
                "`time` to 1 or to none, or call the column time.",
                0,
            )
    return None


def _node_columns(table: Table, time: int | None) -> list[int]:
    columns = [column for column in range(table.width) if column != time]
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


def _times(table: Table, column: int | None, options: TableOptions) -> Array:
    if column is None:
        step = options.time_step or 1.0
        table.source.note(f"There are no times: the rows are {step:g} apart (see `time_step`).")
        return np.arange(len(table.cells)) * step
    table.source.note(f"The times are in {table.title(column)}.")
    dated = not any(map(is_number, table.sample(column)))
    times = _seconds(table, column) if dated else table.numbers([column])[:, 0]
    if len(back := np.flatnonzero(np.diff(times) <= 0)):
        before, after = table.cells[back[0] : back[0] + 2, column].tolist()
        raise table.fault(
            f"times must increase, but {after} follows {before}. Sort the rows by time, with one "
            "row for each time.",
            back[0] + 1,
        )
    if options.time_step is None:
        return times
    if table.header and not table.header[column]:  # a data frame's row numbers
        return np.asarray(times * options.time_step)
    raise table.source.fault(
        f"`time_step` is for a table without times, but {table.title(column)} has them."
    )


def _seconds(table: Table, column: int) -> Array:
    """ISO dates and times of day, as seconds from the first."""
    cells, seconds, first = table.cells[:, column].tolist(), [], None
    for row, cell in enumerate(cells):
        try:
            moment = datetime.fromisoformat(f"2000-01-01 {cell}" if cell[2:3] == ":" else cell)
            first = first or moment
            seconds.append((moment - first).total_seconds())
        except (ValueError, TypeError):
            raise table.fault(
                f"{cell!r:.60} is no time. Write numbers, or dates as 2024-01-31 12:00:00; if each "
                "row is a node, set `transpose`.",
                row,
            ) from None
    table.source.note(f"The dates became seconds from {cells[0]}.")
    return np.array(seconds)
