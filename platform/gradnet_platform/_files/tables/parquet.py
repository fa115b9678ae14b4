"""A Parquet file as a table, whose first row has the names of the columns."""

import numpy as np
import pyarrow as pa

from gradnet_core._internal import listing
from gradnet_platform._files.limits import MAX_CELLS, MAX_COLUMNS, unpacked_limit
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.cells import pack, to_arrow, to_numpy
from gradnet_platform._files.tables.table import Table

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def read_parquet(source: Source[FileOptions]) -> Table:
    from pyarrow.parquet import ParquetFile

    with source.parsing("a Parquet file"):
        file = ParquetFile(pa.BufferReader(source.data))
        about = file.metadata
        source.check_size(about.num_columns, MAX_COLUMNS, "columns")
        source.check_size(about.num_columns * about.num_rows, MAX_CELLS, "cells")
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        source.check_size(size, unpacked_limit(source.path.stat().st_size), "bytes when unpacked")
        data = file.read(use_threads=False)
        data.validate(full=True)
        index = (data.schema.pandas_metadata or {}).get("index_columns", [])
        names = sorted(data.column_names, key=lambda name: name not in index)
        columns = {name: _as_text(data[name].combine_chunks()) for name in names}
    if unread := [name for name, column in columns.items() if column is None]:
        source.note(f"Left out, as neither text nor numbers: {listing(unread)}.")
    texts = [
        part
        for name, column in columns.items()
        if column is not None
        for part in (pack(["" if name.startswith("__index_level_") else name]), column)
    ]
    if source.options.header is None:
        source.options = source.options.model_copy(update={"header": True})
    width, rows = len(texts) // 2, len(data) + 1
    by_row = to_arrow(np.arange(width * rows).reshape(width, rows).T)
    cells = pa.concat_arrays([*texts, pack([])]).take(by_row)
    return Table.cut(source, cells, np.full(rows, width), np.arange(rows))


def _as_text(column: pa.Array) -> pa.Array | None:
    """A column as it would stand in a CSV file, with a span of time in seconds."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_duration(column.type) and not column.null_count:
        column = to_arrow(to_numpy(column, np.int64) / _PER_SECOND[column.type.unit])
    if pa.types.is_floating(column.type):
        column = column.cast(pa.float64())
    try:
        return column.cast(pa.large_string()).fill_null(pack([""])[0])
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
