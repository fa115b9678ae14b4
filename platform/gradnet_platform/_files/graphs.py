"""The one way in for graphs, whatever their format."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gradnet_core import Graph, InputError
from gradnet_core._internal import FILE_ID, as_graph, combine
from gradnet_platform._files.edges.columns import plain_id
from gradnet_platform._files.edges.records import assemble
from gradnet_platform._files.formats.readers import read_records
from gradnet_platform._files.nodes import read_nodes
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.source import Source
from gradnet_platform._files.tables.degrees import with_coordinates


def read_graph(path: str | Path, **options: Any) -> Graph:
    """The graph in a file: an edge list, a matrix, or a format such as GraphML, JSON or Pajek.

    Nodes are named by text, except that the rows of a matrix without labels are a `range`.
    Repeated records are summed and self-loops left out. The options, such as `weight="km"` or
    `largest_component=True`, are those of a graph in a problem file. Bad input raises `InputError`.
    """
    return read_graph_with_notes(path, GraphOptions(**options))[0]


def read_graph_with_notes(
    path: str | Path, options: GraphOptions, weighted: bool = True
) -> tuple[Graph, list[str]]:
    """The graph, and sentences on what was decided, merged or dropped.

    A caller that will not use the weights says so by `weighted`, and gets no notes about them.
    """
    source = Source(Path(path), options, weighted=weighted)
    with source.within_memory():
        graph = assemble(read_records(source), source)
        graph = replace(graph, node_data=with_coordinates(graph.node_data, source))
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


def match_names(graph: Graph, other: Graph | None, notes: list[str]) -> Graph:
    """The graph under those of its names by which it joins the other.

    One of two files may use a graph file's own ids rather than its names, or 2.0 rather than 2.
    """
    if other is None or isinstance(graph.nodes, range) or isinstance(other.nodes, range):
        return graph
    theirs = set(other.nodes)
    if (best := len(theirs.intersection(graph.nodes))) == min(len(theirs), len(graph.nodes)):
        return graph
    by_spelling = {plain_id(str(node)): node for node in other.nodes}
    namings = [[n if n in theirs else by_spelling.get(plain_id(str(n)), n) for n in graph.nodes]]
    if FILE_ID in graph.node_data:
        namings.append(graph.node_data[FILE_ID].tolist())
    if FILE_ID in other.node_data:
        by_id = dict(zip(other.node_data[FILE_ID].tolist(), other.nodes, strict=True))
        namings.append([by_id.get(node, node) for node in graph.nodes])
    nodes = max(namings, key=lambda names: len(theirs.intersection(names)))
    if len(theirs.intersection(nodes)) <= best or len(set(nodes)) < len(nodes):
        return graph
    old, new = next((old, new) for old, new in zip(graph.nodes, nodes, strict=True) if old != new)
    notes.append(f"The files name their nodes differently, and were joined: {old!r} is {new!r}.")
    return replace(graph, nodes=nodes)


def _with_labels(graph: Graph, labels: list[str] | str, source: Source[GraphOptions]) -> Graph:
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
