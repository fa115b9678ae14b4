"""The most that a linear function gains over a space, against CVXPY and brute force."""

from itertools import combinations, product

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest

from gradnet_core import Budget, DesignSpace
from gradnet_core._design.support import best_gain, weight_signs
from spectral.truth import admissible, random_space

RULES = [
    {},
    {"changes": "decrease"},
    {"changes": "any"},
    {"changes": "any", "weights": "any"},
    {"changes": "decrease", "weights": "any"},
]


def solved(space, slopes):
    change = cp.Variable(space.size)
    return cp.Problem(cp.Maximize(slopes @ change), admissible(space, change)).solve("CLARABEL")


@pytest.mark.parametrize("norm", [1, 1.5, 2, 4, np.inf])
def test_it_is_the_maximum_on_a_convex_space(norm):
    for seed, (rules, caps, exact) in enumerate(product(RULES, [False, True], [False, True])):
        if exact and norm > 1:
            continue
        share = [0.05, 0.3, 1.5][seed % 3]
        space = random_space(
            seed, 6, base=True, caps=caps, norm=norm, exact=exact, share=share, **rules
        )
        slopes = np.random.default_rng(seed).normal(size=space.size)
        assert best_gain(space, slopes) == pytest.approx(solved(space, slopes), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("rules", RULES)
def test_caps_alone_limit_the_gain(rules):
    space = random_space(0, base=True, caps=True, share=None, **rules)
    slopes = np.random.default_rng(0).normal(size=space.size)
    assert best_gain(space, slopes) == pytest.approx(solved(space, slopes), rel=1e-6)


def test_without_limits_the_gain_is_infinite_or_nothing():
    space = DesignSpace(nodes=3)
    assert best_gain(space, np.array([1.0, 0, -1])) == np.inf
    assert best_gain(space, np.array([0.0, 0, -1])) == 0


@pytest.mark.parametrize("caps", [False, True])
@pytest.mark.parametrize(("norm", "share"), [(1, 0.15), (2, 0.3), (np.inf, 0.3), (1, None)])
def test_no_choice_of_few_edges_gains_more(norm, share, caps):
    rules = {"changes": "any"} if caps or share else {"changes": "decrease"}
    options = {"base": True, "caps": caps, "norm": norm, "share": share, "exact": False, **rules}
    keep = np.arange(5)
    space = random_space(3, 5, max_edges=2, **options).restricted(keep)
    slopes = np.random.default_rng(1).normal(size=5)
    pairs = (np.array(pair) for pair in combinations(keep, 2))
    best = max(solved(space.restricted(pair), slopes[pair]) for pair in pairs)
    assert best - 1e-7 <= best_gain(space, slopes) <= 1.1 * best


def test_a_norm_below_one_is_relaxed():
    space = random_space(0, caps=True, norm=0.5, exact=False, share=0.01)
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=space.size)
    changes = rng.random((2000, space.size)) ** 30
    changes *= space.total / np.linalg.norm(changes * space.price, 0.5, axis=1, keepdims=True)
    assert (changes.clip(max=space.upper) @ slopes).max() <= best_gain(space, slopes) < np.inf


@pytest.mark.parametrize(
    ("rules", "signs"),
    [
        ({}, (1,)),
        ({"weights": "any"}, (1,)),
        ({"weights": "any", "changes": "decrease"}, (-1,)),
        ({"weights": "any", "changes": "any"}, (1, -1)),
        ({"weights": "any", "changes": "decrease", "base": nx.path_graph(3)}, (1, -1)),
    ],
)
def test_the_signs_that_weights_can_take(rules, signs):
    assert weight_signs(DesignSpace(nodes=3, budget=Budget(total=9), **rules)) == signs
