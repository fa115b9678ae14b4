"""A small table as plain text, for a caller that gives the columns their meaning."""

from collections.abc import Collection
from pathlib import Path

from gradnet_platform._files.formats.detection import TABLE_FORMATS, detect_format, read_table
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.formulas import unguard
from gradnet_platform._files.tables.headers import with_header, without_title, words
from gradnet_platform._files.tables.where import table_where


def read_rows(
    path: str | Path, expected: Collection[str], options: FileOptions | None = None
) -> tuple[list[str], dict[int, list[str]]]:
    """The header, as plain words in lower case, and the trimmed cells of each row by its line.

    The header is the first row that has one of the `expected` words. Bad input raises `InputError`.
    """
    source = Source(Path(path), options or FileOptions())

    def knows(row: list[str]) -> bool:
        return any(word in expected for word in row)

    with source.within_memory():
        if (form := detect_format(source)) not in TABLE_FORMATS:
            raise source.fault(f"needs a table, but this is {form}.")
        table = without_title(read_table(source, form, ()), knows)
        table, _ = table_where(with_header(table, knows, lambda _: False))
    if table.header is None:
        raise table.fault(f"needs a header, with names such as {', '.join(expected)}.", 0)
    rows = {int(line): list(map(unguard, table.row(i))) for i, line in enumerate(table.lines)}
    return words(table.header), rows
