"""Drawing a result folder's pictures."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from gradnet_core import DesignSpace, Graph, Objective
from gradnet_core._graph import Array
from gradnet_platform._atomic import atomic


def draw_pictures(
    folder: Path,
    space: DesignSpace,
    objective: Objective,
    network: Graph,
    curves: Sequence[Mapping[str, Sequence[float]]],
    snapshots: Sequence[tuple[int, Array]] = (),
    bound: float | None = None,
    animation: bool = False,
    basic: bool = False,
    reference: Graph | None = None,
) -> None:
    """Write network.png and, unless `basic`, adjacency.png and convergence.png."""
    figures = {
        name: Figure() for name in ("network", "adjacency", "convergence")[: 1 if basic else 3]
    }
    n = len(network.nodes)
    angles = np.linspace(0, 2 * np.pi, n, endpoint=False)
    points = np.c_[np.cos(angles), np.sin(angles)]
    axes = figures["network"].add_subplot()
    axes.add_collection(LineCollection(list(points[network.edges.T[:5000]])))
    axes.plot(*points.T, ".")
    if not basic:
        cells = np.histogram2d(*network.edges, bins=min(n, 300), weights=network.weights)[0]
        figures["adjacency"].add_subplot().imshow(cells)
        axes = figures["convergence"].add_subplot()
        for curve in curves:
            axes.plot(curve["step"], curve["value"])
    for name, figure in figures.items():
        with atomic(folder / f"{name}.png") as partial:
            figure.savefig(partial)
