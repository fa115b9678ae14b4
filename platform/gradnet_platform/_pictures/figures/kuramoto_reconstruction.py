"""The reconstructed matrix, between the truth and the error where the truth is known."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from gradnet_core._internal import as_graph, onto
from gradnet_platform._pictures.matrix import draw_matrix
from gradnet_platform._pictures.run_data import RunData
from gradnet_platform._pictures.style import colour_bar, new_figure, number
from gradnet_platform._pictures.weights import Scale


def figure(run: RunData) -> Figure:
    found = run.network
    if run.reference is None:
        scale = Scale.of(found.weights)
        drawn = new_figure(5.6, 5.9, "Reconstructed network")
        draw_matrix(drawn, (1.1, 1.0, 4.1, 4.1), found, scale)
        colour_bar(drawn, 3.6, 5.46, scale.colours(), "weight")
        return drawn
    truth = onto(as_graph(run.reference, found.directed, "reference"), found, "reference")
    error = replace(as_graph(found.to_scipy() - truth.to_scipy()), nodes=found.nodes)
    scale, errors = Scale.of(truth.weights, found.weights), Scale.of(error.weights)
    worst = number(np.abs(error.weights).max(initial=0), 2)
    drawn = new_figure(
        12.6, 5.3, "Reconstructed network", f"the largest error in a weight is {worst}"
    )
    panels = [
        ("reference", truth, scale),
        ("reconstructed", found, scale),
        ("error", error, errors),
    ]
    for place, (title, graph, own) in enumerate(panels):
        draw_matrix(drawn, (0.95 + 4.1 * place, 1.15, 3.1, 3.1), graph, own, title)
    colour_bar(drawn, 3.75, 0.27, scale.colours(), "weight")
    colour_bar(drawn, 9.9, 0.27, errors.colours(), "error")
    return drawn
