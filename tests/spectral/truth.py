"""Independent answers: the objectives in plain NumPy, and their optima by CVXPY."""

import cvxpy as cp
import networkx as nx
import numpy as np

from gradnet_core import Budget, DesignSpace


def laplacian(adjacency):
    return np.diag(adjacency.sum(1)) - adjacency


def true_value(name, adjacency, omega=None):
    n, matrix = len(adjacency), laplacian(adjacency)
    if name == "spectral_radius":
        return np.abs(np.linalg.eigvals(adjacency)).max()
    if name == "consensus_rate":
        return np.linalg.norm(np.eye(n) - matrix - 1 / n, 2)
    if name == "synchrony_alignment":
        return np.mean((np.linalg.pinv(matrix) @ omega) ** 2)
    values = np.linalg.eigvalsh(np.linalg.multi_dot([_centred(n).T, matrix, _centred(n)]))
    if name == "algebraic_connectivity":
        return np.linalg.eigvalsh(matrix)[1] if values[0] >= 0 else values[0]
    return n * (1 / values).sum() if values[0] > 1e-12 * values[-1] else np.inf


def admissible(space, change):
    """The space's rules on a CVXPY variable. An exact budget is relaxed unless it is linear."""
    low, high = np.isfinite(space.lower), np.isfinite(space.upper)
    rules = [change[low] >= space.lower[low], change[high] <= space.upper[high]]
    if space.budget is None:
        return rules
    if (
        space.budget.exact
        and space.budget.norm == 1
        and not (space.lower < 0)[space.upper > 0].any()
    ):
        capacity = space.price @ np.maximum(space.upper, -space.lower)
        signed = space.price * np.where(space.upper > 0, 1, -1)
        return [*rules, signed @ change == min(space.total, capacity)]
    return [*rules, cp.norm(cp.multiply(space.price, change), space.budget.norm) <= space.total]


def optimum(name, space):
    """The least value over the space."""
    n, (source, target) = len(space.graph.nodes), space.graph.edges
    change = cp.Variable(space.size)
    weights = space.graph.weights + np.eye(len(source), space.size) @ change
    one, other = np.eye(n)[:, source], np.eye(n)[:, target]
    if name == "spectral_radius":
        half = one @ cp.diag(weights) @ other.T
        goal = _norm(half + half.T)
    else:
        matrix = (one - other) @ cp.diag(weights) @ (one - other).T
        if name == "consensus_rate":
            goal = _norm(np.eye(n) - matrix - 1 / n)
        else:
            goal = n * cp.matrix_frac(np.eye(n) - 1 / n, matrix + 1 / n)
    problem = cp.Problem(cp.Minimize(goal), admissible(space, change))
    return problem.solve("CLARABEL")


def random_space(seed, n=9, *, base=False, caps=False, norm=1.0, exact=True, share=0.3, **rules):
    """A connected graph with random costs. `share` sizes the budget, and None leaves it out."""
    rng = np.random.default_rng(seed)
    graph = nx.connected_watts_strogatz_graph(n, 4, 0.6, seed=seed)
    existing = nx.empty_graph(n)
    for u, v, data in graph.edges(data=True):
        weight = rng.uniform(0.05, 0.3) if base and rng.random() < 0.85 else 0.0
        data.update(price=rng.uniform(0.5, 2), cap=weight + rng.uniform(0.02, 0.25))
        if weight or (base and not nx.has_path(existing, u, v)):
            existing.add_edge(u, v, weight=weight or 0.01)
    total = share and share * 0.4 * graph.size() ** (1 / norm) * 2 ** (1 / norm - 1)
    return DesignSpace(
        graph,
        base=existing if base else None,
        cost="price",
        max_weight="cap" if caps else None,
        budget=total and Budget(total=total, norm=norm, exact=exact),
        **rules,
    )


def _centred(n):
    """An orthonormal basis of the vectors that sum to zero."""
    return np.linalg.eigh(np.ones((n, n)))[1][:, :-1]


def _norm(matrix):
    return cp.maximum(cp.lambda_max(matrix), cp.lambda_max(-matrix))
