"""Small random convex problems over all the rules together, each stated to CVXPY from scratch."""

from dataclasses import dataclass

import cvxpy as cp
import networkx as nx
import numpy as np

from gradnet_core import Budget, DesignSpace

NAMES = ["algebraic_connectivity", "effective_resistance", "spectral_radius", "consensus_rate"]


@dataclass
class Case:
    name: str
    graph: nx.Graph
    changes: str
    weights: str
    norm: float
    total: float | None
    exact: bool
    capped: bool

    def __str__(self):
        return " ".join(f"{key}={value}" for key, value in vars(self).items() if key != "graph")

    def space(self):
        base = nx.empty_graph(len(self.graph))
        base.add_weighted_edges_from(edge for edge in self.graph.edges(data="base") if edge[2])
        return DesignSpace(
            self.graph,
            base=base if base.size() else None,
            cost="price",
            changes=self.changes,
            weights=self.weights,
            max_weight="cap" if self.capped else None,
            budget=self.total and Budget(total=self.total, norm=self.norm, exact=self.exact),
        )

    def optimum(self):
        """The optimum, and whether it is reachable: an exact budget may have had to be relaxed."""
        n, edges = len(self.graph), list(self.graph.edges)
        base, price, cap = (
            np.array([self.graph.edges[edge][key] for edge in edges])
            for key in ("base", "price", "cap")
        )
        change = cp.Variable(len(edges))
        weights = base + change
        rules = {"increase": [change >= 0], "decrease": [change <= 0], "any": []}[self.changes]
        rules += [weights >= 0] if self.weights == "nonnegative" else []
        rules += [cp.abs(weights) <= cap] if self.capped else []
        sizes = cp.multiply(price, change)
        spent = 2 ** (1 / self.norm) * cp.norm(sizes, self.norm)
        rules += [spent <= self.total] if self.total else []
        if self.exact and self.norm == 1 and self.changes != "any":
            rules.append(2 * cp.sum(sizes) == self.total * (-1) ** (self.changes == "decrease"))
        ends = nx.incidence_matrix(self.graph, range(n), edges, oriented=True).toarray()
        laplacian = ends @ cp.diag(weights) @ ends.T
        across = np.linalg.svd(np.ones((1, n)))[2][1:]
        reduced = cp.symmetric_wrap(across @ laplacian @ across.T)
        goal = {
            "algebraic_connectivity": lambda: cp.Maximize(cp.lambda_min(reduced)),
            "effective_resistance": lambda: cp.Minimize(n * cp.matrix_frac(np.eye(n - 1), reduced)),
            "spectral_radius": lambda: _least_norm(cp.diag(abs(ends) @ weights) - laplacian),
            "consensus_rate": lambda: _least_norm(np.eye(n - 1) - reduced),
        }[self.name]()
        best = cp.Problem(goal, rules).solve("CLARABEL")
        return best, not self.exact or spent.value > self.total * (1 - 1e-6)


def draw(seed):
    rng, name = np.random.default_rng(seed), NAMES[seed % 4]
    graph = nx.connected_watts_strogatz_graph(int(rng.integers(5, 13)), 4, 0.5, seed=seed)
    changes = str(rng.choice(["increase", "decrease", "any", "any"]))
    built = rng.choice([1, 1, 0.7, 0]) if changes != "decrease" and name != "spectral_radius" else 1
    for _, _, data in graph.edges(data=True):
        base = rng.uniform(0.05, 0.3) * (rng.random() < built)
        data.update(base=base, price=rng.uniform(0.5, 2), cap=base + rng.uniform(0.1, 0.5))
    norm, capped = float(rng.choice([1, 1, 1.5, 2, 4, np.inf])), bool(rng.integers(2))
    largest = 0.08 if changes == "decrease" else 0.2
    total = rng.uniform(0.02, largest) * (2 * graph.size()) ** (1 / norm)
    total = None if capped and rng.random() < 0.2 else total
    weights = str(rng.choice(["nonnegative", "nonnegative", "any"]))
    exact = bool(total and rng.integers(2))
    return Case(name, graph, changes, weights, norm, total, exact, capped)


def fault(case, result, best, reachable):
    """What is wrong with a result, in words, or None."""
    sign, size = (1 if case.name == "algebraic_connectivity" else -1), max(abs(best), 1e-3)
    short = sign * (best - result.value) / size
    if result.bound is None or (sign * (best - result.bound) > 1e-5 * size and reachable):
        return f"the bound is {result.bound}, and the optimum {best}"
    if short < -1e-5 or (reachable and short > 1e-3):
        return f"{short:.2%} short, and {result.stop}"
    return f"stalled at a gap of {result.gap}" if reachable and result.stop == "stalled" else None


def _least_norm(matrix):
    matrix = cp.symmetric_wrap(matrix)
    return cp.Minimize(cp.maximum(cp.lambda_max(matrix), cp.lambda_max(-matrix)))
