"""The oscillators, coloured by frequency, as their network thins out and stretches."""

from typing import cast

from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gradnet_core._internal import KuramotoSynchrony
from gradnet_platform._pictures.diagram import Look
from gradnet_platform._pictures.progress import snapshots_figure
from gradnet_platform._pictures.run_data import RunData
from gradnet_platform._pictures.style import colour_bar
from gradnet_platform._pictures.weights import Scale


def figure(run: RunData) -> Figure:
    given = cast(KuramotoSynchrony, run.objective).frequencies
    frequencies = run.space.graph.node_values(given, "objective.frequencies")
    mean = frequencies.mean()
    reach = abs(frequencies - mean).max() or 1.0
    colours = ScalarMappable(Normalize(mean - reach, mean + reach), "coolwarm")
    look = Look(Scale.of(run.weights, grey=True), colours=colours.to_rgba(frequencies))
    drawn = snapshots_figure(run, look, "blue is slower than the mean, red faster", rearrange=True)
    width, height = drawn.get_size_inches()
    colour_bar(drawn, width - 1.9, height - 0.44, colours, "natural frequency")
    return drawn
