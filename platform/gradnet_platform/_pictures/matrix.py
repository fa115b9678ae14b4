"""A network as a heat map of its adjacency matrix."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gradnet_core import Graph
from gradnet_core._internal import Array
from gradnet_platform._pictures.lettering import lettering
from gradnet_platform._pictures.style import FAINT, INK, MUTED, Box, number, panel
from gradnet_platform._pictures.weights import Scale

_MOST_CELLS = 200
_MOST_NAMED = 40
_MOST_NUMBERED = 8
_BLANK_BELOW = 5e-4  # of the largest weight


def block_size(graph: Graph) -> int:
    """How many nodes share one row of the heat map."""
    return -(-len(graph.nodes) // _MOST_CELLS)


def cells(graph: Graph) -> Array:
    """The adjacency matrix, in which each block of a large one gives its strongest entry."""
    block = block_size(graph)
    side = -(-len(graph.nodes) // block)
    source, target = graph.edges // block
    high, low = np.zeros((2, side * side))
    np.maximum.at(high, target * side + source, graph.weights)
    np.minimum.at(low, target * side + source, graph.weights)
    high, low = high.reshape(side, side), low.reshape(side, side)
    if not graph.directed:
        high, low = np.maximum(high, high.T), np.minimum(low, low.T)
    return np.where(high >= -low, high, low)


def draw_matrix(figure: Figure, box: Box, graph: Graph, scale: Scale, title: str = "") -> Axes:
    """Draw the heat map in a square box. A row holds what its node reads."""
    axes, values, n = panel(figure, box, title), cells(graph), len(graph.nodes)
    image = scale.colours().to_rgba(values)
    image[..., 3] = (np.abs(values) / scale.largest / _BLANK_BELOW - 1).clip(0, 1)
    end = len(values) * block_size(graph) - 0.5
    axes.imshow(image, interpolation="nearest", extent=(-0.5, end, end, -0.5))
    axes.spines[:].set_color(FAINT)
    axes.tick_params(colors=MUTED, labelsize=8, length=0)
    if n <= min(_MOST_NAMED, 8 * box[2]):
        _name_rows(axes, graph, box)
    else:
        ticks = np.linspace(0, n - 1, 5).round()
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks(ticks, [f"{tick + 1:,.0f}" for tick in ticks])
    if n <= _MOST_NUMBERED:
        for row, column in np.argwhere(image[..., 3] > 0):
            value = values[row, column]
            colour = "white" if scale.share(value) > 0.5 else INK
            axes.text(column, row, number(value, 2), color=colour, size=8, ha="center", va="center")
    return axes


def _name_rows(axes: Axes, graph: Graph, box: Box) -> None:
    """Plain text, which is several times quicker to draw than as many ticks."""
    axes.set(xticks=[], yticks=[])
    n, size = len(graph.nodes), min(9.0, 55 * box[2] / len(graph.nodes))
    names = [lettering(node, 12) for node in graph.nodes]
    turn = 90 * any(0.7 * size * len(words) > 72 * box[2] / n for words, _ in names)
    gap = 0.06 * n / box[2]
    for place, (words, font) in enumerate(names):
        style = {"size": size, "color": MUTED, **font}
        axes.text(-0.5 - gap, place, words, ha="right", va="center", **style)
        axes.text(place, n - 0.5 + gap, words, ha="center", va="top", rotation=turn, **style)
