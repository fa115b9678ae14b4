"""The links, thinning out to a tree."""

from matplotlib.figure import Figure

from gradnet_platform._pictures.diagram import Look
from gradnet_platform._pictures.progress import snapshots_figure
from gradnet_platform._pictures.run_data import RunData


def figure(run: RunData) -> Figure:
    return snapshots_figure(run, Look(), "capacity in bits · stronger links are darker and wider")
