"""No admissible network beats a bound, wherever the bound was made."""

import numpy as np
import pytest
import torch

from gradnet_core import InputError, Network, objective, optimize
from gradnet_core._design.budget import norm
from spectral.truth import optimum, random_space, true_value

NAMES = ["algebraic_connectivity", "effective_resistance", "spectral_radius", "consensus_rate"]


def any_space(seed):
    rng = np.random.default_rng(seed)
    changes = str(rng.choice(["increase", "decrease", "any"]))
    base = changes == "decrease" or rng.random() < 0.7
    return random_space(
        seed,
        int(rng.integers(5, 9)),
        base=base,
        caps=rng.random() < 0.5,
        norm=float(rng.choice([0.7, 1, 1, 1.5, 2, np.inf])),
        exact=rng.random() < 0.5,
        share=rng.choice([None, 0.05, 0.3, 0.6]),
        changes=changes,
        weights=str(rng.choice(["nonnegative", "nonnegative", "any"])),
        max_edges=int(rng.integers(1, 4)) if base and rng.random() < 0.3 else None,
    )


def samples(space, rng, count):
    """Admissible weights, from spread out to all on a few edges, made without the parameter map."""
    for _ in range(count):
        sign = np.where(rng.random(space.size) < 0.5, 1, -1)
        sign = np.select([space.lower == 0, space.upper == 0], [1, -1], sign)
        change = sign * rng.random(space.size) ** rng.choice([0.1, 1, 8]) * space.unit
        change[rng.permutation(space.size)[space.rules.max_edges or space.size :]] = 0
        for _ in range(30 if space.budget else 0):
            change = change.clip(space.lower, space.upper)
            change *= space.total / norm(space.price * change, space.budget.norm)
        weights = space.graph.weights.copy()
        weights[: space.size] += change.clip(space.lower, space.upper)
        if not (space.budget and space.budget.exact) or space.spent(weights) > space.total - 1e-12:
            assert space.admits(weights)
            yield weights


def network_of(space, weights):
    return Network.from_graph(space.graph).with_weights(torch.tensor(weights))


@pytest.mark.parametrize("name", NAMES)
def test_no_network_beats_a_bound(name):
    tried = 0
    for seed in range(20):
        space, goal = any_space(seed), objective(name)
        try:
            goal.check(space)
        except InputError:
            continue
        sign, bounds = (-1 if goal.maximize else 1), []
        networks = [network_of(space, w) for w in samples(space, np.random.default_rng(seed), 12)]
        if not space.rules.max_edges:
            result = optimize(space, goal, {"steps": 6, "finish": False})
            networks.append(result.network)
            bounds.append(result.bound)
        values = sign * np.array([true_value(name, network.to_numpy()) for network in networks])
        goal.start(space)
        bounds += [goal.bound(networks[i]) for i in np.argsort(values)[:1]]
        for bound in (bound for bound in bounds if bound is not None):
            assert sign * bound <= values.min() + 1e-12, seed
            tried += 1
    assert tried > 20


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_limit_on_edges_is_respected_by_the_bound(name):
    changes = "decrease" if name == "spectral_radius" else "increase"
    options = {"base": True, "caps": True, "exact": False, "changes": changes}
    space = random_space(4, 5, max_edges=1, **options)
    best = min(optimum(name, space.restricted(np.array([edge]))) for edge in range(space.size))
    result = optimize(space, name, {"steps": 20, "finish": False})
    assert result.bound <= best * (1 + 1e-6)
    assert result.bound > 0.7 * best


@pytest.mark.parametrize("name", NAMES[1:])
def test_the_papers_sign_map_gets_no_bound(name):
    assert optimize(random_space(0, smooth_abs=0.1), name, {"steps": 3}).bound is None
