"""Whole edges: against greedy rules, Frank-Wolfe with rounding, published trees and brute force."""

import itertools
import json
import time
from collections.abc import Callable, Iterator
from typing import Any

import networkx as nx
import numpy as np

from benchmarks import edge_peers as peers
from benchmarks.edge_peers import Lines
from benchmarks.measure import DATA, Row, measure, speedup

_PUBLISHED = {"10_1": 34.237096, "40_1": 19.150083, "100_1": 292.854}
_LINES, _BUILT = 2000, 20
_NONE = (np.zeros(0, int), np.zeros(0, int), np.zeros(0))
_TRUTH = {
    "algebraic_connectivity": lambda adjacency: peers.fiedler(adjacency)[0],
    "effective_resistance": peers.resistance,
    "spectral_radius": peers.radius,
}


def _edges(pairs: Any, weights: Any = 1.0) -> tuple[np.ndarray, ...]:
    source, target = np.array(list(pairs), int).T
    return source, target, np.ones(len(source)) * weights


def _read(name: str) -> nx.Graph:
    graph = nx.read_edgelist(DATA / name, comments="%" if "out." in name else "#", data=False)
    graph.remove_edges_from(list(nx.selfloop_edges(graph)))
    return nx.convert_node_labels_to_integers(graph)


def intel(percent: int) -> Lines:
    records = [line.split() for line in (DATA / "intel.g2o").read_text().splitlines()]
    table = np.array([(r[1], r[2], r[-1]) for r in records if r[:1] == ["EDGE_SE2"]], float)
    odometry = np.abs(table[:, 0] - table[:, 1]) == 1
    base, closures = (
        _edges(part[:, :2], part[:, 2]) for part in (table[odometry], table[~odometry])
    )
    return Lines(len(base[0]) + 1, base, closures, len(closures[0]) * percent // 100)


def city(percent: int, poses: int = 10_000, side: int = 80) -> Lines:
    """A robot's walk along a grid of streets. It may close a loop where it has been before."""
    random, place, heading = np.random.default_rng(0), 0j, 1 + 0j
    visits: dict[complex, list[int]] = {}
    closures = []
    for pose in range(poses):
        before = visits.setdefault(place, [])
        closures += [(other, pose) for other in before[-2:] if random.random() < 0.7]
        before.append(pose)
        heading *= random.choice([1, 1, 1j, -1j]) if pose % 3 == 0 else 1
        while max(abs((place + heading).real), abs((place + heading).imag)) > side / 2:
            heading *= random.choice([1j, -1j])
        place += heading
    base = _edges(itertools.pairwise(range(poses)), 100)
    return Lines(poses, base, _edges(closures, 100), len(closures) * percent // 100)


def tree(name: str) -> Lines:
    found = json.loads((DATA / "trees" / f"{name}.json").read_text())
    pairs, weights = zip(*(edge for edge in found["edges_to_augment"] if edge[1]), strict=True)
    nodes = found["num_nodes"]
    return Lines(nodes, _NONE, _edges(np.array(pairs) - 1, np.array(weights)), nodes - 1)


def power_grid(seed: int) -> Lines:
    """The grid, and candidate lines between random pairs of its nodes."""
    grid = _read("out.opsahl-powergrid")
    pairs = np.sort(np.random.default_rng(seed).integers(len(grid), size=(2 * _LINES, 2))).tolist()
    new = dict.fromkeys((u, v) for u, v in pairs if u != v and not grid.has_edge(u, v))
    return Lines(len(grid), _edges(grid.edges), _edges(list(new)[:_LINES]), _BUILT)


def small_world(seed: int) -> Lines:
    """1,000 nodes, and every other pair of them as a candidate."""
    graph = nx.connected_watts_strogatz_graph(1000, 4, 0.05, seed=seed)
    absent = np.argwhere(np.triu(nx.to_numpy_array(graph) == 0, 1))
    return Lines(len(graph), _edges(graph.edges), _edges(absent), _BUILT)


def coauthors(count: int) -> Lines:
    graph = _read("CA-GrQc.txt")
    return Lines(len(graph), _edges(graph.edges), _NONE, count)


def space_of(lines: Lines) -> Any:
    """With no candidates, the base's edges are to be cut."""
    from gradnet_core import DesignSpace

    base, full = lines.matrix(*lines.base), lines.matrix(*lines.candidates)
    rules = {"candidates": full, "max_weight": full} if full.nnz else {"changes": "decrease"}
    return DesignSpace(base=base, max_edges=lines.count, whole=True, **rules)


def contest(source: str, cases: list[Any], objective: str, rivals: list[str]) -> dict[str, Any]:
    """For each case: our value, checked by SciPy, with its time and bound; then each rival's."""
    from gradnet_core import optimize

    found = []
    for case in cases:
        space = space_of(lines := globals()[source](case))
        if not found:
            optimize(space, objective, {"max_seconds": 0.5})  # loads the compiled code
        result = optimize(space, objective)
        assert space.admits(result.network.weights.numpy())
        found.append([[_TRUTH[objective](result.network.to_scipy()), result.seconds, result.bound]])
        for rival in rivals:
            began = time.perf_counter()
            found[-1].append([getattr(peers, rival)(lines), time.perf_counter() - began])
    return {"cases": found}


def knapsacks(kind: str, candidates: int, instances: int) -> dict[str, Any]:
    """Priced lines on a random tree of 12 nodes: our share of the best that the budget buys."""
    import torch

    from gradnet_core import Budget, DesignSpace, optimize

    shares, seconds, brute = [], 0.0, 0.0
    for seed in range(instances):
        random, base = np.random.default_rng(seed), nx.random_labeled_tree(12, seed=seed)
        pairs = random.permutation(list(nx.non_edges(base)))[:candidates]
        lines = Lines(12, _edges(base.edges), _edges(pairs, random.uniform(0.5, 2, candidates)), 0)
        prices, demand = random.uniform(1, 5, candidates), random.normal(size=12)
        full, cost = (lines.matrix(*pairs.T, numbers) for numbers in (lines.candidates[2], prices))
        prices *= 2 * lines.candidates[2]
        budget = Budget(total=0.27 * prices.sum())
        space = DesignSpace(
            full,
            base=lines.matrix(*lines.base),
            max_weight=full,
            cost=cost,
            budget=budget,
            whole=True,
        )

        def sag(network: Any, demand: np.ndarray = demand) -> Any:
            grounded = network.laplacian() + 0.1 * torch.eye(12)
            return torch.linalg.solve(grounded, torch.tensor(demand)).square().sum()

        result = optimize(space, sag if kind == "own loss" else kind)
        began = time.perf_counter()
        values = _every_value(kind, lines, prices / (budget.total or 1), demand)
        seconds, brute = seconds + result.seconds, brute + time.perf_counter() - began
        shares.append(
            result.value / values.max() if "conn" in kind else values.min() / result.value
        )
    exact = sum(bool(share > 1 - 1e-9) for share in shares)
    return {"seconds": seconds, "brute": brute, "exact": exact, "worst": min(shares)}


def _every_value(kind: str, lines: Lines, shares: np.ndarray, demand: np.ndarray) -> np.ndarray:
    choices = np.zeros((1, len(shares)))
    for unit in np.eye(len(shares)):
        choices = np.r_[choices, choices[(choices + unit) @ shares <= 1] + unit]
    source, target, weights = lines.candidates
    matrices = np.tile(-lines.matrix(*lines.base).toarray(), (len(choices), 1, 1))
    matrices[:, source, target] = matrices[:, target, source] = -choices * weights
    matrices[:, range(12), range(12)] = -matrices.sum(-1)
    if kind == "own loss":
        return np.square(np.linalg.solve(matrices + 0.1 * np.eye(12), demand)).sum(1)
    spectra = np.linalg.eigvalsh(matrices)[:, 1:]
    return spectra[:, 0] if kind == "algebraic_connectivity" else 12 * (1 / spectra).sum(1)


def _contest_rows(work: Callable[[Any], str], *arguments: Any) -> Iterator[Row]:
    _, cases, objective, rivals = arguments
    run = measure(contest, *arguments)
    assert run
    for case, ((value, seconds, bound), *others) in zip(cases, run.found["cases"], strict=True):
        names = ["Frank-Wolfe" if rival == "frank_wolfe" else "greedy" for rival in rivals]
        beside = [(name, other[0]) for name, other in zip(names, others, strict=True)]
        beside += [("the published value", _PUBLISHED[case])] if case in _PUBLISHED else []
        shares = "".join(f", {value / other:.3%} of {name}" for name, other in beside)
        versus = speedup(seconds, others[0][1], names[0]) if others else ""
        symbol = {"a": "λ₂", "e": "R", "s": "ρ"}[objective[0]]
        quality = f"{symbol} {value:.7g}{shares}; bound {bound:.6g}"
        yield Row(work(case), "ours", quality, seconds, None, run.megabytes, versus)
        for name, (other, taken) in zip(names, others, strict=True):
            yield Row(work(case), name, f"{symbol} {other:.7g}", taken)


def rows(quick: bool) -> Iterator[Row]:
    connectivity, draws = "algebraic_connectivity", [0] if quick else [0, 1, 2]
    both = ["frank_wolfe", "greedy_fiedler"]
    contests: list[tuple[Any, ...]] = [
        (
            "`intel.g2o`, {}% of the closures".format,
            "intel",
            [10, 50, 90] if quick else [*range(10, 100, 10)],
            connectivity,
            both[:1] if quick else both,
        ),
        (
            "10,000 poses, {}% of the closures".format,
            "city",
            [20] if quick else [10, 20, 50],
            connectivity,
            both[:1],
        ),
        ("best spanning tree, `{}.json`".format, "tree", list(_PUBLISHED), connectivity, []),
        (
            lambda seed: f"power grid, {_BUILT} of {_LINES:,} lines, draw {seed + 1}",
            "power_grid",
            draws,
            connectivity,
            both[::-1],
        ),
        (
            lambda seed: f"{_BUILT} edges anywhere on 1,000 nodes, draw {seed + 1}",
            "small_world",
            draws,
            "effective_resistance",
            ["greedy_resistance"],
        ),
        (
            "`CA-GrQc.txt`, {:,} edges cut".format,
            "coauthors",
            [1000],
            "spectral_radius",
            ["greedy_radius"],
        ),
    ]
    for work, *arguments in contests if DATA.exists() else ():
        yield from _contest_rows(work, *arguments)
    count = 2 if quick else 20
    for kind, candidates in itertools.product(
        (connectivity, "own loss"), (20,) if quick else (12, 20)
    ):
        us = measure(knapsacks, kind, candidates, count)
        assert us
        quality = f"optimal on {us.found['exact']}; at worst {us.found['worst']:.2%} of brute force"
        work = f"{count} knapsacks of {candidates} lines, {kind.replace('_', ' ')}"
        yield us.row(work, "ours", quality, speedup(us.seconds, us.found["brute"], "brute force"))
