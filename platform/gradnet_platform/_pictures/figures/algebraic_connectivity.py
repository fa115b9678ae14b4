"""On a square lattice: the weights as a heat map, and their profile beside the paper's parabola."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gradnet_core import DesignSpace
from gradnet_core._internal import Array, map_positions
from gradnet_platform._pictures.diagram import Look, draw_diagram
from gradnet_platform._pictures.run_data import RunData
from gradnet_platform._pictures.style import (
    BLUE,
    INK,
    ORANGE,
    chart,
    colour_bar,
    new_figure,
    panel,
    write,
)
from gradnet_platform._pictures.weights import Scale

_MOST_MARKERS = 40


def figure(run: RunData) -> Figure | None:
    tables = lattice_weights(run.space, run.weights)
    if tables is None:
        return None
    sides, scale = [len(table) + 1 for table in tables], Scale.of(run.weights)
    drawn = new_figure(12.0, 4.8, run.title, f"a {sides[0]:,} × {sides[1]:,} lattice")
    look = Look(scale, dots=False)
    draw_diagram(drawn, (0.2, 0.48, 3.4, 3.34), run.network, run.points, look)
    write(drawn, 1.9, 3.78, "all edges", size=10, ha="center")
    axes = panel(drawn, (3.9, 0.62, 3.06, 3.06), "horizontal edges")
    image = scale.colours().to_rgba(tables[0].T, bytes=True)
    axes.imshow(image, origin="lower", aspect="auto", interpolation="nearest")
    axes.set_axis_off()
    colour_bar(drawn, 2.9, 0.22, scale.colours(), "weight")
    axes = chart(drawn, (7.8, 0.62, 3.9, 3.06), "weight across the lattice", "position k")
    _draw_profiles(axes, tables, parabolas(run.space, sides))
    return drawn


def lattice_weights(space: DesignSpace, weights: Array) -> list[Array] | None:
    """The horizontal and the vertical weights, each by position and line. None if no lattice."""
    graph, points = space.graph, map_positions(space.graph)
    if points is None or graph.directed or np.isnan(points).any():
        return None
    cells = np.stack([np.unique(axis, return_inverse=True)[1] for axis in points.T])
    columns, rows = cells.max(1) + 1
    edges = (columns - 1) * rows + columns * (rows - 1)
    if min(columns, rows) < 2 or (columns * rows, edges) != (len(points), len(weights)):
        return None
    start, end = cells[:, graph.edges[0]], cells[:, graph.edges[1]]
    if (np.abs(start - end).sum(0) != 1).any():
        return None
    (x, y), flat = np.minimum(start, end), start[1] == end[1]
    horizontal, vertical = np.zeros((columns - 1, rows)), np.zeros((rows - 1, columns))
    horizontal[x[flat], y[flat]], vertical[y[~flat], x[~flat]] = weights[flat], weights[~flat]
    return [horizontal, vertical]


def parabolas(space: DesignSpace, sides: list[int]) -> list[Array]:
    """The optimal weights λ₂·k(n − k)/2 along each side, where the closed form holds."""
    plain = not (space.graph.weights.any() or np.ptp(space.cost) or space.rules.max_edges)
    if not (space.budget and space.total and space.budget.norm == 1 and plain):
        return []
    per_node = space.total / space.cost[0] / len(space.graph.nodes)
    optimum = 6 * per_node / sum(n * n - 1 for n in sides)
    curves = [optimum / 2 * np.arange(1, n) * np.arange(n - 1, 0, -1) for n in sides]
    return curves if max(map(np.max, curves)) <= space.upper.min() else []


def _draw_profiles(axes: Axes, tables: list[Array], exact: list[Array]) -> None:
    styles = [("horizontal", "o", BLUE), ("vertical", "+", INK)]
    for table, (name, marker, colour) in zip(tables, styles, strict=True):
        k, every = np.arange(1, len(table) + 1), -(-len(table) // _MOST_MARKERS)
        axes.fill_between(k, table.min(1), table.max(1), color=colour, alpha=0.15, lw=0)
        label = f"{name}: mean and range"
        axes.plot(
            k,
            table.mean(1),
            marker,
            c=colour,
            ms=5,
            mfc="none",
            markevery=every,
            zorder=3,
            label=label,
        )
    for side, curve in enumerate(exact):
        label = "" if side else "closed form"
        axes.plot(np.arange(1, len(curve) + 1), curve, color=ORANGE, lw=2, label=label)
    axes.set_ylim(bottom=min(0, *map(np.min, tables)))
    axes.legend(loc="lower center", fontsize=8, labelcolor=INK, frameon=False)
