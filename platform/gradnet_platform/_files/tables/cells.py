"""A grid of text that slices like a NumPy array, while Arrow holds and converts the text.

Arrays cross between the two as buffers: `pyarrow.array` would import pandas, which takes longer
than reading most files.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gradnet_core._internal import Array

_BLOCK = 50_000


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


def split(text: str, separator: str) -> pa.Array:
    """The pieces of a text as an Arrow array."""
    data = text.encode(errors="replace")
    buffers = [None, pa.py_buffer(np.array([0, len(data)], np.int64)), pa.py_buffer(data)]
    return pc.split_pattern(pa.Array.from_buffers(pa.large_string(), 1, buffers), separator).values


def pack(texts: Sequence[str]) -> pa.Array:
    """An Arrow array of these texts."""
    joined = "\0".join(texts)
    if joined.count("\0") >= len(texts):
        joined = "\0".join(text.replace("\0", "") for text in texts)
    return split(joined, "\0")[: len(texts)]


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
    def of(cls, texts: pa.Array, widths: Array) -> Cells:
        """Rows of these widths, cut from the texts in turn, trimmed and padded with blanks."""
        texts = pc.utf8_trim_whitespace(texts.cast(pa.large_string()))
        places = np.arange(len(texts), dtype=np.int32)
        places[to_numpy(pc.binary_length(texts), np.int64) == 0] = -1
        index = np.full((len(widths), widths.max(initial=0)), -1, np.int32)
        index[np.arange(index.shape[1]) < widths[:, None]] = places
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
        return self._mask(pc.equal(self._filled(), pack([text])[0]))

    def one_of(self, texts: Sequence[str]) -> Array:
        """Which cells are exactly one of these texts."""
        return self._mask(pc.is_in(self._filled(), pack(texts)))

    def among(self, words: Collection[str]) -> Array:
        """Which cells are one of these words, in any letter case. A blank is none."""
        return self._mask(pc.is_in(pc.utf8_lower(self._filled()), pack(list(words))))

    def distinct(self) -> tuple[list[str], Array]:
        """The texts in order of first appearance, and each cell's place among them, or −1."""
        encoded = self._filled().dictionary_encode()
        return encoded.dictionary.to_pylist(), self._spread(to_numpy(encoded.indices, np.int32), -1)

    def with_booleans_as_numbers(self) -> Cells:
        texts, zero = pa.concat_arrays([self.texts, pack(["0", "1"])]), len(self.texts)
        numbers = np.where(self.among(["true"]), zero + 1, zero)
        return Cells(texts, np.where(self.among(["true", "false"]), numbers, self.index))

    def holds(self, part: str) -> bool:
        return bool(pc.any(pc.match_substring(self._filled(), part)).as_py())

    def floats(self, mark: str = ".") -> Array | None:
        """The values, with NaN for a blank, if every cell is a plain number: the quick way."""
        texts = self._filled()
        try:
            if mark == ",":
                texts = pc.replace_substring(pc.replace_substring(texts, ".", "?"), ",", ".")
            texts[:100].cast(pa.float64())  # Arrow is slow to give up on a column of words
            return self._spread(to_numpy(texts.cast(pa.float64()), np.float64), np.nan)
        except pa.ArrowInvalid:
            return None

    def _filled(self) -> pa.Array:
        return self.texts.take(to_arrow(self.index[~self.blank]))

    def _mask(self, flags: pa.Array) -> Array:
        return self._spread(to_numpy(flags.cast(pa.uint8()), np.bool_), False)

    def _spread(self, values: Array, blank: Any) -> Array:
        result = np.full(self.shape, blank, values.dtype)
        result[~self.blank] = values
        return result
