"""The one way in for graphs, whatever their format."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from gradnet_core import Graph, InputError
from gradnet_core._internal import as_graph
from gradnet_platform._files import arrays, matpower
from gradnet_platform._files.edge_lists import knows_edge_header, read_edge_list
from gradnet_platform._files.formats import detect_format, read_table
from gradnet_platform._files.gml import read_gml
from gradnet_platform._files.headers import without_title, words
from gradnet_platform._files.matrices import matrix_records, read_table_matrix
from gradnet_platform._files.matrix_market import read_matrix_market
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.pajek import read_adjacency_list, read_pajek
from gradnet_platform._files.records import Records, assemble, combine
from gradnet_platform._files.source import HoldsNodes, Source
from gradnet_platform._files.table import Table
from gradnet_platform._files.xml_graphs import read_gexf, read_graphml

READERS: dict[str, Callable[[Source[GraphOptions]], Records]] = {
    "adjlist": read_adjacency_list,
    "gexf": read_gexf,
    "gml": read_gml,
    "graphml": read_graphml,
    "matpower": matpower.read_matpower,
    "mtx": read_matrix_market,
    "pajek": read_pajek,
}
_SHEETS = ("edges", "edge", "edgelist", "links", "lines", "branches", "adjacency", "matrix")


def read_graph(path: str | Path, **options: Any) -> Graph:
    """The graph in a file: an edge list, a matrix, GML, GraphML, GEXF, Pajek or a MATPOWER case.

    Nodes are named by text, except that the rows of a matrix without labels are a `range`.
    Repeated records are summed and self-loops left out. The options, such as `weight="km"` or
    `largest_component=True`, are those of a graph in a problem file. Bad input raises `InputError`.
    """
    return read_graph_with_notes(path, GraphOptions(**options))[0]


def read_graph_with_notes(path: str | Path, options: GraphOptions) -> tuple[Graph, list[str]]:
    """The graph, and sentences on what was decided, merged or dropped."""
    source = Source(Path(path), options)
    with source.within_memory():
        graph = assemble(_records(source), source)
        if options.labels is not None:
            graph = _with_labels(graph, options.labels, source)
        try:
            return apply_options(graph, options, source.notes), source.notes
        except InputError as error:
            raise source.fault(error.message) from None


def apply_options(graph: Graph, options: GraphOptions, notes: list[str] | None = None) -> Graph:
    """The graph after `symmetrize`, `directed` and `largest_component`. Adds to `notes`."""
    notes = [] if notes is None else notes
    if options.symmetrize and graph.directed:
        graph = _symmetrized(graph, options.symmetrize)
        notes.append(f"Each pair has the {options.symmetrize} of its two directions' weights.")
    if options.directed is not None and options.directed != graph.directed:
        graph = as_graph(graph, options.directed)
    if options.largest_component:
        whole, graph = len(graph.nodes), _largest_component(graph)
        notes.append(f"The largest component was kept: {len(graph.nodes):,} of {whole:,} nodes.")
    return graph


def _records(source: Source[GraphOptions]) -> Records:
    form = detect_format(source)
    if form == "tsplib":
        message = "a TSPLIB file holds nodes, not edges. Give it as the node table, network.nodes."
        raise HoldsNodes(source.fault(message).message)
    if form in READERS:
        return READERS[form](source)
    if form in arrays.ARRAY_FORMATS:
        return _from_arrays(arrays.read_arrays(source, form), source)
    return _from_table(read_table(source, form, _SHEETS), source)


def _from_table(table: Table, source: Source[GraphOptions]) -> Records:
    knows = knows_edge_header(table, source.options)
    table = without_title(table, knows)
    matrix = read_table_matrix(table, source, headed=knows(words(table.row(0))))
    return matrix or read_edge_list(table, source)


def _from_arrays(found: dict[str, Any], source: Source[GraphOptions]) -> Records:
    fields = {name.rpartition(".")[2]: array for name, array in found.items()}
    if {"bus", "branch", "gen"} <= fields.keys() and source.options.variable is None:
        tables = {name: arrays.as_table(source, fields[name]) for name in ("bus", "branch", "gen")}
        base = arrays.as_table(source, fields.get("baseMVA", np.zeros((1, 1)))).numbers([0])
        return matpower.case_records(source, dict(tables), base[0, 0])
    array = arrays.choose_array(source, found, lambda array: array.shape[0] == array.shape[1] > 1)
    listed = array.ndim == 2 and array.shape[0] != array.shape[1] and min(array.shape) in (2, 3)
    if not sp.issparse(array) and (source.options.layout or ("edges" if listed else "")) == "edges":
        upright = array.T if array.ndim == 2 and array.shape[0] == 2 < array.shape[1] - 1 else array
        return read_edge_list(arrays.as_table(source, upright), source)
    names = arrays.names_among(source, found, array.shape[0]) if array.ndim == 2 else None
    records = matrix_records(array, source, names)
    records.matrix = not np.array_equal(found.get("directed", False), True)
    return records


def _with_labels(graph: Graph, labels: list[str] | str, source: Source[GraphOptions]) -> Graph:
    from gradnet_platform._files.nodes import read_nodes  # which reads graph files in its turn

    if not isinstance(graph.nodes, range):
        raise source.fault("`labels` is for a matrix without names, but these nodes have theirs.")
    if isinstance(labels, str):
        beside = source.path.parent / labels
        table = read_nodes(
            Path(labels) if not beside.exists() and Path(labels).exists() else beside
        )
    else:
        table = Graph(labels)
    if not len(set(table.nodes)) == len(table.nodes) == len(graph.nodes):
        raise source.fault(
            f"`labels` needs {len(graph.nodes):,} distinct names, one for each row, but has "
            f"{len(table.nodes):,}, of which {len(set(table.nodes)):,} are distinct."
        )
    return replace(graph, nodes=table.nodes, node_data=table.node_data)


def _symmetrized(graph: Graph, how: str) -> Graph:
    """As for the matrices A and Aᵀ, so a direction that is missing counts as 0."""
    pairs, counts = combine(replace(graph, directed=False), how)
    single = pairs.weights
    with_zero = {"mean": single / 2, "max": single.clip(min=0), "min": single.clip(max=0)}
    weights = np.where(counts == 1, with_zero.get(how, single), single)
    return replace(pairs, weights=weights).select_edges((weights != 0) | (single == 0))


def _largest_component(graph: Graph) -> Graph:
    labels = graph.components()
    keep = labels == np.bincount(labels).argmax()
    if keep.all():
        return graph
    inside = graph.select_edges(keep[graph.edges].all(axis=0))
    kept = [graph.nodes[i] for i in np.flatnonzero(keep).tolist()]
    return replace(
        inside,
        nodes=[str(node) for node in kept] if isinstance(graph.nodes, range) else kept,
        edges=(np.cumsum(keep) - 1)[inside.edges],
        node_data={name: column[keep] for name, column in graph.node_data.items()},
    )
