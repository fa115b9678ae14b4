"""A campaign's trials: the value against the trial's number, and against each searched key."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from gradnet_core import Objective
from gradnet_platform._pictures.lettering import lettering
from gradnet_platform._pictures.style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    chart,
    counted,
    new_figure,
    number,
    write,
)

_WIDTH, _HEIGHT = 4.5, 3.0  # of a panel with its margins, in inches
_LOG_RANGE = 30  # positive numbers that span more than this factor get a logarithmic axis
_STYLES: dict[str, dict[str, Any]] = {
    "finished": {"color": BLUE, "s": 24},
    "stopped early": {"facecolors": "white", "edgecolors": MUTED, "s": 24},
    "defaults": {"facecolors": "none", "edgecolors": INK, "marker": "s", "s": 90},
    "best": {"color": ORANGE, "marker": "*", "s": 150},
}


@dataclass(frozen=True)
class Axis:
    """A searched key. `label` names a value of it that is not a number."""

    key: str
    log: bool
    label: Callable[[Any], str]


@dataclass(frozen=True)
class Mark:
    """A trial. One that failed has no value."""

    number: int
    status: str
    value: float | None
    params: Mapping[str, Any]


def search_figure(
    name: str,
    objective: Objective,
    keys: Sequence[Axis],
    trials: Sequence[Mark],
    best: int,
    swept: Sequence[str],
) -> Figure:
    """A panel for each key. A search also gets its history; a sweep of one key, a line."""
    marks = [mark for mark in trials if mark.value is not None]
    count = len(keys) + (not swept)
    columns = 1 if count == 1 else 2 if count <= 4 else 3
    rows = math.ceil(count / columns)
    note = f"{objective.name}: {'higher' if objective.maximize else 'lower'} is better"
    note += f" · {counted(len(trials), 'trial')}"
    note += f", {len(trials) - len(marks)} without a value" if len(marks) < len(trials) else ""
    width = _WIDTH if columns > 1 else 1.5 * _WIDTH
    figure = new_figure(columns * width + 0.2, rows * _HEIGHT + 1.2, name, note)
    panels = []
    for index, across in enumerate(["trial"] * (not swept) + [axis.key for axis in keys]):
        left, bottom = index % columns * width + 0.9, (rows - 1 - index // columns) * _HEIGHT + 1
        panels.append(chart(figure, (left, bottom, width - 1, _HEIGHT - 0.7), "", ""))
        write(figure, left + (width - 1) / 2, bottom - 0.45, across, size=9, ha="center")
    if not swept:
        _draw_history(panels[0], marks, best, objective.maximize)
    for axes, axis in zip(panels[not swept :], keys, strict=True):
        _draw_key(axes, axis, marks, best, joined=count == 1)
    for axes in panels:
        if _spans_decades([mark.value for mark in marks]):
            axes.set_yscale("log")
        else:
            axes.ticklabel_format(axis="y", useOffset=False)
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="lower center", ncols=5, frameon=False, fontsize=8)
    return figure


def _draw_history(axes: Axes, marks: Sequence[Mark], best: int, maximize: bool) -> None:
    done = [mark for mark in marks if mark.status == "finished"]
    record = (np.maximum if maximize else np.minimum).accumulate(_values(done))
    numbers = [mark.number for mark in done]
    axes.step(numbers, record, where="post", color=ORANGE, lw=1, label="best so far", zorder=1)
    _scatter(axes, [mark.number for mark in marks], marks, best)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_key(axes: Axes, axis: Axis, marks: Sequence[Mark], best: int, joined: bool) -> None:
    marks = [mark for mark in marks if mark.params.get(axis.key) is not None]
    places = [mark.params[axis.key] for mark in marks]
    if all(type(place) in (int, float) for place in places):
        if (axis.log and min(places, default=0) > 0) or _spans_decades(places):
            axes.set_xscale("log")
            few = max(places) < 1000 * min(places)
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if few else (1,)))
            axes.xaxis.set_minor_locator(NullLocator())
            axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: number(x)))
        if joined:
            order = np.argsort(places)
            axes.plot(np.array(places)[order], _values(marks)[order], color=BLUE, lw=1, zorder=1)
    else:
        labels = [axis.label(place) for place in places]
        names = list(dict.fromkeys(labels))
        places = [names.index(label) for label in labels]
        axes.set_xticks(range(len(names)))
        texts = [lettering(name, max(48 // len(names), 4)) for name in names]
        for tick, (_, font) in zip(
            axes.set_xticklabels([words for words, _ in texts]), texts, strict=True
        ):
            tick.set(**font)
        axes.set_xlim(-0.5, len(names) - 0.5)
    _scatter(axes, places, marks, best)


def _scatter(axes: Axes, places: Sequence[float], marks: Sequence[Mark], best: int) -> None:
    chosen = {
        "finished": [mark.status == "finished" for mark in marks],
        "stopped early": [mark.status != "finished" for mark in marks],
        "defaults": [mark.number == 0 for mark in marks],
        "best": [mark.number == best for mark in marks],
    }
    for label, mask in chosen.items():
        if any(mask):
            axes.scatter(
                np.array(places)[mask], _values(marks)[mask], label=label, **_STYLES[label]
            )


def _values(marks: Sequence[Mark]) -> Any:
    return np.array([mark.value for mark in marks], float)


def _spans_decades(numbers: Sequence[Any]) -> bool:
    return bool(numbers) and 0 < _LOG_RANGE * min(numbers) < max(numbers)
