"""Reading a problem's graphs and tables, and joining them into a design space."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from gradnet_core import DesignSpace, Graph, InputError
from gradnet_core._internal import (
    FILE_ID,
    Rules,
    as_node_table,
    check_node_count,
    merge_nodes,
    nearest,
    within,
)
from gradnet_platform._files.graphs import apply_options, match_names, read_graph_with_notes
from gradnet_platform._files.nodes import read_nodes_with_notes
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._problem.generators import generate
from gradnet_platform._problem.model import ProblemKeys
from gradnet_platform._problem.sources import Generator, GraphFile, Neighbours, TableFile

T = TypeVar("T")


@contextmanager
def about(key: str) -> Iterator[None]:
    """Attribute an `InputError` from reading data to the problem key that names the data."""
    try:
        yield
    except InputError as error:
        raise error.under(key) from None


def read_source(
    reader: Callable[[Path, Any], tuple[T, list[str]]],
    source: GraphFile | TableFile,
    key: str,
    notes: list[str],
) -> T:
    """The data that a key names. What its reader decided is added to `notes`."""
    with about(key):
        data, decided = reader(Path(source.file), source)
    notes.extend(f"{Path(source.file).name}: {note}" for note in decided)
    return data


def load_graph(
    source: GraphFile | Generator, key: str, directed: bool, notes: list[str], weighted: bool = True
) -> Graph:
    """The graph that a key names. In a directed problem, each row of an edge list is one arc."""
    if isinstance(source, Generator):
        with about(key):
            return generate(source)
    if directed and source.directed is None and not source.symmetrize:
        source = source.model_copy(update={"directed": True})
    return read_source(partial(read_graph_with_notes, weighted=weighted), source, key, notes)


def build_space(
    keys: ProblemKeys, names: Sequence[Hashable] | None, notes: list[str]
) -> DesignSpace:
    """The design space. `names` are the nodes to use if the network's keys give none."""
    network = keys.network
    stated = {"base": network.base, "candidates": network.candidates}
    sources = {key: s for key, s in stated.items() if isinstance(s, GraphFile | Generator)}
    by_weight = "weight" in (str(network.cost).lower(), str(network.max_weight).lower())
    # Whole at first, since the rows of a matrix can be given their names only while all are there.
    graphs = {
        key: load_graph(
            source.model_copy(update={"largest_component": False}),
            f"network.{key}",
            network.directed,
            notes,
            weighted=key == "base" or by_weight,
        )
        for key, source in sources.items()
    }
    listed = None if graphs or not names else [str(name) for name in names]
    table = _node_table(network.nodes or listed, notes)
    graphs = {key: _named(graph, table, graphs, notes) for key, graph in graphs.items()}
    anchor = table or (Graph([str(name) for name in names]) if names else None)
    for key in graphs:
        graphs[key] = match_names(graphs[key], anchor or graphs.get("base"), notes)
    if cut := [key for key, source in sources.items() if source.largest_component]:
        for key in cut:
            graphs[key] = apply_options(graphs[key], GraphOptions(largest_component=True), notes)
        table = table and _only(table, {node for graph in graphs.values() for node in graph.nodes})
    candidates = graphs.get("candidates", network.candidates)
    if isinstance(candidates, Neighbours):
        candidates = _neighbours(
            candidates, [graph for graph in (table, graphs.get("base")) if graph]
        )
    return DesignSpace(
        candidates,
        base=graphs.get("base"),
        nodes=table,
        budget=keys.budget,
        cost=network.cost,
        directed=network.directed,
        max_weight=network.max_weight,
        max_strength=network.max_strength,
        strength=network.strength,
        **{key: getattr(network, key) for key in Rules.model_fields},
    )


def _node_table(source: Any, notes: list[str]) -> Graph | None:
    if isinstance(source, TableFile):
        return read_source(read_nodes_with_notes, source, "network.nodes", notes)
    if isinstance(source, int):
        check_node_count(source)
        return Graph([str(i) for i in range(source)])
    return as_node_table(source) if source else None


def _named(graph: Graph, table: Graph | None, graphs: dict[str, Graph], notes: list[str]) -> Graph:
    """Names for the rows of a bare matrix: their numbers, unless another source has the names."""
    if not isinstance(graph.nodes, range):
        return graph
    count = len(graph.nodes)
    others = [
        list(other.node_data.get(FILE_ID, other.nodes))
        for other in (table, *graphs.values())
        if other and not isinstance(other.nodes, range)
    ]
    for first in (graph.nodes.start, 1 - graph.nodes.start):
        numbers = [str(first + i) for i in range(count)]
        if not others or set(others[0]) <= set(numbers):
            return replace(graph, nodes=numbers)
    if table is None or len(table.nodes) != count:
        raise InputError(
            f"a matrix of {count} rows has no labels, so it cannot be joined to named nodes. "
            "Label it, or give a node table with one row for each of its rows, in the same order.",
            "network.nodes",
        )
    notes.append("The matrix has no labels: its rows are taken to be the node table's, in order.")
    return replace(graph, nodes=table.nodes)


def _only(table: Graph, wanted: set[Hashable]) -> Graph:
    rows = [i for i, node in enumerate(table.nodes) if node in wanted]
    data = {name: column[rows] for name, column in table.node_data.items()}
    return Graph([table.nodes[i] for i in rows], node_data=data)


def _neighbours(rule: Neighbours, graphs: list[Graph]) -> Graph:
    key = "network.candidates"
    if not graphs:
        raise InputError("neighbours need nodes with coordinates. Give network.nodes.", key)
    table = merge_nodes(graphs)
    return (
        nearest(table, rule.nearest, key)
        if rule.nearest
        else within(table, rule.within or 0.0, key)
    )
