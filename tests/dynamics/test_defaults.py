"""What must be right without being asked: pulses, units, instability, stiffness and noise."""

import math
import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from gradnet_core import DivergenceError, InputError, Network, integrate
from gradnet_core._dynamics import choice, stepping
from gradnet_core._dynamics.finer import finer_steps
from gradnet_core._errors import Note
from gradnet_core._seeding import seeded

PAIR = Network.from_graph(nx.path_graph(2))
X0 = [1.0, 0.0, -0.5, 0.25]
both_ways = pytest.mark.parametrize("compile", [False, True], ids=["torch", "compiled"])


@pytest.fixture(autouse=True)
def nothing_said():
    choice._said.clear()


def ring(*weights):
    weights = torch.tensor(weights or (0.5, 1.0, 1.5, 0.7), dtype=torch.float64, requires_grad=True)
    return Network.from_graph(nx.cycle_graph(4)).with_weights(weights)


def diffusion(t, x, network):
    return network.matvec(x) - network.strength() * x


def pulse(height, first=5, last=6):
    return lambda t, x, _: height * torch.ones_like(x) * ((t >= first) & (t < last))


@both_ways
@pytest.mark.parametrize("height", [1e-12, 1.0, 1e12])
def test_a_pulse_that_the_times_resolve_is_felt_in_any_units(compile, height):
    times = torch.linspace(0, 20, 21)
    x = integrate(pulse(height, 4.7, 5.4), PAIR, [0, 0], times, compile=compile)
    assert x[-1, 0].item() == pytest.approx(0.7 * height, rel=1e-5, abs=0)


@both_ways
@pytest.mark.parametrize("options", [{}, {"step": 3}, {"method": "stiff"}])
def test_named_jumps_make_a_brief_pulse_exact(compile, options):
    f, jumps = pulse(1000.0, 5, 5.001), [5.001, 5, 99]
    x = integrate(f, PAIR, [0, 0], [0, 20], jumps=jumps, compile=compile, **options)
    assert x[-1, 0].item() == pytest.approx(1, rel=1e-9)


def test_each_entry_is_accurate_in_its_own_units():
    def turn(t, x, _):  # a small fast oscillator, a large constant, and a small driven entry
        return torch.stack([5 * x[1], -5 * x[0], 0 * x[2], 1e-9 * torch.cos(9 * t)])

    for start in ([1e-9, 0, 0, 0], [1e-9, 1e-9, 1, 0], [0, 0, 1, 0]):
        end = integrate(turn, PAIR, start, [0, 4], compile=True)[-1]
        first = start[0] * math.cos(20) + start[1] * math.sin(20)
        assert end[0].item() == pytest.approx(first, rel=1e-4, abs=0)
        assert end[3].item() == pytest.approx(1e-9 * math.sin(36) / 9, rel=1e-4, abs=0)


@both_ways
def test_the_adjoint_gives_the_true_gradient_of_damped_dynamics(compile):
    network = ring(2.0, 0.3, 0.01, 0.2)
    found = integrate(diffusion, network, X0, [0, 10], adjoint=True, compile=compile)[-1, 0]
    true = (torch.matrix_exp(-10 * network.laplacian()) @ torch.tensor(X0).double())[0]
    ours, wanted = (torch.autograd.grad(x, network.weights)[0] for x in (found, true))
    torch.testing.assert_close(ours, wanted, rtol=1e-4, atol=1e-8)


def test_checkpoints_run_again_under_the_default_type_of_the_first_run():
    def gradient(adjoint):
        network, usual = ring(), torch.get_default_dtype()
        torch.set_default_dtype(torch.float64)
        try:
            end = integrate(
                lambda t, x, net: torch.eye(4) @ diffusion(t, x, net),
                *(network, X0, [0, 1]),
                adjoint=adjoint,
                compile=False,
            )
        finally:
            torch.set_default_dtype(usual)
        return torch.autograd.grad(end[-1, 0], network.weights)

    torch.testing.assert_close(gradient(True), gradient(False))


@both_ways
@pytest.mark.parametrize("method", ["euler", "midpoint", "rk4"])
def test_an_unstable_step_is_an_error_and_a_barely_stable_one_is_not(compile, method):
    network, limit = ring(), 2.785 if method == "rk4" else 2
    limit /= torch.linalg.eigvalsh(network.laplacian())[-1].item()
    options = {"method": method, "compile": compile}
    with pytest.raises(DivergenceError, match="unstable"):
        integrate(diffusion, network, X0, [0, 42 * limit], step=1.05 * limit, **options)
    assert (
        integrate(diffusion, network, X0, [0, 38 * limit], step=0.95 * limit, **options).max() < 2
    )


def test_finer_steps_are_half_as_long_and_tell_that_they_were_used():
    with finer_steps() as refinement:
        integrate(diffusion, ring(), X0, [0, 0.1])
        assert not refinement.used
        halved = integrate(diffusion, ring(), X0, [0, 1], step=0.25)
    assert refinement.used
    torch.testing.assert_close(halved, integrate(diffusion, ring(), X0, [0, 1], step=0.125))


@pytest.mark.parametrize(("compile", "rate", "rtol"), [(True, 1e5, 1e-7), (False, 300, 1e-4)])
def test_stiff_rates_with_their_gradient(compile, rate, rtol):
    network, times = ring(rate, 1.0, rate**0.5, 0.3), [0, 0.5, 2]
    found = integrate(diffusion, network, X0, times, method="stiff", rtol=rtol, compile=compile)
    flows = torch.stack([torch.matrix_exp(-t * network.laplacian()) for t in times])
    true = flows @ flows.new_tensor(X0)
    torch.testing.assert_close(found, true, atol=rtol ** (2 / 3), rtol=0)  # it is of second order
    ours, wanted = (torch.autograd.grad(x[1, 0], network.weights)[0] for x in (found, true))
    scaled = (each * network.weights.detach() for each in (ours, wanted))
    torch.testing.assert_close(*scaled, atol=rtol ** (2 / 3), rtol=0)


def test_robertsons_reactions():
    def rates(x):
        slow, fast = 1e4 * x[1] * x[2] - 0.04 * x[0], 3e7 * x[1] ** 2
        return [slow, -slow - fast, fast]

    found = integrate(
        lambda t, x, _: torch.stack(rates(x)), PAIR, [1, 0, 0], [0, 100], method="stiff"
    )
    true = solve_ivp(lambda t, x: rates(x), [0, 100], [1, 0, 0], "LSODA", rtol=1e-10, atol=1e-14)
    np.testing.assert_allclose(found[-1], true.y[:, -1], rtol=2e-4)


def test_an_explicit_method_that_meets_stiffness_names_the_remedy():
    with pytest.warns(Note, match='method="stiff"'):
        integrate(diffusion, ring(1e3, 1, 1, 1), X0, [0, 5])
    with pytest.raises(DivergenceError, match='method="stiff"'):
        integrate(diffusion, ring(1e5, 1, 1, 1), X0, [0, 5])
    with warnings.catch_warnings(action="error"):  # many steps, but for accuracy
        integrate(lambda t, x, _: torch.stack([x[1], -x[0]]), PAIR, [1, 0], [0, 500])


@pytest.mark.parametrize("step", [0.05, None])
def test_ornstein_uhlenbeck_has_its_variance_and_that_its_gradient(step):
    rate, size = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (2.0, 0.5))
    x0, options = torch.zeros(20_000 if step else 4000), {"step": step, "seed": 1, "compile": True}
    found = integrate(lambda t, x, _: -rate * x, PAIR, x0, [0, 1], noise=size, **options)[-1].var()
    true = size**2 * (1 - torch.exp(-2 * rate)) / (2 * rate)
    ours, wanted = ([x, *torch.autograd.grad(x, [rate, size])] for x in (found, true))
    torch.testing.assert_close(ours, wanted, atol=0, rtol=4 * math.sqrt(2 / len(x0)))


def test_noise_that_depends_on_the_state_is_itos():
    options = {"noise": lambda t, x, _: 0.5 * x, "step": 0.02, "seed": 0, "compile": False}
    end = integrate(lambda t, x, _: 0 * x, PAIR, torch.ones(10_000), [0, 1], **options)[-1]
    assert end.mean().item() == pytest.approx(1, abs=0.02)  # Stratonovich's would be 1.13
    assert end.log().mean().item() == pytest.approx(-0.125, abs=0.02)


def noisy(**options):
    network = ring()
    options = {"noise": lambda t, x, net: 0.2 * x.cos() * net.strength(), "step": 0.01, **options}
    states = integrate(diffusion, network, X0, [0, 0.3, 1], **options)
    return states, *torch.autograd.grad(states.square().sum(), network.weights)


def test_one_seed_is_one_path_in_every_way_of_running(monkeypatch):
    first = noisy(seed=3, compile=False)
    torch.testing.assert_close(noisy(seed=3, compile=True), first)
    monkeypatch.setattr(stepping.SolveSpec, "chunk", 33)
    monkeypatch.setattr(stepping.SolveSpec, "recorded_chunks", 2)
    torch.testing.assert_close(noisy(seed=3, compile=True), first)
    torch.testing.assert_close(noisy(seed=3, compile=False, adjoint=True), first)
    with finer_steps():
        torch.testing.assert_close(noisy(seed=3)[0], first[0], atol=0.02, rtol=0)
    assert (noisy(seed=4)[0] - first[0]).abs().max() > 0.1


def test_without_a_seed_noise_follows_torchs_generator():
    with seeded(5):
        first, second = noisy()[0], noisy()[0]
    with seeded(5):
        torch.testing.assert_close(noisy()[0], first)
    assert (first - second).abs().max() > 0.1


@pytest.mark.parametrize("draw", [torch.randn_like, lambda x: torch.tensor(np.random.randn(2))])
def test_random_numbers_inside_f_are_pointed_to_noise(draw):
    with pytest.raises(InputError, match="noise=g"):
        integrate(lambda t, x, _: draw(x) - x, PAIR, [0, 0], [0, 1])
    with pytest.warns(Note, match="noise=g"):
        integrate(lambda t, x, _: draw(x) - x, PAIR, [0, 0], [0, 1], step=0.5)


@both_ways
@pytest.mark.parametrize("method", ["dopri5", "dopri8", "bosh3", "adaptive_heun"])
def test_every_adaptive_method_at_many_times(compile, method):
    network, times = ring(), np.linspace(0, 1, 30)
    found = integrate(diffusion, network, X0, times, method=method, rtol=1e-4, compile=compile)
    true = [expm(-t * network.laplacian().detach().numpy()) @ X0 for t in times]
    np.testing.assert_allclose(found.detach(), true, atol=2e-4)
