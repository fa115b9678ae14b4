"""Algebraic connectivity with `per_node: 1` and default settings.

On grids, quality is the share of the closed form 6b / Σ(nᵢ² − 1). On small real graphs it is the
share of CVXPY's optimum in the same run. Networks of up to 1,000 nodes are scored here by NumPy.
"""

import time
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import eigsh, splu

from benchmarks.measure import DATA, Measured, Row, measure, speedup

PEER, CVXPY = "gradnet 0.5.0", "CVXPY (Clarabel)"
SMALL = {"dolphins": "dolphins.gml", "Les Misérables": "lesmis.gml", "GÉANT": "Geant2012.graphml"}
LARGER = {"US power grid": "out.opsahl-powergrid", "CA-GrQc's largest component": "CA-GrQc.txt"}
EXPANDER = {"gap": 0.02, "max_seconds": 300}


def candidates(name: str, size: int = 0) -> sp.csr_array:
    """A grid of this side, a random 3-regular graph of this size, or a real graph, unweighted."""
    if name == "grid":
        line = sp.eye_array(size, k=1) + sp.eye_array(size, k=-1)
        return sp.csr_array(sp.kronsum(line, line))
    if name == "expander":
        return nx.to_scipy_sparse_array(nx.random_regular_graph(3, size, seed=0), dtype=float)
    from gradnet_platform import read_graph

    graph = read_graph(DATA / {**SMALL, **LARGER}[name], largest_component=True).to_scipy()
    return sp.csr_array((graph + graph.T != 0) * 1.0)


def fiedler(adjacency: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(laplacian(adjacency))[1])


def ours(name: str, size: int, train: dict[str, Any]) -> dict[str, Any]:
    import gradnet_core as gn

    space = gn.DesignSpace(candidates(name, size), budget=gn.Budget(per_node=1))
    gn.optimize(gn.DesignSpace(candidates("grid", 12), max_weight=1), "algebraic_connectivity")
    curve, began = [], time.perf_counter()  # that has loaded the compiled code
    watch = [lambda progress: curve.append((time.perf_counter() - began, progress.best_value))]
    result = gn.optimize(space, "algebraic_connectivity", train, observers=watch)
    small = result.network.num_nodes <= 1000
    value = fiedler(result.network.to_numpy()) if small else result.value
    kept = {key: getattr(result, key) for key in ("seconds", "steps", "initial_value", "bound")}
    return {**kept, "value": value, "curve": curve}


def peer(name: str, size: int, steps: int) -> dict[str, Any]:
    """The paper's dense recipe: eigvalsh, and Adam at 0.001 from uniform weights."""
    import torch
    from gradnet import GradNet, fit

    def loss(model: Any) -> torch.Tensor:
        matrix = model()
        return -torch.linalg.eigvalsh(matrix.sum(1).diag() - matrix)[1]

    mask = candidates(name, size).toarray()
    model = GradNet(len(mask), len(mask), mask, rand_init_weights=False)
    torch.optim.Adam([torch.zeros(1)])  # its first use imports for seconds
    options = {"optim_kwargs": {"lr": 0.001}, "device": "cpu", "seed": 0, "verbose": False}
    began = time.perf_counter()
    fit(gn=model, loss_fn=loss, num_updates=steps, **options)
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "steps": steps, "value": fiedler(model().detach().double().numpy())}


def semidefinite(name: str) -> dict[str, Any]:
    import cvxpy as cp

    links = sp.triu(candidates(name), format="coo")
    n = links.shape[0]
    incidence = sp.csr_array(np.eye(n)[:, links.row] - np.eye(n)[:, links.col])
    began = time.perf_counter()
    weights, value = cp.Variable(links.nnz, nonneg=True), cp.Variable()
    matrix = incidence @ cp.diag(weights) @ incidence.T + 1 / n
    rules = [matrix >> value * (np.eye(n) - 1 / n), cp.sum(weights) == n / 2]
    optimum = cp.Problem(cp.Maximize(value), rules).solve("CLARABEL")
    return {"seconds": time.perf_counter() - began, "value": optimum}


def superlu(side: int) -> dict[str, Any]:
    """The best of three factorisations of the grounded Laplacian, with SuperLU's best settings."""
    matrix, times = sp.csc_array(laplacian(candidates("grid", side)))[1:, 1:], []
    for _ in range(3):
        began = time.perf_counter()
        splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        times.append(time.perf_counter() - began)
    return {"seconds": min(times)}


def arpack(size: int) -> dict[str, Any]:
    """λ₂ of the unweighted expander, to about the nine digits that ours has."""
    matrix, start = laplacian(candidates("expander", size)), np.random.default_rng(0).random(size)
    began = time.perf_counter()
    eigsh(matrix, 2, which="SA", v0=start, tol=1e-6)
    return {"seconds": time.perf_counter() - began}


def _run(function: Any, *args: Any) -> Measured:
    found = measure(function, *args)
    if found is None:
        raise TimeoutError(f"{function.__name__}{args} did not end")
    return found


def _quality(run: Measured, optimum: float | None = None) -> str:
    value, bound = run.found["value"], run.found.get("bound")
    reached = f"{value / optimum:.3%} of the optimum" if optimum else f"λ₂ = {value:.6g}"
    return reached + (f"; bound within {bound / value - 1:.3%}" if bound else "")


def _growth(run: Measured, before: Measured | None) -> str:
    return f"{run.seconds / before.seconds:.1f}× the time of a tenth the size" if before else ""


def _grids(quick: bool) -> Iterator[Row]:
    work, optimum = "λ₂, 30 × 30 grid", 3 / 899
    rival = _run(peer, "grid", 30, 300)
    yield rival.row(work, PEER, _quality(rival, optimum))
    for init in ("uniform", "random"):
        us = _run(ours, "grid", 30, {"init": init})
        versus = speedup(us.seconds, rival.seconds, PEER)
        yield us.row(work, f"ours, {init} start", _quality(us, optimum), versus)
    before = None
    for side in (32, 100, 317) if quick else (32, 100, 317, 1000):
        work, optimum = f"λ₂, {side} × {side} grid", 3 / (side**2 - 1)
        us = _run(ours, "grid", side, {})
        yield us.row(work, "ours", _quality(us, optimum), _growth(us, before))
        before = us
        if side == 317:
            random = _run(ours, "grid", side, {"init": "random"})
            yield random.row(work, "ours, random start", _quality(random, optimum))
        if side >= 317:
            factor = _run(superlu, side)
            reached = next(when for when, value in us.found["curve"] if value >= 0.999 * optimum)
            counts = [f"{seconds / factor.seconds:.1f}" for seconds in (reached, us.seconds)]
            versus = "ours takes {} of these to reach 99.9%, and {} to prove it".format(*counts)
            yield factor.row(work, "SuperLU", "one factorisation", versus)


def _real_graphs() -> Iterator[Row]:
    for name in SMALL:
        work, exact, us = f"λ₂, {name}", _run(semidefinite, name), _run(ours, name, 0, {})
        optimum, rival = exact.found["value"], _run(peer, name, 0, 1000)
        yield exact.row(work, CVXPY, _quality(exact))
        yield rival.row(work, PEER, _quality(rival, optimum))
        yield us.row(work, "ours", _quality(us, optimum), speedup(us.seconds, exact.seconds, CVXPY))
    for name in LARGER:
        us = _run(ours, name, 0, {})
        yield us.row(f"λ₂, {name}", "ours", _quality(us))


def _expanders(quick: bool) -> Iterator[Row]:
    before = None
    for size in (1000, 10_000) if quick else (1000, 10_000, 100_000):
        us, once = _run(ours, "expander", size, EXPANDER), _run(arpack, size)
        quality = f"from {us.found['initial_value']:.6g} to {_quality(us)}"
        work = f"λ₂, random 3-regular, {size:,} nodes, until proven to 2%"
        yield us.row(work, "ours", quality, _growth(us, before))
        versus = f"ours takes {us.seconds / once.seconds:.0f} of these"
        yield once.row(work, "SciPy's eigsh", "one eigensolve", versus)
        before = us


def rows(quick: bool) -> Iterator[Row]:
    """`quick` leaves out the million-node grid and the largest expander."""
    yield from _grids(quick)
    yield from _real_graphs()
    yield from _expanders(quick)
