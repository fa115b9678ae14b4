"""The objectives as terms: inside a user's loss, a sum, a limit or a failure."""

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import Budget, DesignSpace, InputError, Network, objective
from gradnet_core._spectral.slopes import probes
from spectral.test_objectives import goal, omega, small_world, weighted
from spectral.truth import true_value

CONVEX = ["algebraic_connectivity", "effective_resistance", "spectral_radius", "consensus_rate"]
ALL = [*CONVEX, "synchrony_alignment"]
each_size = pytest.mark.parametrize("n", [12, 410])


def batch_of(graph, count):
    network = Network.from_graph(graph)
    factors = np.random.default_rng(1).uniform(0.5, 1.5, (count, len(network.weights)))
    return network.with_weights((network.weights * torch.tensor(factors)).requires_grad_())


def truths(name, batch):
    return np.array([true_value(name, a, omega(len(a))) for a in batch.to_numpy()])


def assert_slopes(function, network, within):
    weights = network.weights
    (gradient,) = torch.autograd.grad(function(network).sum(), weights)
    step = within * weights.detach() * torch.tensor(omega(weights.shape[-1]))
    ahead, behind = (function(network.with_weights(weights.detach() + s)) for s in (step, -step))
    assert (gradient * step).sum().item() == pytest.approx(
        (ahead - behind).sum().item() / 2, within
    )


@each_size
@pytest.mark.parametrize("name", ALL)
def test_a_value_is_batched_and_differentiable_without_a_start(name, n):
    found, batch = goal(name, n), batch_of(small_world(n), 2)
    assert found(batch).detach().numpy() == pytest.approx(truths(name, batch), rel=1e-9)
    assert_slopes(found.value, batch, 1e-4)
    single = batch.with_weights(batch.weights[0].float())
    assert found(single).dtype == torch.float32
    assert found.evaluate(single, 0).loss.isfinite()
    assert found.evaluate(single, 0).bound is found.bound(single) is None


@pytest.mark.parametrize("low", [0.5, -1])
@pytest.mark.parametrize("n", [12, 200])
def test_a_directed_radius_is_differentiable(n, low):
    graph = weighted(nx.gnm_random_graph(n, 3 * n, seed=0, directed=True), low, 1)
    found, batch = objective("spectral_radius"), batch_of(graph, 2)
    assert_slopes(found.value, batch, 1e-4)
    value, smooth, linear, _ = found.tangent(batch, found.stages - 1)
    assert value.numpy() == pytest.approx(truths("spectral_radius", batch), rel=1e-9)
    assert smooth.detach().numpy() == pytest.approx(value.numpy(), rel=1e-4)
    assert linear is None


@pytest.mark.parametrize("name", [name for name in ALL if name != "spectral_radius"])
def test_a_directed_network_is_refused(name):
    with pytest.raises(InputError, match="undirected"):
        goal(name, 4)(Network.from_graph(nx.cycle_graph(4, nx.DiGraph)))


@each_size
@pytest.mark.parametrize("name", CONVEX)
def test_a_tangent_touches_and_is_never_beaten(name, n):
    space, found = DesignSpace(small_world(n), budget=Budget(total=1)), objective(name)
    found.start(space)
    batch = batch_of(small_world(n), 3)
    with torch.no_grad():
        batch.weights[1, 3] = 0
        batch.weights[2, (batch.edges == 0).any(0)] = 0
    truth, sign = truths(name, batch), -1 if found.maximize else 1
    value, smooth, linear, _ = found.tangent(batch, found.stages - 1)
    assert value.numpy() == pytest.approx(truth, rel=1e-4, abs=1e-12)
    assert smooth.detach().numpy() == pytest.approx(truth, rel=1e-4, abs=1e-12)
    assert linear[:2].detach().numpy() == pytest.approx(truth[:2], rel=1e-4)
    for stage in (0, 3):
        linear, weights = found.tangent(batch, stage).linear, batch.weights.detach()
        (slopes,) = torch.autograd.grad(linear.sum(), batch.weights)
        everywhere = linear.detach() + ((weights[:, None] - weights) * slopes).sum(-1)
        assert (sign * everywhere.numpy() <= sign * truth[:, None] + 1e-12).all()
    first = batch.with_weights(batch.weights[0])
    assert_slopes(lambda network: found.tangent(network, 1).smooth, first, 1e-2)


@pytest.mark.parametrize(("name", "n"), [*((name, 12) for name in CONVEX), (CONVEX[1], 200)])
def test_the_loss_of_each_edge(name, n):
    graph = small_world(n)
    graph.add_edge(0, n, weight=0.1)
    network, found = Network.from_graph(graph), objective(name)
    weights = network.weights.requires_grad_()
    bridge = int((network.edges == n).any(0).nonzero())
    edges = torch.tensor([9, bridge, 1])
    quick = found.without_each_edge(network, 0, edges)
    slow = found.tangent(network.with_weights(weights * (1 - torch.eye(len(weights))[edges])), 0)
    torch.testing.assert_close(quick, slow)
    assert quick.value.isinf().tolist() == [False, name == "effective_resistance", False]
    for pair in zip(quick[1:3], slow[1:3], strict=True):
        slopes = [torch.autograd.grad(x.sum(), weights, retain_graph=True)[0] for x in pair]
        torch.testing.assert_close(*slopes)


def test_probes_ignore_the_default_device():
    like = torch.ones(1)
    with torch.device("meta"):
        inside = probes(like, 5, 2)
    assert torch.equal(inside, probes(like, 5, 2))
