import io

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.optimize import minimize

from convex_problems import KINDS, LAMBDA, RESISTANCE, draw
from gradnet_core import Budget, DesignSpace, InputError, Network, objective, optimize

PATH = DesignSpace(nx.path_graph(5), budget=Budget(total=2))
FREE = DesignSpace(nx.path_graph(5))
PATH_LAMBDA = 6 * 0.4 / 24  # the best λ₂ of a path: 6b / (n² − 1)


def peak(network):
    return network.strength().max()


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_convex_problems_reach_cvxpys_optimum_and_it_never_beats_the_bound(seed):
    space, problem, optimum = draw(seed)
    bounds = []
    result = optimize(space, **problem, observers=[lambda progress: bounds.append(progress.bound)])
    sign = -1 if problem["objective"] == LAMBDA else 1
    assert result.value == pytest.approx(optimum, rel=1e-3)
    assert 0 <= result.gap < 1e-3
    found = [bound for bound in (*bounds, result.bound) if bound is not None]
    assert all(sign * (optimum - bound) > -1e-6 * abs(optimum) for bound in found)
    assert all(own["violation"] <= 1e-6 * abs(own["limit"]) for own in result.constraints)
    assert space.admits(result.network.weights.numpy())


@pytest.mark.parametrize("level", [1e-5, 0.5, 1e5])
def test_the_cheapest_network_is_found_in_any_units(level):
    result = optimize(FREE, "cost", subject_to=[{"name": LAMBDA, "at_least": level}])
    assert result.value == pytest.approx(2 * level / PATH_LAMBDA, rel=1e-3)
    assert result.spent == pytest.approx(result.value, rel=1e-14)
    true = nx.laplacian_spectrum(result.network.to_networkx())[1]
    assert true >= level * (1 - 1e-6)
    (limit,) = result.constraints
    assert limit == {
        "name": LAMBDA,
        "value": pytest.approx(true),
        "limit": level,
        "violation": pytest.approx(0, abs=1e-6 * level),
    }


def test_a_space_without_a_budget_has_a_bound_if_something_holds_the_weights():
    result = optimize(FREE, "consensus_rate", subject_to=[{"name": RESISTANCE, "at_most": 38}])
    assert 0 <= result.gap < 1e-3
    with pytest.raises(InputError, match="without a budget"):
        optimize(FREE, LAMBDA, subject_to=[{"name": RESISTANCE, "at_most": 38}])


def test_a_base_that_meets_the_limit_needs_nothing():
    space = DesignSpace(base=nx.cycle_graph(5))
    result = optimize(space, "cost", subject_to=[{"name": LAMBDA, "at_least": 0.1}])
    assert (result.value, result.gap, result.stop) == (0, 0, "converged")


@pytest.mark.parametrize(
    "train", [{}, {"optimizer": "adam", "steps": 600, "schedule": "cosine"}], ids=str
)
def test_a_users_limit_and_a_band_agree_with_scipy(train):
    def first(network):
        return network.weights[0]

    limits = [
        {"python": peak, "at_most": 0.52},
        {"python": first, "at_least": 0.23, "at_most": 0.23},
    ]
    result = optimize(PATH, RESISTANCE, train, subject_to=limits)
    truth = minimize(
        lambda w: np.array([4, 6, 6, 4]) @ (1 / w),
        np.full(4, 0.25),
        constraints=[
            {"type": "eq", "fun": lambda w: [w.sum() - 1, w[0] - 0.23]},
            {"type": "ineq", "fun": lambda w: 0.52 - w[1:] - w[:-1]},
        ],
        tol=1e-12,
    )
    assert result.value == pytest.approx(truth.fun, rel=1e-3)
    assert [own["name"] for own in result.constraints] == ["peak", "first", "first"]
    assert all(own["violation"] < 1e-7 for own in result.constraints)
    assert result.bound is None


def test_an_impossible_limit_says_how_close_it_came_and_proves_it():
    result = optimize(PATH, RESISTANCE, subject_to=[{"name": LAMBDA, "at_least": 0.2}])
    assert (result.stop, result.bound) == ("infeasible", None)
    assert result.constraints[0]["violation"] == pytest.approx(0.2 - PATH_LAMBDA, rel=1e-3)
    assert "algebraic_connectivity at least 0.2 is not met" in result.message
    proven = float(result.message.split("gets above ")[1].split(":")[0])
    assert round(PATH_LAMBDA, 7) <= proven < 1.01 * PATH_LAMBDA  # it is printed to 7 digits


def test_limits_that_exclude_each_other_are_proven_to():
    limits = [{"name": LAMBDA, "at_least": 0.0995}, {"name": "spectral_radius", "at_most": 0.4}]
    assert "all the limits at once" in optimize(PATH, RESISTANCE, subject_to=limits).message
    unproven = optimize(PATH, RESISTANCE, subject_to=[{"python": peak, "at_most": 0.4}])
    assert unproven.stop == "infeasible"
    assert "not proven" in unproven.message


def test_a_sum_counts_a_maximised_term_negatively_and_reports_each():
    terms = [{"name": LAMBDA, "weight": 30}, {"python": peak}]
    seen = []
    result = optimize(
        PATH, {"sum": terms}, observers=[lambda progress: seen.append(progress.metrics)]
    )
    connectivity, top = result.metrics[f"term/{LAMBDA}"], result.metrics["term/peak"]
    assert result.value == pytest.approx(top - 30 * connectivity)
    assert connectivity == pytest.approx(nx.laplacian_spectrum(result.network.to_networkx())[1])
    assert seen[0].keys() == result.metrics.keys()
    assert result.bound is None


def test_cost_inside_a_loss_knows_the_base_and_the_prices():
    space = DesignSpace("base", base=nx.path_graph(2), cost=3)
    cost, resistance = objective("cost"), objective(RESISTANCE)
    result = optimize(space, lambda n: cost(n) + 24 * resistance(n), {"optimizer": "lbfgs"})
    assert result.value == pytest.approx(6 * (2 - 1) + 24 / 2)
    assert cost(Network.from_graph(nx.path_graph(3))) == 4


def test_a_resumed_run_keeps_its_multipliers():
    problem = {"objective": "cost", "subject_to": [{"name": LAMBDA, "at_least": 0.5}]}
    saved = io.BytesIO()
    whole = optimize(
        FREE, **problem, observers=[lambda p: p.step == 9 and torch.save(p.state(), saved)]
    )
    saved.seek(0)
    resumed = optimize(FREE, **problem, resume=torch.load(saved, weights_only=True))
    assert torch.equal(resumed.network.weights, whole.network.weights)
    assert resumed.steps == whole.steps > 9


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        ({"subject_to": [{"name": LAMBDA, "atleast": 1}]}, "subject_to.0.atleast: .*'at_least'"),
        ({"subject_to": [{"name": "algebraic", "at_least": 1}]}, "subject_to.0.name: no objective"),
        ({"subject_to": [{"name": LAMBDA}]}, "subject_to.0: needs `at_least`"),
        ({"subject_to": [{"name": LAMBDA, "at_least": 2, "at_most": 1}]}, "contradicts"),
        (
            {"subject_to": [{"name": LAMBDA, "at_least": 2}, {"name": LAMBDA, "at_most": 1}]},
            "contradicts",
        ),
        ({"subject_to": [{"name": RESISTANCE, "at_most": -1}]}, "never negative"),
        ({"subject_to": [{"name": LAMBDA, "at_least": "x"}]}, "subject_to.0.at_least"),
        ({"subject_to": [{"python": "f.py:f", "at_least": 1}]}, "the function itself"),
        (
            {"subject_to": [{"python": lambda n: n.weights @ torch.rand(4), "at_most": 1}]},
            "is random",
        ),
        ({"objective": "cost"}, "exact budget fixes the cost"),
        ({"objective": {"sum": []}}, "at least one term"),
        (
            {"objective": {"sum": [LAMBDA, lambda n: peak(n).detach()]}},
            "sum.1.python: .* no gradient",
        ),
        ({"objective": {"sum": [{"name": LAMBDA, "wieght": 2}]}}, "'weight'"),
    ],
)
def test_a_bad_statement_is_refused_by_name(problem, message):
    with pytest.raises(InputError, match=message):
        optimize(PATH, **{"objective": RESISTANCE, **problem})
