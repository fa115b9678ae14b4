"""From a file's edge records to a graph: direction, repeats and self-loops, for every format."""

import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gradnet_core import Graph
from gradnet_core._internal import (
    WEIGHT_NAMES,
    Array,
    as_floats,
    asymmetry,
    combine,
    has_repeats,
    listing,
    mutual_pairs,
    suggestion,
)
from gradnet_platform._files.edges.selection import chosen_records, require_choice
from gradnet_platform._files.limits import MAX_EDGES, MAX_NODES
from gradnet_platform._files.options import FileOptions, GraphOptions
from gradnet_platform._files.source import Source

_NAMES_COMPARED = 20_000


@dataclass
class Records:
    """Edges as a file lists them, with repeats and self-loops.

    `arcs` says whether the records are directed: all, none, each for itself, or None if the format
    does not say. `hint` is what a comment then suggests. `kinds` is an attribute whose values
    must not be added up unasked.
    """

    nodes: Sequence[Hashable]
    edges: Array
    weights: Array
    arcs: bool | Array | None = None
    node_data: dict[str, Array] = field(default_factory=dict)
    edge_data: dict[str, Array] = field(default_factory=dict)
    hint: bool | None = None
    matrix: bool = False  # directed only if it is not symmetric
    kinds: str | None = None
    screen: bool = True  # whether an attribute may put a record out of service


def assemble(records: Records, source: Source[GraphOptions]) -> Graph:
    """The graph of these records, with a note on each thing that was decided, merged or dropped."""
    source.check_size(len(records.nodes), MAX_NODES, "nodes")
    source.check_size(len(records.weights), MAX_EDGES, "edges")
    if not len(records.nodes):
        raise source.fault("the graph has no nodes. Check that it was saved in full.")
    edges = np.asarray(records.edges, np.int64).reshape(2, -1)
    graph = Graph(records.nodes, edges, records.weights, True, records.node_data, records.edge_data)
    arcs = records.arcs
    if records.kinds in records.edge_data:
        require_choice(records.kinds, records.edge_data[records.kinds], source)
    keep = chosen_records(records.edge_data, edges.shape[1], source, records.screen)
    if (loops := (edges[0] == edges[1]) & keep).any():
        source.note(f"{loops.sum():,} self-loop(s) were left out; their nodes stay.")
    if not (keep := keep & ~loops).all():
        graph = graph.select_edges(keep)
        arcs = arcs[keep] if isinstance(arcs, np.ndarray) else arcs
    if arcs is None:
        graph = _from_plain_list(graph, records.hint, source)
    else:
        graph = _merged(_as_declared(graph, np.asarray(arcs), source), source)
    if not np.isfinite(graph.weights).all():
        name = graph.edge_name(int(np.isfinite(graph.weights).argmin()))
        raise source.fault(f"the weight of edge {name} is not a finite number. Correct it.")
    if records.matrix:
        graph = _undirected_if_symmetric(graph, source)
    _note_lookalikes(graph.nodes, source)
    if zeros := int((graph.weights == 0).sum()):
        source.note_weights(f"{zeros:,} edge(s) have weight 0: they are listed, but join nothing.")
    if negatives := int((graph.weights < 0).sum()):
        source.note_weights(f"{negatives:,} edge(s) have a negative weight.")
    return graph


def take_weights(
    data: dict[str, Array], count: int, source: Source[GraphOptions], usual: str = ""
) -> Array:
    """The weights among the edge attributes of a graph file. One called `weight` leaves `data`."""
    wanted = source.options.weight
    by_lower = {name.strip().lower(): name for name in data}
    name = next(
        (by_lower[word] for word in (usual, *WEIGHT_NAMES) if word and word in by_lower), None
    )
    if wanted is not None:
        name = by_lower.get(wanted.strip().lower())
        if name is None and wanted.lower() != "none":
            hint = suggestion(wanted, data)
            raise source.fault(f"`weight`: no edge attribute is called {wanted!r}. {hint}")
    if name is None:
        numeric = listing(name for name in data if data[name].dtype != object)
        offer = f" Set `weight` to use one of {numeric}." if numeric and not wanted else ""
        source.note_weights(f"Every record has weight 1.{offer}")
        return np.ones(count)
    source.note_weights(f"The weight is the edge attribute {name!r}.")
    column = data.pop(name) if name.strip().lower() == "weight" else data[name]
    blank = np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)
    note_missing_weights(int(blank.sum()), source)
    return np.where(blank, 1.0, as_floats(column))


def note_missing_weights(count: int, source: Source[FileOptions]) -> None:
    if count:
        source.note_weights(f"{count:,} record(s) have no weight, and count as 1.")


def _note_lookalikes(nodes: Sequence[Hashable], source: Source[GraphOptions]) -> None:
    """Names are compared exactly, so `Bonn` and `bonn`, or `7` and `7.0`, are two nodes."""
    seen: dict[str, str] = {}
    for name in map(str, () if isinstance(nodes, range) else nodes[:_NAMES_COMPARED]):
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removesuffix(".0")
        if (other := seen.setdefault(key, name)) != name:
            source.note(f"{other!r} and {name!r} look alike, but are different nodes.")
            return


def _merged(graph: Graph, source: Source[GraphOptions]) -> Graph:
    merged, _ = combine(graph, source.options.repeated)
    _note_repeats(graph, merged, source)
    return merged


def _note_repeats(graph: Graph, merged: Graph, source: Source[GraphOptions]) -> None:
    if repeats := len(graph.weights) - len(merged.weights):
        kept = ", and the attributes of the first" if graph.edge_data else ""
        tell = source.note if graph.edge_data else source.note_weights
        tell(
            f"{repeats:,} repeated record(s) were merged: an edge has the "
            f"{source.options.repeated} of their weights{kept}. See `repeated` and `where`."
        )


def _as_declared(graph: Graph, arcs: Array, source: Source[GraphOptions]) -> Graph:
    if not arcs.any():
        return replace(graph, directed=False)
    if arcs.all():
        return graph
    source.note("Directed and undirected edges are mixed: each undirected one runs both ways.")
    both = graph.select_edges(np.r_[np.arange(len(arcs)), np.flatnonzero(~arcs)])
    return replace(both, edges=np.hstack([graph.edges, graph.edges[::-1, ~arcs]]))


def _undirected_if_symmetric(graph: Graph, source: Source[GraphOptions]) -> Graph:
    if not (unequal := asymmetry(graph.to_scipy()).nnz // 2):
        source.note("The matrix is symmetric, so the graph is undirected.")
        pairs, _ = combine(replace(graph, directed=False), "max")
        return replace(pairs, edges=np.sort(pairs.edges, axis=0))
    half = len(np.unique(graph.edges[0] < graph.edges[1])) == 1
    fix = " Only one triangle is filled: `symmetrize: sum` mirrors it." if half else ""
    source.note(f"The matrix is asymmetric in {unequal:,} pair(s), so it is directed.{fix}")
    return graph


def _from_plain_list(graph: Graph, hint: bool | None, source: Source[GraphOptions]) -> Graph:
    """A list that does not declare its direction is undirected, unless something says otherwise."""
    options = source.options
    if options.directed:
        return _merged(graph, source)
    undirected = replace(graph, directed=False)
    repeats = has_repeats(undirected.edge_keys())
    arcs = combine(graph, options.repeated)[0] if repeats else graph
    mutual, pairs = mutual_pairs(arcs) if repeats else (0, None)
    if pairs:
        source.note(
            "Every pair is listed in both directions with equal weight: this is one undirected "
            "graph, and each pair counts once."
        )
        _note_repeats(graph, arcs, source)
        return pairs
    if hint or (mutual and options.symmetrize):
        if hint:
            source.note("Read as directed, because the comment at the top says so.")
        return _merged(graph, source)
    if options.directed is None and hint is None:
        seen = f", though {mutual:,} pair(s) are listed both ways" if mutual else ""
        source.note(f"Read as undirected{seen}. Set `directed` if each row is a one-way link.")
    return _merged(undirected, source) if repeats else undirected
