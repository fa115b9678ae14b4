"""Limits on the nodes' strengths, beside CVXPY. NumPy and SciPy score every network here."""

import time
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from benchmarks.measure import Measured, Row, measure, speedup
from benchmarks.suites.convex import POWER_GRID, adjacency, score

TASKS = {  # a title, the cap, and the budget for each node
    "algebraic_connectivity": ("λ₂, b = 1, strength ≤ 3", 3, 1),
    "effective_resistance": ("effective resistance, b = 1, strength ≤ 3", 3, 1),
    "consensus_rate": ("fastest-mixing Markov chain", 1, None),
}
GRID_CAP = 5
PATIENCE = 40  # seconds for a rival under --quick, and a third of what it has otherwise


def links_of(graph: str) -> sp.csr_array:
    if graph == "power grid":
        return adjacency(graph)
    return nx.to_scipy_sparse_array(nx.les_miserables_graph(), weight=None, dtype=float)


def scored(name: str, matrix: sp.csr_array, cap: float) -> dict[str, float]:
    strength = matrix.sum(1)
    if name == "algebraic_connectivity":
        laplacian = sp.csc_array(sp.diags_array(strength) - matrix)
        value = float(eigsh(laplacian, 8, sigma=-1e-6)[0][1])
    else:
        value = score(name, matrix)
    return {"value": value, "over": max(float(strength.max()) / cap - 1, 0.0)}


def ours(name: str, graph: str, cap: float, gap: float) -> dict[str, Any]:
    from gradnet_core import Budget, DesignSpace, optimize

    links, per_node = links_of(graph), TASKS[name][2]
    optimize(DesignSpace(nodes=4, max_strength=1), name, {"steps": 1})  # imports
    began = time.perf_counter()
    space = DesignSpace(
        links, budget=Budget(per_node=per_node) if per_node else None, max_strength=cap
    )
    result = optimize(space, name, {"gap": gap})
    found = {"seconds": time.perf_counter() - began, "steps": result.steps, "gap": result.gap}
    return {**found, **scored(name, result.network.to_scipy(), cap)}


def semidefinite(name: str, graph: str, solver: str) -> dict[str, Any]:
    import cvxpy as cp

    links, (_, cap, per_node) = links_of(graph), TASKS[name]
    n, (u, v) = links.shape[0], sp.triu(links).nonzero()
    began = time.perf_counter()
    apart = sp.eye_array(n).tocsc()[:, u] - sp.eye_array(n).tocsc()[:, v]
    weights, level = cp.Variable(len(u), nonneg=True), cp.Variable()
    lifted, eye = apart @ cp.diag(weights) @ apart.T + 1 / n, np.eye(n)
    rules = [abs(apart) @ weights <= cap]
    rules += [2 * cp.sum(weights) == per_node * n] if per_node else []
    if name == "algebraic_connectivity":
        rules.append(lifted >> -level * eye)
    elif name == "consensus_rate":
        rules += [(1 - level) * eye << lifted, lifted << (1 + level) * eye]
    else:
        rules.append(cp.matrix_frac(eye, lifted) <= level)
    cp.Problem(cp.Minimize(level), rules).solve(solver)
    seconds = time.perf_counter() - began
    half = sp.csr_array((weights.value, (u, v)), shape=(n, n))
    return {"seconds": seconds, **scored(name, half + half.T, cap)}


def quality(measured: Measured) -> str:
    found = measured.found
    proof = f", proven to {100 * found['gap']:.2g}%" if found.get("gap") is not None else ""
    over = f", over the cap by {found['over']:.1g}" if found["over"] > 1e-9 else ""
    return f"{found['value']:.6g}{proof}{over}"


def contest(name: str, solvers: list[str], patience: float) -> Iterator[Row]:
    title, cap, _ = TASKS[name]
    work = f"{title}, Les Misérables"
    # A rate near 1 is judged by its distance from 1, which is fifty times smaller.
    us = measure(ours, name, "Les Misérables", cap, 1e-4 if name == "consensus_rate" else 1e-3)
    assert us
    yield us.row(work, "ours", quality(us))
    for solver in solvers:
        who = f"CVXPY ({solver})"
        them = measure(semidefinite, name, "Les Misérables", solver.upper(), limit=patience)
        if them is None:
            yield Row(work, who, f"no answer in {patience} s")
        else:
            yield them.row(work, who, quality(them), speedup(them.seconds, us.seconds, "ours"))


def rows(quick: bool) -> Iterator[Row]:
    for name in TASKS:
        solvers = ["Clarabel"] if name == "algebraic_connectivity" or not quick else []
        yield from contest(name, solvers + ["SCS"] * (not quick), PATIENCE * (1 if quick else 3))
    if POWER_GRID.exists():
        us = measure(ours, "algebraic_connectivity", "power grid", GRID_CAP, 0.01)
        assert us
        yield us.row(f"λ₂, b = 1, strength ≤ {GRID_CAP}, US power grid", "ours", quality(us))
