"""Graphs and time series as plain data, and their conversion from and to other libraries."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gradnet_core import _frames
from gradnet_core._errors import InputError, listing, note, suggestion
from gradnet_core._pairs import asymmetry, has_repeats, merge_repeats

if TYPE_CHECKING:
    import networkx as nx

Array = NDArray[Any]

FILE_ID = "file id"  # the attribute with a file's own ids, where its nodes go by other names
_SINGLE_PRECISION = 1e-6


@dataclass(frozen=True, eq=False)
class Graph:
    """Named nodes and distinct edges, in NumPy: what a file holds, or a result.

    `edges` has shape (2, E): sources, then targets, as positions in `nodes`. An undirected edge
    stands once, and there are no self-loops. An attribute has one entry per node or edge: floats
    with NaN for a gap, or objects with None. In a matrix, `A[target, source]` is the weight.
    """

    nodes: Sequence[Hashable]
    edges: Array = field(default_factory=lambda: np.zeros((2, 0), np.int64))
    weights: Array = field(default_factory=lambda: np.zeros(0))
    directed: bool = False
    node_data: Mapping[str, Array] = field(default_factory=dict)
    edge_data: Mapping[str, Array] = field(default_factory=dict)

    def __repr__(self) -> str:
        kind = "directed" if self.directed else "undirected"
        return f"Graph({len(self.nodes)} nodes, {len(self.weights)} {kind} edges)"

    def edge_name(self, index: int) -> str:
        """An edge as messages name it."""
        source, target = (str(self.nodes[end]) for end in self.edges[:, index])
        return f"{source!r} {'→' if self.directed else '–'} {target!r}"

    def edge_keys(self) -> Array:
        """One integer per edge, equal for equal pairs of positions."""
        source, target = self.edges
        if not self.directed:
            source, target = np.minimum(source, target), np.maximum(source, target)
        return np.asarray(source * len(self.nodes) + target)

    def select_edges(self, which: Array) -> Graph:
        """The same nodes with some of the edges, chosen by a mask or by positions."""
        data = {name: column[which] for name, column in self.edge_data.items()}
        return replace(
            self, edges=self.edges[:, which], weights=self.weights[which], edge_data=data
        )

    def components(self) -> Array:
        """The label of each node's weak component, over the edges of nonzero weight."""
        from scipy.sparse.csgraph import connected_components

        return np.asarray(connected_components(self.to_scipy(), directed=False)[1])

    def node_values(self, values: Any, key: str) -> Array:
        """One finite float per node, from an attribute's name, a mapping by name, or a sequence.

        `key` is the problem key that errors name.
        """
        what = "value"
        if _frames.is_series(values):
            values = _frames.by_node(values, self.nodes, key)
        if isinstance(values, str):
            what, values = repr(values), attribute(self.node_data, values, "node", key)
        elif isinstance(values, Mapping):
            by_name = {str(name): value for name, value in values.items()}
            named = FILE_ID not in self.node_data or by_name.keys() & map(str, self.nodes)
            values = [
                by_name.get(str(n)) for n in (self.nodes if named else self.node_data[FILE_ID])
            ]
        numbers = as_floats(values)
        if numbers.shape != (len(self.nodes),):
            raise InputError(
                f"needs {len(self.nodes)} numbers, one per node, not {numbers.size}.", key
            )
        if len(gaps := np.flatnonzero(~np.isfinite(numbers))):
            names = listing(self.nodes[i] for i in gaps.tolist())
            fix = "Give every node one, for instance in the node table (network.nodes)."
            raise InputError(f"{len(gaps)} node(s) have no finite {what}: {names}. {fix}", key)
        return numbers

    def to_scipy(self) -> sp.csr_array:
        """The adjacency matrix, in the order of `nodes`, without stored zeros."""
        (source, target), weights = self.edges, self.weights
        if not self.directed:
            source, target = np.r_[source, target], np.r_[target, source]
            weights = np.r_[weights, weights]
        matrix = sp.csr_array((weights, (target, source)), shape=(len(self.nodes),) * 2)
        matrix.eliminate_zeros()
        return matrix

    def to_networkx(self) -> nx.Graph:
        """A `Graph` or `DiGraph` under the nodes' own names, with the attributes."""
        import networkx as nx

        graph = nx.DiGraph() if self.directed else nx.Graph()
        graph.add_nodes_from(zip(self.nodes, _rows(self.node_data, len(self.nodes)), strict=True))
        rows = _rows({**self.edge_data, "weight": self.weights}, len(self.weights))
        ends = ([self.nodes[i] for i in side] for side in self.edges.tolist())
        graph.add_edges_from(zip(*ends, rows, strict=True))
        return graph


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Samples `values[t, i]` of node `nodes[i]` at the increasing `times[t]`. NaN is missing."""

    times: Array
    nodes: Sequence[Hashable]
    values: Array


def attribute(data: Mapping[str, Array], name: str, of: str, key: str) -> Array:
    """The column of that name, in any letter case."""
    for known in (name, *data):
        if known in data and known.strip().lower() == name.strip().lower():
            return data[known]
    raise InputError(f"no {of} attribute is called {name!r}. {suggestion(name, data)}", key)


def as_floats(values: Any) -> Array:
    """Floats from an array, a tensor or a sequence, with NaN for whatever is not a number."""
    if _is_tensor(values):
        values = values.detach().cpu().double().numpy()
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        return np.array([_float_or_nan(value) for value in values])


def as_graph(value: Any, directed: bool | None = None, key: str | None = None) -> Graph:
    """A `Graph` from a NetworkX graph, a `Network`, a matrix, or a pandas matrix or edge list.

    Unless `directed` is given, a matrix is directed if it is not symmetric to 13 digits, and an
    edge list is undirected. Parallel edges are summed, and self-loops are left out with a warning.
    """
    if isinstance(value, Graph):
        graph = value
    elif (frame := _frames.as_frame(value)) is not None:
        graph = _from_frame(frame, directed, key)
    elif hasattr(value, "to_graph"):
        graph = value.to_graph()
    elif hasattr(value, "is_multigraph"):
        graph = _from_networkx(value)
    else:
        graph = _from_matrix(value, directed, key)
    if len(bad := np.flatnonzero(~np.isfinite(graph.weights))):
        raise InputError(
            f"the weight of edge {graph.edge_name(bad[0])} is not a finite number.", key
        )
    if (loops := graph.edges[0] == graph.edges[1]).any():
        warnings.warn(f"{loops.sum()} self-loop(s) were left out.", stacklevel=2)
        graph = graph.select_edges(~loops)
    if directed is None or directed == graph.directed:
        return graph
    return _both_ways(graph) if directed else _one_way(graph, key)


def as_nodes(value: Any, key: str) -> Graph:
    """A graph without edges, from a graph, an array of names or a pandas table of nodes."""
    frame = _frames.as_frame(value)
    if frame is not None and (table := _frames.node_table(frame, key)):
        return Graph(table[0], node_data=table[1])
    if frame is None and getattr(value, "ndim", None) == 1:
        if len(set(names := value.tolist())) < len(names):
            raise InputError("node names must be distinct.", key)
        return Graph(names)
    graph = as_graph(value, key=key)
    return Graph(graph.nodes, node_data=graph.node_data)


def as_series(value: Any, key: str) -> TimeSeries:
    """A `TimeSeries` as it is, or from a pandas table with a column for each node."""
    if isinstance(value, TimeSeries):
        return value
    if (frame := _frames.as_frame(value)) is None:
        got = type(value).__name__
        raise InputError(f"needs a TimeSeries or a pandas table, but got {got}.", key)
    times, nodes, values = _frames.time_series(frame)
    if object in (times.dtype, values.dtype):
        raise InputError("needs numbers or dates as times, and numbers in every column.", key)
    return TimeSeries(times, nodes, values)


def combine(graph: Graph, how: str) -> tuple[Graph, Array]:
    """One edge for each pair, in order of first appearance, and the number of its records.

    Its weight is their sum, mean, max or min, and its attributes are those of the first.
    """
    if not has_repeats(keys := graph.edge_keys()):
        return graph, np.ones(len(keys), np.int64)
    firsts, weights, counts = merge_repeats(keys, graph.weights, how)
    return replace(graph.select_edges(firsts), weights=weights), counts


def mutual_pairs(arcs: Graph) -> tuple[int, Graph | None]:
    """How many pairs run both ways and, if all do with equal weight, the undirected graph."""
    pairs, counts = combine(replace(arcs, directed=False), "max")
    mutual = int((counts == 2).sum())
    mirrored = 0 < mutual == len(counts) and not asymmetry(arcs.to_scipy()).nnz
    return mutual, pairs if mirrored else None


def _is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _float_or_nan(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def _from_frame(frame: Any, directed: bool | None, key: str | None) -> Graph:
    if matrix := _frames.labelled_matrix(frame, key):
        return replace(_from_matrix(matrix[1], directed, key), nodes=matrix[0])
    nodes, edges, weights, data = _frames.edge_list(frame, key)
    arcs, _ = combine(Graph(nodes, edges, as_floats(weights), True, edge_data=data), "sum")
    if directed:
        return arcs
    loops = arcs.edges[0] == arcs.edges[1]
    mutual, once = mutual_pairs(arcs.select_edges(~loops))
    if mutual and not once and directed is None:
        note(f"{mutual:,} pair(s) are listed both ways, and were summed. Is the list `directed`?")
    return combine(replace(arcs, directed=False), "max" if once else "sum")[0]


def _from_matrix(matrix: Any, directed: bool | None, key: str | None) -> Graph:
    square = _square(matrix, key)
    if asymmetric := bool(asymmetry(square).nnz):
        if (
            directed is None
            and abs(square - square.T).max() < _SINGLE_PRECISION * abs(square).max()
        ):
            note("The matrix is nearly symmetric, but not to 13 digits, so it is directed.")
    else:
        square = sp.tril(square.maximum(square.T))
    entries = sp.coo_array(square)
    edges = np.stack([entries.col, entries.row]).astype(np.int64)
    return Graph(range(square.shape[0]), edges, entries.data, asymmetric)


def _square(matrix: Any, key: str | None) -> sp.csr_array:
    if _is_tensor(matrix):
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        values = entries.values() if entries.is_complex() else entries.values().double()
        matrix = sp.coo_array((values.numpy(), tuple(entries.indices().numpy())), entries.shape)
    try:
        given = matrix if sp.issparse(matrix) else np.asarray(np.ma.filled(matrix, 0))
        if given.dtype.kind == "c" and not abs(given.imag).max():
            given = given.real
        if given.ndim != 2 or given.shape[0] != given.shape[1] or given.dtype.kind == "c":
            raise ValueError
        given = given.astype(np.float64) if given.dtype == object else given
        square = sp.csr_array(given, dtype=np.float64, copy=True)
    except (TypeError, ValueError):
        got = f"{type(matrix).__name__} {getattr(matrix, 'shape', '')}".strip()
        raise InputError(
            f"needs a NetworkX graph or a square matrix of real numbers, but got {got}.", key
        ) from None
    square.sum_duplicates()
    square.eliminate_zeros()
    return square


def _from_networkx(graph: nx.Graph) -> Graph:
    position = {node: i for i, node in enumerate(graph)}
    records = list(graph.edges(data=True))
    ends = np.array([(position[u], position[v]) for u, v, _ in records], np.int64).reshape(-1, 2)
    weights = as_floats([data.get("weight", 1.0) for *_, data in records])
    edge_data = _columns([data for *_, data in records])
    edge_data.pop("weight", None)
    node_data = _columns([data for _, data in graph.nodes(data=True)])
    result = Graph(list(graph), ends.T.copy(), weights, graph.is_directed(), node_data, edge_data)
    if not graph.is_multigraph():
        return result
    _, first, group = np.unique(result.edge_keys(), return_index=True, return_inverse=True)
    return replace(result.select_edges(first), weights=np.bincount(group, weights))


def _columns(rows: list[dict[Any, Any]]) -> dict[str, Array]:
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row.get(name) for row in rows]
        numeric = all(value is None or isinstance(value, Real) for value in values)
        columns[str(name)] = as_floats(values) if numeric else np.fromiter(values, object)
    return columns


def _rows(columns: Mapping[str, Array], count: int) -> Iterable[dict[str, Any]]:
    lists = {name: column.tolist() for name, column in columns.items()}
    for i in range(count):
        yield {name: column[i] for name, column in lists.items() if not _is_gap(column[i])}


def _is_gap(value: Any) -> bool:
    return value is None or (isinstance(value, float) and value != value)


def _both_ways(graph: Graph) -> Graph:
    twice = graph.select_edges(np.tile(np.arange(len(graph.weights)), 2))
    return replace(twice, edges=np.hstack([graph.edges, graph.edges[::-1]]), directed=True)


def _one_way(graph: Graph, key: str | None) -> Graph:
    if (unequal := asymmetry(graph.to_scipy())).nnz:
        row, column = (str(graph.nodes[i[0]]) for i in unequal.nonzero())
        raise InputError(
            f"the graph is not symmetric (between {row!r} and {column!r}, for one), but the "
            "problem is undirected. Make the problem directed, or symmetrise the graph: in a "
            "problem file, add `symmetrize: mean`, `max`, `min` or `sum` to its options.",
            key,
        )
    return combine(replace(graph, directed=False), "max")[0]
