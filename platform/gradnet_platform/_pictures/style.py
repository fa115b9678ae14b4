"""The look that all pictures share, and how one reaches a file.

Panels are placed by hand, in inches: a layout engine would draw every figure twice.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from PIL import Image

from gradnet_platform._atomic import atomic
from gradnet_platform._pictures.lettering import lettering

INK, MUTED, FAINT = "#1b2a41", "#66717f", "#dfe3e8"
BLUE, ORANGE = "#1d6996", "#e07b26"
CATEGORIES = (BLUE, ORANGE, "#3a9a5b", "#b5407a", "#6f58a8", "#d1b024", "#3fb8b0", "#8a5a3c")

_POSITIVE = ["#cfe8e4", "#7cc6c3", "#2f97b5", "#1f5fa0", "#1a2468"]
_NEGATIVE = ["#fbe3c8", "#f6b571", "#e97f33", "#c4441c", "#7f1710"]
POSITIVE = LinearSegmentedColormap.from_list("positive", _POSITIVE)
WARM = LinearSegmentedColormap.from_list("warm", _NEGATIVE)
GREYS = LinearSegmentedColormap.from_list("greys", ["#d3d8de", "#8892a0", INK])
SIGNED = LinearSegmentedColormap.from_list("signed", [*_NEGATIVE[::-1], *_POSITIVE], 512)

Box = tuple[float, float, float, float]
"""Left, bottom, width and height, in inches."""


def new_figure(width: float, height: float, title: str = "", note: str = "") -> Figure:
    """A white figure of this size in inches. The title and its note take the top 0.75."""
    figure = Figure((width, height), dpi=130, facecolor="white")
    figure.set_layout_engine("none")
    write(figure, 0.3, height - 0.36, title, size=13, weight="bold")
    write(figure, 0.3, height - 0.59, note, size=9, color=MUTED)
    return figure


def write(figure: Figure, x: float, y: float, text: object, **style: Any) -> None:
    """Literal text, at a place in inches."""
    words, font = lettering(text, 140)
    width, height = figure.get_size_inches()
    figure.text(x / width, y / height, words, **{"color": INK, **font, **style})


def panel(figure: Figure, box: Box, title: str = "") -> Axes:
    """Axes in a box, under a title of their own."""
    left, bottom, width, height = np.asarray(box) / np.tile(figure.get_size_inches(), 2)
    if title:
        write(figure, box[0] + box[2] / 2, box[1] + box[3] + 0.1, title, size=10, ha="center")
    return figure.add_axes((left, bottom, width, height), facecolor="white")


def chart(figure: Figure, box: Box, title: str, across: str) -> Axes:
    """A panel for curves, with a light grid. `across` names the horizontal axis."""
    axes = panel(figure, box, title)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(which="both", colors=MUTED, labelsize=8)
    axes.grid(color=FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
    axes.set_xlabel(across, color=MUTED, size=9)
    return axes


def colour_bar(
    figure: Figure, left: float, bottom: float, colours: ScalarMappable, name: str
) -> None:
    """A key 1.6 inches wide, with its name above and its two ends below."""
    axes = panel(figure, (left, bottom, 1.6, 0.08))
    low, high = colours.get_clim()
    axes.imshow(colours.to_rgba(np.linspace(low, high, 128)[None]), aspect="auto")
    axes.set_axis_off()
    write(figure, left + 0.8, bottom + 0.14, name, size=8, color=MUTED, ha="center")
    open_ended = bool(colours.norm.clip)
    ends = ("≤ " * (open_ended and bool(low)) + number(low), "≥ " * open_ended + number(high))
    for x, end, side in zip((left, left + 1.6), ends, ("left", "right"), strict=True):
        write(figure, x, bottom - 0.15, end, size=8, color=MUTED, ha=side)


def number(value: float, digits: int = 3) -> str:
    """A number as pictures show it."""
    return f"{value:.{digits}g}".replace("-", "−")


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as "1,200 edges"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def pixels(figure: Figure) -> Image.Image:
    """The figure, drawn."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def save(figure: Figure, path: Path) -> None:
    """Write a PNG atomically. Harder compression would take longer than the drawing."""
    image = pixels(figure)
    with atomic(path) as partial:
        image.save(partial, compress_level=3)
