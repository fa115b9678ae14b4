"""Writing graphs and tables, atomically, in forms that read back to the same names and numbers."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from gradnet_core import Graph
from gradnet_core._internal import Array
from gradnet_platform._atomic import atomic
from gradnet_platform._files.tables.formulas import guard

# Marks GraphML whose ids are the names, whatever attribute `label` or `name` its nodes carry.
OWN_GRAPH_ID = "gradnet"

_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n]|^[#%]')
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_XML_ESCAPES = {'"': "&quot;", "\n": "&#10;", "\r": "&#13;", "\t": "&#9;"}
_BLOCK = 50_000


def write_table(path: Path, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """A CSV file. Numbers keep full precision, None and NaN are empty, and text stays text."""
    _write_lines(path, _csv_line(header), map(_csv_line, rows))


def write_edges(path: Path, graph: Graph) -> None:
    """`source,target,weight`, with each undirected edge once."""
    names = [_csv_cell(str(node)) for node in graph.nodes]
    lines = (f"{names[u]},{names[v]},{weight!r}\n" for u, v, weight in _edge_rows(graph))
    _write_lines(path, "source,target,weight\n", lines)


def write_nodes(path: Path, graph: Graph) -> None:
    """A node table: `id`, then the attributes."""
    data = {name: column for name, column in graph.node_data.items() if name.lower() != "id"}
    columns = (column.tolist() for column in data.values())
    write_table(path, ["id", *data], zip(map(str, graph.nodes), *columns, strict=True))


def write_adjacency(path: Path, graph: Graph) -> None:
    """The matrix as `scipy.sparse.save_npz` lays it out, plus the arrays `nodes` and `directed`."""
    matrix = graph.to_scipy()
    arrays: dict[str, Any] = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
    arrays.update(format=b"csr", shape=matrix.shape, _is_array=True, directed=graph.directed)
    if not isinstance(graph.nodes, range):
        arrays["nodes"] = np.array([str(node) for node in graph.nodes], dtype=str)
    with atomic(Path(path)) as partial, partial.open("wb") as file:
        np.savez(file, **arrays)


def write_graphml(path: Path, graph: Graph) -> None:
    """GraphML with every node, and the attributes that are numbers or text."""
    head = '<?xml version="1.0" encoding="UTF-8"?>\n'
    _write_lines(path, head, _graphml_lines(graph))


def _write_lines(path: Path, first: str, lines: Iterable[str]) -> None:
    with (
        atomic(Path(path)) as partial,
        partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        file.write(first)
        file.writelines(lines)


def _edge_rows(graph: Graph, *columns: Array) -> Iterator[tuple[Any, ...]]:
    """Source, target, weight and more, as Python values, made a block at a time."""
    arrays = (*graph.edges, graph.weights, *columns)
    for start in range(0, len(graph.weights), _BLOCK):
        yield from zip(*(array[start : start + _BLOCK].tolist() for array in arrays), strict=True)


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, Real) and value != value)


def _csv_line(row: Sequence[Any]) -> str:
    return ",".join(map(_csv_cell, row)) + "\n"


def _csv_cell(value: Any) -> str:
    if _is_blank(value):
        return ""
    if isinstance(value, Real):
        return str(value)
    text = guard(str(value))
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _xml(value: Any) -> str:
    if isinstance(value, float):
        return str(value)
    return escape(_NOT_IN_XML.sub(lambda bad: ascii(bad[0])[1:-1], str(value)), _XML_ESCAPES)


def _scalar_columns(data: Mapping[str, Array]) -> dict[str, Array]:
    return {
        name: column.astype(np.float64 if column.dtype.kind in "biuf" else object)
        for name, column in data.items()
        if column.ndim == 1
        and (column.dtype.kind in "biuf" or all(v is None or np.isscalar(v) for v in column))
    }


def _graphml_data(prefix: str, values: Iterable[Any]) -> str:
    return "".join(
        f'<data key="{prefix}{i}">{_xml(value)}</data>'
        for i, value in enumerate(values)
        if not _is_blank(value)
    )


def _graphml_lines(graph: Graph) -> Iterator[str]:
    node_data = _scalar_columns(graph.node_data)
    edge_data = _scalar_columns({k: v for k, v in graph.edge_data.items() if k != "weight"})
    yield '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
    yield '<key id="w" for="edge" attr.name="weight" attr.type="double"/>\n'
    for owner, data in (("node", node_data), ("edge", edge_data)):
        for i, (name, column) in enumerate(data.items()):
            kind = "string" if column.dtype == object else "double"
            described = f'attr.name="{_xml(name)}" attr.type="{kind}"'
            yield f'<key id="{owner[0]}{i}" for="{owner}" {described}/>\n'
    yield f'<graph id="{OWN_GRAPH_ID}" edgedefault="{"" if graph.directed else "un"}directed">\n'
    names = [_xml(node) for node in graph.nodes]
    for name, *values in zip(names, *(c.tolist() for c in node_data.values()), strict=True):
        yield f'<node id="{name}">{_graphml_data("n", values)}</node>\n'
    for u, v, weight, *values in _edge_rows(graph, *edge_data.values()):
        inner = f'<data key="w">{weight!r}</data>{_graphml_data("e", values) if values else ""}'
        yield f'<edge source="{names[u]}" target="{names[v]}">{inner}</edge>\n'
    yield "</graph>\n</graphml>\n"
