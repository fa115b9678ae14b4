"""A table of text cells, from delimited text or a worksheet, and its columns as values."""

from __future__ import annotations

import re
from array import array
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import SupportsIndex

import numpy as np
import pyarrow as pa

from gradnet_core import InputError
from gradnet_core._internal import LATITUDES, LONGITUDES, Array, suggestion
from gradnet_platform._files.limits import MAX_CELLS, MAX_COLUMNS
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.cells import Cells, Texts
from gradnet_platform._files.tables.formulas import unguard
from gradnet_platform._files.tables.numbers import GAPS, evident_mark, parse

ID_WORDS = ("id", "nodeid", "node", "name", "nodename", "label", "bus", "site", "vertex")
AXIS_WORDS = ("x", "y", "z", *LATITUDES, *LONGITUDES)
SAMPLE = 200  # rows that a guess looks at


def plain(name: str) -> str:
    """A column's name without case, spaces, punctuation or a unit in brackets."""
    return re.sub(r"(?<=.)[(\[][^(\[]*[)\]]$|[\W_]", "", name.strip().lower())


def name_words(name: str) -> list[str]:
    """The words and numbers of a column's name, in lower case: `fromBus_2` has three."""
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


@dataclass(frozen=True)
class Table:
    """Trimmed cells, padded to one width, with the line of each row. Empty rows are left out.

    `delimiter` is a space for any white space, and empty for a worksheet. `comments` are the
    comment lines near the top, by their line. `header` is None until one is taken.
    """

    source: Source[FileOptions]
    cells: Cells
    lines: Array
    delimiter: str = ""
    comments: Mapping[int, str] = field(default_factory=dict)
    header: list[str] | None = None

    @classmethod
    def of(cls, source: Source[FileOptions], rows: Iterable[tuple[int, Sequence[str]]]) -> Table:
        """From (line, cells) pairs."""
        texts, lines, widths, total = Texts(), array("q"), array("q"), 0
        for line, row in rows:
            lines.append(line)
            widths.append(len(row))
            texts.add(row)
            if (total := total + len(row)) > MAX_CELLS:
                break  # and be refused
        return cls.cut(source, texts.packed(), np.asarray(widths), np.asarray(lines))

    @classmethod
    def cut(
        cls,
        source: Source[FileOptions],
        texts: pa.Array,
        widths: Array,
        lines: Array,
        step: int = 1,
        trim: bool = True,
    ) -> Table:
        """From the texts, as `Cells.of` takes them, and the width and the line of each row."""
        if not widths.all():
            widths, lines = widths[widths > 0], lines[widths > 0]
        width = int(widths.max(initial=0))
        source.check_size(width, MAX_COLUMNS, "columns")
        source.check_size(width * len(widths), MAX_CELLS, "cells")
        cells = Cells.of(texts, widths, step, trim)
        if not (filled := cells.filled_along(1)).any():
            raise source.fault("the table is empty. Check that it was saved in full.")
        return (
            cls(source, cells, lines) if filled.all() else cls(source, cells[filled], lines[filled])
        )

    @property
    def width(self) -> int:
        return int(self.cells.shape[1])

    @property
    def preamble(self) -> list[str]:
        """The comments above the first row."""
        return [comment for line, comment in self.comments.items() if line < self.lines[0]]

    def row(self, index: int) -> list[str]:
        return self.cells[index].tolist()

    def columns(self, which: Sequence[int]) -> Cells:
        """The cells of these columns, which are not copied where they stand side by side."""
        if len(which) and list(which) == list(range(which[0], which[-1] + 1)):
            return self.cells[:, which[0] : which[-1] + 1]
        return self.cells[:, list(which)]

    def sample(self, column: int, start: int = 0) -> list[str]:
        return self.cells[start : start + SAMPLE, column].tolist()

    def fault(self, message: str, row: SupportsIndex) -> InputError:
        return self.source.fault(message, int(self.lines[int(row)]))

    def below(self, rows: int) -> Table:
        """Without the first rows."""
        return replace(self, cells=self.cells[rows:], lines=self.lines[rows:])

    def transposed(self) -> Table:
        """With columns for rows, which have no line."""
        return replace(self, cells=self.cells.transposed(), lines=np.zeros(self.width, int))

    def title(self, column: int) -> str:
        """A column as messages name it."""
        name = self.header[column] if self.header else ""
        return f"column {name!r}" if name else f"column {column + 1}"

    def find(self, words: Iterable[str]) -> int | None:
        """The column called by the earliest of these plain words."""
        names = [plain(name) for name in self.header or []]
        if (word := next((word for word in words if word in names), None)) is None:
            return None
        if names.count(word) > 1:
            raise self.source.fault(
                f"two columns could be {word!r}. Rename one, or name it in full."
            )
        return names.index(word)

    def choose(self, name: str, option: str) -> int:
        """The column that an option names, or gives by its position from 1."""
        header = self.header or []
        if name in header:
            return header.index(name)
        if plain(name) and (found := self.find([plain(name)])) is not None:
            return found
        if re.fullmatch("[0-9]{1,9}", name) and 1 <= int(name) <= self.width:
            return int(name) - 1
        hint = f"There is no header: give a position from 1 to {self.width}."
        hint = suggestion(name, filter(None, header)) if header else hint
        raise self.source.fault(f"`{option}`: no column is called {name!r}. {hint}")

    def require(self, column: int, what: str) -> None:
        """Refuse a blank in this column."""
        if len(blank := np.flatnonzero(self.cells[:, column].blank)):
            raise self.fault(
                f"the {what} ({self.title(column)}) is missing. Fill it in or remove the row; if "
                "the row is split wrongly, set `delimiter`.",
                blank[0],
            )

    def names(self, column: int) -> list[str]:
        """A column of distinct node names."""
        self.require(column, "node's name")
        rows: dict[str, int] = {}
        for row, name in enumerate(map(unguard, self.cells[:, column].tolist())):
            if (first := rows.setdefault(name, row)) != row:
                raise self.fault(
                    f"node {name!r} is on line {self.lines[first]} too. Give each node one row, "
                    "or set `id` to the column that tells them apart.",
                    row,
                )
        return list(rows)

    def numbers(
        self, columns: Sequence[int], blank: float | None = None, gaps: bool = False
    ) -> Array:
        """Finite floats, rows × columns. An empty cell is `blank`, or refused if that is None.

        With `gaps`, a word for a missing value, such as NA, counts as empty.
        """
        cells = self.columns(columns)
        if gaps:
            cells = Cells(cells.texts, np.where(cells.among(GAPS), -1, cells.index))
        values = self._floats(cells)
        bad = ~np.isfinite(values)
        if blank is not None and bad.any():
            values[cells.blank], bad = blank, bad & ~cells.blank
        if bad.any():
            row, column = divmod(int(bad.argmax()), bad.shape[1])
            found = f"holds {text!r:.60}" if (text := cells.text(row, column)) else "is empty"
            place = self.title(columns[column])
            raise self.fault(f"{place} {found}, but needs a finite number. Correct it.", row)
        return values

    def attribute(self, column: int) -> Array:
        """Floats with NaN for a gap if the column holds numbers, else text with None."""
        cells = self.cells[:, column]
        values = self._floats(cells)
        unread = np.isnan(values) & ~cells.blank
        if cells[unread].among(GAPS).all():
            return values
        texts, codes = cells.distinct()
        column_values = np.array([*map(unguard, texts), None], object)[codes]
        # Among text, 007 stays as it is written, but 1,5 must still serve as a number.
        written = np.array([*("," in text for text in texts), False])[codes] & ~unread
        if 2 * unread.sum() < (~cells.blank).sum():
            row = int((unread & ~cells.among(GAPS)).argmax())
            self.source.note(
                f"{cells.text(row)!r:.60} on line {self.lines[row]} is no number, unlike most of "
                f"{self.title(column)}."
            )
            column_values[written] = values[written]
        return column_values

    def attributes(self, skip: Collection[int | None]) -> dict[str, Array]:
        """Every other column that has a name and a value."""
        found: dict[str, Array] = {}
        for column, name in enumerate(self.header or []):
            if column not in skip and name and not self.cells[:, column].blank.all():
                found[name] = self.attribute(column)
        return found

    def _floats(self, cells: Cells) -> Array:
        """The cells' values, with NaN for what is no number."""
        mark: str | None = self.source.options.decimal
        if self.delimiter and not mark:
            mark = evident_mark(cells.first(SAMPLE))
        sure = mark or self.delimiter != ";" or not cells.holds(".")
        if sure and (values := cells.floats(mark if mark and self.delimiter else ".")) is not None:
            return values
        texts, codes = cells.distinct()
        # A worksheet's own numbers have a point: only what was typed as text can have a comma.
        typed = texts if self.delimiter else [text for text in texts if "," in text]
        mark = mark or evident_mark(typed) or self._presumed_mark(typed)
        parsed = [parse(text, mark if self.delimiter or "," in text else ".") for text in texts]
        return np.array([*parsed, None], np.float64)[codes]

    def _presumed_mark(self, texts: Iterable[str]) -> str:
        """The decimal mark for cells such as 1,234, which are numbers either way."""
        open_cell = next((t for t in texts if re.search("[.,]", t) and parse(t, ".")), None)
        if open_cell is None:
            return "."
        if self.delimiter and (mark := evident_mark(self.cells.first(SAMPLE**2))):
            return mark
        if "," not in open_cell and self.delimiter != ";":
            return "."
        if "," in open_cell and self.delimiter == ";":
            self.source.note(f"{open_cell} was read with a decimal comma. Set `decimal` if not.")
            return ","
        raise self.fault(
            f"the mark in {open_cell} may set off decimals or thousands. Set `decimal` to the "
            "file's decimal mark, '.' or ','.",
            int(self.cells.equal(open_cell).any(axis=1).argmax()),
        )
