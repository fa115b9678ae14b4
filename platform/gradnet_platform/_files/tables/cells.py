"""A grid of text that slices like a NumPy array, while Arrow holds and converts the text.

Arrays cross between the two as buffers: `pyarrow.array` would import pandas, which takes longer
than reading most files.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gradnet_core._internal import Array
from gradnet_platform._files.tables.splitting import number_texts, offsets_of

_BLOCK = 50_000
_MANY = 20_000


def to_arrow(values: Array) -> pa.Array:
    """A flat Arrow array of these numbers."""
    flat = np.ascontiguousarray(values).ravel()
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)]
    )


def to_numpy(values: pa.Array, dtype: Any) -> Array:
    """A read-only view of Arrow's numbers."""
    if not len(values):
        return np.zeros(0, dtype)
    return np.frombuffer(values.buffers()[1], dtype)[values.offset : values.offset + len(values)]


def _split(text: str, separator: str) -> pa.Array:
    """The pieces of a text as an Arrow array."""
    data = text.encode(errors="replace")
    buffers = [None, pa.py_buffer(np.array([0, len(data)], np.int64)), pa.py_buffer(data)]
    return pc.split_pattern(pa.Array.from_buffers(pa.large_string(), 1, buffers), separator).values


def pack(texts: Sequence[str]) -> pa.Array:
    """An Arrow array of these texts."""
    joined = "\0".join(texts)
    if joined.count("\0") >= len(texts):
        joined = "\0".join(text.replace("\0", "") for text in texts)
    return _split(joined, "\0")[: len(texts)]


class Texts:
    """A growing list of texts, packed a block at a time."""

    def __init__(self) -> None:
        self._blocks: list[pa.Array] = []
        self._pending: list[str] = []

    def add(self, texts: Iterable[str]) -> None:
        self._pending += texts
        if len(self._pending) > _BLOCK:
            self.add_packed()

    def add_packed(self, *blocks: pa.Array) -> None:
        self._blocks += [pack(self._pending), *blocks]
        self._pending = []

    def packed(self) -> pa.Array:
        return pa.concat_arrays([*self._blocks, pack(self._pending)])


@dataclass(frozen=True, eq=False)
class Cells:
    """The cell at a place is `texts[index[place]]`, or blank where the index is −1."""

    texts: pa.Array
    index: Array

    @classmethod
    def of(cls, texts: pa.Array, widths: Array, step: int = 1, trim: bool = True) -> Cells:
        """Rows of these widths, cut from every `step`-th text, trimmed and padded with blanks."""
        if trim:
            texts = pc.utf8_trim_whitespace(texts.cast(pa.large_string()))
        places = np.arange(0, len(texts), step, dtype=np.int32)
        if len(places):
            offsets = offsets_of(texts)
            places[offsets[1::step] == offsets[:-1:step]] = -1
        width = int(widths.max(initial=0))
        if len(places) == width * len(widths):
            return cls(texts, places.reshape(len(widths), width))
        index = np.full((len(widths), width), -1, np.int32)
        index[np.arange(width) < widths[:, None]] = places
        return cls(texts, index)

    @classmethod
    def column(cls, texts: pa.Array) -> Cells:
        return cls.of(texts, np.array([len(texts)]))[0]

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, where: Any) -> Cells:
        return Cells(self.texts, np.asarray(self.index[where]))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    @property
    def blank(self) -> Array:
        return self.index < 0

    def filled_along(self, axis: int) -> Array:
        """Which columns (axis 0) or rows (axis 1) have a cell that is not blank."""
        ends = self.index[[0, -1]].T if axis == 0 else self.index[:, :1]
        filled = np.asarray((ends >= 0).any(axis=1))  # which settles most, and is far quicker
        filled[~filled] = (self.index.compress(~filled, axis=1 - axis) >= 0).any(axis=axis)
        return filled

    def transposed(self) -> Cells:
        return Cells(self.texts, self.index.T)

    def diagonal(self) -> list[str]:
        return Cells(self.texts, self.index.diagonal()).tolist()

    def text(self, *place: Any) -> str:
        return self[place].tolist()[0]

    def tolist(self) -> list[str]:
        """Every cell, row by row."""
        filled = iter(self._filled().to_pylist())
        return ["" if blank else next(filled) for blank in self.blank.ravel().tolist()]

    def first(self, count: int) -> list[str]:
        return Cells(self.texts, self.index.flat[:count]).tolist()

    def equal(self, text: str) -> Array:
        if not text:
            return self.blank
        offsets, wanted = offsets_of(self.texts), pack([text])
        lengths = offsets[1:].take(self.index) - offsets.take(self.index)
        found = np.asarray((lengths == offsets_of(wanted)[1]) & ~self.blank)
        found[found] = self[found].one_of([text])
        return found

    def one_of(self, texts: Sequence[str]) -> Array:
        """Which cells are exactly one of these texts."""
        return self._mask(pc.is_in(self._filled(), pack(texts)))

    def among(self, words: Collection[str]) -> Array:
        """Which cells are one of these words, in any letter case. A blank is none."""
        return self._mask(pc.is_in(pc.utf8_lower(self._filled()), pack(list(words))))

    def distinct(self) -> tuple[list[str], Array]:
        """The texts in order of first appearance, and each cell's place among them, or −1."""
        if len(places := self._places()) > _MANY and (found := number_texts(self.texts, places)):
            return self.texts.take(to_arrow(found[1])).to_pylist(), self._spread(found[0], -1)
        encoded = self._filled().dictionary_encode()
        return encoded.dictionary.to_pylist(), self._spread(to_numpy(encoded.indices, np.int32), -1)

    def with_booleans_as_numbers(self) -> Cells:
        texts = pa.concat_arrays([self.texts, pack(["0", "1"]).cast(self.texts.type)])
        zero = len(self.texts)
        numbers = np.where(self.among(["true"]), zero + 1, zero)
        return Cells(texts, np.where(self.among(["true", "false"]), numbers, self.index))

    def holds(self, part: str) -> bool:
        return bool(pc.any(pc.match_substring(self._filled(), part)).as_py())

    def floats(self, mark: str = ".") -> Array | None:
        """The values, with NaN for a blank, if every cell is a plain number: the quick way."""
        places = self._places()
        values = np.empty(len(places))
        # Arrow is slow to give up on a column of words, so the first block is short.
        for start, stop in pairwise([0, *range(100, len(places), _BLOCK), len(places)]):
            texts = self.texts.take(to_arrow(places[start:stop]))
            if mark == ",":
                texts = pc.replace_substring(pc.replace_substring(texts, ".", "?"), ",", ".")
            try:
                values[start:stop] = to_numpy(texts.cast(pa.float64()), np.float64)
            except pa.ArrowInvalid:
                return None
        return self._spread(values, np.nan)

    def _places(self) -> Array:
        """The place among the texts of each cell that is not blank, row by row."""
        places = self.index.ravel()
        return places if places.min(initial=0) >= 0 else places[places >= 0]

    def _filled(self) -> pa.Array:
        return self.texts.take(to_arrow(self._places()))

    def _mask(self, flags: pa.Array) -> Array:
        return self._spread(to_numpy(flags.cast(pa.uint8()), np.bool_), False)

    def _spread(self, values: Array, blank: Any) -> Array:
        if len(values) == self.index.size:
            return np.require(values.reshape(self.shape), requirements="W")
        result = np.full(self.shape, blank, values.dtype)
        result[~self.blank] = values
        return result
