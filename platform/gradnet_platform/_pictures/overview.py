"""The pictures that every objective gets: the network, its matrix, and what changed."""

from dataclasses import replace

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gradnet_core import Graph
from gradnet_core._internal import Array
from gradnet_platform._pictures.diagram import Look, draw_diagram
from gradnet_platform._pictures.matrix import block_size, draw_matrix
from gradnet_platform._pictures.run_data import RunData
from gradnet_platform._pictures.style import WARM, colour_bar, counted, new_figure, number
from gradnet_platform._pictures.weights import Scale, notable

_MOST_NAMED, _MOST_NAMED_QUICKLY = 100, 20
_MOST_UNUSED = 3000  # more unused candidates than this would veil the network
_UNCHANGED = 1e-9  # of a weight: what rounding leaves of no change


def network_figure(run: RunData, basic: bool) -> Figure:
    """The final network, over the candidates that it leaves unused."""
    network, scale = run.network, Scale.of(run.network.weights)
    shown = len(notable(network).weights)
    note = f"{counted(len(network.nodes), 'node')} · {counted(shown, 'edge')}"
    if faint := len(network.weights) - shown:
        note += f", and {faint:,} of negligible weight"
    unused = run.outline
    if unused and not shown < len(unused.weights) <= _MOST_UNUSED:
        unused = None
    height = _height(run, 8.2, 3.5, 6.4)
    title = run.title if run.value is None else f"{run.title}: {number(run.value, 6)}"
    figure = new_figure(8.8, height + 1.0, title, note + " · unused in grey" * bool(unused))
    look = Look(scale, unused, names=_MOST_NAMED_QUICKLY if basic else _MOST_NAMED)
    look = replace(look, colours=_variable_colours(run, figure, 4.9, height + 0.56))
    draw_diagram(figure, (0.3, 0.15, 8.2, height), network, run.points, look)
    colour_bar(figure, 6.9, height + 0.56, scale.colours(), "weight")
    if basic:
        figure.set_dpi(80)
    return figure


def adjacency_figure(run: RunData) -> Figure:
    """The final network's matrix."""
    network, scale = run.network, Scale.of(run.network.weights)
    block = block_size(network)
    note = "each row reads from the columns" if network.directed else "nodes in their given order"
    if block > 1:
        note = f"each cell is the strongest of {block:,} × {block:,} entries"
    figure = new_figure(6.6, 6.9, "Adjacency matrix", note)
    draw_matrix(figure, (1.15, 1.0, 5.0, 5.0), network, scale)
    colour_bar(figure, 4.55, 6.46, scale.colours(), "weight")
    return figure


def changes_figure(run: RunData) -> Figure:
    """The network before and after, and the difference."""
    before = run.space.graph.weights
    difference = run.weights - before
    change = run.graph(np.where(np.abs(difference) > _UNCHANGED * np.abs(before), difference, 0))
    height = _height(run, 4.0, 2.0, 4.4)
    figure = new_figure(12.6, height + 1.6, "What changed", _tally(notable(change)))
    weights, changes = Scale.of(before, run.weights), Scale.of(change.weights)
    panels = [
        ("before", run.base, Look(weights)),
        ("after", run.network, Look(weights, colours=_variable_colours(run, figure, 5.6, 0.27))),
        ("change", change, Look(changes, run.base, names=40)),
    ]
    for place, (title, graph, look) in enumerate(panels):
        draw_diagram(figure, (0.2 + 4.1 * place, 0.55, 4.0, height), graph, run.points, look, title)
    colour_bar(figure, 3.45, 0.27, weights.colours(), "weight")
    colour_bar(figure, 9.6, 0.27, changes.colours(), "change in weight")
    return figure


def _variable_colours(run: RunData, figure: Figure, x: float, y: float) -> Array | None:
    """The nodes' colours by the first node variable, if there is one, with their key at (x, y)."""
    for name in run.space._variables:
        values = run.network.node_data[name]
        values = values * (np.abs(values) > _UNCHANGED * np.abs(values).max())
        shades = ScalarMappable(Normalize(values.min(), values.max()), WARM)
        colour_bar(figure, x, y, shades, f"{name} of a node")
        return np.asarray(shades.to_rgba(values))
    return None


def _height(run: RunData, width: float, least: float, most: float) -> float:
    """The height at which a panel of this width fits the layout, margins included."""
    across, up = np.ptp(run.points, axis=0)
    return float(np.clip(0.7 + (width - 0.7) * up / across, least, most)) if across else most


def _tally(change: Graph) -> str:
    raised = int(np.count_nonzero(change.weights > 0))
    return f"{counted(raised, 'edge')} raised · {len(change.weights) - raised:,} lowered"
