"""The oscillators, coloured by frequency, as their network thins out and stretches."""

from typing import cast

from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from gradnet_core._objectives.kuramoto_synchrony import KuramotoSynchrony
from gradnet_platform._pictures.diagram import Look
from gradnet_platform._pictures.progress import snapshots_figure
from gradnet_platform._pictures.scene import Scene
from gradnet_platform._pictures.style import colour_bar
from gradnet_platform._pictures.weights import Scale


def figure(scene: Scene) -> Figure:
    given = cast(KuramotoSynchrony, scene.objective).frequencies
    frequencies = scene.space.graph.node_values(given, "objective.frequencies")
    mean = frequencies.mean()
    reach = abs(frequencies - mean).max() or 1.0
    colours = ScalarMappable(Normalize(mean - reach, mean + reach), "coolwarm")
    look = Look(Scale.of(scene.weights, grey=True), colours=colours.to_rgba(frequencies))
    drawn = snapshots_figure(
        scene, look, "blue is slower than the mean, red faster", rearrange=True
    )
    width, height = drawn.get_size_inches()
    colour_bar(drawn, width - 1.9, height - 0.44, colours, "natural frequency")
    return drawn
