"""When a model is compiled, what is said when it is not, and that compiling changes no answer."""

import inspect
import warnings

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import InputError, Network, integrate, iterate
from gradnet_core._dynamics import choice, maps, stepping
from gradnet_core._dynamics.compiler import machine, program
from gradnet_core._dynamics.finer import compile_at_once
from gradnet_core._errors import Note

X0 = [1.0, 0.0, -0.5, 0.25]
TIMES = [0, 0.3, 0.35, 1]


@pytest.fixture(autouse=True)
def a_new_process():
    choice._said.clear()
    choice._history.cache_clear()


def ring(*weights):
    weights = torch.tensor(weights or (0.5, 1.0, 1.5, 0.7), dtype=torch.float64, requires_grad=True)
    return Network.from_graph(nx.cycle_graph(4)).with_weights(weights)


def rates(t, x, network):
    return network.matvec(x).tanh() - x


class Counted:
    def __init__(self):
        self.calls = 0

    def __call__(self, t, x, network):
        self.calls += 1
        return rates(t, x, network)


def test_a_short_run_stays_in_torch_and_a_long_or_repeated_one_does_not():
    f, calls = Counted(), []
    for _ in range(30):
        f.calls = 0
        integrate(f, ring(), X0, [0, 1])
        calls.append(f.calls)
    assert calls[0] > 20 and calls[-1] == 1
    choice._history.cache_clear()
    f.calls = 0
    integrate(f, ring(), X0, [0, 100], step=0.01)
    assert f.calls == 3
    choice._history.cache_clear()
    with compile_at_once():
        integrate(f, ring(), X0, [0, 1])
    assert f.calls == 6


def test_captured_values_that_change_are_never_frozen():
    gain, drive, order = 1.0, torch.zeros(4, dtype=torch.float64), torch.arange(4)

    def f(t, x, network):
        return gain * rates(t, x[order], network) + drive * network.node_values("level")

    for k in range(3):
        gain, order = 1 + k / 2, order.roll(1)
        drive += 0.3
        level = torch.rand(4, dtype=torch.float64, requires_grad=True)
        base = ring()
        network = Network(
            base.weights * (k + 1), base.edges, base.nodes, variables={"level": level}
        )
        ends = [integrate(f, network, X0, TIMES, compile=wish) for wish in (True, False)]
        torch.testing.assert_close(*([x, torch.autograd.grad(x.sum(), level)] for x in ends))
    assert choice._history.cache_info().currsize == 1


class Spike(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clamp(-0.1, 0.1)

    @staticmethod
    def backward(ctx, slope):
        return slope


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda t, x, _: -x if x[0] > 0.5 else 0 * x, "Python number"),
        (lambda t, x, _: x * np.sin(t.numpy()).item(), "leaves torch"),
        (lambda t, x, _: x * torch.tensor([t, 1, 1, 1]), "leaves torch"),
        (lambda t, x, _: -x.sort().values, "sort is not among"),
        (lambda t, x, _: -x[x > -9].sum() * x, "mask that depends"),
    ],
)
def test_what_cannot_be_compiled_runs_in_torch_and_its_line_is_named_once(f, words):
    line = inspect.getsourcelines(f)[1]
    with pytest.warns(Note, match=f"test_compiling.py, line {line}: .*{words}") as said:
        found = [integrate(f, ring(), X0, [0, 0.2], step=0.1) for _ in range(2)]
    assert len(said) == 1
    torch.testing.assert_close(
        found[0], integrate(f, ring(), X0, [0, 0.2], step=0.1, compile=False)
    )
    with pytest.raises(InputError, match=words):
        integrate(f, ring(), X0, [0, 1], compile=True)


def test_a_gradient_of_ones_own_is_not_compiled_away():
    with pytest.raises(InputError, match="gradient of its own"):
        integrate(lambda t, x, _: Spike.apply(x), ring(), X0, [0, 1], compile=True)


def test_a_value_that_escapes_the_trace_is_caught():
    def f(t, x, network):
        with torch._C.DisableTorchFunction():
            return -x * t.tolist()

    with compile_at_once(), pytest.warns(Note, match="other values"):
        end = integrate(f, ring(), X0, [0, 1])[-1, 0]
    assert end.item() == pytest.approx(np.exp(-0.5))


def test_code_comes_from_the_disk_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("GRADNET_CACHE", str(tmp_path))
    compiled, compile = [], machine._compile
    monkeypatch.setattr(machine, "_compile", lambda text: compiled.append(1) or compile(text))

    def in_a_new_process():
        choice._history.cache_clear()
        program._library.cache_clear()
        compiled.clear()
        with torch.no_grad():
            end = integrate(lambda t, x, _: -x, ring(), X0, [0, 1], compile=True)[-1, 0]
        assert end.item() == pytest.approx(np.exp(-1))
        return len(compiled)

    assert in_a_new_process() > 0
    assert in_a_new_process() == 0
    for path in tmp_path.rglob("*.o"):
        path.write_bytes(path.read_bytes()[:-100])
    assert in_a_new_process() == 1


@pytest.mark.parametrize("options", [{}, {"step": 0.03}, {"method": "stiff", "rtol": 1e-4}])
def test_checkpoints_and_a_second_pass_give_the_same_gradient(options, monkeypatch):
    def outcome(compile):
        network, x0 = ring(), torch.tensor(X0, dtype=torch.float64, requires_grad=True)
        loss = integrate(rates, network, x0, TIMES, compile=compile, **options).sin().sum()
        return [torch.autograd.grad(loss, [x0, network.weights], retain_graph=True) for _ in "12"]

    wanted = outcome(False)
    torch.testing.assert_close(outcome(True), wanted)
    monkeypatch.setattr(stepping.SolveSpec, "chunk", 2)
    monkeypatch.setattr(stepping.SolveSpec, "recorded_chunks", 2)
    torch.testing.assert_close(outcome(True), wanted)


def test_second_derivatives_batches_of_gradients_and_torch_func():
    def end(weights, compile="auto"):
        network = ring().with_weights(weights)
        return integrate(rates, network, X0, [0, 0.5], step=0.25, compile=compile)[-1]

    weights, functional = ring().weights, torch.autograd.functional
    hessians = [functional.hessian(lambda w, c=c: end(w, c)[0], weights) for c in (True, False)]
    torch.testing.assert_close(*hessians)
    true = functional.jacobian(lambda w: end(w, False), weights)
    torch.testing.assert_close(
        functional.jacobian(lambda w: end(w, True), weights, vectorize=True), true
    )
    torch.testing.assert_close(torch.func.jacrev(end)(weights), true)


def test_the_times_have_a_gradient():
    times = torch.tensor([0.1, 0.4, 1.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda t: integrate(rates, ring(), X0, t, compile=True), times)


def test_single_precision_and_inference_mode():
    network = ring().with_weights(ring().weights.float())
    true = integrate(rates, ring(), X0, TIMES, compile=False).float()
    torch.testing.assert_close(integrate(rates, network, X0, TIMES, compile=True), true)
    with torch.inference_mode():
        torch.testing.assert_close(integrate(rates, ring(), X0, TIMES, compile=True).float(), true)


def test_a_compiled_map_reads_its_inputs_by_the_step(monkeypatch):
    monkeypatch.setattr(maps, "_CHUNK_NUMBERS", 1)
    inputs = torch.rand(80, 4, dtype=torch.float64, requires_grad=True)

    def outcome(compile):
        network = ring()

        def f(t, x, network):
            return (0.3 * network.matvec(x) + inputs[t] / (t + 1)).tanh()

        orbit = iterate(f, network, X0, 80, compile=compile)
        return orbit, torch.autograd.grad(orbit.square().sum(), [inputs, network.weights])

    torch.testing.assert_close(outcome(True), outcome(False))
    plain = ring().with_weights(ring().weights.detach())
    assert not iterate(rates, plain, X0, 20, compile=True).requires_grad


def test_a_map_with_a_memory_is_called_once_for_each_step():
    def delayed():
        past = [torch.zeros(4, dtype=torch.float64)] * 5
        return lambda t, x, _: past.append(x) or 0.5 * x + past[-6].sin()

    def streaming():
        stream = iter(range(40))
        return lambda t, x, _: 0.5 * x + next(stream)

    def scheduled():
        return lambda t, x, _: 0.9 * x + {7: 1.0}.get(t, 0.0)

    for make in (delayed, streaming, scheduled):
        with compile_at_once(), warnings.catch_warnings(action="ignore", category=Note):
            found = iterate(make(), ring(), X0, 40)
        torch.testing.assert_close(found, iterate(make(), ring(), X0, 40, compile=False))
