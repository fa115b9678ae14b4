"""What a file holds, in a few numbers: the answer of `gradnet inspect`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gradnet_core import GradNetError, Graph, InputError
from gradnet_platform._files.graphs import read_graph_with_notes
from gradnet_platform._files.nodes import read_nodes_with_notes
from gradnet_platform._files.options import GraphOptions, TableOptions
from gradnet_platform._files.series import read_series_with_notes
from gradnet_platform._files.source import HoldsNodes, HoldsSeries

_OF_GRAPHS = ("edges", "directed", "total_weight", "components", "lambda2")
_FIRST_NAMES = 5


def summarize(
    path: Path, options: Mapping[str, Any], kind: str | None = None, spectrum: bool = True
) -> dict[str, Any]:
    """The summary of a graph, a node table or a series. Without `kind`, the file decides which."""
    if kind is None and options.keys() - GraphOptions.model_fields.keys():
        kind = "series"
    if kind in (None, "graph"):
        try:
            graph, notes = read_graph_with_notes(path, GraphOptions(**options))
        except (HoldsNodes, HoldsSeries) as other:
            if kind or options.keys() - TableOptions.model_fields.keys():
                raise
            kind = "nodes" if isinstance(other, HoldsNodes) else "series"
        else:
            return _summary(path, "graph", graph, _graph_facts(graph, notes, spectrum), notes)
    if kind == "nodes":
        table, notes = read_nodes_with_notes(path, TableOptions(**options))
        return _summary(path, kind, table, {}, notes)
    if kind != "series":
        raise InputError(f"should be graph, nodes or series, but got {kind!r}.", "--as")
    series, notes = read_series_with_notes(path, TableOptions(**options))
    facts = {"samples": len(series.times), "times": series.times[[0, -1]].tolist()}
    return _summary(path, kind, Graph(series.nodes), facts, notes)


def _summary(
    path: Path, kind: str, graph: Graph, facts: dict[str, Any], notes: list[str]
) -> dict[str, Any]:
    for name, column in graph.node_data.items():
        if column.dtype != object and (gaps := int(np.isnan(column).sum())):
            notes.append(f"{gaps:,} node(s) have no {name!r}.")
    return {
        "file": str(path),
        "kind": kind,
        "nodes": len(graph.nodes),
        **dict.fromkeys(_OF_GRAPHS),
        **facts,
        "first_nodes": [str(node) for node in graph.nodes[:_FIRST_NAMES]],
        "node_attributes": list(graph.node_data),
        "edge_attributes": list(graph.edge_data),
        "decisions": notes,
    }


def _graph_facts(graph: Graph, notes: list[str], spectrum: bool) -> dict[str, Any]:
    components = int(graph.components().max()) + 1
    return {
        "edges": len(graph.weights),
        "directed": graph.directed,
        "total_weight": float(graph.weights.sum()),
        "components": components,
        "lambda2": _lambda2(graph, components, notes) if spectrum else None,
    }


def _lambda2(graph: Graph, components: int, notes: list[str]) -> float | None:
    if graph.directed or len(graph.nodes) < 2:
        return None
    if components > 1:
        return 0.0
    from gradnet_core._internal import fiedler_value

    try:
        return fiedler_value(graph)
    except GradNetError as error:
        notes.append(f"λ₂ was not computed: {error}")
        return None
