import networkx as nx
import numpy as np
import pytest
from scipy.linalg import expm

from gradnet_core import Budget, DesignSpace, InputError, Network, objective, optimize
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task

CLUB = nx.karate_club_graph()
LEADERS = {"0": 1, "33": -1}


def assert_split(result, base):
    after = result.network.to_networkx()
    assert nx.number_connected_components(after) == result.metrics["components"] == 2
    side = nx.node_connected_component(after, next(n for n in after if str(n) == "0"))
    assert [n for n, club in CLUB.nodes("club") if (n in map(int, side)) != (club == "Mr. Hi")] == [
        8
    ]
    assert all(
        0 < w <= base.edges[int(u), int(v)]["weight"] for u, v, w in after.edges(data="weight")
    )


@pytest.mark.parametrize("finish", [True, False])
def test_the_example_splits_as_the_club_did(finish):
    task = build_task(load_problem("karate-club"))
    result = optimize(task.space, task.objective, {"finish": finish})
    assert_split(result, CLUB)
    assert result.value < 1e-5 * result.initial_value


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("weighted", [True, False])
def test_the_split_holds_in_another_order_and_without_weights(weighted, dtype):
    ties = [(u, v, w if weighted else 1) for u, v, w in CLUB.edges(data="weight")]
    base = nx.Graph()
    base.add_weighted_edges_from(ties[i] for i in np.random.default_rng(0).permutation(78))
    space, goal = (
        DesignSpace(base=base, changes="decrease"),
        objective("social_tension", fixed=LEADERS),
    )
    assert_split(optimize(space, goal, {"dtype": dtype}), base)


def test_three_leaders_get_a_clique_each():
    base = nx.ring_of_cliques(3, 5)
    goal = objective("social_tension", fixed={2: 1, 7: 4, 12: -2})
    after = optimize(DesignSpace(base=base, changes="decrease"), goal).network.to_networkx()
    assert set(after.edges) == {(u, v) for u, v in base.edges if u // 5 == v // 5}


@pytest.mark.parametrize("exact", [True, False])
def test_a_budget_holds_through_the_finish(exact):
    space = DesignSpace(base=CLUB, changes="decrease", budget=Budget(total=20, exact=exact))
    result = optimize(space, objective("social_tension", fixed=LEADERS), {"steps": 30})
    assert result.spent == pytest.approx(20) if exact else result.spent < 20 + 1e-9
    assert result.value < result.initial_value


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize(("scale", "horizon"), [(1, 0.1), (1, 10), (1e3, 10)])
def test_value_and_estimate_match_the_matrix_exponential(scale, horizon, directed):
    matrix = scale * nx.to_numpy_array(CLUB)
    matrix = matrix * np.random.default_rng(0).random((34, 34)) ** 2 if directed else matrix
    rates = matrix - np.diag(matrix.sum(1))
    rates[[0, 33]] = 0
    opinions = expm(horizon * rates) @ np.r_[1, np.zeros(32), -1]
    wanted = (matrix * (opinions - opinions[:, None]) ** 2).sum() / matrix.sum()
    goal, network = (
        objective("social_tension", fixed=LEADERS, horizon=horizon),
        Network.from_graph(matrix),
    )
    assert goal.value(network).item() == pytest.approx(wanted, rel=1e-7)
    assert goal.evaluate(network, 0).value.item() == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize(
    ("fixed", "weights", "words"),
    [
        ({0: 1, 34: -1}, "nonnegative", "objective.fixed: the network has no node called '34'"),
        ({0: 1, 33: 1}, "nonnegative", "different opinions"),
        ({0: 1, 33: "no"}, "nonnegative", "objective.fixed"),
        (LEADERS, "any", "network.weights"),
    ],
)
def test_bad_input_is_refused(fixed, weights, words):
    space = DesignSpace("base", base=CLUB, changes="decrease", weights=weights)
    with pytest.raises(InputError, match=words):
        optimize(space, objective("social_tension", fixed=fixed))
