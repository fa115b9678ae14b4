"""Random spaces with node limits, and their rules for CVXPY, written from the arguments alone."""

import cvxpy as cp
import networkx as nx
import numpy as np

from gradnet_core import Budget, DesignSpace


class Problem:
    """The limits are those of a hidden admissible network, so some network keeps them all."""

    def __init__(self, seed, *, directed=False, norms=(None, 1, 1, 1.5, 2, np.inf), **stated):
        rng = np.random.default_rng(seed)
        n = self.n = int(rng.integers(6, 11))
        graph = nx.connected_watts_strogatz_graph(n, 4, 0.5, seed=seed)
        graph = graph.to_directed() if directed else graph
        self.edges, count = np.array(graph.edges).T, graph.size()
        self.ends = np.eye(n)[:, self.edges[1]] + (not directed) * np.eye(n)[:, self.edges[0]]
        self.changes = stated.get("changes") or rng.choice(["increase", "decrease", "any"])
        empty = self.changes == "increase" and rng.random() < 0.5
        self.base = rng.uniform(0.05, 0.3, count) * (not empty)
        self.price = rng.uniform(0.5, 2, count)
        self.cap = rng.uniform(0.35, 0.6, count) if rng.random() < 0.5 else None
        sign = {"increase": 1, "decrease": -1, "any": rng.choice([-1, 1], count)}[self.changes]
        hidden = (
            sign * rng.uniform(0.1, 0.9, count) * np.where(sign > 0, 0.35 - self.base, self.base)
        )
        self.exactly = rng.random() < 0.35
        loose = 1 + (not self.exactly) * rng.choice([0, 0.05, 0.5], n)
        self.limit = self.ends @ (self.base + hidden) * loose
        self.norm, self.entries = norms[rng.integers(len(norms))], 1 if directed else 2
        self.exact = self.norm == 1 and self.changes != "any" and rng.random() < 0.5
        budget = None
        if self.norm:
            spent = self.entries ** (1 / self.norm) * np.linalg.norm(self.price * hidden, self.norm)
            self.total = spent * (1 if self.exact else rng.choice([1.01, 1.3]))
            budget = Budget(total=self.total, norm=self.norm, exact=bool(self.exact))

        def matrix(values):
            full = np.zeros((n, n))
            full[self.edges[1], self.edges[0]] = values
            return full if directed else full + full.T

        self.space = DesignSpace(
            matrix(1.0),
            base=matrix(self.base),
            cost=matrix(self.price),
            max_weight=None if self.cap is None else matrix(self.cap),
            changes=str(self.changes),
            budget=budget,
            directed=directed,
            **{"strength" if self.exactly else "max_strength": self.limit},
        )

    def __repr__(self):
        keys = ("changes", "norm", "exact", "exactly")
        return f"{[str(getattr(self, key)) for key in keys]}, capped {self.cap is not None}"

    def weights(self, network):
        return network.dense().detach().numpy()[..., self.edges[1], self.edges[0]]

    def violation(self, weights):
        variable = cp.Variable(len(weights))
        variable.value = weights
        return max(np.max(rule.violation()) for rule in self.rules(variable))

    def rules(self, weights):
        change, strength = weights - self.base, self.ends @ weights
        rules = [weights >= 0, strength == self.limit if self.exactly else strength <= self.limit]
        rules += {"increase": [change >= 0], "decrease": [change <= 0], "any": []}[self.changes]
        rules += [] if self.cap is None else [weights <= self.cap]
        if self.exact:
            rules.append(self.entries * self.price @ change == self.total * _SIGNS[self.changes])
        elif self.norm:
            spent = cp.norm(cp.multiply(self.price, change), self.norm)
            rules.append(self.entries ** (1 / self.norm) * spent <= self.total)
        return rules

    def optimum(self, name):
        weights, n = cp.Variable(len(self.base)), self.n
        apart = np.eye(n)[:, self.edges[0]] - np.eye(n)[:, self.edges[1]]
        across = np.linalg.svd(np.ones((1, n)))[2][1:] @ apart
        reduced = across @ cp.diag(weights) @ across.T
        adjacency = cp.diag(self.ends @ weights) - apart @ cp.diag(weights) @ apart.T
        goal = {
            "algebraic_connectivity": lambda: cp.Maximize(cp.lambda_min(reduced)),
            "effective_resistance": lambda: cp.Minimize(n * cp.matrix_frac(np.eye(n - 1), reduced)),
            "spectral_radius": lambda: cp.Minimize(cp.lambda_max(adjacency)),
            "consensus_rate": lambda: cp.Minimize(cp.sigma_max(np.eye(n - 1) - reduced)),
        }[name]()
        return cp.Problem(goal, self.rules(weights)).solve("CLARABEL")


_SIGNS = {"increase": 1, "decrease": -1}
