"""Noise batches, and users' functions that can or cannot take one."""

import numpy as np
import pytest
import torch
from scipy import stats

from gradnet_core import DesignSpace, InputError, optimize
from gradnet_core._composite.statement import as_objective
from gradnet_core._training.descent import make_batch
from gradnet_core._training.settings import Smoothing, Training

FREE = DesignSpace(nodes=4, changes="any", weights="any")  # here the weights are the parameters
ONES = torch.ones(6, dtype=torch.float64)


def batch_of(function, seed=0, **smoothing):
    noise = Smoothing(**{"radius": 0.5, "batch_size": 7, **smoothing})
    return make_batch(FREE, as_objective(function), Training(seed=seed, steps=10), noise)


def samples(step=0, **options):
    seen = []

    def record(network):
        seen.append(network.weights.detach())
        return network.weights.square().sum(-1)

    batch_of(record, **options).mean(ONES, step, 0)
    return seen[-1].numpy()


@pytest.mark.parametrize(
    ("kind", "undo", "law"),
    [
        ("uniform", lambda w: w - 1, stats.uniform(-0.5, 1)),
        ("gaussian", lambda w: w - 1, stats.norm(0, 0.5)),
        ("multiplicative", np.log, stats.uniform(-0.5, 1)),
    ],
)
def test_noise_follows_its_law_and_comes_in_one_call(kind, undo, law):
    noise = undo(samples(kind=kind, batch_size=500))
    assert noise.shape == (500, 6)
    assert stats.kstest(noise.ravel(), law.cdf).pvalue > 0.01
    assert kind == "gaussian" or np.abs(noise).max() <= 0.5


def test_a_sample_depends_on_its_address_alone():
    np.testing.assert_array_equal(samples(batch_size=3), samples(batch_size=9)[:3])
    np.testing.assert_array_equal(samples(batch_size=9, chunk=5), samples(batch_size=9)[5:])
    assert not np.isin(samples(), [samples(step=1), samples(seed=1)]).any()
    np.testing.assert_allclose(samples(step=5, anneal="linear") - 1, (samples(step=5) - 1) / 2)


def vectorised(network):
    return network.dense().square().sum((-1, -2))


def mappable(network):
    return torch.trace(network.dense() @ network.dense())


def branching(network):
    return vectorised(network) if network.weights.sum().item() > -1e9 else None


def mixing(network):
    """Right for one network. For a batch it has the right shape, and the wrong values."""
    weights = network.weights
    return 2 * weights.square().sum(-1) / weights.max() * weights.max(-1).values


@pytest.mark.parametrize("function", [vectorised, mappable, branching, mixing])
@pytest.mark.parametrize("chunk", [None, 2])
def test_the_gradient_is_that_of_the_mean_whatever_the_function_can_take(function, chunk):
    weights = samples()
    batch = batch_of(function, chunk=chunk)
    loss, gradient, _ = batch.mean(ONES, 0, 0)
    assert loss == pytest.approx(2 * np.square(weights).sum(1).mean())
    np.testing.assert_allclose(gradient, 4 * weights.mean(0))
    batch.connect(lambda ask: torch.stack([batch.share(ask, k, 9) for k in range(9)]))
    np.testing.assert_allclose(batch.mean(ONES, 0, 0)[1], gradient)


@pytest.mark.parametrize("pack", [lambda loss, m: (loss, m), lambda loss, m: {"loss": loss, **m}])
def test_a_loss_may_return_metrics_and_make_tensors_without_a_dtype(pack):
    def loss(network):
        return pack(
            (network.dense() @ torch.ones(4)).square().sum(), {"top": network.weights.max()}
        )

    seen = []
    result = optimize(
        FREE,
        loss,
        {"steps": 2},
        {"radius": 0.1},
        observers=[lambda p: seen.append(p.metrics["top"])],
    )
    assert len(seen) == 3
    assert result.metrics == {"top": float(result.network.weights.max())}
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda network: network.weights, r"shape \(6,\), not a real scalar"),
        (lambda network: 1.0, "returned a float"),
        (lambda network: None, "returned a NoneType"),
        (lambda network: network.weights.sum().detach(), "no gradient"),
        (lambda network: torch.ones(1, requires_grad=True), "no gradient"),
        (lambda network: torch.tensor(network.dense().numpy().sum()), "leaves torch for NumPy"),
        (lambda network: (network.weights.sum(), {"w": network.weights}), "not one number"),
    ],
)
def test_a_loss_that_cannot_be_descended_is_told_so(loss, message):
    with pytest.raises(InputError, match=message):
        optimize(FREE, loss)
