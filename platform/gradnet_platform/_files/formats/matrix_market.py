"""Matrix Market files, sparse and dense.

SciPy's reader allocates what the header claims, and reads the 1 of `1,5` without a word, so the
entries go through the table reader, which also knows their lines.
"""

import re
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gradnet_core._internal import Array
from gradnet_platform._files.edges.matrices import matrix_records
from gradnet_platform._files.edges.records import Records
from gradnet_platform._files.limits import MAX_CELLS, MAX_EDGES, MAX_NODES
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.delimited import split_text
from gradnet_platform._files.tables.table import Table

_MIRRORS = {"symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_matrix_market(source: Source[GraphOptions]) -> Records:
    banner = re.search(r"(?i)%+\s*MatrixMarket(.*)", source.text[:10_000])
    words = banner[1].lower().split() if banner else []
    if "complex" in words:
        raise source.fault("the matrix is complex, but weights are real. Save its real part.", 1)
    mirror = next((sign for word, sign in _MIRRORS.items() if word in words), 0)
    table = split_text(source, " ")
    dense = "array" in words
    n, count = _sizes(table, dense, mirror)
    body = table.below(1)
    rows, columns, values = _dense(body, n, mirror) if dense else _sparse(body, n)
    if len(values) != count:
        raise source.fault(
            f"the header promises {count:,} entries, but {len(values):,} follow. Check that the "
            "file is whole.",
            int(table.lines[0]),
        )
    matrix = sp.coo_array((values, (rows, columns)), shape=(n, n))
    one_triangle = (rows >= columns).all()
    if mirror > 0 and one_triangle:
        source.note("The matrix is symmetric, so the graph is undirected.")
        records = replace(matrix_records(matrix, source), arcs=False, matrix=False)
        records.edges = records.edges[:: 1 if source.options.rows == "targets" else -1]
        return replace(records, nodes=range(1, n + 1))
    # Some files say `symmetric` and list both triangles all the same.
    if mirror and (one_triangle or (matrix != mirror * matrix.T).nnz):
        off = rows != columns
        places = np.r_[rows, columns[off]], np.r_[columns, rows[off]]
        matrix = sp.coo_array((np.r_[values, mirror * values[off]], places), shape=(n, n))
    return replace(matrix_records(matrix, source), nodes=range(1, n + 1))  # as the file counts


def _sizes(table: Table, dense: bool, mirror: int) -> tuple[int, int]:
    stated = [cell for cell in table.row(0) if cell]
    if len(stated) != 3 - dense or not all(re.fullmatch("[0-9]{1,30}", cell) for cell in stated):
        wanted = "rows and columns" if dense else "rows, columns and entries"
        raise table.fault(f"needs the numbers of {wanted} here.", 0)
    n, columns, line = int(stated[0]), int(stated[1]), int(table.lines[0])
    count = (n * (n + mirror) // 2 if mirror else n * n) if dense else int(stated[2])
    table.source.check_size(max(n, columns), MAX_NODES, "nodes", line)
    table.source.check_size(count, MAX_CELLS if dense else MAX_EDGES, "entries", line)
    if n != columns:
        raise table.fault(f"an adjacency matrix is square, but this one is {n} × {columns}.", 0)
    return n, count


def _sparse(body: Table, n: int) -> tuple[Array, Array, Array]:
    places = body.numbers([0, 1])
    with np.errstate(invalid="ignore"):
        whole = places.astype(np.int32)
    if (bad := (whole < 1) | (whole > n) | (whole != places)).any():
        raise body.fault(f"rows and columns count from 1 to {n}.", int(bad.any(axis=1).argmax()))
    valued = not body.cells[:, 2].blank.all()
    rows, columns = whole[:, 0] - 1, whole[:, 1] - 1
    return rows, columns, body.numbers([2])[:, 0] if valued else np.ones(len(rows))


def _dense(body: Table, n: int, mirror: int) -> tuple[Array, Array, Array]:
    """The entries run down the columns, over the lower triangle if the matrix is mirrored."""
    values = body.numbers(range(body.width), blank=np.nan).ravel()
    values = values[~np.isnan(values)]
    if mirror and len(values) == n * (n + mirror) // 2:
        columns, rows = np.triu_indices(n, int(mirror < 0))
    else:
        columns, rows = np.divmod(np.arange(len(values)), max(n, 1))
    return rows, columns, values
