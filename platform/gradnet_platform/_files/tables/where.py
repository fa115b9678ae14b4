"""The option `where`, which keeps the rows that have a given value."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gradnet_core._internal import Array, listing, suggestion
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.numbers import parse
from gradnet_platform._files.tables.table import Table, plain

_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


def as_words(column: Array) -> tuple[list[str], Array]:
    """An attribute's distinct values as text, empty for a gap, and each row's place among them."""
    if column.dtype != object:
        values, codes = np.unique(column, return_inverse=True)
        return [_word(value) for value in values.tolist()], codes
    places: dict[str, int] = {}
    codes = np.array([places.setdefault(_word(v), len(places)) for v in column.tolist()], int)
    return list(places), codes


def rows_where(data: Mapping[str, Array], count: int, source: Source[FileOptions]) -> Array:
    """Which of `count` rows with these attributes meet every condition."""
    keep, by_name = np.ones(count, bool), {plain(name): name for name in data}
    for name, wanted in (source.options.where or {}).items():
        if (found := name if name in data else by_name.get(plain(name))) is None:
            raise source.fault(f"`where`: nothing is called {name!r}. {suggestion(name, data)}")
        texts, codes = as_words(data[found])
        meanings = [_meaning(text) for text in texts]
        if wanted == ["any"]:
            continue
        if absent := [value for value in wanted if _meaning(value) not in meanings]:
            raise source.fault(
                f"`where`: no {found!r} is {absent[0]!r}. The values are {listing(texts, 12)}."
            )
        asked = set(map(_meaning, wanted))
        keep &= np.array([meaning in asked for meaning in meanings])[codes]
    if count and not keep.any():
        raise source.fault("`where`: no row meets all of the conditions. Drop one.")
    if not keep.all():
        source.note(f"`where` kept {keep.sum():,} of {count:,} rows.")
    return keep


def table_where(table: Table) -> tuple[Table, list[int]]:
    """The rows of a table that meet the conditions, and the columns that these are about."""
    if not (where := table.source.options.where):
        return table, []
    columns = {name: table.choose(name, "where") for name in where}
    data = {name: table.attribute(column) for name, column in columns.items()}
    keep = rows_where(data, len(table.cells), table.source)
    return replace(table, cells=table.cells[keep], lines=table.lines[keep]), [*columns.values()]


def _word(value: object) -> str:
    if value is None or value != value:
        return ""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _meaning(text: str) -> str | float:
    """So that 2019 is 2019.0, and true is True and 1."""
    number = parse(text := text.strip().lower(), ".")
    return _TRUTHS.get(text, text) if number is None else number
