import networkx as nx
import numpy as np
import pytest
import torch

from convex_problems import LAMBDA, RESISTANCE
from gradnet_core import Budget, DesignSpace, InputError, optimize

HOUSE = nx.relabel_nodes(nx.house_graph(), dict(enumerate("abcde")))
SPACE = DesignSpace(HOUSE, budget=Budget(total=12))


def resistance(network):
    return network.num_nodes * torch.linalg.eigvalsh(network.laplacian())[1:].reciprocal().sum()


def after(graph, edges=(), nodes=()):
    left = nx.restricted_view(graph, nodes, edges)
    return len(left) * (1 / nx.laplacian_spectrum(left)[1:]).sum()


@pytest.mark.parametrize("fail", ["edges", "nodes"])
def test_a_users_loss_meets_the_built_in_and_the_worst_cases_are_true(fail):
    ours = optimize(SPACE, RESISTANCE, scenarios={"fail": fail})
    theirs = optimize(SPACE, resistance, scenarios={"fail": fail})
    assert theirs.value == pytest.approx(ours.value, rel=1e-3)
    assert (theirs.bound, ours.gap < 1e-3) == (None, True)
    graph = ours.network.to_networkx()
    cases = {f"{u} – {v}": after(graph, edges=[(u, v)]) for u, v in HOUSE.edges}
    cases = cases if fail == "edges" else {node: after(graph, nodes=[node]) for node in HOUSE}
    assert {own["case"]: own["value"] for own in ours.worst_cases} == pytest.approx(cases)
    assert ours.value == pytest.approx(ours.worst_cases[0]["value"]) == max(cases.values())


def test_listed_cases_may_mix_edges_and_nodes():
    cases = {"storm": [("a", "b"), ("d", "c")], "fire": ["e"], "both": ["a", ("c", "d")]}
    result = optimize(SPACE, RESISTANCE, scenarios={"fail": cases, "aggregate": "mean"})
    graph = result.network.to_networkx()
    each = [
        after(graph, [("a", "b"), ("c", "d")]),
        after(graph, nodes="e"),
        after(graph, [("c", "d")], "a"),
    ]
    assert result.value == pytest.approx(np.mean(each))


def test_what_is_built_is_paid_for_whatever_fails():
    terms = [{"name": RESISTANCE}, {"name": "cost"}]
    result = optimize(DesignSpace(nx.cycle_graph(4)), {"sum": terms}, scenarios={"fail": "edges"})
    assert result.value == pytest.approx(2 * (10 * 8) ** 0.5, rel=1e-3)  # 10/w for a path, and 8w
    assert result.metrics["term/cost"] == pytest.approx(result.spent)


@pytest.mark.parametrize(
    ("name", "scenarios", "message"),
    [
        (LAMBDA, {"fail": "edges"}, "no design survives.*'3 – 4'"),
        (RESISTANCE, {"fail": "edges", "aggregate": "mean"}, "no design survives.*'3 – 4'"),
        (RESISTANCE, {"fail": "nodes"}, "no design survives.*'3'"),
        (RESISTANCE, {"fail": "lines"}, "scenarios.fail: needs 'edges'"),
        (RESISTANCE, {"fail": {"x": [(0, 4)]}}, "neither in the base nor a candidate"),
        (RESISTANCE, {"fail": {"x": [9]}}, "node '9'"),
        (RESISTANCE, {"fail": "edges", "aggregate": "median"}, "scenarios.aggregate"),
    ],
)
def test_failures_that_nothing_survives_or_that_are_misstated_are_refused(name, scenarios, message):
    space = DesignSpace(nx.lollipop_graph(4, 1), budget=Budget(total=2))
    with pytest.raises(InputError, match=message):
        optimize(space, name, scenarios=scenarios)
