"""The four traits that the paper finds in networks which synchronise best."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import shortest_path

from gradnet_core._graph import Array, Graph

_FAINT = 1e-3  # of the largest weight: descent brings an unused edge near zero, seldom to zero
_PATH_WORK = 2_000_000  # edges visited in all, which sets how many nodes the paths start from
_FEWEST_SOURCES, _MOST_SOURCES = 8, 200


def structure(graph: Graph, offsets: Array) -> dict[str, float]:
    """Sparsity, bipartiteness, path length and monophily. `offsets` is ω less its mean."""
    graph = replace(graph, weights=np.abs(graph.weights))
    if not graph.weights.any():
        return {"sparsity": 1.0, "bipartiteness": 0.0, "path_length": 0.0, "monophily": 0.0}
    strong = graph.select_edges(graph.weights > _FAINT * graph.weights.max())
    n = len(graph.nodes)
    opposite = np.sign(offsets)[graph.edges].prod(0) < 0
    return {
        "sparsity": 1 - len(strong.weights) / (n * (n - 1) / (1 if graph.directed else 2)),
        "bipartiteness": float(graph.weights[opposite].sum() / graph.weights.sum()),
        "path_length": _path_length(strong),
        "monophily": _monophily(graph, offsets),
    }


def _path_length(graph: Graph) -> float:
    """The mean number of hops between nodes that a path joins, from a fixed sample of nodes."""
    readers = np.unique(graph.edges[1] if graph.directed else graph.edges)
    count = np.clip(_PATH_WORK // len(graph.weights), _FEWEST_SOURCES, _MOST_SOURCES)
    sources = np.random.default_rng(0).permutation(readers)[:count]
    hops = shortest_path(graph.to_scipy(), "D", unweighted=True, indices=sources)
    return float(hops[np.isfinite(hops) & (hops > 0)].mean())


def _monophily(graph: Graph, offsets: Array) -> float:
    """The share of the variance in a neighbour's ω that is explained by whose neighbour it is."""
    matrix = graph.to_scipy()
    strength, as_neighbour = matrix.sum(1), matrix.sum(0)
    offsets = offsets - np.average(offsets, weights=as_neighbour)
    total = as_neighbour @ offsets**2
    between = (matrix @ offsets)[strength > 0] ** 2 / strength[strength > 0]
    return float(between.sum() / total) if total > 0 else 1.0
