"""Distances and neighbours among nodes that have coordinates, in a plane, in space or on Earth."""

from dataclasses import replace

import numpy as np

from gradnet_core._design.alignment import MAX_CANDIDATES
from gradnet_core._errors import InputError, listing
from gradnet_core._graph import Array, Graph, as_floats

EARTH_RADIUS_KM = 6371.0088  # the mean radius
LATITUDES = ("latitude", "lat")
LONGITUDES = ("longitude", "lon", "lng", "long")

# A pair at exactly the radius is within it, whichever way its distance was rounded.
_ROUNDING = 1 + 1e-12


def coordinates(graph: Graph, key: str) -> Array:
    """Each node's x, y and perhaps z; or its point on the Earth's surface, in km from the centre.

    Latitude and longitude come first: beside them, x and y are as a rule a drawing's layout.
    """
    if geographic := _geographic_axes(graph):
        return _on_earth(graph, geographic[0], geographic[1], key)
    if not (axes := _cartesian_axes(graph)):
        found = listing(graph.node_data, 10) or "none"
        raise InputError(
            "distances need the node attributes x and y, or latitude and longitude, but the "
            f"nodes have {found}. Add them in network.nodes.",
            key,
        )
    return np.stack([graph.node_values(axis, key) for axis in axes], axis=1)


def edge_lengths(graph: Graph, key: str) -> Array:
    """The distance between the ends of each edge: on Earth, along the great circle, in km."""
    source, target = graph.edges
    squares = sum((axis[source] - axis[target]) ** 2 for axis in coordinates(graph, key).T)
    straight = np.asarray(np.sqrt(squares))
    if not _geographic_axes(graph):
        return straight
    diameter = 2 * EARTH_RADIUS_KM
    return np.asarray(diameter * np.arcsin(np.minimum(straight / diameter, 1)))


def nearest(table: Graph, k: int, key: str) -> Graph:
    """The undirected graph that joins each node to its `k` nearest."""
    from scipy.spatial import KDTree

    points, n = coordinates(table, key), len(table.nodes)
    if k < 1:
        raise InputError(f"needs at least 1 neighbour, not {k}.", key)
    k = min(k, n - 1)
    _refuse_too_many(n * k // 2, "Ask for fewer neighbours.", key)
    found = KDTree(points).query(points, np.arange(1, k + 2))[1]
    # Among nodes at one place, a node need not be its own first hit, or be found at all.
    others = found != np.arange(n)[:, None]
    others[others.all(axis=1), -1] = False
    pairs = np.stack([np.repeat(np.arange(n), k), found[others]])
    graph = _joining(table, pairs)
    _refuse_too_many(len(graph.weights), "Ask for fewer neighbours.", key)
    return graph


def within(table: Graph, radius: float, key: str) -> Graph:
    """The undirected graph that joins nodes at most `radius` apart (km, on Earth)."""
    from scipy.spatial import KDTree

    points, n = coordinates(table, key), len(table.nodes)
    if not radius > 0:
        raise InputError(f"needs a positive radius, not {radius}.", key)
    reach = radius * _ROUNDING
    if _geographic_axes(table):
        half_angle = min(radius / (2 * EARTH_RADIUS_KM), np.pi / 2)
        reach = 2 * EARTH_RADIUS_KM * np.sin(half_angle) * _ROUNDING
    tree, ends = KDTree(points), 0
    if n * (n - 1) // 2 > MAX_CANDIDATES:
        # Counted in parts, so that a radius far too large is refused after the first.
        for part in np.array_split(points, n // 256):
            ends += int(tree.query_ball_point(part, reach, return_length=True).sum()) - len(part)
            _refuse_too_many(ends // 2, "Choose a smaller radius.", key)
    pairs = tree.query_pairs(reach, output_type="ndarray").T
    if not pairs.size:
        raise InputError(f"no two nodes are within {radius:g}. Choose a larger radius.", key)
    return _joining(table, pairs)


def map_positions(graph: Graph) -> Array | None:
    """Where to draw each node, N × 2, with NaN where it has no coordinates. None if none has.

    Latitude and longitude are projected so that both axes have the same scale at mid-latitude.
    """
    geographic = _geographic_axes(graph)
    if not (axes := geographic[::-1] or _cartesian_axes(graph)[:2]):
        return None
    points = np.stack([as_floats(graph.node_data[axis]) for axis in axes], axis=1)
    known = np.isfinite(points).all(axis=1)
    if not known.any():
        return None
    points[~known] = np.nan
    if geographic:
        east = points[:, 0] % 360
        if np.ptp(east[known]) < np.ptp(points[known, 0]) - 1:  # the map spans the date line
            points[:, 0] = east
        points[:, 0] *= np.cos(np.radians(points[known, 1].mean()))
    return points


def _named(graph: Graph, *spellings: str) -> str | None:
    by_lower = {name.strip().lower(): name for name in graph.node_data}
    return next((by_lower[name] for name in spellings if name in by_lower), None)


def _geographic_axes(graph: Graph) -> tuple[str, ...]:
    latitude, longitude = _named(graph, *LATITUDES), _named(graph, *LONGITUDES)
    return (latitude, longitude) if latitude and longitude else ()


def _cartesian_axes(graph: Graph) -> tuple[str, ...]:
    x, y, z = (_named(graph, axis) for axis in "xyz")
    if not (x and y):
        return ()
    return (x, y, z) if z and np.isfinite(as_floats(graph.node_data[z])).any() else (x, y)


def _on_earth(graph: Graph, latitude: str, longitude: str, key: str) -> Array:
    north, east = graph.node_values(latitude, key), graph.node_values(longitude, key)
    for name, degrees, low, high in ((latitude, north, -90, 90), (longitude, east, -180, 360)):
        if len(bad := np.flatnonzero((degrees < low) | (degrees > high))):
            raise InputError(
                f"node {str(graph.nodes[bad[0]])!r} has {name} {degrees[bad[0]]:g}, outside {low} "
                f"to {high}. Give degrees, and check that the two columns are not swapped.",
                key,
            )
    # One place has one spelling, so that two sites there are exactly 0 apart.
    east = np.where(np.abs(north) == 90, 0, np.where(east >= 180, east - 360, east))
    north, east = np.radians(north), np.radians(east)
    unit = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return EARTH_RADIUS_KM * np.stack(unit, axis=1)


def _refuse_too_many(count: int, fix: str, key: str) -> None:
    if count > MAX_CANDIDATES:
        raise InputError(
            f"this gives at least {count:,} edges, and the limit is {MAX_CANDIDATES:,}. {fix}", key
        )


def _joining(table: Graph, pairs: Array) -> Graph:
    """The table's nodes, with a unit edge for each distinct pair."""
    n = len(table.nodes)
    keys = np.sort(pairs.min(axis=0).astype(np.int64) * n + pairs.max(axis=0))
    keys = keys[np.diff(keys, prepend=-1) > 0]
    edges = np.stack(np.divmod(keys, n))
    return replace(table, edges=edges, weights=np.ones(len(keys)), directed=False, edge_data={})
