"""Distances between nodes that have coordinates."""

import numpy as np

from gradnet_core._errors import InputError
from gradnet_core._graph import Array, Graph


def coordinates(graph: Graph, key: str) -> Array:
    """Each node's x, y and, where there is one, z."""
    names = {name.lower() for name in graph.node_data}
    if not {"x", "y"} <= names:
        raise InputError(
            "distances need the node attributes x and y. Add them in network.nodes.", key
        )
    return np.stack([graph.node_values(axis, key) for axis in "xyz" if axis in names], axis=1)


def edge_lengths(graph: Graph, key: str) -> Array:
    """The distance between the ends of each edge."""
    points = coordinates(graph, key)
    return np.asarray(np.linalg.norm(points[graph.edges[0]] - points[graph.edges[1]], axis=1))
