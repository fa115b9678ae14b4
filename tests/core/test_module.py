"""`space.module()` in a training loop of the user's own."""

import copy
import io

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import Budget, DesignSpace, InputError

PATH = DesignSpace(nx.path_graph(5), budget=Budget(total=2))
CAPPED = DesignSpace(nx.wheel_graph(6), budget=Budget(total=4), max_strength=1)


def resistance(network):
    n = network.num_nodes
    return n * (torch.linalg.inv(network.laplacian() + 1 / n).trace() - 1)


@pytest.mark.parametrize(
    ("make", "steps"),
    [(lambda p: torch.optim.Adam(p, 0.05), 200), (lambda p: torch.optim.LBFGS(p, 0.5), 3)],
)
def test_any_optimiser_finds_the_least_resistance_of_a_path(make, steps):
    torch.manual_seed(0)
    module = PATH.module()
    optimizer = make(module.parameters())

    def closure():
        optimizer.zero_grad()
        loss = resistance(module()).log()
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    assert resistance(module()).item() == pytest.approx(79.191836, rel=1e-5)


def test_it_trains_inside_a_float32_model_and_stays_admissible():
    torch.manual_seed(0)
    model = torch.nn.ModuleDict({"graph": CAPPED.module(), "head": torch.nn.Linear(6, 1)}).float()
    with torch.inference_mode():
        before = model["graph"]().weights
    inputs = torch.randn(32, 6)
    optimizer, losses = torch.optim.Adam(model.parameters(), 0.1), []
    for _ in range(60):
        network = model["graph"]()
        assert CAPPED.admits(network.weights.detach().double().numpy(), 1e-6)
        losses.append((model["head"](network.matvec(inputs))[:, 0] - inputs[:, 1]).square().mean())
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.02 * losses[0]
    assert (network.weights - before).abs().max() > 0.1


@pytest.mark.parametrize("space", [PATH, CAPPED])
def test_it_is_saved_loaded_and_copied(space):
    module, other, file = space.module(), space.module(), io.BytesIO()
    assert not torch.equal(module().weights, other().weights)
    torch.save(module.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for twin in (other, copy.deepcopy(module)):
        assert torch.equal(module().weights, twin().weights)
    np.testing.assert_allclose(
        space.module(start=module())().weights.detach(), module().weights.detach(), atol=1e-3
    )


def test_it_follows_its_parameters_to_a_device():
    network = PATH.module().to("meta")()
    assert network.weights.is_meta and network.edges.is_meta


@pytest.mark.gpu
def test_node_limits_hold_on_a_gpu():
    module = CAPPED.module().to("cuda")
    strength = module().strength()
    strength[0].backward()
    assert strength.max() <= 1 + 1e-9 and module.params.grad.is_cuda


@pytest.mark.parametrize("rule", [{"max_edges": 2}, {"whole": True}])
def test_rules_that_count_are_refused_by_name(rule):
    with pytest.raises(InputError, match=f"network.{next(iter(rule))}"):
        DesignSpace(nodes=4, max_weight=1, **rule).module()


def test_half_precision_is_refused():
    with pytest.raises(InputError, match="float16"):
        PATH.module().half()()
