"""Small random convex problems with sums, limits and failures, and CVXPY's optimum of each."""

import cvxpy as cp
import networkx as nx
import numpy as np

from gradnet_core import Budget, DesignSpace

KINDS = ["sum", "limit", "cheapest", "worst", "mean", "nodes", "cheapest to survive", "cost in sum"]
LAMBDA, RESISTANCE = "algebraic_connectivity", "effective_resistance"
NAMES = [LAMBDA, RESISTANCE, "consensus_rate", "spectral_radius"]


def expression(name, ends, weights):
    """The objective as a loss, on the nodes and edges of this incidence matrix."""
    n = len(ends)
    laplacian = ends @ cp.diag(weights) @ ends.T
    across = np.linalg.svd(np.ones((1, n)))[2][1:]
    reduced = across @ laplacian @ across.T
    reduced = (reduced + reduced.T) / 2
    if name == LAMBDA:
        return -cp.lambda_min(reduced)
    if name == RESISTANCE:
        return n * cp.matrix_frac(np.eye(n - 1), reduced)
    if name == "consensus_rate":
        return cp.maximum(1 - cp.lambda_min(reduced), cp.lambda_max(reduced) - 1)
    return cp.lambda_max(cp.diag(abs(ends) @ weights) - laplacian)


def draw(seed):
    """The space, the other arguments of `optimize`, and the optimal value."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    n = int(rng.integers(5, 8))
    graph = nx.cycle_graph(n)
    graph.add_edges_from(nx.gnm_random_graph(n, n, seed=seed).edges)
    for _, _, data in graph.edges(data=True):
        data.update(weight=rng.uniform(0.02, 0.1), price=rng.uniform(0.5, 2))
    base, price = (
        np.array([d[k] for *_, d in graph.edges(data=True)]) for k in ("weight", "price")
    )
    ends = nx.incidence_matrix(graph, oriented=True).toarray()
    changes, norm = str(rng.choice(["increase", "any"])), float(rng.choice([1, 1, 2, np.inf]))
    cap, strength = rng.choice([None, 0.4]), rng.choice([None, None, 0.9])
    total = rng.uniform(0.05, 0.2) * (2 * len(base)) ** (1 / norm)

    change = cp.Variable(len(base))
    weights, cost = base + change, 2 ** (1 / norm) * cp.norm(cp.multiply(price, change), norm)
    rules = [weights >= 0] + [change >= 0] * (changes == "increase")
    rules += [weights <= cap] if cap else []
    rules += [abs(ends) @ weights <= strength] if strength else []
    priced = "cheapest" in kind or "cost" in kind
    total = None if priced and norm == 1 else total * (10 if priced else 1)
    rules += [cost <= total] if total else []

    def loss(name, fail=None, aggregate="worst", weights=weights):
        if fail is None:
            return expression(name, ends, weights)
        if fail == "edges":
            each = [
                expression(name, ends, cp.multiply(row, weights)) for row in 1 - np.eye(len(base))
            ]
        else:
            alive = [np.flatnonzero(row == 0) for row in ends]
            each = [
                expression(name, np.delete(ends, i, 0)[:, kept], weights[kept])
                for i, kept in enumerate(alive)
            ]
        return cp.maximum(*each) if aggregate == "worst" else sum(each) / len(each)

    def least(goal, *more):
        return cp.Problem(cp.Minimize(goal), [*rules, *more]).solve(solver="CLARABEL")

    def limit(name, level):
        return {"name": name, **({"at_least": -level} if name == LAMBDA else {"at_most": level})}

    first, second = (str(name) for name in rng.permutation(NAMES[:3])[:2])
    second = "spectral_radius" if kind in ("sum", "limit") and rng.random() < 0.4 else second
    sign = -1 if first == LAMBDA else 1
    if kind == "sum":
        weight = 1.7 * abs(least(loss(first)) / float(loss(second).value))
        problem = {"objective": {"sum": [{"name": first}, {"name": second, "weight": weight}]}}
        optimum = least(loss(first) + weight * loss(second))
    elif kind == "cost in sum":
        problem = {"objective": {"sum": [{"name": RESISTANCE}, {"name": "cost", "weight": 10}]}}
        optimum = least(loss(RESISTANCE) + 10 * cost)
    elif kind == "limit":
        least(loss(first))
        level = (float(loss(second).value) + least(loss(second))) / 2
        level += 1e-3 * abs(level)
        problem = {"objective": first, "subject_to": [limit(second, level)]}
        optimum = sign * least(loss(first), loss(second) <= level)
    elif "cheapest" in kind:
        fail = "edges" if "survive" in kind else None
        level = float(loss(first, fail, weights=cp.Constant(1.5 * base)).value)
        problem = {"objective": "cost", "subject_to": [limit(first, level)]}
        problem |= {"scenarios": {"fail": fail}} if fail else {}
        optimum = least(cost, loss(first, fail) <= level)
    else:
        fail, aggregate = (
            "nodes" if kind == "nodes" else "edges",
            "mean" if kind == "mean" else "worst",
        )
        problem = {"objective": first, "scenarios": {"fail": fail, "aggregate": aggregate}}
        optimum = sign * least(loss(first, fail, aggregate))
    space = DesignSpace(
        graph,
        base=graph,
        cost="price",
        changes=changes,
        max_weight=cap,
        max_strength=strength,
        budget=total and Budget(total=total, norm=norm, exact=False),
    )
    return space, problem, optimum
