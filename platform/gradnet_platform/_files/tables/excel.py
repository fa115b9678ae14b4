"""A worksheet of an Excel workbook as a table. Formulas are never worked out."""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import islice
from typing import Any

from gradnet_core._internal import listing, suggestion
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.archives import open_archive
from gradnet_platform._files.tables.table import SAMPLE, Table, plain

_EXCEL_ROWS = 2**20
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")


def read_sheet(source: Source[FileOptions], usual_names: tuple[str, ...]) -> Table:
    """The sheet that the options name, or that has one of the usual names, or the first in use."""
    from openpyxl import load_workbook

    archive = open_archive(source)
    with source.parsing("an Excel workbook"), warnings.catch_warnings(), ExitStack() as stack:
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data

        def load(values: bool) -> Any:
            book = load_workbook(io.BytesIO(source.data), read_only=True, data_only=values)
            return stack.enter_context(closing(book))

        sheet = _choose(source, load(values=True).worksheets, usual_names)
        parts = (name for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(_FORMULA.search(archive.read(name)) for name in parts)
        if has_formulas:
            _require_saved_values(source, sheet, load(values=False)[sheet.title])
        return Table.of(source, _text_rows(source, sheet))


def _choose(source: Source[FileOptions], sheets: list[Any], usual_names: tuple[str, ...]) -> Any:
    by_name = {sheet.title.strip().lower(): sheet for sheet in sheets}
    if (wanted := source.options.sheet) is not None:
        by_place = {str(i): sheet for i, sheet in enumerate(sheets, 1)}
        if (sheet := {**by_place, **by_name}.get(wanted.strip().lower())) is None:
            hint = suggestion(wanted, (sheet.title for sheet in sheets))
            raise source.fault(f"`sheet`: no sheet is called {wanted!r}. {hint}")
        return sheet
    used = [s for s in sheets if s.sheet_state == "visible" and any(_text_rows(source, s))]
    named = [sheet for sheet in used if plain(sheet.title) in usual_names]
    sheet = (named or [s for s in used if _holds_table(source, s)] or used or sheets)[0]
    if len(used) > 1:
        others = listing(other.title for other in used if other is not sheet)
        source.note(f"Sheet {sheet.title!r} was read. Set `sheet` to read one of {others}.")
    return sheet


def _holds_table(source: Source[FileOptions], sheet: Any) -> bool:
    """Whether a sheet is more than a cover with a few lines of text."""
    top = islice(_text_rows(source, sheet), SAMPLE)
    return sum(sum(map(bool, cells)) > 1 for _, cells in top) > 1


def _rows(source: Source[FileOptions], sheet: Any, values_only: bool = True) -> Iterator[Any]:
    sheet.reset_dimensions()  # the stated ones are often wrong
    for number, row in enumerate(sheet.iter_rows(values_only=values_only), 1):
        source.check_size(number, _EXCEL_ROWS, "rows or more")
        yield row


def _text_rows(source: Source[FileOptions], sheet: Any) -> Iterator[tuple[int, list[str]]]:
    for number, row in enumerate(_rows(source, sheet), 1):
        cells = [_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def _text(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return "" if value is None else str(value)


def _require_saved_values(source: Source[FileOptions], values: Any, formulas: Any) -> None:
    """A formula that no spreadsheet has worked out reads as blank, and so as a missing weight."""
    for row, written in zip(*(_rows(source, s, False) for s in (values, formulas)), strict=True):
        for cell, formula in zip(row, written, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise source.fault(
                    f"cell {formula.coordinate} holds a formula without a saved value. Open the "
                    "workbook in a spreadsheet and save it, or format the cell as text."
                )
