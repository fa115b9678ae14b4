"""A network as nodes and edges."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patheffects import withStroke
from matplotlib.textpath import text_to_path

from gradnet_core import Graph
from gradnet_core._internal import Array
from gradnet_platform._pictures.edges import draw_edges
from gradnet_platform._pictures.lettering import lettering
from gradnet_platform._pictures.style import INK, Box, panel
from gradnet_platform._pictures.weights import Scale, notable

_MOST_DOTS = 3000
_MOST_PADDED = 100  # so few nodes are large, and may have names beside them
_MOST_INSIDE = 12  # so few nodes are large enough to hold a short name
_POINTS_PER_INCH = 72
_NAME_SIZE = 7.0
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])


@dataclass(frozen=True)
class Look:
    """How a diagram departs from the plain one.

    Attributes:
        scale: The scale of the weights, if it is shared with other panels or a key.
        backdrop: Edges to draw in grey behind the network's own.
        colours: One colour, or one for each node.
        marked: The positions of nodes to draw large and ringed, and to name in any case.
        names: The most nodes that may all be named.
        dots: Whether to draw the nodes.
    """

    scale: Scale | None = None
    backdrop: Graph | None = None
    colours: Any = None
    marked: Sequence[int] = ()
    names: int = 0
    dots: bool = True


def draw_diagram(
    figure: Figure, box: Box, graph: Graph, points: Array, look: Look, title: str = ""
) -> None:
    """Draw the network in a box, keeping the proportions of `points`."""
    axes, n = panel(figure, box, title), len(graph.nodes)
    size = np.array(box[2:]) * _POINTS_PER_INCH
    axes.set(xlim=(0, size[0]), ylim=(0, size[1]), autoscale_on=False)
    axes.set_axis_off()
    points = _fitted(points, size, margin=22 if n <= _MOST_PADDED else 10)
    shown = notable(graph)
    room = np.sqrt(size.prod() / max(n, len(shown.weights) / 3))  # the side of one node's share
    if look.backdrop:
        draw_edges(axes, look.backdrop, points, None, 0)
    scale = look.scale or Scale.of(graph.weights)
    broadest = 4.5 if scale.power < 1 or n <= _MOST_INSIDE else 2.8  # even weights are all broad
    widest = np.clip(room / 11, 0.9, broadest) if look.dots else 0.3 * room
    if look.backdrop and len(shown.weights) < n / 10:
        widest = max(widest, 2.5)  # a few changes must stand out in a large network
    draw_edges(axes, shown, points, scale, float(widest))
    if look.dots and n <= _MOST_DOTS:
        _draw_nodes(axes, shown, points, look, float(np.sqrt(size.prod() / n)))


def _fitted(points: Array, size: Array, margin: float) -> Array:
    low, high = points.min(0), points.max(0)
    zoom = 1 / (((high - low) / (size - 2 * margin)).max() or 1.0)
    return np.asarray((points - (low + high) / 2) * zoom + size / 2)


def _draw_nodes(axes: Axes, graph: Graph, points: Array, look: Look, room: float) -> None:
    n, marked = len(points), list(look.marked)
    strength = np.bincount(graph.edges.ravel(), np.tile(np.abs(graph.weights), 2), n)
    inside = n <= min(look.names, _MOST_INSIDE) and all(len(str(v)) <= 2 for v in graph.nodes)
    radii = np.full(n, 13.0 if inside else np.clip(room / 8.5, 0.8, 6.0))
    if look.colours is None and not inside:
        radii *= 0.3 + 0.75 * np.sqrt(strength / (strength.max() or 1)) * min(1, 30 / n + 0.6)
    radii[marked] = np.maximum(1.5 * radii[marked], 5) if not inside else radii[marked]
    rims = np.full(n, "white", object)
    rims[marked] = INK
    dots = axes.scatter(
        points[:, 0],
        points[:, 1],
        s=(2 * radii) ** 2,
        c=INK if look.colours is None else look.colours,
        edgecolors=list(rims),
        linewidths=np.where(rims == INK, 1.6, np.minimum(radii / 5, 0.9)).tolist(),
        zorder=3,
    )
    if inside:
        pale = np.resize(np.asarray(dots.get_facecolor())[:, :3].mean(1) > 0.6, n)
        for node, (x, y), ink in zip(
            graph.nodes, points, np.where(pale, INK, "white"), strict=True
        ):
            words, font = lettering(node)
            axes.text(
                x, y, words, size=11, color=str(ink), ha="center", va="center_baseline", **font
            )
        return
    others = np.argsort(-strength, kind="stable").tolist() if n <= look.names else []
    if named := list(dict.fromkeys([*marked[:30], *others])):
        _draw_names(axes, graph, points, radii, named)


def _draw_names(axes: Axes, graph: Graph, points: Array, radii: Array, order: list[int]) -> None:
    """Each name in turn takes the clearest free side of its node, or is left out."""
    limits = np.array([axes.get_xlim()[1], axes.get_ylim()[1]])
    centres, halves = points, np.c_[radii, radii] * 0.8
    size = _NAME_SIZE if len(points) > 30 else _NAME_SIZE + 2
    halo = [withStroke(linewidth=2, foreground="white", alpha=0.9)]
    crowding = _crowding(graph, points)
    for node in order:
        words, font = lettering(graph.nodes[node])
        face = FontProperties(family=font["family"], size=size)
        width = text_to_path.get_text_width_height_descent(words, face, ismath=False)[0]
        half = np.array([width + 2, 1.15 * size]) / 2
        gap = (radii[node] + 1.5) / np.hypot(*_SIDES.T)[:, None]
        options = points[node] + _SIDES * (half + gap)
        clashes = (np.abs(options[:, None] - centres) < half + halves).all(2)
        clashes[:, node] = False
        free = ~clashes.any(1) & ((options >= half - 10) & (options <= limits - half + 10)).all(1)
        if free.any():
            x, y = options[np.where(free, crowding[node], np.inf).argmin()]
            style = {"size": size, "color": INK, "path_effects": halo, "zorder": 4, **font}
            axes.text(x, y, words, ha="center", va="center", **style)
            centres, halves = np.vstack([centres, (x, y)]), np.vstack([halves, half])


def _crowding(graph: Graph, points: Array) -> Array:
    """For each node and side, how much weight leaves that way. Earlier sides win a near tie."""
    here, there = np.hstack([graph.edges, graph.edges[::-1]])
    heading = points[there] - points[here]
    heading /= np.maximum(np.hypot(*heading.T), 1e-12)[:, None]
    facing = (heading @ (_SIDES.T / np.hypot(*_SIDES.T))).clip(min=0) ** 2
    shares = np.tile(Scale.of(graph.weights).share(graph.weights), 2)
    crowding = np.tile(0.01 * np.arange(len(_SIDES)), (len(points), 1))
    np.add.at(crowding, here, facing * shares[:, None] ** 2 * 4)
    return crowding
