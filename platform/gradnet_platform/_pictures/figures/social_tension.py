"""The ties before and after, with each member's camp and the leaders marked."""

from typing import cast

import numpy as np
from matplotlib.figure import Figure

from gradnet_core import Graph
from gradnet_core._internal import Array, SocialTension
from gradnet_platform._pictures.diagram import Look, draw_diagram
from gradnet_platform._pictures.lettering import lettering
from gradnet_platform._pictures.run_data import RunData
from gradnet_platform._pictures.style import CATEGORIES, MUTED, counted, new_figure, write
from gradnet_platform._pictures.weights import Scale

_CAMP_WORDS = ("club", "faction", "group", "community", "party")


def figure(run: RunData) -> Figure:
    graph, parts = run.space.graph, run.network.components()
    attribute, camps, labels = _camps(graph) or ("component", [], _by_size(parts))
    leaders = {str(name) for name in cast(SocialTension, run.objective).fixed}
    look = Look(
        Scale.of(graph.weights, run.weights, grey=True),
        colours=np.array([*CATEGORIES, MUTED])[labels.clip(max=len(CATEGORIES))],
        marked=[i for i, node in enumerate(graph.nodes) if str(node) in leaders],
        names=40,
    )
    note = f"ringed nodes hold fixed opinions · coloured by {lettering(attribute)[0]}"
    drawn = new_figure(11.0, 5.3, run.title, note)
    after = f"after: {counted(int(parts.max()) + 1, 'component')}"
    for place, (title, network) in enumerate([("before", run.base), (after, run.network)]):
        draw_diagram(drawn, (0.2 + 5.4 * place, 0.4, 5.2, 3.85), network, run.points, look, title)
    for place, camp in enumerate(camps):
        words = f"● {lettering(camp, 14)[0]}"
        write(drawn, 0.3 + 1.3 * place, 0.18, words, size=9, color=CATEGORIES[place])
    return drawn


def _camps(graph: Graph) -> tuple[str, list[str], Array] | None:
    """A node attribute that sorts the nodes into a few camps: its name, theirs, and each node's."""
    for name in sorted(graph.node_data, key=lambda name: name.lower() not in _CAMP_WORDS):
        column = graph.node_data[name]
        if column.dtype == object or name.lower() in _CAMP_WORDS:
            camps, labels = np.unique(column.astype(str), return_inverse=True)
            if 2 <= len(camps) <= min(len(CATEGORIES), len(column) - 1):
                return name, camps.tolist(), labels
    return None


def _by_size(labels: Array) -> Array:
    return np.asarray(np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels])
