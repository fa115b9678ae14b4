"""Adjacency matrices: telling one from an edge list, matching its labels, reading its entries."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gradnet_core._internal import Array
from gradnet_platform._files.edges.records import Records
from gradnet_platform._files.limits import MAX_NODES
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.cells import Cells, pack
from gradnet_platform._files.tables.headers import without_totals
from gradnet_platform._files.tables.numbers import GAPS, is_number
from gradnet_platform._files.tables.table import Table, plain

_WIDEST_EDGE_LIST = 4  # source, target, weight, time
_CORNER = 12  # rows and columns that show whether a block holds numbers


def matrix_records(
    matrix: Any, source: Source[GraphOptions], names: Sequence[Hashable] | None = None
) -> Records:
    """The records of a square NumPy or SciPy matrix."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        shape = " × ".join(map(str, matrix.shape))
        raise source.fault(f"an adjacency matrix is square, but this one is {shape}.")
    source.check_size(matrix.shape[0], MAX_NODES, "nodes")
    if matrix.dtype.kind not in "biuf":
        raise source.fault(f"the matrix needs real numbers, but holds {matrix.dtype}.")
    entries = sp.coo_array(matrix.astype(np.float64, copy=False))
    if not entries.data.all():
        entries.eliminate_zeros()
    if len(bad := np.flatnonzero(~np.isfinite(entries.data) & (entries.row != entries.col))):
        place = f"row {entries.row[bad[0]] + 1}, column {entries.col[bad[0]] + 1}"
        raise source.fault(f"{place} is not a finite number. Write 0 where there is no edge.")
    edges = np.stack([entries.col, entries.row], dtype=np.int64)
    if source.options.rows == "sources":
        edges = edges[::-1]
    source.note(f"An adjacency matrix, whose rows are the {source.options.rows} (see `rows`).")
    if source.options.weight not in (None, "none"):
        raise source.fault(
            "`weight`: a matrix has no columns to choose from. Give none, or omit it."
        )
    weights = np.ones(entries.nnz) if source.options.weight else entries.data
    nodes = range(matrix.shape[0]) if names is None else names
    return Records(nodes, edges, weights, arcs=True, matrix=True)


def read_table_matrix(table: Table, source: Source[GraphOptions], headed: bool) -> Records | None:
    """The records of a table that is a matrix, or None if it is not one.

    `headed` says that its first row is the header of an edge list.
    """
    options = source.options
    if options.layout == "edges" or (not options.layout and (options.source or options.target)):
        return None
    forced = options.layout == "matrix"
    if not headed and table.cells[1:_CORNER, 1:_CORNER].among(["true", "false"]).all():
        table = replace(table, cells=table.cells.with_booleans_as_numbers())
    if not headed and table.width > 2:
        table = replace(table, cells=without_totals(table.transposed()).cells.transposed())
    rows, columns = table.cells.shape
    if rows == columns and _has_both_labels(table, options, headed):
        return _labelled(table, source)
    if forced or not (headed or _commented_as_edges(table)):
        if rows == columns and _numeric(table.cells) and (forced or _bare_is_matrix(table)):
            return matrix_records(_values(table, 0), source)
        if rows == columns + 1 and _has_top_labels(table, options):
            names = _transposed_header(table).names(0)
            return matrix_records(_values(table.below(1), 0), source, names)
        if rows == columns - 1 and _has_side_labels(table, forced):
            return matrix_records(_values(table, 1), source, table.names(0))
    if forced and rows == columns:
        return matrix_records(_values(table, 0), source)
    if forced or (not headed and _shared_labels(table) >= 3):
        raise source.fault(
            f"an adjacency matrix is square, but this table has {rows:,} rows and {columns:,} "
            "columns, labels included. Add what is missing, and remove totals and notes."
        )
    return None


def _numeric(cells: Cells) -> bool:
    """Whether a block holds numbers. A stray word is refused later, with its place."""
    corner = [c for c in cells[:_CORNER, :_CORNER].tolist() if c.lower() not in GAPS]
    return bool(corner) and sum(map(is_number, corner)) >= 0.85 * len(corner)


def _commented_as_edges(table: Table) -> bool:
    said = r"(?im)^\s*(sym|asym|bip)\b|\bedge ?list|\b(source|from\w*)\W+(target|to)"
    return table.width <= _WIDEST_EDGE_LIST and bool(re.search(said, "\n".join(table.preamble)))


def _top_labels(table: Table) -> list[str]:
    first = table.row(0)
    return first[:-1] if first[0] and not first[-1] else first[1:]  # R writes no corner cell


def _shared_labels(table: Table) -> int:
    """How many of the words along the top stand down the side as well."""
    top = {plain(label) or label for label in _top_labels(table) if not is_number(label)}
    side = table.cells[1 : table.width + 1, 0].tolist()
    return len(top & {plain(label) or label for label in side})


def _has_both_labels(table: Table, options: GraphOptions, headed: bool) -> bool:
    if table.width < 2 or options.header is False:
        return False
    first, body = table.row(0), table.cells[1:, 1:]
    if options.header and options.layout:
        return True
    if not _numeric(body):
        return False
    side = table.cells[1:, 0].tolist()
    if set(_top_labels(table)) == set(side) and _may_be_labels(table, side):
        return table.width > 2
    if headed:
        return False
    if 2 * _shared_labels(table) >= len(side) > 1:
        return True
    worded = not any(map(is_number, first[1:]))
    return worded and bool(not first[0] or options.layout or table.width > _WIDEST_EDGE_LIST)


def _may_be_labels(table: Table, side: list[str]) -> bool:
    """The first row and column of any symmetric matrix are equal, so numbers need more proof."""
    if not all(map(is_number, side)):
        return True
    first, diagonal = table.row(0), table.cells.diagonal()
    cornered = not is_number(first[0]) and diagonal[1] != first[0]
    whole = all(map(str.isdigit, side)) and len(set(side)) == len(side)
    serial = not first[0] and side in _serials(len(side)) and len(side) > _WIDEST_EDGE_LIST
    return whole and bool(cornered or serial or (not first[-1] and diagonal[-1]))


def _serials(count: int) -> list[list[str]]:
    return [[str(i + base) for i in range(count)] for base in (0, 1)]


def _has_top_labels(table: Table, options: GraphOptions) -> bool:
    if options.header is False or not _numeric(table.cells[1:]):
        return False
    if options.layout:
        return True
    first = table.row(0)
    serial = first in _serials(len(first))
    labels = options.header or serial or not any(map(is_number, first))
    listing = {"weight", "time", "year"} & set(map(plain, first))
    wide = table.width > _WIDEST_EDGE_LIST and (
        not listing or len({*table.cells[1:].diagonal()}) == 1
    )
    return labels and (wide or _zero_diagonal(table.cells[1:]))


def _has_side_labels(table: Table, forced: bool) -> bool:
    body = table.cells[:, 1:]
    if forced or not _numeric(body):
        return forced
    worded = not any(map(is_number, table.sample(0)))
    return worded and (table.width > _WIDEST_EDGE_LIST or _zero_diagonal(body))


def _zero_diagonal(cells: Cells) -> bool:
    zero = re.compile(r"[+-]?0*+[.,]?0*([eE][+-]?\d+)?")
    marks = cells.diagonal()
    return len(marks) > 1 and all(mark.lower() in GAPS or zero.fullmatch(mark) for mark in marks)


def _bare_is_matrix(table: Table) -> bool:
    """A square of numbers is a matrix, unless it is small enough to be a short edge list."""
    if table.width > _WIDEST_EDGE_LIST or _zero_diagonal(table.cells):
        return table.source.options.header is not True
    if table.width < 2 or not all(map(is_number, table.sample(0) + table.sample(1))):
        return False
    if not all(map(is_number, table.cells.tolist())):
        return False
    values = table.numbers(range(table.width))
    ends = values[:, :2]
    if (ends < 0).any() or (ends % 1).any():
        return True
    symmetric = table.width > 2 and np.array_equal(values, values.T)
    as_list = (ends[:, 0] != ends[:, 1]).all() and values[:, 2:3].all()
    size = f"{table.width} × {table.width}"
    if symmetric == as_list and table.source.suffix not in (".edges", ".edgelist"):
        raise table.source.fault(
            f"these {size} numbers may be an adjacency matrix or a list of {table.width} edges. "
            "Set `layout` to matrix or edges."
        )
    table.source.note(f"These {size} numbers could be read in two ways: `layout` chooses.")
    return bool(symmetric and not as_list)


def _transposed_header(table: Table, labels: list[str] | None = None) -> Table:
    labels = table.row(0) if labels is None else labels
    if len(set(labels)) < len(labels) or not all(labels):
        raise table.fault("each column of a matrix needs a label of its own. Correct them.", 0)
    cells = Cells.column(pack(labels))[:, None]
    return replace(table, cells=cells, lines=table.lines[:1].repeat(len(labels)))


def _labelled(table: Table, source: Source[GraphOptions]) -> Records:
    top = _transposed_header(table, _top_labels(table)).names(0)
    body = replace(table.below(1), header=["", *top])
    side = body.names(0)
    return matrix_records(_values(body, 1, _match_labels(body, top, side, source)), source, side)


def _match_labels(
    body: Table, top: list[str], side: list[str], source: Source[GraphOptions]
) -> list[int]:
    """The column of each row: by name, or else by place where the two are spelt differently."""
    exact = {label: i for i, label in enumerate(top)}
    loose = {plain(label): i for i, label in enumerate(top) if plain(label)}
    order = [exact.get(name, loose.get(plain(name), i)) for i, name in enumerate(side)]
    odd = [i for i, name in enumerate(side) if plain(top[order[i]]) != plain(name)]
    numbered = all(re.fullmatch(r"[VX]?\d+", label) for label in top)
    trusted = 2 * len(odd) <= len(side) or numbered or source.options.layout
    if len(set(order)) < len(order) or not trusted:
        row = odd[0] if odd else 0
        raise body.fault(
            f"the matrix has a row {side[row]!r}, but no column of that name. Use the same names "
            "for both; if they are the same nodes in the same order, set `layout` to matrix.",
            row,
        )
    if odd:
        source.note(
            f"{len(odd)} row(s) were matched to a column by place, as the labels differ: "
            f"{side[odd[0]]!r} to {top[odd[0]]!r}, for one. The rows' labels are the names."
        )
    return order


def _is_finite(cell: str) -> bool:
    return is_number(cell) and "n" not in cell.lower()


def _values(table: Table, start: int, order: list[int] | None = None) -> Array:
    """The numbers from column `start` on. A blank is no edge, but a blank triangle is mirrored."""
    n = len(table.cells)
    order = order or list(range(n))
    diagonal = np.arange(n), start + np.array(order)
    marks = table.cells[diagonal].tolist()
    # The diagonal is dropped in the end, so any mark may stand there: -, x, NaN.
    table.cells.index[diagonal] = np.where(
        list(map(_is_finite, marks)), table.cells.index[diagonal], -1
    )
    values = table.numbers(range(start, start + n), blank=np.nan)[:, order]
    np.fill_diagonal(values, np.nan_to_num(values.diagonal()))
    blank = np.isnan(values)
    short = table.delimiter == " " and not marks[-1]
    if blank.any() or short:
        upper = np.triu(np.ones((n, n), bool), 1)
        if any(blank[half].all() and not blank.T[half].any() for half in (upper, upper.T)):
            table.source.note("One triangle of the matrix is blank, and mirrors the other.")
            return np.where(blank, values.T, values)
        if table.delimiter == " ":
            raise table.fault(
                f"this row of the matrix has fewer than {n} numbers. Write 0 for no edge.",
                int(blank.any(axis=1).argmax()) if blank.any() else n - 1,
            )
        table.source.note(f"{blank.sum():,} blank cell(s) of the matrix were read as no edge.")
    return np.where(blank, 0.0, values)
