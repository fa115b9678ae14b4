import networkx as nx
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from gradnet_core import Budget, DesignSpace, InputError, Network, objective, optimize
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task

RNG = np.random.default_rng(0)
OMEGA, PHASES = RNG.normal(size=12), RNG.uniform(0, 6.28, 12)


def synchrony(frequencies=OMEGA, **keys):
    return objective("kuramoto_synchrony", frequencies=frequencies, **keys)


def best(frequencies=OMEGA, budget=3.0, train=None, directed=False, **keys):
    space = DesignSpace(nodes=len(frequencies), budget=Budget(per_node=budget), directed=directed)
    return optimize(space, synchrony(frequencies, **keys), {"steps": 80, **(train or {})})


def mean_r(matrix, omega, phases=None):
    def rate(t, x):
        return omega + (matrix * np.sin(x - x[:, None])).sum(1)

    start = np.zeros(len(omega)) if phases is None else phases
    found = solve_ivp(rate, (0, 5), start, "LSODA", np.linspace(0, 5, 150), rtol=1e-10, atol=1e-11)
    return np.abs(np.exp(1j * found.y).mean(0)).mean()


def test_the_example_reaches_the_papers_network():
    task = build_task(load_problem("kuramoto"))
    result = optimize(task.space, task.objective)
    matrix, omega = result.network.to_numpy(), np.linspace(0, 1, 100)
    assert result.value == pytest.approx(mean_r(matrix, omega), abs=1e-9)
    assert result.value >= 0.998589 and matrix.sum() == pytest.approx(200)
    across = matrix[np.outer(omega - 0.5, omega - 0.5) < 0].sum() / matrix.sum()
    strong = nx.from_numpy_array(matrix > 1e-3 * matrix.max())
    assert across >= 0.999 and nx.density(strong) <= 0.06
    hops = [d for _, row in nx.shortest_path_length(strong) for d in row.values() if d]
    traits = {
        "sparsity": 1 - nx.density(strong),
        "bipartiteness": across,
        "path_length": np.mean(hops),
    }
    assert result.metrics == pytest.approx({**traits, "monophily": result.metrics["monophily"]})
    assert result.metrics["monophily"] > 0.99


@pytest.mark.parametrize(
    ("omega", "strength", "directed", "phases"),
    [
        (OMEGA, 0.05, False, None),
        (OMEGA + 1000, 0.5, False, None),
        (np.tan(np.linspace(-1.5, 1.5, 12)), 0.5, False, None),
        (OMEGA, 0.5, True, PHASES),
        (OMEGA, 100, False, None),
        (OMEGA, 100, True, PHASES),
    ],
    ids=["weak", "fast", "lorentzian", "directed", "stiff", "stiff-scattered"],
)
def test_value_and_estimate_agree_with_scipy(omega, strength, directed, phases):
    matrix = strength * np.random.default_rng(1).random((12, 12)) * (1 - np.eye(12))
    matrix = matrix if directed else (matrix + matrix.T) / 2
    goal, network = synchrony(omega, phases=phases), Network.from_graph(matrix)
    wanted = 1 - mean_r(matrix, omega - omega.mean(), phases)
    assert 1 - goal.value(network).item() == pytest.approx(wanted, rel=1e-6)
    assert 1 - goal.evaluate(network, 1).value.item() == pytest.approx(wanted, rel=2e-3)


def test_two_camps_at_the_edge_of_locking_are_joined():
    # Descent on the plain mean of r stops far lower, with the camps slipping past each other.
    omega = np.repeat([-1.0, 1.0], 6) + 0.05 * OMEGA
    across = (np.outer(omega, omega) < 0) / 6
    assert best(omega, 1.0).value >= mean_r(across, omega)


def test_strong_coupling_reaches_the_optimum_of_the_linear_theory():
    # Locked, θ = L⁺ω and 1 − r = ‖θ‖²/2N. Two pairs at ±1 do best with each θ at 1/2b.
    result = best(np.array([-1.0, -1, 1, 1]), 1000.0, {"init": "random"})
    assert 1 - result.value == pytest.approx(149 / 150 / 8e6, rel=1e-3)


def test_units_of_time_and_float32_change_little():
    usual = best()
    slow = best(OMEGA / 1e4, 3e-4, horizon=5e4)
    single = best(train={"dtype": "float32"})
    assert [1 - slow.value, 1 - single.value] == pytest.approx([1 - usual.value] * 2, rel=2e-3)
    assert best(directed=True).value > usual.value


def test_a_sample_does_not_depend_on_its_batch():
    network, goal = Network.from_graph(nx.complete_graph(12)), synchrony()
    weights = (network.weights * torch.tensor([[0.02], [0.5], [50]])).requires_grad_()
    losses = goal.evaluate(network.with_weights(weights), 1).loss
    slopes = torch.autograd.grad(losses.sum(), weights)[0]
    for row, loss, slope in zip(weights, losses, slopes, strict=True):
        alone = goal.evaluate(network.with_weights(row), 1).loss
        torch.testing.assert_close(
            (alone, *torch.autograd.grad(alone, row)), (loss, slope), atol=0, rtol=1e-13
        )


def test_a_resumed_run_takes_the_same_steps():
    space, states = DesignSpace(nodes=12, budget=Budget(per_node=0.3)), []

    def keep(progress):
        states.extend([progress.state()] if progress.step == 40 else [])

    whole = optimize(space, synchrony(), {"steps": 70}, observers=[keep])
    resumed = optimize(space, synchrony(), {"steps": 70}, resume=states[0])
    assert torch.equal(resumed.network.weights, whole.network.weights)


def test_the_value_has_a_gradient():
    network, goal = Network.from_graph(nx.cycle_graph(12)), synchrony(OMEGA / 4)
    slope = torch.autograd.grad(
        goal.value(network.with_weights(w := network.weights.clone().requires_grad_())), w
    )[0]
    up, down = (goal.value(network.with_weights(network.weights + d)) for d in (1e-4, -1e-4))
    assert slope.sum().item() == pytest.approx((up - down).item() / 2e-4, rel=1e-3)


def test_equal_frequencies_are_in_step_on_any_network():
    assert best(np.ones(4)).value == 1


@pytest.mark.parametrize(
    ("keys", "budget", "words"),
    [
        ({"frequencies": "omega"}, 1, "objective.frequencies: no node attribute"),
        ({"phases": [0, 1]}, 1, "objective.phases: needs 12 numbers"),
        ({"samples": 1}, 1, "objective.samples"),
        ({"horizon": 1e9}, 1, "objective.horizon: .* unit of time"),
        ({}, None, "budget: without a limit"),
    ],
)
def test_bad_input_is_refused(keys, budget, words):
    with pytest.raises(InputError, match=words):
        optimize(DesignSpace(nodes=12, budget=budget and Budget(total=budget)), synchrony(**keys))
