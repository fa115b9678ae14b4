"""Which columns of a series tell the time, and the time of each row."""

import re
from dataclasses import dataclass

import numpy as np

from gradnet_core._internal import Array
from gradnet_platform._files.options import TableOptions
from gradnet_platform._files.tables import times
from gradnet_platform._files.tables.numbers import all_numbers, is_number
from gradnet_platform._files.tables.table import Table, plain

_PARTS = {
    "year": "year|yr|yyyy|jahr", "month": "month|mon|mo|monat", "day": "day|dy|dd|tag",
    "doy": "doy|dayofyear", "hour": "hour|hr|hh|stunde", "minute": "minute|min|mn",
    "second": "second|sec|ss",
}  # fmt: skip
_SECONDS = {"doy": times.DAY, "day": times.DAY, "hour": 3600, "minute": 60, "second": 1}
_MOST = {"month": 12, "day": 31, "hour": 24, "minute": 59, "second": 60}
_COUNTER = re.compile(r"|step|frame|sample|index|iter(ation)?|tick|row|record|no|nr|unnamed0")
_BEYOND_CHANCE = 8


@dataclass(frozen=True)
class TimeColumns:
    """The columns that together give the time, and all that tell of it and so are no nodes."""

    used: list[int]
    every: list[int]
    counted: bool = False  # row numbers, which `time_step` scales


def calendar_parts(names: list[str]) -> dict[str, int]:
    """The columns called year, month, day and so on. An abbreviation counts beside another."""
    found = {
        part: column
        for column, name in reversed(list(enumerate(map(plain, names))))
        for part, spellings in _PARTS.items()
        if re.fullmatch(spellings, name)
    }
    for part, larger in (("minute", "hour"), ("second", "minute")):
        if part in found and larger not in found and plain(names[found[part]]) != "minute":
            del found[part]
    spelt_out = any(plain(names[column]) == part for part, column in found.items())
    return {part: found[part] for part in _PARTS if part in found and (spelt_out or len(found) > 2)}


def find_time(table: Table, options: TableOptions) -> TimeColumns:
    """The columns of time, as the option says, or by their names and values."""
    header = table.header or [""] * table.width
    if options.time is not None and options.time.lower() == "none":
        return TimeColumns([], [])
    dated = [c for c in range(table.width) if times.is_calendar(table.sample(c)[:20])]
    named = [c for c, name in enumerate(header) if _is_named_time(table, c, name)]
    parts = {p: c for p, c in calendar_parts(header).items() if _is_part(table, p, c)}
    counters = [c for c, name in enumerate(table.header or []) if _counts(table, c, name)]
    every = sorted({*dated, *named, *parts.values(), *counters})
    if options.time is not None:
        column = table.choose(options.time, "time")
        return TimeColumns(
            [column], sorted({column, *every}), not header[column] and bool(counters)
        )
    if used := _choose(table, sorted({*dated, *named} - {*parts.values()}), parts):
        return TimeColumns(used, every)
    if counters or (table.header and not header[0]):
        return TimeColumns(counters[:1] or [0], every or [0], counted=True)
    if not any(map(is_number, table.sample(0))) and any(table.sample(0)):
        return TimeColumns([0], [0])
    return _unnamed_time(table, options)


def read_times(table: Table, columns: list[int], form: str | None) -> Array:
    """The time of each row: numbers as they stand, and dates as seconds from the earliest."""
    header = table.header or [""] * table.width
    parts = {p: c for p, c in calendar_parts(header).items() if c in columns and len(columns) > 1}
    written = [column for column in columns if column not in parts.values()]
    pieces = [table.cells[:, column].tolist() for column in written]
    if len(columns) == 1 and _are_numbers(pieces[0], header[columns[0]], form):
        return table.numbers(columns)[:, 0]
    for column in columns:
        table.require(column, "time")
    if "year" in parts:
        days = [
            table.cells[:, parts.pop(p)].tolist() for p in ("year", "month", "day") if p in parts
        ]
        days += [["1"] * len(table.cells)] * (3 - len(days))
        pieces.insert(
            0, ["-".join(c.removesuffix(".0") for c in d) for d in zip(*days, strict=True)]
        )
    elif "month" in parts:
        raise table.fault("there are months, but no year. Add it, or set `time`.", 0)
    total = np.zeros(len(table.cells))
    if pieces:
        cells = [" ".join(row) for row in zip(*pieces, strict=True)]
        name = " ".join(header[column] for column in written)
        total += times.seconds(cells, form, name, table.fault)
    for part, column in parts.items():
        values = table.numbers([column])[:, 0]
        if part == "hour" and pieces and values.max() > 24:
            raise table.fault(f"{table.title(column)} counts past 24 hours. Set `time`.", 0)
        total += _SECONDS[part] * values
    first = " ".join(table.cells[int(total.argmin()), columns].tolist())
    table.source.note(f"The times became seconds from {first} (see `time_format`).")
    return np.asarray(total - total.min())


def _are_numbers(cells: list[str], name: str, form: str | None) -> bool:
    if form:
        return form == "number"
    return any(map(is_number, cells[:200])) and not times.are_compact_dates(cells, name)


def _steps(table: Table, column: int) -> Array | None:
    """The steps down a column of numbers."""
    if not all_numbers(table.sample(column)):
        return None
    values = table.attribute(column)
    return None if values.dtype == object else np.diff(values)


def _is_named_time(table: Table, column: int, name: str) -> bool:
    """A node may be called t or reaction_time, so the values must agree with such a name."""
    if not times.names_time(name):
        return False
    if plain(name) in ("time", "timestamp", "date", "datetime") or (column == 0 and _plainly(name)):
        return True
    if (steps := _steps(table, column)) is None:
        return all(re.search(r"\d", cell) for cell in table.sample(column))
    if name.lower() == "t":
        return len(steps) > 1 and _equal(steps[steps > 0]) and 2 * (steps < 0).sum() < len(steps)
    return bool(steps.any() and (steps >= 0).all())


def _plainly(name: str) -> bool:
    return plain(name) in ("t", "times", "seconds", "zeit") or plain(name).startswith("time")


def _is_part(table: Table, part: str, column: int) -> bool:
    """A node may be called hr or min, so the values must agree with such a name."""
    cells = table.sample(column)
    if all(re.fullmatch(r"[0-9]+(\.0)?", cell) for cell in cells):
        spelt_out = plain((table.header or [])[column]) == part
        return spelt_out or max(map(float, cells)) <= _MOST.get(part, np.inf)
    if part == "month" and all(map(str.isalpha, cells)):
        return True
    steps = _steps(table, column)
    return steps is not None and (part == "second" or bool((steps >= 0).all()))


def _counts(table: Table, column: int, name: str) -> bool:
    if not _COUNTER.fullmatch(plain(name)) or not all(map(str.isdigit, table.sample(column))):
        return False
    steps = _steps(table, column)
    return steps is not None and bool(steps.any() and (steps >= 0).all())


def _equal(steps: Array) -> bool:
    return bool(len(steps) and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0))


def _choose(table: Table, whole: list[int], parts: dict[str, int]) -> list[int]:
    """Of the columns that tell of time, one that tells it all, or else a day and a time of day."""
    header = table.header or [""] * table.width
    clocks = [c for c in whole if all(re.match(r"\d+:\d", cell) for cell in table.sample(c))]
    days = [c for c in whole if c not in clocks and _holds_days(table, c, header[c])]
    hours = [parts[part] for part in ("hour", "minute", "second") if part in parts]
    day = days[:1] or [column for column in parts.values() if column not in hours]
    others = [column for column in whole if column not in clocks + days]
    if clocks and day:
        return [*day, clocks[0]]
    if others:
        best = min(others, key=lambda column: plain(header[column]) != "time")
        steps = _steps(table, best)
        if day and steps is not None and (steps < 0).any() and len({*table.sample(day[-1])}) > 1:
            return [*day, best]  # as in 20240131 and 235958
        return [best]
    return clocks[:1] or [*day, *hours]


def _holds_days(table: Table, column: int, name: str) -> bool:
    cells = table.sample(column)
    if all_numbers(cells):
        return len(cells[0]) == 8 and times.are_compact_dates(cells, name)
    return not any(":" in cell for cell in cells)


def _unnamed_time(table: Table, options: TableOptions) -> TimeColumns:
    """A first column under another name is the time if it holds dates. A doubt is refused."""
    steps = _steps(table, 0)
    if steps is None or len(steps) < 2 or not (steps > 0).all():
        return TimeColumns([], [])
    if times.counts_time(table.attribute(0)) and table.attribute(0)[0] > 1e7:
        return TimeColumns([0], [0])
    others = (_steps(table, column) for column in range(1, min(table.width, 20)))
    alone = len(steps) >= _BEYOND_CHANCE and table.width > 1 and not any(map(_monotone, others))
    if options.time_step is None and (_equal(steps) or alone):
        raise table.fault(
            f"{table.title(0)} rises {'in equal steps' if _equal(steps) else 'throughout'}, so it "
            "may be the time or a node. Set `time` to 1 or to none, or call the column time.",
            0,
        )
    return TimeColumns([], [])


def _monotone(steps: Array | None) -> bool:
    return steps is not None and bool((steps > 0).all() or (steps < 0).all())
