"""The network as it was optimised: a row of snapshots, or an animation."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from gradnet_core._graph import Array, Graph
from gradnet_platform._atomic import atomic
from gradnet_platform._pictures.diagram import Look, draw_diagram
from gradnet_platform._pictures.layout import positions
from gradnet_platform._pictures.scene import Scene
from gradnet_platform._pictures.style import new_figure, pixels

_PANELS, _SIDE = 4, 3.0
_MOST_FRAMES, _EDGES_IN_ALL_FRAMES = 40, 2_000_000
_FRAME_MS, _LAST_FRAME_MS = 150, 2000


def snapshots_figure(scene: Scene, look: Look, note: str, rearrange: bool = False) -> Figure:
    """Up to four stages, each on its own scale. `rearrange` gives each its own layout too."""
    stages = _stages(scene, _telling(scene))
    width = max(len(stages) * (_SIDE + 0.1) + 0.3, 8.0)
    side = min((width - 0.3) / len(stages) - 0.1, 5.5)
    figure = new_figure(width, side + 1.25, scene.title, note)
    left = (width - len(stages) * (side + 0.1) + 0.1) / 2
    for place, (caption, graph) in enumerate(stages):
        points = positions(graph) if rearrange and not scene.outline else scene.points
        box = (left + place * (side + 0.1), 0.15, side, side)
        draw_diagram(figure, box, graph, points, look, caption)
    return figure


def save_animation(scene: Scene, path: Path) -> None:
    """A GIF of the snapshots that rests on the result."""
    count = len(scene.snapshots)
    most = np.clip(_EDGES_IN_ALL_FRAMES // len(scene.space.graph.weights), 3, _MOST_FRAMES)
    frames = []
    for caption, graph in _stages(scene, np.linspace(0, count - 1, min(count, most)).astype(int)):
        figure = new_figure(6.6, 6.0, scene.title, caption)
        figure.set_dpi(90)
        draw_diagram(figure, (0.2, 0.15, 6.2, 5.1), graph, scene.points, Look())
        frames.append(pixels(figure).quantize(255, Image.Quantize.FASTOCTREE))
    durations = [_FRAME_MS] * (len(frames) - 1) + [_LAST_FRAME_MS]
    with atomic(path) as partial:
        frames[0].save(partial, save_all=True, append_images=frames[1:], duration=durations, loop=0)


def _stages(scene: Scene, chosen: Array) -> list[tuple[str, Graph]]:
    """These snapshots and then the result, with their captions."""
    taken = (scene.snapshots[index] for index in chosen)
    earlier = [(scene.caption(step), scene.graph(weights)) for step, weights in taken]
    result = replace(scene.network, node_data=scene.space.graph.node_data)
    return [*earlier, (scene.caption(None), result)]


def _telling(scene: Scene) -> Array:
    """The first snapshot, and those that part the way to the result most evenly in sparsity."""
    if len(scene.snapshots) < _PANELS:
        return np.arange(len(scene.snapshots))
    spread = np.array([_log_effective_edges(weights) for _, weights in scene.snapshots])
    marks = np.linspace(spread[0], _log_effective_edges(scene.weights), _PANELS)[1:-1]
    chosen = np.unique([0, *np.abs(spread - marks[:, None]).argmin(1)])
    evenly = np.arange(_PANELS - 1) * len(spread) // (_PANELS - 1)
    return chosen if len(chosen) == _PANELS - 1 else evenly


def _log_effective_edges(weights: Array) -> float:
    """The logarithm of how many equal edges would share the weight as evenly."""
    sizes = np.abs(np.asarray(weights, float))
    return float(-np.log(np.square(sizes / sizes.sum()).sum())) if sizes.any() else 0.0
