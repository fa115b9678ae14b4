"""The bundled examples that are only a user's file, judged by SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import fsolve

from gradnet_core import optimize
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task

pytestmark = pytest.mark.filterwarnings("error:the model runs in torch")


def test_the_outbreak_is_contained():
    task = build_task(load_problem("outbreak"))
    result = optimize(task.space, task.objective, task.train)
    a, start = result.network.to_numpy(), np.eye(34)[result.network.nodes.index("0")]
    found = solve_ivp(
        lambda t, x: 0.4 * (1 - x) * (a @ x) - x,
        *([0, 10], start, "DOP853", np.linspace(0, 10, 21)),
        rtol=1e-10,
        atol=1e-12,
    )
    assert result.value == pytest.approx(found.y.mean(), rel=1e-5)
    isolated = np.exp(-np.linspace(0, 10, 21)).mean() / 34  # the first case infects nobody
    assert result.value == pytest.approx(isolated, rel=1e-5)


def linear_stress(network):
    """The mean square angle across a line, for small swings about the steady state."""
    a, (source, target) = network.to_numpy(), network.edges.numpy()
    power, inertia, size = (network.node_data[key] for key in ("power", "inertia", "fluctuation"))
    steady = fsolve(lambda x: power + (a * np.sin(x - x[:, None])).sum(1) - x.mean(), np.zeros(8))
    pull = a * np.cos(steady - steady[:, None])
    pull = (pull - np.diag(pull.sum(1))) / inertia[:, None]
    rates = np.block([[-np.ones((8, 8)), np.eye(8)], [pull, np.diag(-0.5 / inertia)]])
    spread = solve_continuous_lyapunov(rates, -np.diag(np.r_[np.zeros(8), size / inertia] ** 2))
    variance = spread[source, source] + spread[target, target] - 2 * spread[source, target]
    return np.mean((steady[source] - steady[target]) ** 2 + variance)


def test_the_noisy_grid_is_calmed():
    task = build_task(load_problem("noisy-power-grid"))
    result = optimize(task.space, task.objective, {"steps": 15, "draws": 10}, {"batch_size": 1})
    assert result.value == pytest.approx(linear_stress(result.network), rel=0.1)
    assert 0 < result.stderr < 0.03 * result.value
    assert result.value < 0.95 * result.initial_value
