"""A trace is reused only while it holds: whatever changes between solves is felt."""

import networkx as nx
import pytest
import torch

from gradnet_core import Network, integrate
from gradnet_core._dynamics.compiler import tracing

N = 40
VALUES = torch.linspace(0.1, 1, 3 * N, dtype=torch.float64).view(3, N)
MASKS = torch.tensor([[0.2], [0.6], [0.75]]) < VALUES


def overwritten(k, x, a):
    rate = a.clone()
    rate[k] = x[0]
    return rate


CHANGES = {
    "a number": lambda k, x, a: (1.5 + k) * x,
    "a number's type": lambda k, x, a: x ** [2, 2.5, 3][k],
    "a tensor": lambda k, x, a: VALUES[k] * x,
    "a tensor of one number": lambda k, x, a: VALUES[k, 0] * x,
    "its item": lambda k, x, a: VALUES[k, 0].item() * x,
    "its strides": lambda k, x, a: VALUES.view(-1)[:: k + 1][:N] * x,
    "its gradient": lambda k, x, a: (a if k % 2 else a.detach()) * x,
    "two that were one": lambda k, x, a: VALUES[0] * x + VALUES[k] * x.sin(),
    "an index": lambda k, x, a: x[k] * a,
    "an index in a tensor": lambda k, x, a: x[torch.tensor(k)] * a,
    "an index in a list": lambda k, x, a: x[[k, 5]].sum() * a,
    "an index in NumPy": lambda k, x, a: x[torch.tensor([k, 5]).numpy()].sum() * a,
    "a slice's end": lambda k, x, a: x[: torch.tensor(k + 2)].sum() * a,
    "a mask": lambda k, x, a: x[MASKS[k]].sum() * a / N,
    "a branch": lambda k, x, a: x.sin() if VALUES[k, 0] > 0.3 else x.cos(),
    "the result alone": lambda k, x, a: [x.sin(), x.cos(), x * a][k],
    "an option": lambda k, x, a: x.clamp(max=0.5 + k / 10),
    "zeros": lambda k, x, a: [torch.zeros_like, torch.ones_like, torch.zeros_like][k](a) + x,
    "a place that is written": overwritten,
}


@pytest.mark.parametrize(
    "graph", [nx.cycle_graph(N), nx.complete_graph(N)], ids=["sparse", "dense"]
)
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_what_changes_between_solves_is_felt(change, graph):
    first = Network.from_graph(graph)

    def outcome(k, compile):
        weights, a = (
            (first.weights * (1 + k) / N).requires_grad_(),
            (VALUES[k] / 2).requires_grad_(),
        )

        def f(t, x, network):
            return change(k, x, a) + network.matvec(x) - network.strength() * x

        options = {"method": "euler", "step": 0.1, "compile": compile}
        end = integrate(f, first.with_weights(weights), VALUES[1], [0, 0.2], **options)[-1]
        return end, torch.autograd.grad(end @ VALUES[2], [weights, a], materialize_grads=True)

    for k in (0,) * 6 + (1, 2, 0, 1):  # the first solves are also checked against f
        torch.testing.assert_close(outcome(k, True), outcome(k, False), rtol=1e-11, atol=1e-11)


def test_a_model_is_recorded_once_while_only_its_tensors_change(monkeypatch):
    recorded, record = [], tracing.Recorder
    monkeypatch.setattr(tracing, "Recorder", lambda *given: recorded.append(1) or record(*given))
    network = Network.from_graph(nx.cycle_graph(N))
    for start in VALUES:
        integrate(lambda t, x, net: start - net.matvec(x), network, start, [0, 1], compile=True)  # noqa: B023
    assert len(recorded) == 1
