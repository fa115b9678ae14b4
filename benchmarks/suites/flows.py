"""A user's own model, for one value and gradient: beside diffrax, torchdiffeq and torchsde."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

import gradnet_core as gn
from benchmarks import models
from benchmarks.measure import Row, measure, speedup

WORK = {
    ("sis", 200): "SIS, N = 200",
    ("sis", 5000): "SIS, N = 5,000",
    ("kuramoto", 100): "dense Kuramoto, N = 100",
    ("fitzhugh_nagumo", 200): "FitzHugh-Nagumo, N = 200",
    ("swing", 300): "swing equations by edge, N = 300",
}
ACCURACY = 1e-5
TOLERANCES = [10 ** (-k / 2) for k in range(8, 20)]


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    found = work()
    return time.process_time() - began, found


def _error(found: tuple[Any, Any], true: tuple[Any, Any]) -> float:
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(found, true, strict=True))


def contest(name: str, nodes: int, peers: list[str]) -> dict[str, Any]:
    """Each solver at the loosest tolerance that gives `ACCURACY` in the value and the gradient.

    The reference is diffrax at 1e-11. The solvers take turns, and each one's best time counts.
    """
    model, first, chosen = models.case(name, nodes), {}, {}
    solvers = {"ours": models.ours(model), **{peer: getattr(models, peer)(model) for peer in peers}}
    with tempfile.TemporaryDirectory() as empty:
        os.environ["GRADNET_CACHE"] = empty
        first["ours"] = _timed(partial(models.ours(model, compile=True), 1e-4))[0]
    first["diffrax"] = _timed(partial(solvers["diffrax"], 1e-4))[0]
    true = solvers["diffrax"](1e-11)
    for who, solver in solvers.items():
        errors = ((tolerance, _error(solver(tolerance), true)) for tolerance in TOLERANCES)
        chosen[who] = next(pair for pair in errors if pair[1] <= ACCURACY)
    best = dict.fromkeys(solvers, np.inf)
    for turn in range(2 if nodes > 1000 else 10):
        for who, solver in solvers.items():
            for _ in range(turn == 0 if who == "torchdiffeq" else 2):
                best[who] = min(best[who], _timed(partial(solver, chosen[who][0]))[0])
    return {"best": best, "first": first, "errors": {who: e for who, (_, e) in chosen.items()}}


def growth(sizes: list[int]) -> dict[str, Any]:
    """The time for each edge, with 100 fixed steps of SIS."""
    found = {}
    for nodes in sizes:
        solver = models.ours(model := models.case("sis", nodes, 0.5), step=0.005, compile=True)
        found[nodes] = min(_timed(partial(solver, 1))[0] for _ in "12"), len(model.weights)
    return {"times": found}


def horizon(steps: int) -> dict[str, Any]:
    """SIS on 10,000 nodes, for its memory."""
    model = models.case("sis", 10_000, steps / 100)
    solver = models.ours(model, method="heun2", step=0.01, compile=True)
    return {"seconds": _timed(partial(solver, 1))[0]}


def stiff() -> dict[str, Any]:
    """Diffusion with weights from 0.1 to 10⁵, against the matrix exponential."""
    model = models.case("diffusion", 100, 1.0)
    network, start = model.network(), torch.tensor(model.start)
    laplacian = network.laplacian()
    value = models.loss(
        torch, torch.stack([torch.matrix_exp(-t * laplacian) @ start for t in model.times])
    )
    true = value.item(), torch.autograd.grad(value, network.weights)[0].numpy()
    seconds, found = _timed(partial(models.ours(model, method="stiff"), 1e-7))
    return {"seconds": seconds, "error": _error(found, true)}


def noisy() -> dict[str, Any]:
    """Ornstein-Uhlenbeck's variance and its gradient on a network, both by Euler-Maruyama."""
    import torchsde

    network, step, paths = models.case("sis", 30).network(), 0.002, 200
    start, times = torch.zeros(paths, 30).double(), torch.tensor([0.0, 1.0]).double()

    def f(t: Any, x: Any, network: gn.Network) -> Any:
        return network.matvec(x) - (1 + network.strength()) * x

    def ours(network: gn.Network) -> Any:
        return gn.integrate(f, network, start, times, noise=0.5, method="euler", step=step, seed=0)

    def theirs(network: gn.Network) -> Any:
        kinds = {"noise_type": "diagonal", "sde_type": "ito"}
        terms = {"f": partial(f, network=network), "g": lambda t, x: torch.full_like(x, 0.5)}
        return torchsde.sdeint(SimpleNamespace(**kinds, **terms), start, times, None, "euler", step)

    def variance(solver: Callable[[gn.Network], Any]) -> float:
        found = solver(network.with_weights(network.weights))[-1].square().mean()
        found.backward()
        return float(found.detach())

    rates = 1 + torch.linalg.eigvalsh(network.laplacian().detach())
    true = float((0.25 * (1 - torch.exp(-2 * rates)) / (2 * rates)).mean())
    solvers = {"ours": ours, "torchsde": theirs}
    runs = {who: min(_timed(partial(variance, s)) for _ in "12") for who, s in solvers.items()}
    return {"runs": runs, "true": true}


def rows(quick: bool) -> Iterator[Row]:
    """Processor seconds. With `quick`, the swing equations and some slow rows are left out."""
    for (name, nodes), work in list(WORK.items())[: 4 if quick else None]:
        peers = ["diffrax"] if quick and nodes > 1000 else ["diffrax", "torchdiffeq"]
        if run := measure(contest, name, nodes, peers):
            best, first = run.found["best"], run.found["first"]
            for who, seconds in best.items():
                quality = f"error {run.found['errors'][who]:.0e}"
                quality += f", first call {first[who]:.2g} s" if who in first else ""
                versus = "" if who == "ours" else speedup(seconds, best["ours"], "ours")
                yield Row(work, who, quality, seconds, versus=versus)
    if run := measure(growth, [1000, 10_000, 100_000]):
        for nodes, (seconds, edges) in run.found["times"].items():
            quality = f"{1e9 * seconds / edges / 100:.0f} ns for an edge and a step"
            yield Row(f"SIS, N = {int(nodes):,}, fixed steps", "ours", quality, seconds, 100)
    for steps in (1000, 4000 if quick else 16_000):
        if run := measure(horizon, steps):
            yield run.row(f"SIS, N = 10,000, {steps:,} steps", "ours", "")
    if run := measure(stiff):
        quality = f"error {run.found['error']:.0e}, first call"
        yield run.row("diffusion, N = 100, rates 0.1 to 10⁵", 'ours, "stiff"', quality)
    if run := measure(noisy):
        for who, (seconds, found) in run.found["runs"].items():
            quality = f"variance {found:.4f}, truly {run.found['true']:.4f}"
            versus = "" if who == "ours" else speedup(seconds, run.found["runs"]["ours"][0], "ours")
            yield Row("Ornstein-Uhlenbeck, N = 30, 200 paths", who, quality, seconds, versus=versus)
