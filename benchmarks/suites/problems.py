"""Sums, limits, failures and random losses, beside CVXPY where it can finish."""

import time
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np

from benchmarks.measure import DATA, Row, measure, speedup

LAMBDA, RESISTANCE = "algebraic_connectivity", "effective_resistance"
_LEVEL, _WEIGHT = 0.19, 2e4  # on Les Misérables, both objectives then matter

ON_77_NODES: dict[str, dict[str, Any]] = {
    "cheapest with λ₂ ≥ 0.19": {
        "objective": "cost",
        "subject_to": [{"name": LAMBDA, "at_least": _LEVEL}],
    },
    "resistance with λ₂ ≥ 0.19": {
        "objective": RESISTANCE,
        "subject_to": [{"name": LAMBDA, "at_least": _LEVEL}],
    },
    "resistance − 20,000 λ₂": {
        "objective": {"sum": [{"name": RESISTANCE}, {"name": LAMBDA, "weight": _WEIGHT}]}
    },
}


def _timed(space: Any, problem: dict[str, Any]) -> dict[str, Any]:
    import gradnet_core as gn

    gn.optimize(space, **problem, train={"steps": 1})  # imports and compilation
    began = time.perf_counter()
    result = gn.optimize(space, **problem)
    seconds = time.perf_counter() - began
    return {"seconds": seconds, "steps": result.steps, "value": result.value, "gap": result.gap}


def ours(work: str) -> dict[str, Any]:
    import gradnet_core as gn

    problem = ON_77_NODES[work]
    budget = None if problem["objective"] == "cost" else gn.Budget(per_node=1)
    return _timed(gn.DesignSpace(nx.les_miserables_graph(), budget=budget), problem)


def cvxpy(work: str) -> dict[str, Any]:
    import cvxpy as cp

    graph = nx.les_miserables_graph()
    n, ends = len(graph), nx.incidence_matrix(graph, oriented=True)
    began = time.perf_counter()
    weights, least = cp.Variable(ends.shape[1], nonneg=True), cp.Variable()
    laplacian, mean = ends @ cp.diag(weights) @ ends.T, np.full((n, n), 1 / n)
    rules = [laplacian + mean >> least * (np.eye(n) - mean)]
    resistance = n * (cp.matrix_frac(np.eye(n), laplacian + mean) - 1)
    problem = ON_77_NODES[work]
    rules += [least >= _LEVEL] if "subject_to" in problem else []
    if problem["objective"] == "cost":
        goal = 2 * cp.sum(weights)
    else:
        goal = resistance - (0 if "subject_to" in problem else _WEIGHT * least)
        rules += [2 * cp.sum(weights) == n]
    solver = "CLARABEL" if problem["objective"] == "cost" else "SCS"  # the quicker of the two
    value = cp.Problem(cp.Minimize(goal), rules).solve(solver=solver)
    return {"seconds": time.perf_counter() - began, "value": value}


def cheapest_grid() -> dict[str, Any]:
    import gradnet_core as gn
    from gradnet_platform import read_graph

    grid = read_graph(DATA / "out.opsahl-powergrid")
    today = float(gn.objective(LAMBDA)(gn.Network.from_graph(grid)))
    limits = [{"name": LAMBDA, "at_least": 2 * today}]
    return _timed(gn.DesignSpace("base", base=grid), {"objective": "cost", "subject_to": limits})


def any_failure() -> dict[str, Any]:
    import gradnet_core as gn
    from gradnet_platform import read_graph

    grid = read_graph(DATA / "case300.m").to_networkx()
    core = grid.subgraph(max(nx.k_edge_components(grid, 2), key=len))
    space = gn.DesignSpace(core, budget=gn.Budget(per_node=1))
    return _timed(space, {"objective": RESISTANCE, "scenarios": {"fail": "edges"}})


def random_demands() -> dict[str, Any]:
    import torch

    import gradnet_core as gn

    def losses(network: gn.Network) -> torch.Tensor:
        demand = torch.randn(network.num_nodes)
        return demand @ torch.linalg.solve(network.laplacian() + 1 / 77, demand - demand.mean())

    space = gn.DesignSpace(nx.les_miserables_graph(), budget=gn.Budget(per_node=1))
    best = gn.optimize(space, RESISTANCE).value  # N times the mean of the losses
    result = gn.optimize(space, losses)
    short = float(gn.objective(RESISTANCE)(result.network)) / best - 1
    return {"seconds": result.seconds, "steps": result.steps, "short": short}


def _proven(found: dict[str, Any]) -> str:
    return f"{found['value']:.6g}, proven to {found['gap']:.3%}"


def rows(quick: bool) -> Iterator[Row]:
    for work in list(ON_77_NODES)[: 1 if quick else None]:
        name, mine, theirs = f"Les Misérables, {work}", measure(ours, work), measure(cvxpy, work)
        assert mine
        versus = speedup(mine.seconds, theirs.seconds, "CVXPY") if theirs else ""
        yield mine.row(name, "ours", _proven(mine.found), versus)
        if theirs:
            yield theirs.row(name, "CVXPY", f"{theirs.found['value']:.6g}")
    large = {
        "US power grid, cheapest with twice its λ₂": cheapest_grid,
        "case300's core (206 nodes), worst resistance over 313 failures": any_failure,
    }
    for name, function in large.items() if DATA.is_dir() else ():
        if found := measure(function):
            yield found.row(name, "ours", _proven(found.found))
    if found := measure(random_demands):
        quality = f"{found.found['short']:.2%} above the exact mean's optimum"
        yield found.row("Les Misérables, losses under random demands", "ours", quality)
