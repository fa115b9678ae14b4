"""Pose graphs in g2o's format, in the plane and in space."""

import numpy as np

from gradnet_core._internal import Array
from gradnet_platform._files.edges.records import Records, take_weights
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.table import Table

# For each kind of line: the dimension, and how many cells follow the tag.
_VERTICES = {"VERTEX_SE2": (2, 4), "VERTEX_SE3:QUAT": (3, 8)}
_EDGES = {"EDGE_SE2": (2, 11), "EDGE_SE3:QUAT": (3, 30)}


def read_g2o(source: Source[GraphOptions]) -> Records:
    """The poses, and the measurements between them, whose weight is their rotational precision."""
    tables = _tables(source)
    tag = next((tag for tag in _EDGES if tag in tables), None)
    if tag is None or len({(_VERTICES | _EDGES)[tag][0] for tag in tables}) > 1:
        raise source.fault("a pose graph needs lines of EDGE_SE2 or of EDGE_SE3:QUAT, not both.")
    links, dimension = tables[tag], _EDGES[tag][0]
    ends = _ids(links, [0, 1])
    node_data = {}
    if poses := next((tables[tag] for tag in _VERTICES if tag in tables), None):
        poses.names(0)
        order = np.argsort(listed := _ids(poses, [0])[:, 0])
        ids, places = listed[order], poses.numbers(range(1, dimension + 1))[order]
        node_data = dict(zip("xyz", places.T, strict=False))
        if (lost := ~np.isin(ends, ids).all(axis=1)).any():
            raise links.fault("this edge ends at a pose without a VERTEX line.", lost.argmax())
    else:
        ids = np.unique(ends)
    odometry = np.abs(ends[:, 0] - ends[:, 1]) == 1
    kinds = np.where(odometry, "odometry", "closure").astype(object)
    source.note(
        f"{odometry.sum():,} edge(s) join successive poses, and {(~odometry).sum():,} close a "
        "loop: `where: {kind: odometry}` or `closure` takes one kind."
    )
    data = {"kind": kinds, **_precisions(links, dimension)}
    weights = take_weights(data, len(ends), source, usual="kappa")
    nodes = [str(pose) for pose in ids.tolist()]
    return Records(nodes, np.searchsorted(ids, ends.T), weights, False, node_data, data)


def _tables(source: Source[GraphOptions]) -> dict[str, Table]:
    rows: dict[str, list[tuple[int, list[str]]]] = {}
    for number, line in enumerate(source.text.split("\n"), 1):
        tag, *cells = line.partition("#")[0].upper().split() or ["FIX"]
        if tag == "FIX" or tag.startswith("PARAMS_"):
            continue
        if (shape := _VERTICES.get(tag) or _EDGES.get(tag)) is None:
            known = ", ".join(_VERTICES | _EDGES)
            raise source.fault(f"of g2o's lines, {known} are read, but not {tag[:40]}.", number)
        if len(cells) != shape[1]:
            raise source.fault(f"{tag} needs {shape[1]} numbers, but has {len(cells)}.", number)
        rows.setdefault(tag, []).append((number, cells))
    return {tag: Table.of(source, found) for tag, found in rows.items()}


def _ids(table: Table, columns: list[int]) -> Array:
    """Parsed as whole numbers: the keys of several robots' poses are too long for floats."""
    cells = table.cells[:, columns].tolist()
    for place, cell in enumerate(cells):
        if not (cell.isascii() and cell.isdigit() and len(cell) < 20 and int(cell) < 2**63):
            raise table.fault(f"{cell!r:.40} is no pose's number.", place // len(columns))
    return np.array(list(map(int, cells)), np.int64).reshape(-1, len(columns))


def _precisions(links: Table, dimension: int) -> dict[str, Array]:
    """κ of the rotation and τ of the translation, from the blocks of the information matrix."""
    size = 3 * (dimension - 1)
    rows, columns = np.triu_indices(size)
    upper = links.numbers(range(2, links.width))[:, -len(rows) :]
    information = np.zeros((len(upper), size, size))
    information[:, rows, columns] = information[:, columns, rows] = upper

    def inverse_trace(block: slice) -> Array:
        values = np.linalg.eigvalsh(information[:, block, block])
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(np.where((values > 0).all(1), (1 / values).sum(1), np.nan))

    tau = dimension / inverse_trace(slice(dimension))
    kappa = upper[:, -1] if dimension == 2 else 3 / (2 * inverse_trace(slice(3, 6)))
    if (bad := ~(kappa >= 0)).any():
        raise links.fault("the rotation's information is not positive definite.", bad.argmax())
    return {"kappa": kappa, "tau": tau}
