"""Write the oscillator examples' data, and draw reconstruction's error against noise.

Run `python -m benchmarks.oscillators`.
"""

import csv
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy.integrate import solve_ivp

import gradnet_core as gn
from benchmarks.measure import ROOT
from gradnet_core._graph import Array

EXAMPLES = ROOT / "platform" / "gradnet_platform" / "examples"
NOISES = (1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)


def simulate(matrix: Array, omega: Array, start: Array, times: Array) -> Array:
    """Kuramoto's phases by SciPy, one row for each time."""

    def rate(t: float, x: Array) -> Array:
        return omega + np.cos(x) * (matrix @ np.sin(x)) - np.sin(x) * (matrix @ np.cos(x))

    return solve_ivp(rate, times[[0, -1]], start, "DOP853", times, rtol=1e-11, atol=1e-11).y.T


@dataclass(frozen=True)
class Experiment:
    """One run of 50 oscillators on a random 3-regular network of unit weights."""

    truth: Array
    omega: Array
    times: Array
    phases: Array

    @classmethod
    def run(cls, spread: float = 2.0) -> "Experiment":
        """The bundled example, or one whose frequencies have another standard deviation."""
        rng = np.random.default_rng(0)
        truth = nx.to_numpy_array(nx.random_regular_graph(3, 50, seed=0), nodelist=range(50))
        omega, times = rng.normal(0, spread, 50).round(4), np.linspace(0, 10, 201).round(2)
        phases = simulate(truth, omega, rng.uniform(0, 2 * np.pi, 50), times)
        return cls(truth, omega, times, phases.round(7))

    def reconstruct(self, noise: float = 0.0) -> gn.Result:
        """The network from wrapped phases with this much normal noise, without a budget."""
        seen = np.random.default_rng(1).normal(self.phases, noise) % (2 * np.pi)
        series = gn.TimeSeries(self.times, range(50), seen)
        goal = gn.objective("kuramoto_reconstruction", phases=series, frequencies=self.omega)
        return gn.optimize(gn.DesignSpace(nodes=50), goal)

    def faults(self, matrix: Array) -> tuple[int, float]:
        """How many pairs are on the wrong side of 0.5, and the largest error in a weight."""
        wrong = np.count_nonzero(np.triu((matrix > 0.5) != (self.truth > 0)))
        return int(wrong), float(np.abs(matrix - self.truth).max())


def write_examples() -> None:
    """The tables of `kuramoto` and `reconstruction`."""
    evenly = enumerate(np.linspace(0, 1, 100).tolist())
    _write(EXAMPLES / "kuramoto" / "oscillators.csv", ["id", "omega"], evenly)
    made, folder = Experiment.run(), EXAMPLES / "reconstruction"
    names = [f"n{i}" for i in range(50)]
    _write(folder / "oscillators.csv", ["id", "omega"], zip(names, made.omega, strict=True))
    _write(folder / "phases.csv", ["time", *names], np.c_[made.times, made.phases].tolist())
    edges = ((names[u], names[v], 1) for u, v in np.argwhere(np.triu(made.truth)))
    _write(folder / "truth.csv", ["source", "target", "weight"], edges)


def draw_noise_curve() -> None:
    """The error in the weights against noise, for oscillators that drift and that soon lock."""
    from gradnet_platform._pictures import style

    note = "50 oscillators, 75 edges of weight 1, 201 samples of one run, no budget"
    figure = style.new_figure(9.0, 4.1, "Reconstruction from noisy phases", note)
    titles = ("largest error in a weight", "pairs on the wrong side of 0.5, of 1,225")
    largest, wrong = (
        style.chart(figure, (0.7 + 4.4 * place, 0.6, 3.7, 2.4), title, "noise in radians")
        for place, title in enumerate(titles)
    )
    records = [(2.0, "drifting (the example)", style.BLUE), (0.3, "soon locked", style.ORANGE)]
    for spread, label, colour in records:
        made = Experiment.run(spread)
        faults = [made.faults(made.reconstruct(noise).network.to_numpy()) for noise in NOISES]
        print(label, *(f"{n:g}: {w}, {e:.2g};" for n, (w, e) in zip(NOISES, faults, strict=True)))
        counts, errors = zip(*faults, strict=True)
        largest.loglog(NOISES, errors, "o-", color=colour, label=label)
        wrong.semilogx(NOISES, counts, "o-", color=colour, label=label)
    wrong.legend(frameon=False, fontsize=9)
    style.save(figure, ROOT / "docs" / "images" / "reconstruction-noise.png")


def _write(path: Path, header: list[str], rows: Iterable[Any]) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


if __name__ == "__main__":
    write_examples()
    draw_noise_curve()
