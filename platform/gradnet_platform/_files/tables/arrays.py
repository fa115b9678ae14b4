"""The named arrays in .npy, .npz and .mat files. Pickles are never loaded."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from gradnet_core._internal import Array, listing, suggestion
from gradnet_platform._files.limits import MAX_NESTING, MAX_NODES, unpacked_limit
from gradnet_platform._files.options import FileOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.archives import open_archive
from gradnet_platform._files.tables.cells import pack, to_arrow
from gradnet_platform._files.tables.table import Table

ARRAY_FORMATS = ("npy", "npz", "mat")

_MAT_HEADER, _MAT_MATRIX, _MAT_PACKED, _MAT_SPARSE = 128, 14, 15, 5
_MAT_VALUES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}


def read_arrays(source: Source[FileOptions], form: str) -> dict[str, Any]:
    """The file's dense and sparse arrays, by name. A field of a struct is `name.field`."""
    with source.parsing(f"a .{form} file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if form == "npy":
            return {"array": _npy(source, source.data)}
        return _npz(source) if form == "npz" else _mat(source)


def choose_array(
    source: Source[FileOptions], arrays: dict[str, Any], *preferences: Callable[[Any], bool]
) -> Any:
    """The array that `variable` names, or else the only one that fits the first preference met."""
    if (name := source.options.variable) is not None:
        if name not in arrays:
            hint = suggestion(name, arrays)
            raise source.fault(f"`variable`: no array is called {name!r}. {hint}")
        return arrays[name]
    tables = {k: v for k, v in arrays.items() if v.ndim == 2 and v.dtype.kind in "biufc"}
    for fits in (*preferences, lambda array: min(array.shape) > 1, lambda _: True):
        names = [name for name, array in tables.items() if fits(array)]
        if len(names) > 1:
            raise source.fault(
                f"it holds several arrays. Set `variable` to one of {listing(names, 20)}."
            )
        if names:
            if len(arrays) > 1:
                source.note(f"The array {names[0]!r} was read.")
            return tables[names[0]]
    found = ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:10])
    raise source.fault(f"needs a two-dimensional array of numbers, but holds {found or 'none'}.")


def names_among(
    source: Source[FileOptions], arrays: dict[str, Any], count: int
) -> list[str] | None:
    """The names of `count` nodes, if exactly one array holds so many distinct texts."""
    found = {}
    for key, array in arrays.items():
        if array.dtype.kind in "UO" and array.size == count:
            items = [np.asarray(item) for item in array.ravel()]
            if all(item.dtype.kind == "U" and item.size == 1 for item in items):
                texts = [str(item.item()) for item in items]
                found[key] = texts if key == "nodes" else [text.strip() for text in texts]
    found = {key: names for key, names in found.items() if len(set(names)) == count}
    if len(found) != 1:
        return None
    source.note(f"The names are in {listing(found)}.")
    return found.popitem()[1]


def as_table(source: Source[FileOptions], array: Any) -> Table:
    """A dense array as a table of text, whose lines are its rows."""
    if sp.issparse(array) or array.ndim != 2 or array.dtype.kind not in "biufU" or not array.size:
        raise source.fault(f"needs a dense table of real numbers, not {array.dtype} {array.shape}.")
    if array.dtype.kind == "U":
        texts = pack(array.ravel().tolist())
    else:
        texts = to_arrow(array.astype(np.float64 if array.dtype.kind == "f" else np.int64))
    rows, width = array.shape
    return Table.cut(source, texts, np.full(rows, width), np.arange(1, rows + 1))


def _npy(source: Source[FileOptions], data: bytes) -> Array:
    file = io.BytesIO(data)
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise source.fault(
            "it holds pickled Python objects, which could run code and are not read. Save plain "
            "numbers with numpy.save, or a sparse matrix with scipy.sparse.save_npz."
        )
    if math.prod(max(size, 1) for size in shape) * max(dtype.itemsize, 1) > len(data):
        raise source.fault(f"its header claims the shape {shape}, but the data are not there.")
    return np.asarray(np.load(io.BytesIO(data), allow_pickle=False))


def _npz(source: Source[FileOptions]) -> dict[str, Any]:
    archive = open_archive(source)
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    arrays = {name.removesuffix(".npy"): _npy(source, archive.read(name)) for name in members}
    if not {"format", "shape", "data"} <= arrays.keys():
        return arrays
    source.check_size(int(arrays["shape"].max()), MAX_NODES, "nodes")
    extras: dict[str, Any] = {
        name: arrays[name] for name in ("nodes", "directed") if name in arrays
    }
    return {"matrix": _checked(sp.load_npz(io.BytesIO(source.data))), **extras}


def _checked(matrix: Any) -> Any:
    """SciPy trusts the indices of a compressed matrix, and crashes on wrong ones."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
        if (np.diff(matrix.indptr) < 0).any():
            raise ValueError("its index pointers decrease")
    return matrix


def _mat(source: Source[FileOptions]) -> dict[str, Any]:
    from scipy.io import loadmat

    data = source.data
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise source.fault(
            "this is a MATLAB 7.3 (HDF5) file, which is not read. In MATLAB, save it again with "
            "save('name.mat', 'A', '-v7')."
        )
    if data[126:_MAT_HEADER] not in (b"IM", b"MI"):
        raise source.fault("this is not a MATLAB file of version 5 to 7. Save it with '-v7'.")
    order = "<" if data[126:_MAT_HEADER] == b"IM" else ">"
    room = unpacked_limit(source.path.stat().st_size)
    for kind, body in _elements(memoryview(data)[_MAT_HEADER:], order):
        if kind == _MAT_PACKED:
            unpacked = zlib.decompressobj().decompress(body, room + 1)
            if (room := room - len(unpacked)) < 0:
                raise source.fault("it unpacks to more than the limit. Save it with '-v6'.")
            kind, body = next(_elements(memoryview(unpacked), order))
        _check_element(kind, body, order, 0)
    variables = loadmat(io.BytesIO(data))
    return dict(_fields({k: v for k, v in variables.items() if not k.startswith("__")}))


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the bytes of each tagged element."""
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # a small element lies within its tag
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            size = 0
        elif at + 8 + size > len(data):
            raise ValueError("it is cut short")
        else:
            yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _MAT_PACKED else -size % 8)


def _check_element(kind: int, body: memoryview, order: str, depth: int) -> None:
    """SciPy's reader trusts types and shapes: it crashes on a wrong one, or allocates for it."""
    if depth > MAX_NESTING:
        raise ValueError(f"it is nested more than {MAX_NESTING} deep")
    if kind != _MAT_MATRIX:
        if kind not in _MAT_VALUES:
            raise ValueError(f"it has an element of the unknown type {kind}")
        return
    if not (parts := list(_elements(body, order))):
        return
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    array_class, is_complex = flags & 0xFF, bool(flags & 0x800)
    if 4 <= array_class <= 15:  # text and numbers, which have a fixed number of plain parts
        wanted = (6 if array_class == _MAT_SPARSE else 4) + is_complex
        if len(parts) != wanted or any(part == _MAT_MATRIX for part, _ in parts):
            raise ValueError("an array is damaged")
    if array_class <= 15:
        shape = np.frombuffer(parts[1][1], f"{order}u4").tolist()
        sparse = array_class == _MAT_SPARSE
        too_large = max(shape) > MAX_NODES if sparse else math.prod(shape) > len(body)
        if too_large or len(shape) < 2 or len(parts[0][1]) != 8:
            raise ValueError(f"an array claims the shape {tuple(shape)}")
    for part in parts:
        _check_element(*part, order, depth + 1)


def _fields(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if sp.issparse(value):
            yield prefix + name, _checked(value)
        elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            inner = {field: value[field].item() for field in value.dtype.names}
            yield from _fields(inner, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray):
            yield prefix + name, value
