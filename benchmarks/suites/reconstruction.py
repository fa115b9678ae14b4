"""Networks from noisy records, beside windowed least squares and `gradnet` 0.5.0."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

import gradnet_core as gn
from benchmarks.measure import Measured, Row, measure, speedup
from benchmarks.records import Case, sis, tanh
from gradnet_core._graph import Array

PEER = "gradnet 0.5.0, told the budget, intervals in one batch"
WINDOWED = "windowed least squares, its best window"
NAMES = {"kuramoto": "Kuramoto", "sis": "SIS", "tanh": "tanh rates, directed and signed"}
CASES = [("kuramoto", 0.01), ("kuramoto", 0.05), ("sis", 0.005), ("tanh", 0.01), ("tanh", 0.05)]
WINDOWS = (4, 8, 16)
PEER_STEPS = 300
FAINT = 0.075  # half the weakest true weight: the peers leave no exact zeros, and are cut here


def ours(model: str, noise: float, seeds: int, sizes: dict[str, Any]) -> dict[str, Any]:
    """The defaults, with every pair as a candidate. A time is the mean of the seeds."""
    warnings.simplefilter("ignore")
    faults, covered, seconds = [], [], []
    for seed in range(seeds):
        case = Case.make(model, seed, noise, **sizes)
        space, goal = case.problem()
        result = gn.optimize(space, goal)
        truth = case.truth[space.graph.edges[1], space.graph.edges[0]]
        misses = np.abs(result.network.weights.numpy() - truth)
        covered += (misses <= 1.96 * result.edge_data["stderr"])[truth != 0].tolist()
        faults.append(case.faults(result.network.to_numpy()))
        seconds.append(result.seconds)
    share = f"; {np.mean(covered):.1%} of {len(covered):,} intervals cover"
    return {"seconds": np.mean(seconds), "quality": _worst(faults) + share}


def windowed(model: str, noise: float, seeds: int) -> dict[str, Any]:
    """Nonnegative (for signed weights, plain) least squares on changes over a window."""
    cases, best = [Case.make(model, seed, noise) for seed in range(seeds)], []
    for window in WINDOWS:
        began = time.perf_counter()
        faults = [case.faults(_least_squares(case, window), FAINT) for case in cases]
        best.append((max(error for _, error in faults), (time.perf_counter() - began), faults))
    _, seconds, faults = min(best)
    return {"seconds": seconds / seeds, "quality": f"{_worst(faults)}, once cut at {FAINT}"}


def peer(model: str, noise: float, seeds: int, steps: int) -> dict[str, Any]:
    """Adam on the squared error of each sample as predicted from the one before."""
    from gradnet import GradNet, fit

    torch.optim.Adam([torch.zeros(1)])  # its first use imports for seconds
    faults, seconds = [], []
    for seed in range(seeds):
        case = Case.make(model, seed, noise)
        signed = {"directed": True, "delta_sign": "free", "final_sign": "free"}
        rules = signed if model == "tanh" else {}
        found = GradNet(40, budget=np.abs(case.truth).sum(), rand_init_weights=False, **rules)
        options = {"optim_kwargs": {"lr": 0.1}, "device": "cpu", "seed": 0, "verbose": False}
        began = time.perf_counter()
        fit(gn=found, loss_fn=_peer_loss(case), num_updates=steps, **options)
        seconds.append(time.perf_counter() - began)
        faults.append(case.faults(found().detach().double().numpy(), FAINT))
    quality = f"{_worst(faults)}, once cut at {FAINT}"
    return {"seconds": np.mean(seconds), "steps": steps, "quality": quality}


def rows(quick: bool) -> Iterator[Row]:
    """`quick` runs the peer on one seed of the first case, and 200 nodes in place of 1,000."""
    for place, (model, noise) in enumerate(CASES):
        work = f"{NAMES[model]}, N = 40, σ = {noise}, worst of 5 seeds"
        if not (mine := measure(ours, model, noise, 5, {})):
            continue
        yield _row(mine, work, "ours")
        if plain := measure(windowed, model, noise, 5):
            yield _row(plain, work, WINDOWED, mine)
        if not (quick and place) and (
            theirs := measure(peer, model, noise, 1 if quick else 5, PEER_STEPS)
        ):
            yield _row(theirs, work, PEER + ", one seed" * quick, mine)
    if not quick:
        for model, noise, kicks in [
            ("kuramoto", 0, 0.1),
            ("kuramoto", 0.03, 0.1),
            ("tanh", 0, 0.1),
        ]:
            work = f"{NAMES[model]}, N = 12, σ = {noise}, {kicks} in the dynamics, 30 seeds"
            if small := measure(ours, model, noise, 30, {"nodes": 12, "kicks": kicks}):
                yield _row(small, work, "ours")
    nodes = 200 if quick else 1000
    if large := measure(ours, "kuramoto", 0.01, 1, {"nodes": nodes, "samples": 1000}):
        yield _row(large, f"Kuramoto, N = {nodes:,}, all pairs, 1,000 samples, σ = 0.01", "ours")


def _row(run: Measured, work: str, who: str, mine: Measured | None = None) -> Row:
    versus = speedup(run.seconds, mine.seconds, "ours") if mine else ""
    return run.row(work, who, run.found["quality"], versus)


def _worst(faults: list[tuple[int, float]]) -> str:
    wrong, error = np.max(faults, 0)
    return f"{wrong:.0f} wrong pairs, weights within {error:.2g}"


def _least_squares(case: Case, window: int) -> Array:
    """Each node's change over a window, against the trapezoid integrals of its inputs."""
    n = len(case.truth)
    normal, right = np.zeros((n, n, n)), np.zeros((n, n))
    for trial in case.trials:
        x, step = trial.values, trial.times[1]
        if case.model == "kuramoto":
            x = np.unwrap(x, axis=0)
            inputs, own = np.sin(x[:, None] - x[..., None]), case.omega + 0 * x
        elif case.model == "sis":
            inputs, own = (1 - x[..., None]) * x[:, None], -x
        else:
            inputs, own = np.tanh(x[:, None]) + 0 * x[..., None], -x
        sums = (step * (np.cumsum(rates, 0) - rates / 2) for rates in (inputs, own))
        inputs, own = (total[window:] - total[:-window] for total in sums)
        by_node = inputs.transpose(1, 0, 2)
        normal += by_node.mT @ by_node
        right += np.einsum("tij,ti->ij", inputs, x[window:] - x[:-window] - own)
    pairs = np.argwhere(1 - np.eye(n) if case.model == "tanh" else np.tri(n, k=-1))
    index = np.full((n, n), len(pairs))
    index[pairs[:, 0], pairs[:, 1]] = np.arange(len(pairs))
    index = index if case.model == "tanh" else np.minimum(index, index.T)
    matrix, vector = np.zeros((len(pairs) + 1,) * 2), np.zeros(len(pairs) + 1)
    for edges, block, part in zip(index, normal, right, strict=True):
        matrix[np.ix_(edges, edges)] += block
        vector[edges] += part
    matrix, vector = matrix[:-1, :-1], vector[:-1]
    if case.model == "tanh":
        return np.append(np.linalg.solve(matrix, vector), 0)[index]
    root = np.linalg.cholesky(matrix)
    return np.append(nnls(root.T, np.linalg.solve(root, vector))[0], 0)[index]


class _Matrix:
    """The peer's matrix, as the models read a network."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    def matvec(self, x: Tensor) -> Tensor:
        return x @ self.matrix.T


def _peer_loss(case: Case) -> Any:
    from gradnet import integrate_ode

    records = [trial.values for trial in case.trials]
    records = [np.unwrap(x, axis=0) for x in records] if case.model == "kuramoto" else records
    starts, ends = (
        torch.tensor(np.vstack([x[rows] for x in records]), dtype=torch.float32)
        for rows in (slice(-1), slice(1, None))
    )
    omega, interval = starts.new_tensor(case.omega), starts.new_tensor(case.trials[0].times[:2])

    def rate(t: Tensor, x: Tensor, matrix: Tensor) -> Tensor:
        if case.model != "kuramoto":
            return (sis if case.model == "sis" else tanh)(t, x, _Matrix(matrix))
        sines, cosines = x.sin(), x.cos()
        return omega + cosines * (sines @ matrix) - sines * (cosines @ matrix)

    def loss(model: Any) -> Tensor:
        return (integrate_ode(model(), rate, starts, interval)[1][-1] - ends).square().sum()

    return loss
