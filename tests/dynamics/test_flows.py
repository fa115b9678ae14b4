import math

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.linalg import expm

from gradnet_core import DivergenceError, InputError, Network, integrate, iterate

X0 = [1.0, 0.0, -0.5, 0.25]
WAYS = {
    "torch": {"compile": False},
    "checkpoints": {"compile": False, "adjoint": True},
    "compiled": {"compile": True},
}


def ring(dtype=torch.float64):
    network = Network.from_graph(nx.cycle_graph(4), dtype)
    return network.with_weights(torch.tensor([0.5, 1.0, 1.5, 0.7], dtype=dtype, requires_grad=True))


def diffusion(t, x, network):
    return network.matvec(x) - network.strength() * x


def walk(t, x, network):
    return 1j * diffusion(t, x, network)


def exact(network, x0, time, factor=1):
    generator = -factor * time * network.laplacian()
    return torch.matrix_exp(generator) @ generator.new_tensor(x0)


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
@pytest.mark.parametrize("options", [{}, {"step": 0.025}], ids=["adaptive", "fixed"])
@pytest.mark.parametrize(("f", "factor"), [(diffusion, 1), (walk, 1j)], ids=["real", "complex"])
def test_states_and_gradients_match_the_matrix_exponential(f, factor, options, way):
    network, times = ring(), [0, 0.21, 0.5]
    found = integrate(f, network, np.array(X0, type(factor * 1.0)), times, **way, **options)
    wanted = torch.stack([exact(network, X0, t, factor) for t in times])
    torch.testing.assert_close(found, wanted, atol=2e-6, rtol=0)
    ours, true = (torch.autograd.grad((x**3).real.sum(), network.weights) for x in (found, wanted))
    torch.testing.assert_close(ours, true, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_fixed_steps_converge_at_their_order(method, order):
    network = ring()
    ends = [
        integrate(diffusion, network, X0, [0, 1], method=method, step=h)[-1] for h in (0.05, 0.025)
    ]
    coarse, fine = ((end - exact(network, X0, 1)).norm().item() for end in ends)
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def test_the_adjoint_reaches_every_tensor_that_f_uses():
    def gradients(adjoint):
        params = torch.tensor([0.7, 1.0, 1.2, 0.8], dtype=torch.float64, requires_grad=True)
        leak = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
        x0 = torch.tensor(X0, dtype=torch.float64, requires_grad=True)
        network = ring().with_weights(params**2)
        laplacian, drive = network.laplacian(), params.sin()

        def f(t, x, network):
            return drive * t - laplacian @ x - leak * x

        end = integrate(f, network, x0, [0, 0.5], adjoint=adjoint)[-1]
        return torch.autograd.grad(end.square().sum(), [params, leak, x0])

    torch.testing.assert_close(gradients(True), gradients(False), atol=1e-6, rtol=0)


def test_a_batch_of_networks_shares_one_start():
    network = ring()
    weights = network.weights * torch.tensor([[1.0], [2.0], [0.1]])
    together = integrate(diffusion, network.with_weights(weights), X0, [0, 0.3], step=0.1)
    for k, row in enumerate(weights):
        alone = integrate(diffusion, network.with_weights(row), X0, [0, 0.3], step=0.1)
        torch.testing.assert_close(together[:, k], alone, atol=1e-14, rtol=0)


def test_float32_runs_backwards_in_time():
    found = integrate(diffusion, ring(torch.float32), X0, [0.3, 0.0])
    assert found.dtype == torch.float32
    torch.testing.assert_close(found[-1].double(), exact(ring(), X0, -0.3), atol=1e-4, rtol=0)


def test_a_sparse_network_too_large_for_a_matrix():
    n = 200_000
    edges = torch.stack([torch.arange(n - 1), torch.arange(1, n)])
    network = Network(torch.ones(n - 1, dtype=torch.float64), edges, range(n))
    end = integrate(diffusion, network, np.eye(1, n)[0], [0, 0.1], step=0.05)[-1]
    short = expm(-0.1 * nx.laplacian_matrix(nx.path_graph(10)).toarray())[0]
    np.testing.assert_allclose(end[:10], short, atol=1e-5)


@pytest.mark.parametrize("options", [*WAYS.values(), {"step": 0.02}])
def test_an_event_time_and_its_gradient(options):
    weight = torch.tensor([0.8], dtype=torch.float64, requires_grad=True)
    pair = Network.from_graph(nx.path_graph(2)).with_weights(weight)

    def event(t, x, network):  # the gap is 2·exp(−2wt), and the threshold moves with w too
        return x[0] - x[1] - network.weights[0]

    times, states = integrate(diffusion, pair, [1, -1], [0, 0.25, 5], event=event, **options)
    moment = (2 / weight[0]).log() / (2 * weight[0])
    assert times.tolist() == pytest.approx([0, 0.25, moment.item()], abs=1e-6)
    slopes = [
        torch.autograd.grad(y, weight, retain_graph=True)[0].item()
        for y in (times[-1], moment, states[-1, 0])
    ]
    assert slopes == pytest.approx([slopes[1], slopes[1], 0.5], abs=1e-5)


def test_an_event_that_never_comes_leaves_every_time():
    times, states = integrate(diffusion, ring(), X0, [0, 0.5, 1], event=lambda t, x, _: x - 5)
    assert times.tolist() == [0, 0.5, 1]
    torch.testing.assert_close(states[-1], exact(ring(), X0, 1), atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("f", "options", "words"),
    [
        (lambda t, x, _: x**2, {"rtol": 1e-3}, "underflowed at t = 0.99"),
        (lambda t, x, _: x**2, {"step": 0.1}, "no longer finite at t = 1"),
        (lambda t, x, _: x * torch.nan, {}, "underflowed at t = 0"),
        (lambda t, x, _: -1e9 * x, {"max_steps": 30}, "30 steps"),
    ],
)
def test_a_failure_is_named(f, options, words):
    with pytest.raises(DivergenceError, match=words):
        integrate(f, ring(), X0, [0, 2], **options)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"method": "rk4"}, "fixed steps"),
        ({"method": "dopri5", "step": 0.1}, "its own steps"),
        ({"method": "rk45"}, "dopri5"),
        ({"rtoll": 1e-3}, "Did you mean 'rtol'"),
        ({"times": 5}, "list of real times"),
        ({"times": [0, 1, 1]}, "rise or fall"),
        ({"x0": [0, 1, np.nan, 0]}, "NaN"),
        ({"f": walk}, "complex too"),
        ({"f": lambda t, x, _: x.sum()}, "shape"),
        ({"event": lambda t, x, _: x[1]}, "0 at the start"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        integrate(**{"f": diffusion, "network": ring(), "x0": X0, "times": [0, 1], **changes})


def test_a_map_gives_matrix_powers_with_their_gradient():
    network = ring()
    batch = network.with_weights(torch.stack([network.weights, 2 * network.weights]))
    orbit = iterate(lambda t, x, network: (t + 1) * network.matvec(x), batch, X0, 3)
    wanted = 6 * batch.dense().matrix_power(3) @ torch.tensor(X0).double()
    assert orbit.shape == (4, 2, 4) and orbit[0, 1].tolist() == X0
    torch.testing.assert_close(orbit[-1], wanted)
    ours, true = (torch.autograd.grad(x.sum(), batch.weights) for x in (orbit[-1], wanted))
    torch.testing.assert_close(ours, true)


def test_a_map_that_blows_up_stops_early():
    with pytest.raises(DivergenceError, match="t = 10"):
        iterate(lambda t, x, _: x**2, ring(), [2.0] * 4, 10**9)
    with pytest.raises(InputError, match="whole number"):
        iterate(diffusion, ring(), X0, 2.5)


@pytest.mark.gpu
def test_states_follow_the_network_to_the_gpu():
    network = Network.from_graph(nx.cycle_graph(4), device="cuda")
    found = integrate(diffusion, network, X0, [0, 1])[-1]
    torch.testing.assert_close(found.cpu(), exact(network, X0, 1).cpu(), atol=1e-6, rtol=0)
