"""Effective resistance, spectral radius, consensus rate and synchrony alignment.

The peer ships none of these, so it gets the loss that its user would write. Every contestant's
network is scored here by NumPy or SciPy, apart from the growth rows, which only time steps.
"""

import time
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh, splu

from benchmarks.measure import DATA, Measured, Row, measure, speedup

POWER_GRID = DATA / "out.opsahl-powergrid"
PEER, CVXPY = "gradnet 0.5.0", "CVXPY (Clarabel)"
TASKS = {
    "effective_resistance": "effective resistance, b = 1",
    "spectral_radius": "spectral radius, 10% removed",
    "consensus_rate": "consensus rate, any signs",
    "synchrony_alignment": "synchrony alignment, b = 1",
}
PATIENCE = 40  # seconds for a rival
GROWTH_STEPS = 10


def adjacency(graph: str | int) -> sp.csr_array:
    """The karate club, the power grid, or a square grid of this side, all unweighted."""
    if graph == "power grid":
        found = nx.read_edgelist(POWER_GRID, comments="%", data=False)
    else:
        found = nx.karate_club_graph() if graph == "karate club" else nx.grid_2d_graph(graph, graph)
    return nx.to_scipy_sparse_array(found, weight=None, dtype=float)


def frequencies(n: int) -> np.ndarray:
    omega = np.random.default_rng(0).normal(size=n)
    return omega - omega.mean()


def total(name: str, links: sp.csr_array) -> float | None:
    budgets = {"spectral_radius": links.sum() / 10, "consensus_rate": None}
    return budgets.get(name, float(links.shape[0]))


def score(name: str, matrix: sp.csr_array) -> float:
    n = matrix.shape[0]
    if name == "spectral_radius":
        return float(eigsh(matrix, 1, which="LA", v0=np.ones(n), ncv=min(n, 100), tol=1e-9)[0][0])
    laplacian = sp.diags_array(matrix.sum(1)) - matrix
    if name == "consensus_rate":
        return float(np.linalg.norm(np.eye(n) - laplacian.toarray() - 1 / n, 2))
    solve = splu(sp.csc_array(laplacian)[1:, 1:]).solve
    if name == "synchrony_alignment":
        return float(np.var(np.r_[0, solve(frequencies(n)[1:])]))
    trace = sum(solve(np.eye(1, n - 1, i)[0])[i] for i in range(n - 1))
    return float(n * trace - solve(np.ones(n - 1)).sum())


def ours(name: str, graph: str | int, steps: int | None = None) -> dict[str, Any]:
    from gradnet_core import Budget, DesignSpace, objective, optimize

    links = adjacency(graph)
    rules: dict[str, Any] = {
        "spectral_radius": {"base": links, "changes": "decrease"},
        "consensus_rate": {"changes": "any", "weights": "any"},
    }.get(name, {})
    amount = total(name, links)
    space = DesignSpace(links, budget=Budget(total=amount) if amount else None, **rules)
    keys = {"frequencies": frequencies(links.shape[0])} if name == "synchrony_alignment" else {}
    result = optimize(space, objective(name, **keys), {"steps": steps, "gap": 0} if steps else {})
    value = result.value if steps else score(name, result.network.to_scipy())
    return {"seconds": result.seconds, "steps": result.steps, "value": value, "gap": result.gap}


def peer_loss(name: str, n: int) -> Any:
    import torch

    omega, eye = torch.tensor(frequencies(n)), torch.eye(n if n < 1000 else 0)
    vector = torch.ones(n, 1, dtype=torch.float64)

    def loss(model: Any) -> torch.Tensor:
        matrix = model()
        if matrix.is_sparse:  # the spectral radius, by a warm-started power method
            for _ in range(20):
                vector.add_(matrix.detach() @ vector).div_(vector.norm())
            matrix = matrix.coalesce()
            return matrix.values() @ vector[matrix.indices(), 0].prod(0)
        if name == "spectral_radius":
            return torch.linalg.eigvalsh(matrix)[-1]
        lifted = matrix.sum(1).diag() - matrix + 1 / n
        if name == "consensus_rate":
            return torch.linalg.eigvalsh(eye - lifted).abs().max()
        if name == "synchrony_alignment":
            return torch.linalg.solve(lifted, omega).square().mean().log()
        return (torch.linalg.inv(lifted).trace() - 1).log()

    return loss


def peer(name: str, graph: str, steps: int) -> dict[str, Any]:
    import gradnet
    import torch

    links = adjacency(graph)
    mask = torch.tensor(links.toarray())
    mask = mask.to_sparse() if (name, graph) == ("spectral_radius", "power grid") else mask
    rules: dict[str, Any] = {
        "spectral_radius": {"adj0": mask, "delta_sign": "nonpositive", "final_sign": "nonnegative"},
        "consensus_rate": {"delta_sign": "free"},
    }.get(name, {})
    began = time.perf_counter()
    model = gradnet.GradNet(
        len(mask), total(name, links), mask, rand_init_weights=False, dtype="float64", **rules
    )
    gradnet.fit(
        gn=model,
        loss_fn=peer_loss(name, len(mask)),
        num_updates=steps,
        optim_kwargs={"lr": 0.03},
        sched_cls=torch.optim.lr_scheduler.CosineAnnealingLR,
        sched_kwargs={"T_max": steps},
        verbose=False,
    )
    seconds = time.perf_counter() - began
    value = score(name, sp.csr_array(model().detach().to_dense().numpy()))
    return {"seconds": seconds, "steps": steps, "value": value}


def semidefinite(name: str, graph: str) -> dict[str, Any]:
    """Sparse matrix inequalities where there are any, so that Clarabel can split them up."""
    import cvxpy as cp

    links = adjacency(graph)
    n, (u, v) = links.shape[0], sp.triu(links).nonzero()
    began = time.perf_counter()
    weights, most = cp.Variable(len(u)), cp.Variable()
    places = (np.r_[u, v].astype(np.int64) * n + np.r_[v, u], np.tile(np.arange(len(u)), 2))
    spread = sp.csc_array((np.ones(2 * len(u)), places), shape=(n * n, len(u)))
    matrix = cp.reshape(spread @ weights, (n, n), "F")
    if name == "spectral_radius":
        rules = [weights >= 0, weights <= 1, 2 * cp.sum(1 - weights) == total(name, links)]
        rules.append(most * sp.eye_array(n) >> matrix)
    else:
        lifted = cp.diag(cp.sum(matrix, 1)) - matrix + 1 / n
        if name == "consensus_rate":
            rules = [(1 - most) * np.eye(n) << lifted, lifted << (1 + most) * np.eye(n)]
        else:
            rules = [
                weights >= 0,
                2 * cp.sum(weights) == n,
                cp.matrix_frac(np.eye(n), lifted) <= most,
            ]
    cp.Problem(cp.Minimize(most), rules).solve("CLARABEL")
    seconds = time.perf_counter() - began
    half = sp.csr_array((weights.value, (u, v)), shape=(n, n))
    return {"seconds": seconds, "value": score(name, half + half.T)}


def quality(found: Measured) -> str:
    gap = found.found.get("gap")
    return f"{found.found['value']:.6g}" + ("" if gap is None else f", proven to {100 * gap:.2g}%")


def contest(name: str, graph: str, rivals: dict[str, tuple[Any, ...]]) -> Iterator[Row]:
    work, us = f"{TASKS[name]}, {graph} (less is better)", measure(ours, name, graph)
    assert us
    yield us.row(work, "ours", quality(us))
    for who, (function, *more) in rivals.items():
        try:
            them = measure(function, name, graph, *more, limit=PATIENCE)
        except RuntimeError as error:
            yield Row(work, who, f"failed: {str(error).strip().splitlines()[-1]:.60}")
            continue
        if them is None:
            yield Row(work, who, f"no answer in {PATIENCE} s")
        else:
            yield them.row(work, who, quality(them), speedup(them.seconds, us.seconds, "ours"))


def growth(name: str, sides: list[int]) -> Iterator[Row]:
    before = None
    for side in sides:
        found = measure(ours, name, side, GROWTH_STEPS)
        assert found
        work = f"{TASKS[name]}, grid of {side * side:,} nodes, {GROWTH_STEPS} steps"
        versus = f"{found.seconds / before:.1f}× the time for 10× the nodes" if before else ""
        yield found.row(work, "ours", quality(found), versus)
        before = found.seconds


def rows(quick: bool) -> Iterator[Row]:
    for name in TASKS:
        convex = {} if name == "synchrony_alignment" else {CVXPY: (semidefinite,)}
        yield from contest(name, "karate club", {PEER: (peer, 1000), **convex})
    if POWER_GRID.exists():
        rivals = {PEER: (peer, 300), CVXPY: (semidefinite,)}
        yield from contest("spectral_radius", "power grid", {} if quick else rivals)
        yield from contest("effective_resistance", "power grid", {} if quick else {PEER: (peer, 1)})
    for name in ("effective_resistance", "spectral_radius"):
        yield from growth(
            name, [32, 100] if quick and name == "spectral_radius" else [32, 100, 316]
        )
