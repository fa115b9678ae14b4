"""Joining a base, candidates, a node table and per-edge values by node name."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gradnet_core._errors import InputError, listing
from gradnet_core._frames import as_frame
from gradnet_core._graph import Array, Graph, as_floats, as_graph, as_nodes, attribute

MAX_CANDIDATES = 50_000_000
MAX_NODES = 10_000_000


def check_node_count(count: int) -> None:
    """Refuse a count of nodes before anything is allocated for them."""
    if not 2 <= count <= MAX_NODES:
        raise InputError(f"needs from 2 to {MAX_NODES:,} nodes, not {count:,}.", "network.nodes")


def as_node_table(nodes: Any) -> Graph:
    """A graph without edges, from a count, a list of names, or a graph."""
    if isinstance(nodes, int | np.integer):
        check_node_count(int(nodes))
        return Graph(range(nodes))
    if isinstance(nodes, Sequence):
        if len(set(nodes)) < len(nodes):
            raise InputError("node names must be distinct.", "network.nodes")
        return Graph(nodes)
    return as_nodes(nodes, "network.nodes")


def merge_nodes(graphs: Sequence[Graph]) -> Graph:
    """Every node of these graphs, in order of first appearance. Earlier attributes win.

    The rows of a bare matrix have no names: they are the nodes of the named graphs, in order.
    """
    named = [graph for graph in graphs if not isinstance(graph.nodes, range)]
    nodes: Sequence[Hashable] = max((graph.nodes for graph in graphs), key=len)
    if named:
        nodes = list(dict.fromkeys(node for graph in named for node in graph.nodes))
    data: dict[str, Array] = {}
    for graph in reversed(graphs):
        for name, column in graph.node_data.items():
            numeric = column.dtype != object
            if name not in data or numeric != (data[name].dtype != object):
                data[name] = np.full(len(nodes), np.nan if numeric else None)
            known = ~np.isnan(column) if numeric else np.array([v is not None for v in column])
            data[name][_positions(graph, nodes, "network.nodes")[known]] = column[known]
    return Graph(nodes, node_data=data)


def onto(graph: Graph, table: Graph, key: str) -> Graph:
    """The graph's edges, renumbered onto the nodes of `table`."""
    edges = _positions(graph, table.nodes, key)[graph.edges]
    return replace(graph, nodes=table.nodes, edges=edges, node_data=table.node_data)


def complete(table: Graph, directed: bool) -> Graph:
    """Every pair of distinct nodes."""
    n = len(table.nodes)
    count = n * (n - 1) // (1 if directed else 2)
    if count > MAX_CANDIDATES:
        raise InputError(
            f"a complete graph on {n:,} nodes has {count:,} edges, and the limit is "
            f"{MAX_CANDIDATES:,}. Give sparse candidates: a graph, `base`, or each node's nearest.",
            "network.candidates",
        )
    pairs = np.stack(np.triu_indices(n, 1)).astype(np.int64)
    return as_graph(replace(table, edges=pairs, weights=np.ones(pairs.shape[1])), directed)


def find_edges(wanted: Graph, among: Graph) -> Array:
    """For each edge of `wanted`, its position in `among`, or −1. Both have the same nodes."""
    keys, known = wanted.edge_keys(), among.edge_keys()
    if not len(known):
        return np.full(len(keys), -1)
    order = np.argsort(known)
    found = order[np.searchsorted(known, keys, sorter=order).clip(max=len(known) - 1)]
    return np.where(known[found] == keys, found, -1)


def weights_on(wanted: Graph, among: Graph, missing: float = 0.0) -> Array:
    """The weight in `among` of each edge of `wanted`."""
    return np.asarray(np.append(among.weights, missing)[find_edges(wanted, among)])


def edge_values(values: Any, candidates: Graph, base: Graph, key: str) -> Array:
    """One float per candidate, NaN for a gap: from a number, a vector, an attribute or a graph.

    An attribute that the candidates lack is looked for in the base.
    """
    if isinstance(values, str):
        owners = {
            **dict.fromkeys(base.edge_data, base),
            **dict.fromkeys(candidates.edge_data, candidates),
        }
        columns = {name: owner.edge_data[name] for name, owner in owners.items()}
        column = attribute({"weight": candidates.weights, **columns}, values, "edge", key)
        owner = next((owners[name] for name in owners if columns[name] is column), candidates)
        return weights_on(candidates, replace(owner, weights=as_floats(column)), np.nan)
    named = isinstance(values, Graph) or hasattr(values, "edges") or as_frame(values) is not None
    if named or np.ndim(values) == 2:
        graph = onto(as_graph(values, candidates.directed, key), candidates, key)
        return weights_on(candidates, graph)
    numbers = as_floats(values)
    if numbers.shape not in ((), candidates.weights.shape):
        raise InputError(
            f"needs {len(candidates.weights)} numbers, one per candidate, not {numbers.size}.", key
        )
    return np.broadcast_to(numbers, candidates.weights.shape).copy()


def _positions(graph: Graph, nodes: Sequence[Hashable], key: str) -> Array:
    if graph.nodes is nodes or graph.nodes == nodes:
        return np.arange(len(nodes))
    if isinstance(graph.nodes, range):
        if len(graph.nodes) != len(nodes):
            raise InputError(
                f"the matrix has {len(graph.nodes)} rows, but there are {len(nodes)} nodes.", key
            )
        return np.arange(len(nodes))
    unnamed = isinstance(nodes, range) and len(graph.nodes) == len(nodes)
    if unnamed and not any(node in nodes for node in graph.nodes):
        return np.arange(len(nodes))  # a labelled table beside a bare matrix
    position = {node: i for i, node in enumerate(nodes)}
    if strangers := [node for node in graph.nodes if node not in position]:
        raise InputError(
            f"the network has no node called {listing(strangers)}. Use the same names in both.", key
        )
    return np.array([position[node] for node in graph.nodes], np.int64)
