"""The reconstructed matrix, each edge with its interval, and prediction against record."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gradnet_core import Graph
from gradnet_core._internal import Comparison, Fitting, as_graph, onto, weights_on
from gradnet_platform._pictures.lettering import lettering
from gradnet_platform._pictures.matrix import draw_matrix
from gradnet_platform._pictures.run_data import RunData
from gradnet_platform._pictures.style import (
    BLUE,
    CATEGORIES,
    INK,
    MUTED,
    ORANGE,
    chart,
    colour_bar,
    counted,
    new_figure,
    number,
)
from gradnet_platform._pictures.weights import Scale

_MOST_EDGES, _MOST_DOTS, _NODES = 200, 4000, 4
_LEGEND = {"frameon": False, "fontsize": 8, "labelcolor": MUTED}


def figure(run: RunData) -> Figure | None:
    if not isinstance(run.objective, Fitting):
        return None
    found, truth = run.network, None
    if run.reference is None:
        edges = counted(int(np.count_nonzero(found.weights)), "edge")
        drawn, scale = (
            new_figure(12.6, 8.9, "Reconstructed network", edges),
            Scale.of(found.weights),
        )
        draw_matrix(drawn, (0.95, 4.75, 3.1, 3.1), found, scale, "reconstructed")
        colour_bar(drawn, 1.7, 3.87, scale.colours(), "weight")
        boxes = [(5.05, 4.5, 7.1, 3.35), (0.95, 0.6, 7.1, 2.6), (9.15, 0.6, 3.0, 2.6)]
    else:
        truth = onto(as_graph(run.reference, found.directed, "reference"), found, "reference")
        drawn = _beside_reference(found, truth)
        boxes = [(0.95 + 4.1 * place, 0.6, 3.2, 2.6) for place in range(3)]
    titles = [
        ("weights, with 95% intervals", "edges, by weight"),
        ("the record's end, and the model run freely", "time"),
        ("predicted change between samples", "recorded change"),
    ]
    charts = [chart(drawn, box, *words) for box, words in zip(boxes, titles, strict=True)]
    comparison = run.objective._comparison(run.space, run.weights, found)
    _draw_intervals(charts[0], found, truth)
    _draw_run(charts[1], comparison, found)
    _draw_changes(charts[2], comparison)
    return drawn


def _beside_reference(found: Graph, truth: Graph) -> Figure:
    error = replace(as_graph(found.to_scipy() - truth.to_scipy()), nodes=found.nodes)
    scale, errors = Scale.of(truth.weights, found.weights), Scale.of(error.weights)
    worst = number(np.abs(error.weights).max(initial=0), 2)
    drawn = new_figure(
        12.6, 8.9, "Reconstructed network", f"the largest error in a weight is {worst}"
    )
    panels = [
        ("reference", truth, scale),
        ("reconstructed", found, scale),
        ("error", error, errors),
    ]
    for place, (title, graph, own) in enumerate(panels):
        draw_matrix(drawn, (0.95 + 4.1 * place, 4.75, 3.1, 3.1), graph, own, title)
    colour_bar(drawn, 3.75, 3.87, scale.colours(), "weight")
    colour_bar(drawn, 9.9, 3.87, errors.colours(), "error")
    return drawn


def _draw_intervals(axes: Axes, found: Graph, truth: Graph | None) -> None:
    """Many edges are shown by an even sample of them."""
    order = np.argsort(-found.weights, kind="stable")
    order = order[found.weights[order] != 0]
    shown = found.select_edges(order[:: len(order) // _MOST_EDGES + 1])
    places = np.linspace(1, len(order), len(shown.weights))
    reach = 1.96 * shown.edge_data.get("stderr", 0 * places)
    height = np.abs(shown.weights).max(initial=0) or 1.0
    reach = np.nan_to_num(reach).clip(max=10 * height)
    sure = shown.edge_data.get("determined", places) != 0
    for which, colour, label in ((sure, BLUE, "fitted"), (~sure, ORANGE, "undetermined")):
        if which.any():
            x, y, error = places[which], shown.weights[which], reach[which]
            axes.errorbar(x, y, error, fmt="o", color=colour, label=label, ms=2.5, elinewidth=0.8)
    if truth is not None and len(places):
        true = weights_on(shown, truth)
        axes.plot(places, true, "x", label="reference", color=INK, ms=3, mew=0.6, zorder=3)
    axes.locator_params("x", integer=True)
    axes.axhline(0, color=MUTED, linewidth=0.6)
    axes.set_ylim(np.clip(axes.get_ylim(), -2 * height, 2 * height).tolist())
    if len(places):
        axes.legend(**_LEGEND)


def _draw_run(axes: Axes, comparison: Comparison, found: Graph) -> None:
    nodes = np.unique(np.linspace(0, len(found.nodes) - 1, _NODES).astype(int))
    for node, colour in zip(nodes.tolist(), CATEGORIES, strict=False):
        axes.plot(comparison.times, comparison.values[:, node], "o", color=colour, markersize=2)
        axes.plot(comparison.run_times, comparison.run[:, node], color=colour, linewidth=1)
        words, font = lettering(found.nodes[node], 10)
        end = comparison.run_times[-1], comparison.run[-1, node]
        axes.text(*end, f" {words}", color=colour, size=8, va="center", **font)


def _draw_changes(axes: Axes, comparison: Comparison) -> None:
    some = np.random.default_rng(0).permutation(len(comparison.recorded))[:_MOST_DOTS]
    recorded, predicted = comparison.recorded[some], comparison.predicted[some]
    axes.plot(recorded, predicted, "o", color=BLUE, markersize=2, alpha=0.3, markeredgewidth=0)
    axes.axline((0, 0), slope=1, color=MUTED, linewidth=0.6)
