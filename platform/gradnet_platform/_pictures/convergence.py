"""The objective against the steps of each restart."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from gradnet_core._internal import Array, relative_gap
from gradnet_platform._pictures.run_data import Curve, RunData
from gradnet_platform._pictures.style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    chart,
    counted,
    new_figure,
    number,
)

_MOST_POINTS = 1500
_MOST_RESTARTS = 50
_LOG_RANGE = 100  # positive values that span more than this factor get a logarithmic axis


def convergence_figure(run: RunData) -> Figure:
    """The objective, beside its distance from the bound or else the loss that was descended."""
    note = f"{'higher' if run.objective.maximize else 'lower'} is better"
    if len(run.curves) > 1:
        note += f" · the best of {counted(len(run.curves), 'restart')} is in colour"
    figure = new_figure(9.6, 4.2, run.title, note)
    curves = [_thinned(curve) for curve in run.curves[:_MOST_RESTARTS]]
    _draw_values(chart(figure, (0.85, 0.6, 3.8, 2.5), "objective", "step"), curves, run)
    box, bound = (5.55, 0.6, 3.8, 2.5), run.bound
    if bound is None:
        _draw(chart(figure, box, "training loss", "step"), curves, "loss")
    else:
        for curve in curves:
            gap = partial(relative_gap, bound=bound, maximize=run.objective.maximize)
            gaps = np.array([gap(value) for value in curve["best_value"]], float)
            curve["gap"] = np.where(gaps > 0, gaps, np.nan)
        _draw(chart(figure, box, "relative distance from the bound", "step"), curves, "gap")
    return figure


def _thinned(curve: Curve) -> dict[str, Array]:
    count = len(curve["step"])
    kept = np.linspace(0, count - 1, min(count, _MOST_POINTS)).astype(int)
    columns = {
        key: np.asarray(curve[key], float)[kept] for key in ("step", "value", "best_value", "loss")
    }
    return {key: np.where(np.isfinite(column), column, np.nan) for key, column in columns.items()}


def _draw_values(axes: Axes, curves: list[dict[str, Array]], run: RunData) -> None:
    _draw(axes, curves, "best_value", "best so far")
    if curves and not np.array_equal(curves[0]["value"], curves[0]["best_value"], equal_nan=True):
        best = curves[0]
        axes.plot(best["step"], best["value"], color=BLUE, lw=0.8, alpha=0.5, label="each step")
    if run.bound is not None:
        axes.axhline(run.bound, color=INK, lw=1, ls="--", label=f"bound {number(run.bound, 6)}")
    if run.value is not None:
        last = curves[0]["step"].max(initial=0) if curves else 0
        label = f"result {number(run.value, 6)}"
        axes.plot(last, run.value, "o", color=ORANGE, ms=5, label=label, zorder=4)
    if axes.get_legend_handles_labels()[0]:
        corner: Any = "lower right" if run.objective.maximize else "upper right"
        axes.legend(loc=corner, fontsize=8, labelcolor=INK, facecolor="white", edgecolor="none")


def _draw(axes: Axes, curves: list[dict[str, Array]], key: str, label: str | None = None) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    for other in curves[1:]:
        axes.plot(other["step"], other[key], color=MUTED, lw=0.7, alpha=0.45)
    if not curves:
        return
    steps, values = curves[0]["step"], curves[0][key]
    axes.plot(steps, values, color=BLUE, lw=1.8, marker="o" if len(steps) == 1 else "", label=label)
    known = values[~np.isnan(values)]
    rising = key == "best_value" and len(known) and known[-1] > known[0]
    if len(known) and not rising and 0 < _LOG_RANGE * known.min() < known.max():
        axes.set_yscale("log")
        # The default labels are typeset as mathematics, which is slow to load.
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
        axes.yaxis.set_minor_locator(NullLocator())
