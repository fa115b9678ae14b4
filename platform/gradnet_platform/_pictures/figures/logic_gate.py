"""The gate's matrix, its wiring and its truth table."""

from typing import cast

import numpy as np
from matplotlib.figure import Figure

from gradnet_core import Network
from gradnet_core._internal import Array, LogicGate
from gradnet_platform._pictures.diagram import Look, draw_diagram
from gradnet_platform._pictures.matrix import draw_matrix
from gradnet_platform._pictures.run_data import RunData
from gradnet_platform._pictures.style import (
    INK,
    MUTED,
    ORANGE,
    colour_bar,
    counted,
    new_figure,
    write,
)
from gradnet_platform._pictures.weights import Scale

_MOST_ROWS = 8


def figure(run: RunData) -> Figure:
    gate, network = cast(LogicGate, run.objective), run.network
    table = gate.truth_table(Network.from_graph(network))
    right = sum(round(found) == wanted for _, wanted, found in table)
    note = f"{right} of {len(table)} rows are right after {counted(gate.rounds, 'round')}"
    drawn, scale = (
        new_figure(10.6, 4.6, f"{gate.gate.upper()} gate", note),
        Scale.of(network.weights),
    )
    draw_matrix(drawn, (0.9, 0.8, 2.7, 2.7), network, scale, "each row reads from the columns")
    points = _layers(len(network.nodes), *gate.terminals(network.nodes))
    draw_diagram(drawn, (4.0, 0.6, 3.8, 2.9), network, points, Look(scale, names=40), "wiring")
    colour_bar(drawn, 8.7, 4.16, scale.colours(), "weight")
    rows = [(("inputs", "gate", "output"), MUTED)] + [
        (
            (" ".join(map(str, bits))[:11], wanted, f"{found:z.3f}"),
            INK if round(found) == wanted else ORANGE,
        )
        for bits, wanted, found in table[:_MOST_ROWS]
    ]
    for row, (cells, colour) in enumerate(rows):
        y = 2.0 + 0.32 * (len(rows) / 2 - row)
        for x, cell in zip((8.45, 9.25, 9.95), cells, strict=True):
            write(drawn, x, y, cell, size=10, color=colour, ha="center")
    return drawn


def _layers(num_nodes: int, inputs: list[int], output: int) -> Array:
    """Inputs on the left, the output on the right, and the hidden nodes between."""
    hidden = np.setdiff1d(np.arange(num_nodes), [*inputs, output])
    points = np.zeros((num_nodes, 2))
    points[inputs, 1], points[output, 0] = np.linspace(1, -1, len(inputs)), 3
    angles = 2 * np.pi * np.arange(len(hidden)) / max(len(hidden), 1)
    points[hidden] = (1.5, 0) + (len(hidden) > 1) * np.c_[0.7 * np.sin(angles), np.cos(angles)]
    return points
