"""The planned steps and their kernels, against plain torch, finite differences and closed forms."""

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.linalg import expm

from gradnet_core import Network
from gradnet_core._dynamics import coupled
from gradnet_core._dynamics.coupled import Coupled
from gradnet_core._dynamics.plan import interpolation, make_plan

STIFF = make_plan(0.5, 150.0, 1.0, 3.0)  # a few steps of each method


def system(edges=12, directed=False, oscillate=True):
    rng = np.random.default_rng(0)
    network = Network.from_graph(nx.gnm_random_graph(14, edges, seed=1, directed=directed))
    network = network.with_weights(torch.tensor(rng.random(edges), requires_grad=True))
    free = np.r_[0.0, np.ones(13)]
    return Coupled(network, *rng.normal(size=(2, 14)), free, 0.5, oscillate)


def outcome(model, **options):
    seen = model.follow(STIFF, torch.sin, **options)
    return seen, *torch.autograd.grad(seen.square().sum(), model.network.weights)


@pytest.mark.parametrize("oscillate", [True, False], ids=["kuramoto", "diffusion"])
@pytest.mark.parametrize("directed", [False, True], ids=["undirected", "directed"])
@pytest.mark.parametrize("edges", [12, 60], ids=["edges", "matrix"])
def test_the_kernels_match_plain_torch(edges, directed, oscillate):
    model = system(edges, directed, oscillate)
    assert bool(model.arrays[0].size) == (edges == 60)
    torch.testing.assert_close(outcome(model), outcome(model, compiled=False), atol=1e-11, rtol=0)


def test_the_adjoint_matches_finite_differences():
    model = system()

    def end(weights):
        network = model.network.with_weights(weights)
        moved = Coupled(network, model.start, model.drive, model.free, 0.5, oscillate=True)
        return moved.follow(STIFF, torch.sin)[-1]

    assert torch.autograd.gradcheck(end, model.network.weights)


def test_recomputing_stages_changes_nothing(monkeypatch):
    whole = outcome(system())
    monkeypatch.setattr(coupled, "_TAPE_NUMBERS", 14 * 20)
    assert len(STIFF.split(20)) > 2
    torch.testing.assert_close(outcome(system()), whole, atol=1e-13, rtol=0)


@pytest.mark.parametrize("strength", [1, 1e3, 1e6])
def test_stiff_diffusion_follows_the_matrix_exponential_in_few_stages(strength):
    graph = nx.path_graph(6)
    graph.edges[0, 1]["weight"] = graph.edges[3, 4]["weight"] = strength
    network, start = Network.from_graph(graph), np.arange(6.0) ** 2 / 25
    model = Coupled(network, start, np.zeros(6), np.ones(6), 1.0, oscillate=False)
    plan = make_plan(1.0, *model.rates(), 1.0)
    wanted = expm(-network.laplacian().numpy()) @ start
    np.testing.assert_allclose(model.follow(plan, lambda x: x)[-1], wanted, atol=2e-4)
    assert len(plan.stages) < 100 + 20 * strength**0.5


def test_interpolation_is_exact_for_a_quintic():
    index, weights = interpolation(STIFF, 9)
    found = ((STIFF.times[index] - 0.2) ** 5 * weights).sum(1)
    np.testing.assert_allclose(found, (np.linspace(0, 0.5, 9) - 0.2) ** 5, atol=1e-14)
