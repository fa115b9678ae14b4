import io

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from gradnet_core import Budget, DesignSpace, DivergenceError, InputError, Objective, optimize
from gradnet_core._training.randomness import restart_seed

PATH = DesignSpace(nx.path_graph(5), budget=Budget(total=2))
PATH_OPTIMUM = (2 * 4**0.5 + 2 * 6**0.5) ** 2  # of the resistance of a tree: (Σ √(n (N − n)))²
LBFGS = {"optimizer": "lbfgs"}


def resistance(network):
    return network.num_nodes * torch.linalg.eigvalsh(network.laplacian())[..., 1:].reciprocal().sum(
        -1
    )


def trace(space, objective, train, smoothing=None, **options):
    seen = []
    result = optimize(
        space,
        objective,
        train,
        smoothing,
        observers=[lambda p: seen.append((p, p.network()))],
        **options,
    )
    return result, seen


@pytest.mark.parametrize(
    "train",
    [
        LBFGS,
        {**LBFGS, "dtype": "float32", "init": "random"},
        {**LBFGS, "parametrization": "log", "init": "uniform"},
        {"optimizer": "Adam", "schedule": "cosine", "renormalize": False},
        {"optimizer": "sgd", "lr": 2, "optimizer_options": {"momentum": 0.5}, "clip": 0.1},
        {"optimizer": "rmsprop", "schedule": "StepLR", "schedule_options": {"step_size": 100}},
        {"optimizer": "nadam", "schedule": "ReduceLROnPlateau"},
        {
            "optimizer": torch.optim.LBFGS,
            "lr": 1,
            "optimizer_options": {"line_search_fn": "strong_wolfe"},
            "steps": 5,
        },
    ],
    ids=str,
)
def test_every_optimiser_reaches_the_closed_form(train):
    result = optimize(PATH, resistance, {"steps": 300, **train})
    assert result.value == pytest.approx(PATH_OPTIMUM, rel=1e-5)
    assert result.value < result.initial_value


@pytest.mark.parametrize(
    "train", [LBFGS, {"steps": 40}, {"optimizer": "sgd", "steps": 40}], ids=str
)
@pytest.mark.parametrize("budget", [None, "exact", "at most"])
def test_units_change_nothing_but_units(train, budget):
    def answer(unit):
        base = unit * nx.to_numpy_array(nx.lollipop_graph(3, 2))
        limit = budget and Budget(total=3 * unit, exact=budget == "exact")
        space = DesignSpace(base=base, budget=limit, max_weight=1.5 * unit)
        result = optimize(space, resistance, {"steps": 12, **train})
        return np.append(result.network.weights.numpy() / unit, result.value * unit)

    for unit in (1e-6, 1e6):
        np.testing.assert_allclose(answer(unit), answer(1.0), rtol=1e-5, atol=1e-6)


def test_the_best_point_is_kept_with_its_own_value_and_every_step_is_admissible():
    result, seen = trace(PATH, resistance, {"lr": 0.6, "steps": 12})
    values = [progress.value for progress, _ in seen]
    assert values == pytest.approx([float(resistance(network)) for _, network in seen])
    assert min(values) == pytest.approx(result.value) != values[-1]
    assert result.value == float(resistance(result.network))
    assert all(PATH.admits(network.weights.numpy()) for _, network in seen)


def test_an_at_most_budget_is_left_unspent_when_that_is_better():
    space = DesignSpace(nodes=4, budget=Budget(total=12, exact=False))
    result = optimize(space, lambda network: (network.weights - 0.25).square().sum(), LBFGS)
    assert result.network.weights.tolist() == pytest.approx([0.25] * 6, abs=1e-4)
    assert result.unspent == pytest.approx(9, abs=1e-3)


@pytest.mark.parametrize("train", [LBFGS, {"lr": 0.1}], ids=str)
def test_changes_of_either_sign_find_their_signs_under_a_budget(train):
    target = np.random.default_rng(0).normal(size=15)
    space = DesignSpace(nodes=6, changes="any", weights="any", budget=Budget(total=8))
    result = optimize(
        space, lambda network: (network.weights - torch.tensor(target)).square().sum(), train
    )
    # The projection onto an ℓ₁ ball shrinks every entry by the same amount.
    shrink = brentq(lambda t: (np.abs(target) - t).clip(min=0).sum() - 4, 0, 3)
    expected = np.sign(target) * (np.abs(target) - shrink).clip(min=0)
    np.testing.assert_allclose(result.network.weights, expected, atol=2e-3)


class Bounded(Objective):
    def value(self, network):
        return resistance(network)

    def evaluate(self, network, stage):
        found = super().evaluate(network, stage)
        return type(found)(found.loss, found.value, bound=PATH_OPTIMUM)


def test_each_stop_is_named():
    assert optimize(PATH, resistance, LBFGS).stop == "converged"
    assert optimize(PATH, resistance, {"steps": 3}).stop == "steps"
    assert optimize(PATH, resistance, {"max_seconds": 1e-9}).stop == "time"
    stopped = optimize(PATH, resistance, observers=[lambda progress: progress.step == 4])
    assert (stopped.stop, stopped.steps) == ("stopped", 4)
    proven = optimize(PATH, Bounded(), {"gap": 0.01})
    assert proven.stop == "gap"
    assert 0 < proven.gap < 0.01


@pytest.mark.parametrize("train", [{"lr": 0.005}, LBFGS], ids=str)
def test_a_nan_stops_the_run_and_keeps_the_best_so_far(train):
    def fragile(network):
        value = resistance(network)
        return value * (torch.nan if value < 79.5 else 1)

    result = optimize(PATH, fragile, {"init": "uniform", **train})
    assert result.stop == "diverged"
    assert "nan" in result.message
    assert 79.5 <= result.value < result.initial_value
    with pytest.raises(DivergenceError, match="starting network"):
        optimize(PATH, lambda network: network.weights.sum() * torch.nan)


def test_a_warm_start_is_that_network_and_its_missing_edges_can_grow():
    space = DesignSpace(nodes=[4, 3, 2, 1, 0], budget=Budget(total=8))
    result = optimize(space, resistance, LBFGS, start=nx.path_graph(5))
    assert result.initial_value == pytest.approx(20)  # the sum of the path's distances
    assert result.value == pytest.approx(10)  # the uniform complete graph


@pytest.mark.parametrize(
    ("train", "smoothing"),
    [
        (LBFGS, None),
        ({"schedule": "cosine"}, {"radius": 0.1, "anneal": "linear", "batch_size": 3}),
        (LBFGS, {"radius": 0.1}),
    ],
    ids=str,
)
@pytest.mark.parametrize("max_edges", [None, 6])
def test_a_resumed_run_takes_the_same_steps(train, smoothing, max_edges):
    space = DesignSpace(nodes=5, base=nx.path_graph(5), budget=Budget(total=2), max_edges=max_edges)
    train, saved = {**train, "steps": 12, "finish": False}, io.BytesIO()

    def save(progress):
        if progress.step == (15 if max_edges else 5):
            torch.save(progress.state(), saved)

    whole = optimize(space, resistance, train, smoothing, observers=[save])
    saved.seek(0)
    resumed = optimize(
        space, resistance, train, smoothing, resume=torch.load(saved, weights_only=True)
    )
    assert torch.equal(resumed.network.weights, whole.network.weights)
    assert (resumed.steps, resumed.initial_value) == (whole.steps, whole.initial_value)


def test_pruning_and_the_penalty_leave_fewer_edges_and_spend_the_budget():
    space = DesignSpace(nodes=6, base=nx.path_graph(6), budget=Budget(total=20))

    def changes(**train):
        result = optimize(space, resistance, {**LBFGS, **train})
        assert result.spent == pytest.approx(20)
        assert result.value == pytest.approx(float(resistance(result.network)))
        return space.change(result.network.weights.numpy())

    assert np.count_nonzero(changes() > 1e-3) >= 10
    assert np.count_nonzero(changes(prune_to=4)) == 4
    assert np.count_nonzero(changes(prune_below=0.95)) == np.count_nonzero(changes() > 0.95)
    assert np.count_nonzero(changes(sparsity=2) > 1e-3) < 8


def test_a_steep_loss_is_solved_by_default():
    rates = torch.rand(8, 8, dtype=torch.float64, generator=torch.manual_seed(0))
    space = DesignSpace(nodes=8, budget=Budget(total=40))

    def growth(network):
        return torch.matrix_exp(8 * network.dense() * rates).sum()

    assert optimize(space, growth).value < 1.5 * optimize(space, growth, LBFGS).value


def test_the_penalty_is_free_of_units():
    def changes(unit):
        space = DesignSpace(
            base=unit * nx.to_numpy_array(nx.path_graph(6)), budget=Budget(total=20 * unit)
        )
        return optimize(space, resistance, {"steps": 30, "sparsity": 1}).network.weights / unit

    np.testing.assert_allclose(changes(1e6), changes(1), atol=1e-6)


def test_float32_spends_a_small_budget_exactly_beside_a_base():
    space = DesignSpace("base", base=nx.cycle_graph(40), budget=Budget(total=1e-4))
    assert optimize(space, resistance, {"steps": 3, "dtype": "float32"}).spent == pytest.approx(
        1e-4, rel=1e-8
    )


def test_a_loss_that_draws_random_numbers_is_repeatable_and_leaves_the_generators_alone():
    draws = []

    def shaky(network):
        draws.append(np.random.rand())
        return resistance(network) + network.weights @ torch.rand(4)

    before = torch.get_rng_state()
    assert optimize(PATH, shaky, {"steps": 5}).value == optimize(PATH, shaky, {"steps": 5}).value
    assert draws[: len(draws) // 2] == draws[len(draws) // 2 :]
    assert len(set(draws)) > 1000
    assert torch.equal(before, torch.get_rng_state())


def test_the_default_adam_takes_torchs_steps_and_either_goes_on_from_the_others_checkpoint():
    def descend(optimizer, resume=None):
        states = []
        train = {"optimizer": optimizer, "steps": 20, "optimizer_options": {"betas": [0.8, 0.9]}}
        watch = [lambda progress: states.append(progress.state())]
        optimize(PATH, resistance, {**train, "schedule": "linear"}, observers=watch, resume=resume)
        return states

    ours, torchs = descend("adam"), descend(torch.optim.Adam)
    for states in (ours, descend("adam", torchs[7]), descend(torch.optim.Adam, ours[7])):
        torch.testing.assert_close(states[-1]["point"]["params"], torchs[-1]["point"]["params"])


def test_restart_seeds_differ_and_the_first_is_the_problems():
    seeds = [restart_seed(seed, restart) for seed in range(5) for restart in range(20)]
    assert len(set(seeds)) == 100
    assert seeds[::20] == list(range(5))


@pytest.mark.parametrize(
    ("train", "message"),
    [
        ({"stpes": 3}, "train.stpes: unknown key. Did you mean 'steps'"),
        ({"lr": float("nan")}, "train.lr: should be a finite"),
        ({"steps": True}, "needs a number"),
        ({"optimizer": "adm"}, "Did you mean 'adam'"),
        ({"optimizer_options": {"beta": 1}}, "torch refuses"),
        ({"optimizer": "sparseadam"}, "torch refuses"),
        ({"optimizer_options": {"betas": [0.9]}}, "torch refuses"),
        ({"schedule": "StepLR", "schedule_options": {"step_size": 0}}, "torch refuses"),
        ({"schedule_options": {"gamma": 0.5}}, "takes no options"),
        ({"schedule": "cosin"}, "Did you mean 'cosine'"),
        ({"device": "gpu0"}, "train.device"),
    ],
)
def test_bad_settings_are_refused(train, message):
    with pytest.raises(InputError, match=message):
        optimize(PATH, resistance, train)
