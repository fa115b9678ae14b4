"""Simulated records whose networks are known, made with SciPy and NumPy alone.

`python -m benchmarks.records` writes the data of the bundled reconstructions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
import torch
from scipy.integrate import solve_ivp
from torch import Tensor

import gradnet_core as gn
from benchmarks.measure import ROOT
from gradnet_core._graph import Array

_SUBSTEPS = 10  # of a noisy simulation, between two samples


def sis(t: Tensor, x: Tensor, network: gn.Network) -> Tensor:
    """An infection, from which nodes recover at rate 1."""
    return (1 - x) * network.matvec(x) - x


def tanh(t: Tensor, x: Tensor, network: gn.Network) -> Tensor:
    """Firing rates."""
    return network.matvec(torch.tanh(x)) - x


def simulate(
    rate: Callable[[Array], Array], start: Array, times: Array, kicks: float = 0.0, seed: Any = 0
) -> Array:
    """The state at these times: by DOP853, or by Heun's method under noise of size `kicks`."""
    if not kicks:
        options = {"t_eval": times, "rtol": 1e-11, "atol": 1e-11}
        return solve_ivp(lambda t, x: rate(x), times[[0, -1]], start, "DOP853", **options).y.T
    states, x, rng = [start], start, np.random.default_rng(seed)
    for step in np.diff(times) / _SUBSTEPS:
        for kick in rng.normal(0, kicks * step**0.5, (_SUBSTEPS, len(x))):
            slope = rate(x)
            x = x + kick + step / 2 * (slope + rate(x + kick + step * slope))
        states.append(x)
    return np.array(states)


def _oscillators(a: Any, omega: Array) -> Callable[[Array], Array]:
    return lambda x: omega + np.cos(x) * (a @ np.sin(x)) - np.sin(x) * (a @ np.cos(x))


@dataclass(frozen=True)
class Case:
    """Trials of one model on a random network. `truth[target, source]` is a weight."""

    model: str
    truth: Array
    omega: Array
    trials: list[gn.TimeSeries]

    @classmethod
    def make(
        cls,
        model: str,
        seed: int,
        noise: float,
        nodes: int = 40,
        samples: int = 400,
        kicks: float = 0.0,
        interval: float = 0.1,
        spread: float = 1.5,
    ) -> "Case":
        """About five edges at each node. `noise` is in the measurements, `kicks` in the dynamics.

        Oscillators keep moving, and make one trial. The other two come to rest, so their samples
        are split into trials of 20. The rates' network is directed and signed.
        """
        rng, directed = np.random.default_rng(seed), model == "tanh"
        graph = nx.fast_gnp_random_graph(nodes, min(4.8 / nodes, 0.3), seed, directed)
        truth = nx.to_numpy_array(graph) * rng.uniform(0.15, 0.45, (nodes, nodes))
        signs = rng.choice([-2, 2], truth.shape)
        truth = truth * signs if directed else np.triu(truth) + np.triu(truth).T
        omega, a = rng.normal(0, spread, nodes), sp.csr_array(truth) if nodes > 100 else truth
        rates = {
            "kuramoto": _oscillators(a, omega),
            "sis": lambda x: (1 - x) * (a @ x) - x,
            "tanh": lambda x: a @ np.tanh(x) - x,
        }
        starts = {
            "kuramoto": lambda: rng.uniform(0, 2 * np.pi, nodes),
            "sis": lambda: rng.random(nodes) ** 3,
            "tanh": lambda: rng.normal(0, 1.5, nodes),
        }
        length, trials = samples if model == "kuramoto" else 20, []
        times = np.arange(length) * interval
        for _ in range(samples // length):
            seen = rng.normal(simulate(rates[model], starts[model](), times, kicks, rng), noise)
            seen = seen % (2 * np.pi) if model == "kuramoto" else seen
            trials.append(gn.TimeSeries(times, range(nodes), seen))
        return cls(model, truth, omega, trials)

    def problem(self) -> tuple[gn.DesignSpace, gn.Objective]:
        """Every pair as a candidate, no budget, and the objective."""
        signed = {"directed": True, "changes": "any", "weights": "any"}
        space = gn.DesignSpace(nodes=len(self.truth), **(signed if self.model == "tanh" else {}))
        if self.model == "kuramoto":
            keys = {"phases": self.trials, "frequencies": self.omega}
            return space, gn.objective("kuramoto_reconstruction", **keys)
        model = {"sis": sis, "tanh": tanh}[self.model]
        return space, gn.objective("reconstruction", model=model, series=self.trials)

    def faults(self, matrix: Array, faint: float = 0.0) -> tuple[int, float]:
        """The pairs that are wrongly joined or apart, and the largest error in a weight."""
        wrong = np.count_nonzero((np.abs(matrix) > faint) != (self.truth != 0))
        return int(wrong) // (1 if self.model == "tanh" else 2), np.abs(matrix - self.truth).max()


def write_examples() -> None:
    """The tables of `reconstruction`, which are clean, and of `reconstruction-sis`."""
    examples, rng = ROOT / "platform" / "gradnet_platform" / "examples", np.random.default_rng(0)
    truth = nx.to_numpy_array(nx.random_regular_graph(3, 50, seed=0), nodelist=range(50))
    omega, times = rng.normal(0, 2, 50).round(4), np.linspace(0, 10, 201).round(2)
    phases = simulate(_oscillators(truth, omega), rng.uniform(0, 2 * np.pi, 50), times)
    _write_record(examples / "reconstruction", truth, {"phases": np.c_[times, phases].round(7)})
    rows = [(f"n{node}", value) for node, value in enumerate(omega)]
    _write(examples / "reconstruction" / "oscillators.csv", ["id", "omega"], rows)
    case = Case.make("sis", 1, 0.003, nodes=12, samples=100, interval=0.15)
    tables = {
        f"outbreak-{number}": np.c_[trial.times, trial.values].round(4)
        for number, trial in enumerate(case.trials, 1)
    }
    _write_record(examples / "reconstruction-sis", case.truth.round(4), tables)


def _write_record(folder: Path, truth: Array, tables: dict[str, Array]) -> None:
    names = [f"n{node}" for node in range(len(truth))]
    for name, table in tables.items():
        _write(folder / f"{name}.csv", ["time", *names], table.tolist())
    edges = [(names[u], names[v], f"{truth[u, v]:g}") for u, v in np.argwhere(np.triu(truth))]
    _write(folder / "truth.csv", ["source", "target", "weight"], edges)


def _write(path: Path, header: list[str], rows: Any) -> None:
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in [header, *rows]))


if __name__ == "__main__":
    write_examples()
