"""The links, thinning out to a tree."""

from matplotlib.figure import Figure

from gradnet_platform._pictures.diagram import Look
from gradnet_platform._pictures.progress import snapshots_figure
from gradnet_platform._pictures.scene import Scene


def figure(scene: Scene) -> Figure:
    return snapshots_figure(scene, Look(), "capacity in bits · stronger links are darker and wider")
