"""Cutting a large text into cells, and telling its cells apart, without copying each.

The work goes a block at a time, since fresh memory costs more than the arithmetic.
"""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from gradnet_core._internal import Array

_BYTES, _CELLS = 2**18, 2**15  # in a block
_LONGEST = 40  # bytes in a name that is compared as numbers
_MASKS = np.array([2 ** (8 * size) - 1 for size in range(9)], np.uint64)
_MIX = np.uint64(0x9E3779B97F4A7C15)
_NEWLINE, _SPACE = ord("\n"), ord(" ")
_WIDE_SPACE = re.compile(r"[^\S\0-\x7f]")


def split_cells(text: str, delimiter: str) -> tuple[pa.Array, Array]:
    """The text's pieces, which are in turn a cell and what follows it, and each line's width.

    A space for the delimiter is any run of white space.
    """
    if not delimiter.isascii():
        text, delimiter = text.replace(delimiter, "\0"), "\0"
    if delimiter == " " and not text.isascii():
        text = _WIDE_SPACE.sub(" ", text)
    data = np.empty(
        1 + (len(text) if text.isascii() else len(text.encode(errors="replace"))), np.uint8
    )
    kind = np.int32 if len(data) < 2**31 else np.int64
    bounds, widths, size = [], [], 0
    for block in _blocks(text):
        found, ends = _spaced(block) if delimiter == " " else _delimited(block, ord(delimiter))
        bounds.append(found.astype(kind, copy=False) + size)
        widths.append(np.diff(ends, prepend=0).astype(np.int32))
        data[size : size + len(block)] = block
        size += len(block)
    offsets = np.concatenate([*bounds, np.array([size], kind)])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    string = pa.string() if kind is np.int32 else pa.large_string()
    return pa.Array.from_buffers(string, len(offsets) - 1, buffers), np.concatenate(widths)


def offsets_of(texts: pa.Array) -> Array:
    """Where each text starts in the array's bytes, and where the last one ends."""
    kind = np.int32 if texts.type == pa.string() else np.int64
    return np.frombuffer(texts.buffers()[1], kind)[texts.offset : texts.offset + len(texts) + 1]


def number_texts(texts: pa.Array, places: Array) -> tuple[Array, Array] | None:
    """A code for the text at each place, in order of first appearance, and a place of each code.

    Arrow's table of strings is several times slower than that of numbers, so each text's bytes are
    mixed into one number. None for long texts, or if two texts got the same number.
    """
    keys, most = np.empty(len(places), np.uint64), 1
    for block in range(0, len(places), _CELLS):
        if (words := _words(texts, places[block : block + _CELLS])) is None:
            return None
        key = np.zeros(words.shape[1], np.uint64)
        for word in words[:0:-1]:
            key = (key + word) * _MIX
            key ^= key >> np.uint64(29)
        keys[block : block + _CELLS] = key + words[0]
        most = max(most, len(words))
    encoded = pa.Array.from_buffers(pa.uint64(), len(keys), [None, pa.py_buffer(keys)])
    encoded = encoded.dictionary_encode()
    codes = np.frombuffer(encoded.indices.buffers()[1], np.int32, len(keys))
    examples = np.empty(len(encoded.dictionary), places.dtype)
    examples[codes] = places
    # Under one key, texts that agree from their ninth byte on agree in the first eight too.
    if most > 1 and (known := _words(texts, examples, 1, most)) is not None:
        for block in range(0, len(places), _CELLS):
            part = slice(block, block + _CELLS)
            found = _words(texts, places[part], 1, most)
            if found is None or not np.array_equal(found, known.take(codes[part], axis=1)):
                return None
    return codes, examples


def _blocks(text: str) -> Iterator[Array]:
    """The bytes of whole lines, each with its line feed."""
    start = 0
    while start < max(len(text), 1):
        end = text.find("\n", start + _BYTES) + 1 or len(text) + 1
        lines = text[start:end]
        lines = lines if lines.endswith("\n") else f"{lines}\n"
        yield np.frombuffer(lines.encode(errors="replace"), np.uint8)
        start = end


def _delimited(block: Array, delimiter: int) -> tuple[Array, Array]:
    """The start and the end of each cell in turn, and how many cells end by each line's end."""
    ends = np.flatnonzero((block == delimiter) | (block == _NEWLINE))
    bounds = np.zeros(2 * len(ends), np.int32)
    bounds[1::2], bounds[2::2] = ends, ends[:-1] + 1
    return bounds, np.flatnonzero(block.take(ends) == _NEWLINE) + 1


def _spaced(block: Array) -> tuple[Array, Array]:
    filled = (block > _SPACE) | (block < ord("\t")) | ((block > ord("\r")) & (block < 0x1C))
    bounds = np.flatnonzero(np.diff(filled, prepend=False))
    return bounds, np.searchsorted(bounds, np.flatnonzero(block == _NEWLINE), "right") // 2


def _words(texts: pa.Array, places: Array, first: int = 0, stop: int = 0) -> Array | None:
    """The texts as columns of numbers of eight bytes, from word `first`. None if one is long."""
    offsets, data = offsets_of(texts), texts.buffers()[2]
    places = places.astype(np.intp)
    starts = offsets.take(places).astype(np.intp)
    lengths = offsets[1:].take(places) - starts
    if (longest := int(lengths.max())) > _LONGEST or data.size < 8:
        return None
    last = data.size - 8
    from_each_byte = np.ndarray(last + 1, "<u8", data, strides=(1,))
    words = np.empty(((stop or max(longest + 7, 8) // 8) - first, len(places)), np.uint64)
    for number, word in enumerate(words, first):
        at = starts + 8 * number
        if at.max() <= last:
            word[:] = from_each_byte[at]
        else:
            past = (at - last).clip(0, 7).astype(np.uint64)
            word[:] = from_each_byte[at.clip(max=last)] >> past * np.uint64(8)
        word &= _MASKS.take(lengths - 8 * number, mode="clip")
    return words
