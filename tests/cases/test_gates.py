"""The logic gates against a NumPy simulation."""

import itertools

import networkx as nx
import numpy as np
import pytest
import torch

from gradnet_core import Budget, DesignSpace, InputError, Network, objective, optimize
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task

TRUTH = {"and": [0, 0, 0, 1], "or": [0, 1, 1, 1], "xor": [0, 1, 1, 0]}
FREE = {"directed": True, "changes": "any", "weights": "any"}


def outputs(matrix, inputs=(0, 1), output=-1, rounds=2):
    state = np.zeros((len(matrix), 2 ** len(inputs)))
    state[list(inputs)] = np.transpose(list(itertools.product((0, 1), repeat=len(inputs))))
    for _ in range(rounds):
        state = np.tanh(matrix @ state)
    return state[output]


@pytest.mark.parametrize("gate", TRUTH)
def test_the_examples_compute_their_gates_on_two_step_walks_alone(gate):
    task = build_task(load_problem(f"{gate}-gate"))
    result = optimize(task.space, task.objective)
    found = outputs(result.network.to_numpy())
    assert found == pytest.approx(TRUTH[gate], abs=0.1)
    assert result.value == pytest.approx(np.linalg.norm(found - TRUTH[gate]))
    assert result.metrics["rows_right"] == 4
    assert result.metrics["output_10"] == pytest.approx(found[2])
    edges = {source + target for source, target in result.network.to_networkx().edges}
    assert edges == {"AB", "BA", "AH", "BH", "AO", "BO", "HO"}


@pytest.mark.parametrize(
    ("train", "budget"),
    [
        ({"seed": 1}, None),
        ({"seed": 2, "dtype": "float32"}, None),
        ({"seed": 3, "init": "random"}, None),
        ({"seed": 4}, Budget(total=10)),
    ],
)
def test_xor_is_found_from_other_starts(train, budget):
    space = DesignSpace(nodes=4, budget=budget, **FREE)
    result = optimize(space, objective("logic_gate", gate="XOR"), train)
    assert outputs(result.network.to_numpy()).round().tolist() == TRUTH["xor"]
    assert not result.unspent


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_named_nodes_rounds_and_batches(rounds):
    space = DesignSpace(nodes=["out", "p", "h", "q", 7], **FREE)
    goal = objective("logic_gate", gate="xor", inputs=["q", "p", "7"], output="out", rounds=rounds)
    weights = torch.tensor(np.random.default_rng(0).normal(size=(3, space.size)))
    batch = Network.from_graph(space.graph).with_weights(weights)
    parity = [0, 1, 1, 0, 1, 0, 0, 1]
    errors = [np.linalg.norm(outputs(m, (3, 1, 4), 0, rounds) - parity) for m in batch.to_numpy()]
    assert goal.value(batch).numpy() == pytest.approx(errors)


@pytest.mark.parametrize(
    ("space", "keys", "key"),
    [
        ({}, {"gate": "nand"}, "objective.gate"),
        ({}, {"inputs": ["A", "Z"]}, "objective.inputs"),
        ({}, {"inputs": ["A", "A"]}, "objective.inputs"),
        ({}, {"output": "A"}, "objective.inputs"),
        ({}, {"output": "Q"}, "objective.output"),
        ({}, {"rounds": 0}, "objective.rounds"),
        ({"changes": "increase"}, {}, "network.weights"),
        ({"candidates": nx.DiGraph(["AH", "HO", "BO"])}, {}, "objective.rounds"),
    ],
)
def test_refusals_name_the_key(space, keys, key):
    with pytest.raises(InputError) as refusal:
        goal = objective("logic_gate", **{"gate": "xor", **keys})
        optimize(DesignSpace(nodes=list("ABHO"), **{**FREE, **space}), goal)
    assert refusal.value.key == key
