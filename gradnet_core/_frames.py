"""What the labels of a pandas table mean. pandas is never imported: whoever has a table has it."""

import sys
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gradnet_core._errors import InputError, listing, note

WEIGHT_NAMES = ("weight", "weights", "value")
_ENDS = (
    ("source", "target"), ("from", "to"), ("src", "dst"), ("u", "v"), ("i", "j"),
    ("node1", "node2"), ("origin", "destination"), ("from_bus", "to_bus"),
)  # fmt: skip
_IDS = ("id", "node", "name", "label")


def as_frame(value: Any) -> Any:
    """The value as a data frame, if it is one or a table of Arrow, Polars or xarray. Else None.

    A series with a pair of nodes for each label is an edge list.
    """
    if hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if is_series(value) and value.index.nlevels == 2:
        return value.rename("weight").rename_axis(["source", "target"]).reset_index()
    return value if _is_a(value, "DataFrame") else None


def is_series(value: Any) -> bool:
    """Whether this is a pandas series."""
    return _is_a(value, "Series")


def by_node(series: Any, nodes: Sequence[Hashable], key: str) -> Any:
    """A series as a mapping by node, or as an array where one of the two has no names."""
    labels, names = list(map(str, series.index)), list(map(str, nodes))
    if set(labels) != set(names) and (_unlabelled(series.index) or isinstance(nodes, range)):
        return series.to_numpy()
    _require_distinct(labels, key)
    if _unlabelled(series.index) and labels != names:
        note(f"{key}: matched to the nodes by index, not by order. `.to_numpy()` goes by order.")
    return dict(zip(labels, series.tolist(), strict=True))


def labelled_matrix(frame: Any, key: str | None) -> tuple[Sequence[Hashable], Any] | None:
    """The names and entries of a frame that is a matrix, with the columns in the rows' order."""
    if frame.shape[1] == len(frame) + 1 and _same_labels(frame.iloc[:, 0], frame.columns[1:]):
        frame = frame.set_index(frame.columns[0])  # read from CSV without `index_col`
    rows, columns = frame.index, frame.columns
    if _same_labels(rows, columns):
        _require_distinct(list(map(str, rows)), key)
        place = {str(label): i for i, label in enumerate(columns)}
        frame = frame.iloc[:, [place[str(label)] for label in rows]]
    elif len(rows) != len(columns) or not _all_numeric(frame) or _named_ends(frame):
        return None
    elif not (_unlabelled(rows) or _unlabelled(columns)):
        raise InputError(
            f"the matrix has the rows {listing(rows)}, but the columns {listing(columns)}. Give "
            "both the same labels, as with `reindex`, or pass `.to_numpy()` to go by position.",
            key,
        )
    elif len(columns) < 4 and _find(frame, WEIGHT_NAMES) is not None:
        return None
    labels = columns if _unlabelled(rows) else rows
    _require_distinct(list(map(str, labels)), key)
    bare = _unlabelled(rows) and (_unlabelled(columns) or _same_labels(rows, columns))
    entries = frame.sparse.to_coo() if hasattr(frame, "sparse") else _array(frame)
    return range(len(rows)) if bare else labels.tolist(), entries


def edge_list(
    frame: Any, key: str | None
) -> tuple[list[Hashable], NDArray[Any], NDArray[Any], dict[str, NDArray[Any]]]:
    """The nodes, edges, weights and attributes of a frame with a row for each edge."""
    # Given as the cost, a table's column `cost` is what is meant.
    weight = _find(frame, ((key or "").rpartition(".")[2], *WEIGHT_NAMES))
    others = [column for column in frame.columns if column != weight]
    worded = [column for column in others if frame[column].dtype.kind not in "biufmM"]
    ends = _named_ends(frame) or next((c for c in (others, worded) if len(c) == 2), None)
    if ends is None or not frame.columns.is_unique:
        raise InputError(
            f"a table of {len(frame):,} rows with the columns {listing(frame.columns, 8)} is "
            "neither a square matrix nor plainly an edge list. Call the ends source and target.",
            key,
        )
    if (gaps := frame[ends].isna().any(axis=1)).any():
        raise InputError(f"the edge in row {gaps.idxmax()!r} lacks an end. Remove it.", key)
    codes, names = sys.modules["pandas"].factorize(frame[ends].to_numpy(object).ravel())
    nodes = [int(n) if isinstance(n, float) and n.is_integer() else n for n in names.tolist()]
    if len(set(map(str, nodes))) < len(nodes):
        raise InputError("one end has numbers and the other text. Give both one type.", key)
    data = {str(c): _array(frame[c]) for c in frame.columns if c not in ends}
    weights = np.ones(len(frame)) if weight is None else data[str(weight)]
    if weight is None and (numeric := [c for c in data if data[c].dtype != object]):
        note(f"Every edge has weight 1. To use one of {listing(numeric)}, call it weight.")
    data = {name: column for name, column in data.items() if name.lower() != "weight"}
    return nodes, codes.reshape(-1, 2).T.astype(np.int64), weights, data


def node_table(frame: Any, key: str) -> tuple[Sequence[Hashable], dict[str, NDArray[Any]]] | None:
    """The names and attributes in a frame with a row for each node. None if it is a graph."""
    if _named_ends(frame) or _same_labels(frame.index, frame.columns):
        return None
    if frame.index.name is None and (column := _find(frame, _IDS)) is not None:
        frame = frame.set_index(column)
    _require_distinct(list(map(str, frame.index)), key)
    names = range(len(frame)) if _unlabelled(frame.index) else frame.index.tolist()
    return names, {str(name): _array(column) for name, column in frame.items()}


def time_series(frame: Any) -> tuple[NDArray[Any], list[Hashable], NDArray[Any]]:
    """Times, names and values. The times are the column `time`, or else the index."""
    if (column := _find(frame, ("time", "t", "timestamp", "datetime", "date"))) is not None:
        frame = frame.set_index(column)
    times = frame.index
    if times.dtype.kind in "mM" and len(times):
        times = (times - times[0]).total_seconds()
    return _array(times), frame.columns.tolist(), _array(frame)


def _is_a(value: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def _unlabelled(index: Any) -> bool:
    """Whether these are the numbers that pandas gives to rows without labels."""
    return _is_a(index, "RangeIndex") and index.name is None and (index.start, index.step) == (0, 1)


def _same_labels(rows: Any, columns: Any) -> bool:
    """As text, since a matrix from CSV has numbers down the side, but text along the top."""
    return len(rows) == len(columns) and set(map(str, rows)) == set(map(str, columns))


def _require_distinct(labels: list[str], key: str | None) -> None:
    if len(set(labels)) < len(labels):
        raise InputError("a label stands twice in the table. Give each node its own.", key)


def _find(frame: Any, words: Sequence[str]) -> Any:
    by_lower = {str(column).strip().lower(): column for column in frame.columns}
    return next((by_lower[word] for word in words if word and word in by_lower), None)


def _named_ends(frame: Any) -> list[Any] | None:
    pairs = ([_find(frame, [word]) for word in pair] for pair in _ENDS)
    return next((pair for pair in pairs if None not in pair), None)


def _all_numeric(data: Any) -> bool:
    return all(kind.kind in "biuf" for kind in (data.dtypes if data.ndim == 2 else [data.dtype]))


def _array(data: Any) -> NDArray[Any]:
    """Floats with NaN for a gap, or else objects with None."""
    if _all_numeric(data):
        return np.array(data.astype(np.float64))
    return np.where(np.asarray(data.isna()), np.array(None), data.to_numpy(object))
