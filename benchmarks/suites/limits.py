"""`max_edges` with caps: against the greedy Fiedler-vector rule, and against brute force."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import eigsh

from benchmarks.measure import DATA, Row, measure, speedup

_GRID = DATA / "out.opsahl-powergrid"
_LINES, _BUILT = 2000, 20


def _power_grid(seed: int) -> tuple[nx.Graph, list[tuple[int, int]]]:
    """The grid, and candidate lines between random pairs of its nodes."""
    grid = nx.convert_node_labels_to_integers(nx.read_edgelist(_GRID, comments="%", data=False))
    pairs = np.sort(np.random.default_rng(seed).integers(len(grid), size=(2 * _LINES, 2))).tolist()
    new = dict.fromkeys((u, v) for u, v in pairs if u != v and not grid.has_edge(u, v))
    return grid, list(new)[:_LINES]


def _fiedler(graph: nx.Graph) -> tuple[float, np.ndarray]:
    laplacian = sp.csc_array(nx.laplacian_matrix(graph, range(len(graph))), dtype=float)
    values, vectors = eigsh(laplacian, k=2, sigma=-1e-6, rng=0)
    return float(values[1]), vectors[:, 1]


def _choose(base: nx.Graph, lines: list[tuple[int, int]], count: int, objective: str) -> Any:
    from gradnet_core import DesignSpace, optimize

    return optimize(
        DesignSpace(nx.Graph(lines), base=base, max_weight=1, max_edges=count), objective
    )


def ours(seed: int) -> dict[str, Any]:
    result = _choose(*_power_grid(seed), _BUILT, "algebraic_connectivity")
    return {
        "seconds": result.seconds,
        "value": _fiedler(result.network.to_networkx())[0],
        "bound": result.bound,
    }


def greedy(seed: int) -> dict[str, Any]:
    """Build, one after another, the line whose ends are furthest apart in the Fiedler vector."""
    grid, lines = _power_grid(seed)
    began = time.perf_counter()
    for _ in range(_BUILT):
        u, v = _fiedler(grid)[1][np.array(lines).T]
        grid.add_edge(*lines.pop(int(np.argmax(np.abs(u - v)))))
    return {"value": _fiedler(grid)[0], "seconds": time.perf_counter() - began}


def small(objective: str, instances: int) -> dict[str, Any]:
    """Three of 16 lines on a random tree of 12 nodes: our share of the best of all 560."""
    shares, seconds, brute = [], 0.0, 0.0
    for seed in range(instances):
        tree = nx.random_labeled_tree(12, seed=seed)
        absent = list(nx.complement(tree).edges)
        lines = [absent[i] for i in np.random.default_rng(seed).permutation(len(absent))[:16]]
        began = time.perf_counter()
        graphs = (nx.Graph([*tree.edges, *three]) for three in itertools.combinations(lines, 3))
        spectra = np.array([nx.laplacian_spectrum(graph)[1:] for graph in graphs])
        brute += time.perf_counter() - began
        result = _choose(tree, lines, 3, objective)
        seconds += result.seconds
        if objective == "algebraic_connectivity":
            shares.append(result.value / spectra[:, 0].max())
        else:
            shares.append(12 * (1 / spectra).sum(1).min() / result.value)
    exact = sum(share > 1 - 1e-6 for share in shares)
    return {"seconds": seconds, "brute": brute, "exact": int(exact), "worst": min(shares)}


def rows(quick: bool) -> Iterator[Row]:
    for seed in range(1 if quick else 3) if _GRID.exists() else ():
        work = f"power grid, {_BUILT} of {_LINES:,} lines, draw {seed + 1}"
        us, rule = measure(ours, seed), measure(greedy, seed)
        assert us and rule
        quality = (
            f"λ₂ {us.found['value']:.5f}, {us.found['value'] / rule.found['value']:.1%} of "
            f"greedy; bound {us.found['bound']:.5f}"
        )
        yield us.row(work, "ours", quality, speedup(us.seconds, rule.seconds, "greedy"))
        yield rule.row(work, "greedy Fiedler rule", f"λ₂ {rule.found['value']:.5f}")
    count = 5 if quick else 20
    for objective in ("algebraic_connectivity", "effective_resistance"):
        us = measure(small, objective, count)
        assert us
        quality = f"optimal on {us.found['exact']}; at worst {us.found['worst']:.1%} of brute force"
        work = f"3 of 16 lines, {count} instances, `{objective}`"
        yield us.row(work, "ours", quality, speedup(us.seconds, us.found["brute"], "brute force"))
