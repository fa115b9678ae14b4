"""The network as it was optimised: a row of snapshots, or an animation."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from gradnet_core import Graph
from gradnet_core._internal import Array, map_positions
from gradnet_platform._atomic import atomic
from gradnet_platform._pictures.diagram import Look, draw_diagram
from gradnet_platform._pictures.layout import positions
from gradnet_platform._pictures.run_data import RunData
from gradnet_platform._pictures.style import new_figure, pixels
from gradnet_platform._pictures.weights import Scale, notable

_PANELS, _WIDTH = 4, 12.0
_MOST_FRAMES, _EDGES_IN_ALL_FRAMES = 40, 2_000_000
_FRAME_MS, _LAST_FRAME_MS = 150, 2000


def snapshots_figure(run: RunData, look: Look, note: str, rearrange: bool = False) -> Figure:
    """Up to four stages on the result's scale.

    `rearrange` lays out each stage anew, in wide panels, if no map or candidates fix a shape.
    """
    stages = _stages(run, _telling(run))
    rearrange = rearrange and not run.outline and map_positions(run.space.graph) is None
    columns = min(len(stages), 2 if rearrange else _PANELS)
    rows = -(-len(stages) // columns)
    width = min(_WIDTH / columns, 8.0)
    height = width / 2 if rearrange else min(width, 5.5)
    figure = new_figure(columns * width + 0.4, rows * (height + 0.3) + 0.9, run.title, note)
    look = replace(look, scale=look.scale or Scale.of(run.weights))
    for place, (caption, graph) in enumerate(stages):
        row, column = divmod(place, columns)
        box = (0.2 + column * width, 0.1 + (rows - 1 - row) * (height + 0.3), width, height)
        points = positions(graph) if rearrange else run.points
        draw_diagram(figure, box, graph, points, look, caption)
    return figure


def save_animation(run: RunData, path: Path) -> None:
    """A GIF of the snapshots that rests on the result."""
    count = len(run.snapshots)
    most = np.clip(_EDGES_IN_ALL_FRAMES // len(run.space.graph.weights), 3, _MOST_FRAMES)
    frames, look = [], Look(Scale.of(run.weights))
    for caption, graph in _stages(run, np.linspace(0, count - 1, min(count, most)).astype(int)):
        figure = new_figure(6.6, 6.0, run.title, caption)
        figure.set_dpi(90)
        draw_diagram(figure, (0.2, 0.15, 6.2, 5.1), graph, run.points, look)
        frames.append(pixels(figure).quantize(255, Image.Quantize.FASTOCTREE))
    durations = [_FRAME_MS] * (len(frames) - 1) + [_LAST_FRAME_MS]
    with atomic(path) as partial:
        frames[0].save(partial, save_all=True, append_images=frames[1:], duration=durations, loop=0)


def _stages(run: RunData, chosen: Array) -> list[tuple[str, Graph]]:
    """These snapshots and then the result, with their captions."""
    taken = (run.snapshots[index] for index in chosen)
    earlier = [(run.caption(step), run.graph(weights)) for step, weights in taken]
    return [*earlier, (run.caption(None), run.network)]


def _telling(run: RunData) -> Array:
    """The first snapshot, and those that part the way to the result most evenly in sparsity."""
    if len(run.snapshots) < _PANELS:
        return np.arange(len(run.snapshots))
    graphs = [*(run.graph(weights) for _, weights in run.snapshots), run.network]
    *spread, last = np.log1p([len(notable(graph).weights) for graph in graphs])
    marks = np.linspace(spread[0], last, _PANELS)[1:-1]
    chosen = np.unique([0, *np.abs(spread - marks[:, None]).argmin(1)])
    evenly = np.arange(_PANELS - 1) * len(spread) // (_PANELS - 1)
    return chosen if len(chosen) == _PANELS - 1 else evenly
