"""Drawing edges: as lines and arrows while they can be told apart, then as an image.

Coordinates here are typographic points from the panel's lower left corner.
"""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from scipy.ndimage import gaussian_filter

from gradnet_core import Graph
from gradnet_core._internal import Array
from gradnet_platform._pictures.style import FAINT
from gradnet_platform._pictures.weights import Scale

_MOST_LINES = 15_000
_MOST_ARROWS = 3000
_GIANTS = 150  # an image averages them away, so they are drawn over it
_BLUR = 0.7  # in pixels: it keeps a lattice from beating against them
_SAMPLES = 3_000_000  # points taken along all the edges of an image
_BEND, _HEAD_AT = 0.13, 0.66  # a bend parts the two directions of a pair


def draw_edges(axes: Axes, graph: Graph, points: Array, scale: Scale | None, width: float) -> None:
    """Edges up to `width` wide, the strongest on top. Without a scale they are a grey backdrop."""
    if len(graph.weights) > _MOST_LINES:
        _draw_image(axes, graph, points, scale)
        if not (scale and scale.clipped):
            return
        graph = graph.select_edges(np.argpartition(np.abs(graph.weights), -_GIANTS)[-_GIANTS:])
    order = np.argsort(np.abs(graph.weights), kind="stable")
    weights, (start, end) = graph.weights[order], points[graph.edges[:, order]]
    colours = scale.colours().to_rgba(weights) if scale else FAINT
    widths = (
        0.35 + width * scale.share(weights) ** (0.75 / scale.power)
        if scale
        else np.full(len(weights), 0.6)
    )
    arrows = graph.directed and len(weights) <= _MOST_ARROWS
    steps = np.linspace(0, 1, 13 if arrows else 2)
    bends = _BEND * _mutual(graph)[order, None] if arrows else np.zeros((1, 1))
    lines = np.stack([_along(start, end, t, bends) for t in steps], axis=1)
    drawn = LineCollection(
        list(lines), colors=colours, linewidths=widths, capstyle="round", zorder=1
    )
    axes.add_collection(drawn, autolim=False)
    if arrows and scale:
        heads = PolyCollection(
            list(_heads(start, end, bends, widths)), facecolors=colours, linewidths=0
        )
        axes.add_collection(heads, autolim=False)


def _mutual(graph: Graph) -> Array:
    """Whether each edge also runs the other way."""
    return np.isin(graph.edge_keys(), replace(graph, edges=graph.edges[::-1]).edge_keys())


def _across(vectors: Array) -> Array:
    return np.asarray(vectors[:, ::-1] * (-1, 1))


def _along(start: Array, end: Array, t: float, bend: Array) -> Array:
    return np.asarray(start + t * (end - start) + 4 * bend * t * (1 - t) * _across(end - start))


def _heads(start: Array, end: Array, bends: Array, widths: Array) -> Array:
    """A triangle on each edge that points to its target."""
    middle = _along(start, end, _HEAD_AT, bends)
    ahead = _along(start, end, _HEAD_AT + 0.01, bends) - middle
    ahead *= (2.2 + 1.5 * widths[:, None]) / np.maximum(np.hypot(*ahead.T), 1e-12)[:, None]
    back, side = middle - ahead, 0.7 * _across(ahead)
    return np.stack([middle + ahead, back + side, back - side], axis=1)


def _draw_image(axes: Axes, graph: Graph, points: Array, scale: Scale | None) -> None:
    """Each pixel takes the mean weight of the edges through it, and is paler where they are few."""
    extent = np.array([axes.get_xlim()[1], axes.get_ylim()[1]])
    columns, rows = np.ceil(extent).astype(int)
    chosen = slice(None, None, -(-len(graph.weights) // _SAMPLES))
    start, end = points.astype(np.float32)[graph.edges[:, chosen]]
    span = end - start
    lengths = np.hypot(*span.T)
    counts = (1 + lengths * min(2.0, _SAMPLES / max(lengths.sum(), 1))).astype(int)
    edge = np.repeat(np.arange(len(counts)), counts)
    # Evenly along each edge, from a random offset: equal offsets would draw moiré patterns.
    offsets = np.random.default_rng(0).random(len(counts)) - counts.cumsum() + counts
    t = ((np.arange(len(edge)) + offsets[edge]) / counts[edge]).astype(np.float32)
    x, y = ((start[:, k][edge] + t * span[:, k][edge]).astype(int) for k in (0, 1))
    cell = y.clip(0, rows - 1) * columns + x.clip(0, columns - 1)

    def summed(amounts: Array | None) -> Array:
        totals = np.bincount(cell, amounts, rows * columns).reshape(rows, columns)
        return np.asarray(gaussian_filter(totals.astype(float), _BLUR, truncate=2))

    hits, image = summed(None), np.full((rows, columns, 4), 0.85)
    if scale:
        image = scale.colours().to_rgba(summed(graph.weights[chosen][edge]) / hits.clip(min=1e-9))
    image[..., 3] = np.sqrt(1.5 * hits / np.median(hits[hits > 0])).clip(max=1)
    box = (0, columns, 0, rows)
    axes.imshow(image, origin="lower", extent=box, aspect="auto")
