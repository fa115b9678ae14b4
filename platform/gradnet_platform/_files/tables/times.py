"""Times as people write them. A spelling that can be read in two ways is refused."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from functools import lru_cache

import numpy as np

from gradnet_core import InputError
from gradnet_core._internal import Array
from gradnet_platform._files.tables.numbers import GAPS, is_number
from gradnet_platform._files.tables.table import name_words

DAY = 86_400
_TIME = re.compile(
    "(unix|date|elapsed|sim|local|utc|gps)?(time(stamp|step|point)?s?)(utc|[mun]?s|sec|min|h)?"
    "|dates?|zeit|zeitpunkt|uhrzeit|datum|temps|tiempo|fecha|epoch|elapsed"
)
_UNIT = re.compile("(milli|micro|nano)?sec(ond)?s?|[mµun]s|msec|millis|min(ute)?s|hours|hrs?|days")
_SHORT_UNITS = {"s", "h", "d", "min", "in", "utc"}
_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<![\d:+]))(\d+):(\d\d?)(?::(\d\d?))?(?:[.,](\d+))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt)?\s*(?:([+-])(\d\d):?(\d\d)?)?(?=\s\d{4}$|$)"
)
_FILLER = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|\b(of|at)\b")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t_ -]?(\d\d)(\d\d)?(\d\d)?z?)?")
_CALENDAR = re.compile(
    r"(?i)(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/])\d\d?\3\d\d|\d\d?([-/.])\d\d?\4\d{4})([ T,].*)?"
    r"|\d+:\d\d(:\d\d)?([.,]\d+)?( ?[ap]m)?"
    r"|(\w{3,9},? )?(\d\d?[-. ]+)?(" + "|".join(m[:3] for m in _MONTHS) + r")[a-z]*[-., ]+\d.*"
)
_ORDERS = {"ymd": "%Y/%m/%d", "dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y"}
_CLOCK_UNITS = {"%H:%M": 60, "%M:%S": 1}  # the seconds in the second of two parts
_UNIX_TIMES = (3e8, 4.2e9)  # 1980 to 2100

# Makes the error for a message and a row.
Fault = Callable[[str, int], InputError]
# Whole seconds, a fraction of one, and whether a time zone was stated.
Moment = tuple[int, float, bool]


class _TwoPartsError(ValueError):
    """A clock's reading that may be hours and minutes, or minutes and seconds."""


def names_time(name: str) -> bool:
    """Whether a column is called as times are: time, t, Timestamp_ms, t [s] or seconds."""
    parts = name_words(name)
    if any(map(_TIME.fullmatch, parts)) or _TIME.fullmatch("".join(parts)):
        return True
    rest = [part for part in parts if not _UNIT.fullmatch(part)]
    return bool(parts) and (not rest or (rest[0] == "t" and set(rest[1:]) <= _SHORT_UNITS))


def is_calendar(cells: Sequence[str]) -> bool:
    """Whether these cells are written as dates or times of day."""
    filled = [cell for cell in cells if cell.lower() not in GAPS]
    return bool(filled) and all(map(_CALENDAR.fullmatch, filled))


def counts_time(values: Array) -> bool:
    """Whether numbers are years, dates such as 20240131, or Unix times. Round ones are amounts."""
    low, high = values.min(), values.max()
    if any(_UNIX_TIMES[0] < low / unit and high / unit < _UNIX_TIMES[1] for unit in (1, 1e3, 1e9)):
        return bool((values % 100_000).any())
    if (values % 1).any():
        return False
    if 1900 <= low <= high <= 2050:
        return bool((values % 50).any())
    months, days = values // 100 % 100, values % 100
    dates = (months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)
    return bool(19e6 < low <= high < 21e6 and dates.all())


def are_compact_dates(cells: Sequence[str], name: str) -> bool:
    """Whether numbers are dates without their marks: 20240131, or 202401 for a month."""
    if len(set(map(len, cells))) > 1 or not all(map(str.isdigit, cells)):
        return False
    if len(cells[0]) == 6 and not {"date", "month", "period"}.intersection(name_words(name)):
        ends = {cell[4:] for cell in cells}
        if not {"12", "01"} <= ends:
            return False
    with suppress(ValueError, OverflowError):
        return len(cells[0]) > 5 and all(_moment(cell, "ymd", None) for cell in cells)
    return False


def seconds(cells: Sequence[str], form: str | None, name: str, fault: Fault) -> Array:
    """Dates and times as seconds from the earliest. `form` is the option `time_format`."""
    spelt = re.sub("[^a-z:]", "", name.lower())
    unit = _CLOCK_UNITS.get(form or "", 60 if "hh:mm" in spelt else 1 if "mm:ss" in spelt else None)
    readers: dict[str, Callable[[str], Moment]]
    if form and form not in _CLOCK_UNITS:
        readers = {form: lambda cell: _counted(datetime.strptime(cell, form))}
    else:
        orders = _ORDERS if not re.match(r"\d{4}", cells[0]) else ["ymd"]
        readers = {o: lambda cell, o=o: _moment(cell, o, unit) for o in orders}  # type: ignore[misc]
    results = {order: _read_all(cells, read, fault) for order, read in readers.items()}
    fitting = {order: found for order, found in results.items() if not isinstance(found, int)}
    if not fitting:
        row = max(found for found in results.values() if isinstance(found, int))
        fix = f"does not fit `time_format`, {form}." if form else _HOW_TO_WRITE
        raise fault(f"{cells[row]!r:.60} {fix}", row)
    rising = {order: found for order, found in fitting.items() if (np.diff(found) >= 0).all()}
    (order, first), *others = (rising or fitting).items()
    if other := next((o for o, found in others if not np.array_equal(found, first)), None):
        raise fault(
            f"dates such as {cells[0]!r} can be read in two ways. Set `time_format`, as in "
            f"'{_pattern(cells[0], order)}' or '{_pattern(cells[0], other)}'.",
            0,
        )
    return first


_HOW_TO_WRITE = (
    "is no time. Write numbers, or dates as 2024-01-31 12:00:00, or set `time_format`; if each "
    "row is a node, set `transpose`."
)


def _read_all(cells: Sequence[str], read: Callable[[str], Moment], fault: Fault) -> Array | int:
    """The seconds, or the first row that cannot be read in this way."""
    moments: list[Moment] = []
    try:
        for cell in cells:
            moments.append(read(cell))
    except _TwoPartsError:
        raise fault(
            f"{cells[len(moments)]} may be hours and minutes, or minutes and seconds. Set "
            "`time_format` to '%H:%M' or '%M:%S'.",
            len(moments),
        ) from None
    except (ValueError, OverflowError, re.error):
        return len(moments)
    whole, parts, zoned = np.array(moments, np.float64).T
    if (odd := zoned != zoned[0]).any():
        raise fault("some times have a time zone, and some none. Give all one.", int(odd.argmax()))
    counted = (whole - whole.min()) + parts
    return np.asarray(counted - counted.min())


def _counted(moment: datetime) -> Moment:
    whole = moment.replace(microsecond=0, tzinfo=moment.tzinfo or UTC).timestamp()
    return int(whole), moment.microsecond / 1e6, moment.tzinfo is not None


def _moment(cell: str, order: str, unit: int | None) -> Moment:
    if cell[4:5] == "-" and ":" in cell:
        with suppress(ValueError):
            return _counted(datetime.fromisoformat(cell))
    text = cell.lower()
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in compact.groups())
        return _counted(datetime(year, month, day, hour, minute, second))
    if not (clock := _CLOCK.search(text)):
        return _day(text, order) * DAY, 0.0, False
    rest = f"{text[: clock.start()]} {text[clock.end() :]}".strip()
    first, middle, last, fraction, half, utc, sign, hours, minutes = clock.groups()
    hour, minute, second = int(first), int(middle), int(last or 0)
    if minute > 59 or second > 60 or (half and not 0 < hour < 13) or (rest and hour > 24):
        raise ValueError
    if half:
        hour = hour % 12 + 12 * (half == "p")
    whole = 3600 * hour + 60 * minute + second
    if last is None and not (rest or half):
        if unit is None and not fraction:
            raise _TwoPartsError
        whole = (60 * hour + minute) * (1 if fraction else unit or 1)
    if sign:
        whole -= int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes or 0))
    whole += _day(rest, order) * DAY if rest else 0
    return whole, float(f"0.{fraction or 0}"), bool(utc or sign)


@lru_cache(maxsize=64)
def _day(text: str, order: str) -> int:
    """The days since 1970 of a date, a month or a quarter, or those of `2 days`."""
    if span := re.fullmatch(r"(\d+) days?,?", text):
        return int(span[1])
    text = re.sub(r"^(\d{4})[- ]?q([1-4])$", lambda q: f"{q[1]}-{3 * int(q[2]) - 2}", text)
    text = re.sub(r"^((?:19|20)\d\d)m?(\d\d)$", r"\1-\2", text)
    if compact := _COMPACT.fullmatch(text):
        text = "-".join(compact.groups()[:3])
    if is_number(text):
        raise ValueError
    parts = re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", text))
    if worded := [part for part in parts if not part.isdigit()]:
        (word,) = worded
        (month,) = (i for i, name in enumerate(_MONTHS, 1) if name.startswith(word))
        parts = [part for part in parts if part != word]
        if len(parts) == 1 and len(parts[0]) != 4:  # Jan-24 is a month, or a day
            raise ValueError
        parts.insert(1, str(month))
        order = "dmy"
    if len(parts) == 2 and 4 in map(len, parts):
        parts = [*sorted(parts, key=len, reverse=True), "1"]
    if len(parts[0] if parts else "") == 4:
        order = "ymd"
    named = dict(zip(order, parts, strict=True))
    if len(named["y"]) not in (2, 4):
        raise ValueError
    year = int(named["y"])
    year += 0 if year > 99 else 1900 if year > 68 else 2000
    return (date(year, int(named["m"]), int(named["d"])) - date(1970, 1, 1)).days


def _pattern(cell: str, order: str) -> str:
    """The `time_format` that reads this cell in this order."""
    codes = [*_ORDERS[order].split("/"), "%I" if "m" in cell.lower() else "%H", "%M", "%S", "%f"]
    if not re.search(r"\d{4}", cell.split()[0]):
        codes[order.index("y")] = "%y"
    left = iter(codes)
    return re.sub(r"(?i)[ap]m", "%p", re.sub(r"\d+", lambda digits: next(left, digits[0]), cell))
