"""The map from parameters to networks, against the paper's matrix formulas and the rules."""

from itertools import product

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from gradnet_core import Budget, DesignSpace, InputError, optimize
from gradnet_core._design.encoding import Encoding
from gradnet_core._design.pruning import snapped
from gradnet_core._errors import Note

pytestmark = pytest.mark.filterwarnings("ignore:`weights. any` has no effect")

N = 6


def matrix(rng, directed, fill=1.0):
    values = rng.uniform(0.5, 2, (N, N)) * (rng.random((N, N)) < fill) * (1 - np.eye(N))
    return values if directed else np.triu(values) + np.triu(values).T


def norm(values, p):
    return np.abs(values).max() if np.isinf(p) else (np.abs(values) ** p).sum() ** (1 / p)


@st.composite
def designs(draw):
    """A space's arguments, as matrices."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    directed = draw(st.booleans())
    weights = draw(st.sampled_from(["nonnegative", "nonpositive", "any"]))
    base = matrix(rng, directed, 0.7) * (-1 if weights == "nonpositive" else 1)
    budget = st.builds(
        Budget,
        total=st.sampled_from([0.5, 5, 500]),
        exact=st.booleans(),
        norm=st.sampled_from([0.5, 1, 2, 3.5, np.inf]),
    )
    return {
        "candidates": np.maximum(matrix(rng, directed, 0.5), np.abs(base) > 1),
        "base": base,
        "cost": matrix(rng, directed),
        "directed": directed,
        "weights": weights,
        "changes": draw(st.sampled_from(["increase", "decrease", "any"])),
        "max_weight": draw(st.sampled_from([None, 2.5])),
        "budget": draw(st.none() | budget),
    }


def random_parameters(space, *batch, dtype=torch.float64):
    return torch.randn(*batch, space.size, generator=torch.manual_seed(0), dtype=dtype)


@settings(max_examples=150)
@given(
    designs(),
    st.sampled_from(["smooth", "square", "log"]),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_every_rule_holds_for_any_parameters(design, kind, dtype):
    space = DesignSpace(**design)
    encoding = Encoding(space, kind, dtype)
    slack = 1e-4 if dtype == torch.float32 else 1e-9
    params = 3 * random_parameters(space, 3, dtype=dtype)
    for weights, alone in zip(encoding.network(params).weights, params, strict=True):
        torch.testing.assert_close(weights, encoding.network(alone).weights)
        final = encoding.exact(weights).to_numpy()
        change = final - design["base"]
        assert not change[design["candidates"] == 0].any()
        assert design["directed"] or (final == final.T).all()
        assert ({"increase": 1, "decrease": -1, "any": 0}[design["changes"]] * change >= 0).all()
        assert (
            {"nonnegative": 1, "nonpositive": -1, "any": 0}[design["weights"]] * final >= 0
        ).all()
        assert np.abs(final).max() <= (design["max_weight"] or np.inf) + 1e-15
        if (budget := design["budget"]) and (budget.norm >= 1 or dtype == torch.float64):
            spent = norm(design["cost"] * change, budget.norm)
            assert spent <= budget.total * (1 + slack)
            moved = space.change(weights.double().numpy())
            full = np.isclose(moved, space.upper, atol=1e-4) | np.isclose(
                moved, space.lower, atol=1e-4
            )
            assert not budget.exact or spent >= budget.total * (1 - slack) or full.all()


@given(designs(), st.sampled_from(["smooth", "square", "log"]))
def test_the_inverse_and_renormalisation_keep_the_network(design, kind):
    space = DesignSpace(**design)
    encoding = Encoding(space, kind)
    params = random_parameters(space)
    weights = encoding.network(params).weights
    for other in (
        encoding.parameters(space.change(weights.numpy())),
        encoding.renormalized(params),
    ):
        np.testing.assert_allclose(encoding.network(other).weights, weights, atol=1e-6)


@settings(max_examples=25)
@given(designs(), st.sampled_from(["smooth", "square", "log"]))
def test_gradients_match_finite_differences(design, kind):
    space = DesignSpace(**design)
    encoding = Encoding(space, kind)
    params = random_parameters(space).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda p: encoding.network(p).weights, params, atol=1e-4, fast_mode=True
    )


@pytest.mark.parametrize("changes", ["increase", "decrease", "any"])
@pytest.mark.parametrize(("total", "exact", "p"), [(3, True, 1), (3, False, 2), (300, True, 3)])
@pytest.mark.parametrize("directed", [False, True])
def test_the_square_map_with_smooth_abs_is_the_papers_six_steps(changes, total, exact, p, directed):
    rng = np.random.default_rng(0)
    base, mask, cost = (
        matrix(rng, directed, 0.6),
        matrix(rng, directed, 0.7) > 0,
        matrix(rng, directed),
    )
    budget = Budget(total=total, exact=exact, norm=p)
    space = DesignSpace(mask, base=base, cost=cost, budget=budget, changes=changes, smooth_abs=0.01)
    params = 2 * random_parameters(space)
    source, target = space.graph.edges[:, : space.size]
    s = np.zeros((N, N))
    s[target, source] = params
    s = s if directed else s + s.T
    u = {"increase": s**2, "decrease": -(s**2), "any": s}[changes] * mask * space.unit
    gamma = total / norm(cost * u, p)
    tilde = base + (gamma if exact else min(gamma, 1)) * u
    expected = np.where(mask, tilde * np.tanh(tilde / (0.01 * space.unit)), base)
    np.testing.assert_allclose(
        Encoding(space, "square").network(params).dense(), expected, atol=1e-12
    )


def test_renormalised_parameters_have_the_papers_norm():
    space = DesignSpace(nodes=5, budget=Budget(per_node=1))
    assert Encoding(space).renormalized(7 * random_parameters(space)).norm() == pytest.approx(
        10**0.5
    )


def test_a_budget_that_the_signs_cannot_absorb_is_reported_unspent():
    space = DesignSpace(
        nx.path_graph(2), base=nx.path_graph(3), changes="decrease", budget=Budget(total=10)
    )
    result = optimize(space, lambda network: network.weights.square().sum())
    assert list(result.network.to_networkx().edges(data="weight")) == [(1, 2, 1.0)]
    assert (result.spent, result.unspent) == (2, 8)


@pytest.mark.parametrize("total", [None, 5, 50])
@pytest.mark.parametrize("most", [None, 1, 3])
def test_whole_edges_are_all_or_nothing_and_lie_in_their_relaxation(total, most):
    budget, cost = total and Budget(total=total), np.array([1, 2, 0.5, 1])
    space = DesignSpace(
        nx.path_graph(5), cost=cost, budget=budget, max_weight=1, max_edges=most, whole=True
    )
    for built in map(np.array, product([0.0, 1.0], repeat=4)):
        fits = 2 * cost @ built <= (total or np.inf) and built.sum() <= (most or 4)
        assert space.admits(built) == fits
        assert not fits or (space.relaxed().admits(built) and space.relaxed().admits(built / 2))
        assert not built.any() or not space.admits(built / 2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["smooth", "square", "log"])
@pytest.mark.parametrize(("changes", "total", "end"), [("decrease", 3, 0), ("increase", 6, 0.9)])
def test_a_budget_that_just_fills_every_edge_leaves_each_exactly_at_its_limit(
    changes, total, end, kind, dtype
):
    base = 0.3 * nx.to_numpy_array(nx.cycle_graph(5))  # 0.3 + (0.9 − 0.3) is not 0.9
    space = DesignSpace(
        "base", base=base, changes=changes, max_weight=0.9, budget=Budget(total=total)
    )
    encoding = Encoding(space, kind, dtype)
    weights = encoding.exact(
        encoding.network(random_parameters(space, dtype=dtype)).weights
    ).weights
    weights = snapped(space, weights.numpy(), 1e-4) if dtype == torch.float32 else weights
    assert weights.tolist() == [end] * 5


@pytest.mark.parametrize("limits", [{}, {"max_strength": 1.5}])
def test_snapping_removes_nearly_removed_edges_and_keeps_the_budget(limits):
    space = DesignSpace(
        base=nx.cycle_graph(4), changes="decrease", budget=Budget(total=5), **limits
    )
    weights = snapped(space, np.array([1e-7, 0.75, 0.75 - 2e-7, 1e-7]), 1e-6)
    assert weights[[0, 3]].tolist() == [0, 0]
    assert space.spent(weights) == pytest.approx(5, rel=1e-12)


@pytest.mark.parametrize("exact", [False, True])
def test_under_the_max_norm_every_edge_reaches_the_box(exact):
    cost, gain = np.linspace(0.5, 2, 10), torch.tensor([1.0, -1] * 5)
    budget = Budget(total=0.4, norm=np.inf, exact=exact)
    space = DesignSpace(base=nx.complete_graph(5), cost=cost, changes="any", budget=budget)
    result = optimize(space, lambda net: -net.weights @ gain.double(), {"optimizer": "lbfgs"})
    np.testing.assert_allclose(result.network.weights, 1 + 0.4 * gain.numpy() / cost, atol=1e-4)


def test_parameters_of_the_first_release_are_migrated_under_the_max_norm():
    params = torch.tensor([0.5, 1, 2]).double()
    encoding = Encoding(DesignSpace(nodes=3, budget=Budget(total=2, norm=np.inf)))
    weights = encoding.network(encoding.migrated(params)).weights
    np.testing.assert_allclose(weights, 2 * params**2 / 4, atol=1e-5)
    assert Encoding(DesignSpace(nodes=3, budget=Budget(total=2))).migrated(params) is None


def test_signs_that_can_never_be_used_are_noted():
    with pytest.warns(Note, match="changes: any"):
        DesignSpace(nodes=3, weights="any")


def test_graphs_and_costs_are_joined_by_name():
    base = nx.Graph([("b", "a", {"weight": 3, "toll": 5})])
    candidates = nx.Graph([("c", "a", {"km": 2}), ("a", "b", {"km": 7})])
    space = DesignSpace(candidates, base=base, cost="KM", budget=Budget(total=1))
    found = {space.graph.edge_name(i): (space.base[i], space.cost[i]) for i in range(2)}
    assert found == {"'c' – 'a'": (0, 2), "'a' – 'b'": (3, 7)}
    assert DesignSpace("base", base=base, cost="toll").cost.tolist() == [5]


def test_sparse_candidates_never_make_a_square_matrix():
    n = 300_000  # N × N would be 720 GB
    chain = nx.to_scipy_sparse_array(nx.path_graph(3))
    chain.resize(n, n)
    space = DesignSpace(chain, budget=Budget(total=4))
    result = optimize(
        space, lambda network: network.matvec(torch.ones(n)).square().sum(), {"steps": 2}
    )
    assert result.network.to_scipy().sum() == pytest.approx(4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nodes": 10**6}, "complete graph on 1,000,000 nodes"),
        ({"nodes": 3, "changes": "incrase"}, "network.changes"),
        ({"nodes": 3, "changes": "decrease"}, "no base"),
        ({"nodes": 3, "cost": 0, "budget": Budget(total=1)}, "costs 0"),
        ({"nodes": 3, "cost": "price"}, "no edge attribute"),
        ({"nodes": ["a", "a"]}, "distinct"),
        ({"nodes": 3, "budget": 5}, "needs a Budget"),
        ({"base": -np.ones((2, 2)) + np.eye(2)}, "must be nonnegative"),
        ({"base": nx.path_graph(3), "max_weight": 0.5}, "at least its base"),
        ({"base": nx.path_graph(2), "max_weight": 1}, "no edge can change"),
        ({"base": np.eye(3, k=1), "directed": False}, "symmetrize"),
        ({}, "no nodes"),
        ({"nodes": 3, "whole": True}, "network.whole: .* no cap"),
        ({"nodes": 3, "whole": True, "max_weight": 1, "smooth_abs": 0.1}, "none is whole"),
        ({"nodes": 3, "whole": True, "max_weight": 1, "budget": Budget(total=1)}, "costs 2"),
    ],
)
def test_a_space_that_makes_no_sense_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        DesignSpace(**arguments)
