"""A trade-off: the best value found against the swept number, beside the bound's curve."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gradnet_core import Objective
from gradnet_platform._pictures.style import BLUE, MUTED, ORANGE, chart, new_figure, write


def front_figure(
    name: str, objective: Objective, key: str, rows: Sequence[Mapping[str, Any]]
) -> Figure:
    """`rows` are those of front.csv. A point without a network that meets its limits is a cross."""
    across, values, bounds = (
        np.array([row[column] for row in rows], float) for column in (key, "value", "bound")
    )
    met = np.array([row["status"] == "finished" for row in rows])
    values, bounds = np.where(met, values, np.nan), np.where(met, bounds, np.nan)
    better = "higher" if objective.maximize else "lower"
    figure = new_figure(7, 4.4, name, f"{objective.name}: {better} is better")
    axes = chart(figure, (0.9, 1, 5.8, 2.55), "", "")
    write(figure, 3.8, 0.55, key, size=9, ha="center")
    axes.plot(across, values, "o-", color=BLUE, lw=1.2, ms=4.5, label="best network found")
    if np.isfinite(bounds).any():
        axes.plot(across, bounds, "_--", color=ORANGE, lw=1.2, label="bound: no network is better")
        axes.fill_between(across, values, bounds, color=ORANGE, alpha=0.15, lw=0)
    if not met.all():
        edge: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(across[~met], 0 * across[~met], "x", color=MUTED, label="none found", **edge)
    axes.ticklabel_format(axis="y", useOffset=False)
    figure.legend(loc="lower center", ncols=3, frameon=False, fontsize=8)
    return figure
