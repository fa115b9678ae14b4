from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from gradnet_core import Budget, DesignSpace, InputError, Network, TimeSeries, objective, optimize
from gradnet_core._dynamics import recording
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task

N = 14
RNG = np.random.default_rng(0)
TRUTH = nx.to_numpy_array(nx.random_regular_graph(3, N, seed=0), nodelist=range(N))
DIRECTED = TRUTH * RNG.uniform(0.5, 1.5, (N, N)) * (RNG.random((N, N)) < 0.7)
OMEGA, START = RNG.normal(0, 2, N), RNG.uniform(0, 6.28, N)
EVEN, UNEVEN = np.linspace(0, 8, 81), np.sort(RNG.uniform(0, 8, 81))


def simulate(matrix, omega, start, times):
    def rate(t, x):
        return omega + (matrix * np.sin(x - x[:, None])).sum(1)

    return solve_ivp(rate, times[[0, -1]], start, "DOP853", times, rtol=1e-11, atol=1e-11).y.T


def record(matrix=TRUTH, omega=OMEGA, times=EVEN, noise=0.0):
    phases = np.random.default_rng(1).normal(simulate(matrix, omega, START, times), noise)
    return TimeSeries(times, range(N), phases % (2 * np.pi))


def goal_of(series, omega=OMEGA):
    return objective("kuramoto_reconstruction", phases=series, frequencies=omega)


def test_the_example_finds_exactly_the_true_edges():
    task = build_task(load_problem("reconstruction"))
    found = optimize(task.space, task.objective).network.weights.numpy()
    truth = task.space.weights_of(task.reference)
    assert truth.sum() == 75 and np.array_equal(found != 0, truth != 0)
    np.testing.assert_allclose(found, truth, atol=1e-4)


CASES = {
    "exact budget": {"space": {"budget": Budget(per_node=3)}},
    "budget at most": {"space": {"budget": Budget(per_node=3, exact=False)}},
    "base": {"space": {"base": nx.path_graph(N), "changes": "any"}},
    "soon locked": {"omega": OMEGA / 10},
    "uneven, fast": {"times": UNEVEN, "omega": OMEGA + 200},
    "coarse": {"times": np.linspace(0, 20, 41)},
    "slow units": {"unit": 1e4},
    "directed, float32": {"matrix": DIRECTED, "space": {"directed": True}, "dtype": "float32"},
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_wrapped_phases_give_the_network(case):
    matrix, omega, unit = case.get("matrix", TRUTH), case.get("omega", OMEGA), case.get("unit", 1)
    series = record(matrix, omega, case.get("times", EVEN))
    goal = goal_of(replace(series, times=series.times * unit), omega / unit)
    space = DesignSpace(nodes=N, **case.get("space", {}))
    found = optimize(space, goal, {"dtype": case.get("dtype", "float64")}).network.to_numpy()
    np.testing.assert_allclose(found * unit, matrix, atol=1e-3)
    assert np.array_equal(found != 0, matrix != 0)


def test_noise_degrades_the_weights_in_proportion():
    for noise in (0.003, 0.03):
        found = optimize(DesignSpace(nodes=N), goal_of(record(noise=noise))).network.to_numpy()
        assert np.abs(found - TRUTH).max() < 10 * noise


def test_the_value_is_the_prediction_error_with_columns_joined_by_name():
    series, wrong = record(times=UNEVEN[:12], noise=0.1), 0.7 * TRUTH
    steps = zip(series.values, np.c_[series.times[:-1], series.times[1:]], strict=False)
    predicted = [simulate(wrong, OMEGA, start, times)[-1] for start, times in steps]
    wanted = np.square(np.angle(np.exp(1j * (predicted - series.values[1:])))).sum()
    order = RNG.permutation(N)
    shuffled = TimeSeries(series.times, [str(i) for i in order], series.values[:, order])
    assert goal_of(shuffled).value(Network.from_graph(wrong)).item() == pytest.approx(
        wanted, rel=1e-8
    )


def test_neither_a_batch_nor_chunks_change_a_sample(monkeypatch):
    network, goal = Network.from_graph(TRUTH), goal_of(record(times=UNEVEN[:20]))
    weights = (network.weights * torch.tensor([[0.5], [4.0]])).requires_grad_()

    def outcome(rows):
        loss = goal.evaluate(network.with_weights(weights[rows]), 0).loss.flatten()[0]
        return loss, *torch.autograd.grad(loss, weights)

    together = outcome([0, 1])
    monkeypatch.setattr(recording, "_HELD_NUMBERS", 500)
    torch.testing.assert_close(outcome(0), together, atol=1e-13, rtol=1e-12)


GOOD = TimeSeries(np.arange(3.0), "abc", np.zeros((3, 3)))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"nodes": "abd"}, "no column for node 'c'"),
        ({"nodes": "abcd", "values": np.zeros((3, 4))}, "match no node: 'd'"),
        ({"times": np.array([0, 2, 1])}, "time 1 follows 2"),
        ({"times": np.zeros(1), "values": np.zeros((1, 3))}, "two or more rows"),
        ({"values": np.diag([0, np.nan, 0])}, "node 'b' has no finite phase at time 1"),
    ],
)
def test_a_bad_record_is_refused(changes, words):
    with pytest.raises(InputError, match=f"objective.phases: .*{words}"):
        optimize(DesignSpace(nodes=list("abc")), goal_of(replace(GOOD, **changes), [0, 0, 0]))


def test_a_record_without_motion_is_survived():
    result = optimize(DesignSpace(nodes=list("abc")), goal_of(GOOD, [0, 0, 0]))
    assert result.value == 0
