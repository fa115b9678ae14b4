"""Where to draw the nodes: on their map, or so that distances follow the number of hops.

Every layout is deterministic, and none takes N × N memory beyond a few hundred nodes.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from gradnet_core import Graph
from gradnet_core._internal import Array, map_positions
from gradnet_platform._pictures.weights import notable

_STRESS_NODES = 400
_STRESS_ROUNDS = 120
_PIVOT_VISITS = 2e7  # nodes and edges that all the searches from pivots may visit
_EDGES_PER_NODE = 5  # of a denser network only the strongest edges shape the layout
_ARRANGED_COMPONENTS = 40  # smaller components are drawn as rings
_FILL_ROUNDS = _PARTING_ROUNDS = 20
_CLEARANCE = 0.5  # of the shortest edge
_LANDSCAPE = 1.45  # a round layout is widened to this shape, which leaves room for names


def positions(graph: Graph) -> Array:
    """A point for each node, N × 2."""
    points = map_positions(graph)
    if points is not None and np.ptp(points[~np.isnan(points[:, 0])], axis=0).any():
        return _filled(points, graph)
    return _packed(_links(_backbone(notable(graph))))


def _links(graph: Graph) -> sp.csr_array:
    return replace(graph, weights=np.ones(len(graph.weights)), directed=False).to_scipy()


def _filled(points: Array, graph: Graph) -> Array:
    """Nodes without coordinates go among their neighbours, or else in a row under the map."""
    lost = np.flatnonzero(np.isnan(points[:, 0]))
    if not len(lost):
        return points
    low, span = np.nanmin(points, 0), np.nanmax(np.nanmax(points, 0) - np.nanmin(points, 0))
    links = _links(graph)
    for _ in range(_FILL_ROUNDS):
        known = links[lost] @ ~np.isnan(points[:, :1])
        found = known[:, 0] > 0
        middle = (links[lost] @ np.nan_to_num(points))[found] / known[found]
        points[lost[found]] = middle + 0.03 * span * _ring(lost[found], 2.4)
        lost = lost[~found]
    points[lost] = low + span * np.c_[np.linspace(0, 1, len(lost)), np.full(len(lost), -0.08)]
    return points


def _ring(places: Array, angle: float | Array) -> Array:
    return np.asarray(np.c_[np.cos(places * angle), np.sin(places * angle)])


def _backbone(graph: Graph) -> Graph:
    """The strongest edges, with enough of the others to keep each component whole."""
    n, sizes = len(graph.nodes), np.abs(graph.weights)
    most = _EDGES_PER_NODE * n
    if len(sizes) <= most or n > _STRESS_NODES or not np.ptp(sizes):
        return graph
    order = np.argsort(-sizes, kind="stable")
    ranks = sp.csr_array((np.arange(1.0, len(order) + 1), tuple(graph.edges[:, order])), (n, n))
    forest = csgraph.minimum_spanning_tree(ranks).data.astype(int) - 1
    return graph.select_edges(order[np.union1d(np.arange(most), forest)])


def _packed(links: sp.csr_array) -> Array:
    """Each component in a box of its own, largest first, in rows."""
    count, labels = csgraph.connected_components(links, directed=False)
    if count == 1:
        return _connected(links)
    sizes = np.bincount(labels)
    order = np.argsort(-sizes, kind="stable")
    place = np.empty(len(labels))
    place[np.argsort(labels, kind="stable")] = np.arange(len(labels))
    points = _ring(place, 2 * np.pi / sizes[labels]) * (sizes[labels, None] > 1) / 2
    boxes = np.ones((count, 2))
    for label in order[:_ARRANGED_COMPONENTS]:
        if sizes[label] > 3:
            members = np.flatnonzero(labels == label)
            part = _connected(links[members][:, members])
            span = np.ptp(part, axis=0)
            points[members] = (part - part.min(0) - span / 2) / span.max()
            boxes[label] = span / span.max()
    widths = np.sqrt(sizes - 1.0)[:, None]
    centres = np.empty((count, 2))
    centres[order] = _shelves((boxes * widths + 0.9)[order])
    return np.asarray(points * widths[labels] + centres[labels])


def _shelves(boxes: Array) -> Array:
    """The centres of these boxes, set in rows that fill a landscape page."""
    areas = boxes.prod(1)
    giant = areas[0] > 0.75 * areas.sum()  # it has a row to itself, with the crumbs beneath
    width = max(0 if giant else np.sqrt(2.2 * areas.sum()), boxes[:, 0].max())
    right = boxes[:, 0].cumsum()
    centres, first, top = np.empty_like(boxes), 0, 0.0
    while first < len(boxes):
        left = right[first] - boxes[first, 0]
        row = slice(first, max(int(np.searchsorted(right, left + width, "right")), first + 1))
        height = boxes[row, 1].max()
        centres[row, 0] = right[row] - boxes[row, 0] / 2 - (left + right[row][-1]) / 2
        centres[row, 1] = top - height / 2
        first, top = row.stop, top - height
    return centres


def _connected(links: sp.csr_array) -> Array:
    n = links.shape[0]
    if n <= 3:
        return _ring(np.arange(n), 2 * np.pi / n)
    if n > _STRESS_NODES:
        hops = _hops_from_pivots(links, int(np.clip(_PIVOT_VISITS / (n + links.nnz), 6, 50)))
        return _gathered(_spread(_scaled(hops), 0.3))
    # Longer edges between hubs open up the cliques, which would otherwise be knots.
    degree = np.diff(links.indptr)
    lengths = links.tocoo()
    lengths.data = (degree[lengths.row] + degree[lengths.col]) ** 0.3
    hops = csgraph.shortest_path(lengths.tocsr())
    return _relaxed(_spread(_scaled(hops), 0.2), hops)


def _spread(points: Array, by: float) -> Array:
    """Nodes with the same neighbours land on one spot, and must be parted."""
    return np.asarray(points + by * np.random.default_rng(0).normal(size=points.shape))


def _gathered(points: Array) -> Array:
    """Pull in the few far tendrils that would shrink all the rest to a dot."""
    points = points - np.median(points, axis=0)
    radii = np.hypot(*points.T)
    rim = 1.1 * np.quantile(radii, 0.99)
    far = radii > rim
    points[far] *= (rim * (1 + 0.2 * np.tanh(5 * (radii[far] / rim - 1))) / radii[far])[:, None]
    return points


def _hops_from_pivots(links: sp.csr_array, count: int) -> Array:
    """A row of distances from each of a few nodes, each as far as can be from those before."""
    hops = np.empty((count, links.shape[0]), np.float32)
    nearest = _hops(links, 0)
    for k in range(count):
        hops[k] = _hops(links, int(nearest.argmax()))
        nearest = np.minimum(nearest, hops[k]) if k else hops[0]
    return hops


def _hops(links: sp.csr_array, source: int) -> Array:
    """Depths in a breadth-first tree, by pointer doubling: several times faster than Dijkstra."""
    above = csgraph.breadth_first_order(links, source)[1]
    depth = np.ones(len(above), np.float32)
    above[source], depth[source] = source, 0
    while (rest := depth.take(above)).any():
        depth += rest
        above = above.take(above)
    return depth


def _scaled(hops: Array) -> Array:
    """Classical scaling of the distances from pivots (Brandes and Pich), in units of a hop."""
    centred = np.square(hops)
    centred -= centred.mean(0)
    centred -= centred.mean(1, keepdims=True)
    centred /= np.abs(centred).max()
    values, vectors = np.linalg.eigh((centred @ centred.T).astype(float))
    points = (vectors[:, :-3:-1].T.astype(hops.dtype) @ centred).T.astype(float)
    points /= np.maximum(values[:-3:-1], 1e-6 * values[-1]) ** 0.25
    return np.asarray(points * hops.max() / np.ptp(points, axis=0).max())


def _relaxed(points: Array, hops: Array) -> Array:
    """Stress majorisation (Gansner, Koren and North), turned so that the long side lies flat."""
    pull = np.divide(1, hops, out=np.zeros_like(hops), where=hops > 0)
    stiffness = pull**2
    inverse = np.linalg.inv(np.diag(stiffness.sum(1)) - stiffness + 1 / len(hops))
    for _ in range(_STRESS_ROUNDS):
        push = pull / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (push.sum(1, keepdims=True) * points - push @ points)
    points = _parted(points, _CLEARANCE * hops[hops > 0].min())
    points = points @ np.linalg.eigh(points.T @ points)[1][:, ::-1]
    width, height = np.ptp(points, axis=0)
    return np.asarray(points * (np.clip(_LANDSCAPE * height / width, 1, _LANDSCAPE), 1))


def _parted(points: Array, clearance: float) -> Array:
    """Push apart the nodes that are closer than this, as two hubs with the same neighbours are."""
    for _ in range(_PARTING_ROUNDS):
        push = (clearance / np.maximum(cdist(points, points), 0.1 * clearance) - 1).clip(min=0)
        points = points + 0.3 * (push.sum(1, keepdims=True) * points - push @ points)
    return points
