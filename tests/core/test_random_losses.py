import io
import random

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import Budget, DesignSpace, Objective, optimize
from gradnet_core._context import tensors_like

PATH = DesignSpace(nx.path_graph(4), budget=Budget(total=2))
SIZES = torch.tensor([1.0, 4.0, 9.0], dtype=torch.float64)
OPTIMUM = 6**2  # of Σ sᵢ/wᵢ with Σ wᵢ = 1: (Σ √sᵢ)²


def mean(network):
    return (SIZES / network.weights).sum()


def from_torch(network):
    return (SIZES * torch.randn(3).square() / network.weights).sum()


def from_numpy(network):
    return (SIZES * torch.tensor(np.random.exponential(size=3)) / network.weights).sum()


def rarely(network):
    """Most of the mean comes from one draw in twenty."""
    sizes = SIZES.clone()
    sizes[2] *= 20 * (random.random() < 0.05)
    return (sizes / network.weights).sum()


class Subclass(Objective):
    def value(self, network):
        return from_torch(network)


@pytest.mark.parametrize(
    ("loss", "train"), [(from_torch, {}), (from_numpy, {}), (rarely, {"steps": 500})]
)
def test_the_mean_is_minimised_and_reported_with_its_error(loss, train):
    result = optimize(PATH, loss, {"seed": 5, **train})
    true = float(mean(result.network))
    assert true < 1.01 * OPTIMUM
    assert abs(result.value - true) < 3 * result.stderr < 0.25 * true
    assert result.stages[-1]["value"] == result.value


def test_runs_with_other_seeds_are_valued_on_the_same_draws():
    train = {"init": "uniform", "steps": 0, "draws": 40}
    first, second = (optimize(PATH, Subclass(), {**train, "seed": seed}) for seed in (1, 2))
    assert first.value == second.value != pytest.approx(float(mean(first.network)))


def test_a_loss_that_seeds_itself_or_ignores_its_draws_is_not_random():
    def seeded(network):
        torch.manual_seed(0)
        return from_torch(network)

    for loss in (seeded, lambda network: mean(network) + 0 * torch.rand(())):
        assert optimize(PATH, loss, {"steps": 2}).stderr is None


def test_a_generator_of_the_losss_own_is_noticed():
    generator = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="cannot be repeated"):
        result = optimize(PATH, lambda n: mean(n) * generator.random(), {"steps": 2, "draws": 40})
    assert result.stderr > 0


def test_lbfgs_gives_way_to_adam():
    with pytest.warns(UserWarning, match="Adam is used instead"):
        optimize(PATH, from_torch, {"optimizer": "lbfgs", "steps": 1, "draws": 2})


def test_a_random_loss_keeps_a_limit():
    limit = {"python": lambda network: network.weights[2], "at_most": 0.25}
    result = optimize(PATH, from_torch, {"steps": 300}, subject_to=[limit])
    assert result.network.weights[2] <= 0.25 * (1 + 1e-6)
    assert mean(result.network) < 1.01 * (9 / 0.25 + 3**2 / 0.75)


def test_a_resumed_run_averages_the_same_steps():
    train, saved = {"steps": 30, "draws": 40}, io.BytesIO()
    whole = optimize(
        PATH, from_torch, train, observers=[lambda p: p.step == 20 and torch.save(p.state(), saved)]
    )
    saved.seek(0)
    resumed = optimize(PATH, from_torch, train, resume=torch.load(saved, weights_only=True))
    assert (resumed.value, resumed.stderr) == (whole.value, whole.stderr)


def test_a_cpu_generator_serves_on_another_device():
    generator, untouched = torch.Generator().manual_seed(1), torch.Generator().manual_seed(1)
    with tensors_like(torch.ones(1, dtype=torch.float64, device="meta")):
        drawn = torch.randn(3, generator=generator)
    assert (drawn.device.type, drawn.dtype) == ("meta", torch.float64)
    assert not torch.equal(generator.get_state(), untouched.get_state())
