import warnings
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

from gradnet_core import Budget, DesignSpace, InputError, Network, TimeSeries, objective, optimize
from gradnet_core._errors import Note
from gradnet_core._reconstruction import fit, model, selection
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task

N = 14
RNG = np.random.default_rng(0)
TRUTH = nx.to_numpy_array(nx.random_regular_graph(3, N, seed=0), nodelist=range(N))
DIRECTED = TRUTH * RNG.uniform(0.5, 1.5, (N, N)) * (RNG.random((N, N)) < 0.7)
OMEGA, START = RNG.normal(0, 2, N), RNG.uniform(0, 6.28, N)
EVEN, UNEVEN = np.linspace(0, 8, 81), np.sort(RNG.uniform(0, 8, 81))
SIGNED = DIRECTED * RNG.choice([-1, 1], (N, N))
ANY = {"directed": True, "changes": "any", "weights": "any"}

pytestmark = pytest.mark.filterwarnings("error::gradnet_core._errors.Note", "error::RuntimeWarning")


def solve(rate, start, times):
    return solve_ivp(rate, times[[0, -1]], start, "DOP853", times, rtol=1e-11, atol=1e-11).y.T


def simulate(matrix, omega, start, times):
    return solve(lambda t, x: omega + (matrix * np.sin(x - x[:, None])).sum(1), start, times)


def record(matrix=TRUTH, omega=OMEGA, times=EVEN, noise=0.0, missing=0.0, start=START, seed=1):
    rng = np.random.default_rng(seed)
    phases = rng.normal(simulate(matrix, omega, start, times), noise) % (2 * np.pi)
    return TimeSeries(times, range(N), np.where(rng.random(phases.shape) < missing, np.nan, phases))


def goal_of(series, omega=OMEGA):
    return objective("kuramoto_reconstruction", phases=series, frequencies=omega)


def scores(result, truth):
    """Each true edge's error, in standard errors."""
    source, target = result.network.edges.numpy()
    errors = result.network.weights.numpy() - truth[target, source]
    return (errors / result.edge_data["stderr"])[truth[target, source] != 0]


def assert_finds(result, truth, within):
    found = result.network.to_numpy()
    np.testing.assert_allclose(found, truth, atol=within)
    assert np.array_equal(found != 0, truth != 0)
    assert result.edge_data["determined"].all() and np.abs(scores(result, truth)).max() < 4


def test_the_example_finds_exactly_the_true_edges():
    task = build_task(load_problem("reconstruction"))
    found = optimize(task.space, task.objective).network.weights.numpy()
    truth = task.space.weights_of(task.reference)
    assert truth.sum() == 75 and np.array_equal(found != 0, truth != 0)
    np.testing.assert_allclose(found, truth, atol=1e-4)


def test_the_descent_alone_finds_the_edges_of_a_clean_record_but_leaves_dust():
    train = {"finish": False, "steps": 100}
    result = optimize(DesignSpace(nodes=N), goal_of(record()), train)
    found = result.network.to_numpy()
    assert np.abs(found - TRUTH).max() < 0.05 and np.count_nonzero(found) > np.count_nonzero(TRUTH)
    assert "stderr" not in result.edge_data


CASES = {
    "exact budget": {"space": {"budget": Budget(per_node=3)}},
    "budget at most": {"space": {"budget": Budget(per_node=3, exact=False)}},
    "strengths": {"space": {"strength": 3}},
    "max_edges": {"space": {"max_edges": 25}, "steps": 0},
    "base": {"space": {"base": nx.path_graph(N), "changes": "any"}},
    "soon locked": {"omega": OMEGA / 10},
    "uneven, fast": {"times": UNEVEN, "omega": OMEGA + 200},
    "coarse": {"times": np.linspace(0, 20, 41)},
    "slow units": {"unit": 1e4},
    "missing values": {"missing": 0.2},
    "directed, float32": {"matrix": DIRECTED, "space": {"directed": True}, "dtype": "float32"},
    "signed": {"matrix": SIGNED, "space": ANY},
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_wrapped_phases_give_the_network(case):
    matrix, omega, unit = case.get("matrix", TRUTH), case.get("omega", OMEGA), case.get("unit", 1)
    series = record(matrix, omega, case.get("times", EVEN), missing=case.get("missing", 0))
    goal = goal_of(replace(series, times=series.times * unit), omega / unit)
    space = DesignSpace(nodes=N, **case.get("space", {}))
    result = optimize(
        space, goal, {"dtype": case.get("dtype", "float64"), "steps": case.get("steps", 2)}
    )
    assert_finds(result, matrix / unit, 1e-6 / unit)


@pytest.mark.parametrize("joint", [True, False], ids=["joint filter", "node filter, in blocks"])
def test_noise_is_measured_and_adds_no_edge(joint, monkeypatch):
    if not joint:
        monkeypatch.setattr(fit, "_MOST_NUMBERS", 200_000)
        monkeypatch.setattr(fit, "_FEW_FOR_NODES", 0)
        monkeypatch.setattr(selection, "_FEW", 10)
        monkeypatch.setattr(selection, "_MOST_DENSE", 30)
    series = record(0.3 * TRUTH, times=np.linspace(0, 20, 201), noise=0.03, missing=0.05)
    result = optimize(DesignSpace(nodes=N), goal_of(series))
    assert_finds(result, 0.3 * TRUTH, 0.03)
    assert 0.5 < np.sqrt(np.mean(scores(result, 0.3 * TRUTH) ** 2)) < 1.5
    assert result.metrics["measurement_noise"] == pytest.approx(0.03, rel=0.05)
    assert result.metrics["dynamical_noise"] < 0.01
    assert result.metrics["held_out_error"] == pytest.approx(0.03 * 2**0.5, rel=0.1)


def linear(t, x, network):
    return network.matvec(x) - x


@pytest.mark.parametrize(("measured", "driven"), [(0.02, 0), (0, 0.1), (0.02, 0.1)])
def test_intervals_cover_the_truth(measured, driven):
    """Three rings of five nodes are three independent records, here simulated exactly."""
    pairs = nx.disjoint_union_all([nx.complete_graph(5, nx.DiGraph)] * 3)
    rings = nx.to_numpy_array(nx.disjoint_union_all([nx.cycle_graph(5)] * 3))
    found = []
    for rng in map(np.random.default_rng, range(7)):
        truth = rings * rng.uniform(0.3, 0.45, rings.shape) * rng.choice([-1, 1], rings.shape)
        step = expm(0.1 * (truth - np.eye(15)))
        steady = solve_continuous_lyapunov(truth - np.eye(15), -np.eye(15))
        kicks = driven * np.linalg.cholesky(steady - step @ steady @ step.T)
        states = [rng.normal(size=(10, 15))]
        for _ in range(14):
            states.append(states[-1] @ step.T + rng.normal(size=(10, 15)) @ kicks.T)
        values = rng.normal(np.stack(states, 1), measured)
        trials = [TimeSeries(0.1 * np.arange(15), range(15), own) for own in values]
        goal = objective("reconstruction", model=linear, series=trials)
        with warnings.catch_warnings(action="ignore", category=Note):
            result = optimize(DesignSpace(pairs, **ANY), goal, {"steps": 0})
        found += scores(result, truth).tolist()
    assert 0.9 <= np.mean(np.abs(found) < 1.96) <= 0.98
    assert result.metrics["measurement_noise"] == pytest.approx(measured, abs=0.008)
    assert result.metrics["dynamical_noise"] == pytest.approx(driven, abs=0.02)


def test_a_pause_and_a_new_start_on_the_same_clock_are_cut_out():
    times = np.r_[np.arange(60), np.arange(60) + 360] * 0.1
    paused = record(0.3 * TRUTH, times=times, noise=1e-3)
    later = record(0.3 * TRUTH, times=42 + 0.1 * np.arange(60), noise=1e-3, start=START[::-1])
    series = TimeSeries(np.r_[times, later.times], range(N), np.r_[paused.values, later.values])
    with pytest.warns(Note) as notes:
        assert_finds(optimize(DesignSpace(nodes=N), goal_of(series)), 0.3 * TRUTH, 0.003)
    words = " ".join(str(note.message) for note in notes)
    assert "a pause from time 5.9 to 36" in words and "a jump from time 41.9 to 42" in words


def test_unknown_frequencies_are_fitted():
    series = record(noise=0.003)
    with pytest.warns(Note, match="frequencies are fitted"):
        result = optimize(DesignSpace(nodes=N), goal_of(series, "omega"))
    assert_finds(result, TRUTH, 0.03)
    stderr = result.node_data["omega_stderr"]
    assert np.abs((result.node_data["omega"] - OMEGA) / stderr).max() < 4 and stderr.max() < 0.03
    stated = optimize(DesignSpace(nodes=N), goal_of(series, "w"), variables={"w": {"start": 0}})
    np.testing.assert_allclose(stated.network.variables["w"], result.node_data["omega"], atol=3e-3)
    np.testing.assert_allclose(stated.edge_data["stderr"], result.edge_data["stderr"], rtol=0.1)


GAIN = np.linspace(0.5, 1.5, N)


def per_edge(t, x, network):
    source, target = network.edges
    return torch.zeros_like(x).index_add(0, target, network.weights * x[source].tanh()) - x


MODELS = {
    "SIS": (
        lambda t, x, network: (1 - x) * network.matvec(x) - x,
        lambda t, x, a: (1 - x) * (a @ x) - x,
    ),
    "per edge": (per_edge, lambda t, x, a: a @ np.tanh(x) - x),
    "one state at a time, driven": (
        lambda t, x, network: torch.tanh(network.dense() @ x) - x.mean() - x + torch.sin(3 * t),
        lambda t, x, a: np.tanh(a @ x) - x.mean() - x + np.sin(3 * t),
    ),
    "two hops": (
        lambda t, x, network: network.matvec(x + 0.2 * network.matvec(x)) - 2 * x,
        lambda t, x, a: a @ (x + 0.2 * a @ x) - 2 * x,
    ),
    "gains": (
        lambda t, x, network: network.matvec(torch.tanh(network.node_values("gain") * x)) - x,
        lambda t, x, a: a @ np.tanh(GAIN * x) - x,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_any_model_is_fitted_from_several_noisy_trials(name):
    f, rate = MODELS[name]
    truth, rng = 0.5 * (DIRECTED if name == "per edge" else TRUTH), np.random.default_rng(0)
    runs = [solve(lambda t, x: rate(t, x, truth), x, EVEN[:15]) for x in rng.random((8, N)) ** 2]
    trials = [TimeSeries(EVEN[:15], range(N), rng.normal(run, 5e-4)) for run in runs]
    space = DesignSpace(nodes=N, directed=name == "per edge")
    variables = {"gain": {"start": 1, "min": 0}} if name == "gains" else None
    result = optimize(
        space, objective("reconstruction", model=f, series=trials), variables=variables
    )
    assert_finds(result, truth, 0.03)
    if variables:
        misses = result.network.variables["gain"].numpy() - GAIN
        assert np.abs(misses / result.node_data["gain_stderr"]).max() < 4


LOCKED = simulate(TRUTH, OMEGA / 10, START / 10, np.array([0.0, 100]))[-1]
POOR = {
    "locked": ({"omega": OMEGA / 10, "start": LOCKED}, "as locked oscillators do"),
    "short": ({"times": EVEN[:4]}, "too short: it has 42 values"),
    "coarse": ({"matrix": 0.5 * TRUTH, "times": np.linspace(0, 90, 31)}, "too coarse"),
}


@pytest.mark.parametrize("name", POOR)
def test_a_record_that_cannot_determine_the_network_says_why(name):
    keys, words = POOR[name]
    goal = goal_of(record(**keys, noise=0.01), keys.get("omega", OMEGA))
    with pytest.warns(Note) as notes:
        result = optimize(DesignSpace(nodes=N), goal, {"steps": 0})
    assert any(words in str(note.message) for note in notes)
    source, target = result.network.edges.numpy()
    wrong = np.abs(result.network.weights.numpy() - keys.get("matrix", TRUTH)[target, source]) > 0.4
    assert wrong.any() and not result.edge_data["determined"][wrong].any()
    assert np.mean(np.abs(scores(result, keys.get("matrix", TRUTH))) < 1.96) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_one_brief_outbreak_gives_no_confident_wrong_edge(seed):
    rng, truth, times = np.random.default_rng(seed), 0.3 * TRUTH, np.arange(20) / 10
    states = solve(lambda t, x: (1 - x) * (truth @ x) - x, rng.random(N) ** 3, times)
    series = TimeSeries(times, range(N), rng.normal(states, 0.005))
    goal = objective(
        "reconstruction", model=lambda t, x, net: (1 - x) * net.matvec(x) - x, series=series
    )
    with pytest.warns(Note):
        result = optimize(DesignSpace(nodes=N), goal)
    source, target = result.network.edges.numpy()
    wrong = (result.network.weights.numpy() != 0) != (truth[target, source] != 0)
    assert wrong.any() and not result.edge_data["determined"][wrong].any()


def spiked(series):
    series.values[40, 3] += 0.3
    return series


@pytest.mark.parametrize(
    ("series", "space", "words"),
    [
        (record(0.3 * SIGNED, noise=0.003), {"directed": True}, "weights that the rules forbid"),
        (record(0.3 * DIRECTED, noise=0.003), {}, "the model misses something"),
        (record(noise=0.003), {"budget": Budget(per_node=2)}, "far from the weights that the"),
        (spiked(record(noise=0.003)), {}, "most of all that of node '3' at time 4"),
    ],
    ids=["sign", "direction", "budget", "outlier"],
)
def test_what_the_record_contradicts_is_named(series, space, words):
    with pytest.warns(Note) as notes:
        optimize(DesignSpace(nodes=N, **space), goal_of(series), {"steps": 2})
    assert any(words in str(note.message) for note in notes)


def test_the_fit_keeps_to_its_time(monkeypatch):
    for module in ("fit", "report"):
        monkeypatch.setattr(f"gradnet_core._reconstruction.{module}.out_of_time", lambda: True)
    with pytest.warns(Note) as notes:
        optimize(DesignSpace(nodes=N), goal_of(record(noise=0.01)))
    assert any("ran out of time" in str(note.message) for note in notes)


@pytest.mark.parametrize(
    ("phases", "omega", "words"),
    [
        (180 / np.pi, OMEGA, "phases: .*degrees"),
        (180 / np.pi, None, "phases: .*degrees"),
        (1, OMEGA / 2 / np.pi, "frequencies: .*hertz"),
        (180 / np.pi, OMEGA / 2 / np.pi, "phases: .*degrees.*hertz"),
    ],
)
def test_other_units_are_noticed(phases, omega, words):
    series = record(0.3 * TRUTH, noise=0.05)
    with pytest.raises(InputError, match=words):
        goal_of(replace(series, values=series.values * phases), omega).check(DesignSpace(nodes=N))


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


@pytest.mark.parametrize("omega", [OMEGA, None], ids=["known", "unknown"])
def test_it_is_callable_batched_and_differentiable_without_a_start(omega, monkeypatch):
    network, goal = Network.from_graph(TRUTH), goal_of(record(times=UNEVEN[:20]), omega)
    weights = (network.weights * torch.tensor([[0.5], [4.0]])).requires_grad_()

    def outcome(rows):
        value = goal(network.with_weights(weights[rows])).flatten()[0]
        return value, *torch.autograd.grad(value, weights)

    together, along = outcome([0, 1]), 1e-4 * network.weights
    above, below = (goal.value(network.with_weights(weights[0] + s)) for s in (along, -along))
    torch.testing.assert_close(together[1][0] @ along, (above - below) / 2, rtol=1e-4, atol=0)
    rough = goal.evaluate(network.with_weights(weights), 0).value
    torch.testing.assert_close(rough[0], together[0], rtol=1e-3, atol=0)
    monkeypatch.setattr(model, "_HELD_NUMBERS", 2000)
    torch.testing.assert_close(outcome(0), together, atol=1e-8, rtol=1e-7)


GOOD = TimeSeries(np.arange(3.0), "abc", np.zeros((3, 3)))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"nodes": "abd"}, "no column for node 'c'"),
        ({"nodes": "abcd", "values": np.zeros((3, 4))}, "match no node: 'd'"),
        ({"times": np.array([0, 2, 1])}, "time 1 follows 2"),
        ({"times": np.zeros(1), "values": np.zeros((1, 3))}, "two or more rows"),
        ({"values": np.diag([0, np.inf, 0])}, "node 'b' is infinite at time 1"),
        ({"values": np.tile([0, np.nan, 0], (3, 1))}, "node 'b' has fewer than two values"),
    ],
)
def test_a_bad_record_is_refused(changes, words):
    with pytest.raises(InputError, match=f"objective.phases: .*{words}"):
        optimize(DesignSpace(nodes=list("abc")), goal_of(replace(GOOD, **changes), [0, 0, 0]))


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (lambda t, x, network: -x, "does not depend on the weights"),
        (lambda t, x, network: network.matvec(x).sum(), r"tensor of shape \(3,\)"),
        (lambda x, network: x, "fails .* TypeError"),
        (lambda t, x, network: network.matvec(x) + torch.randn(3), "random numbers"),
    ],
)
def test_a_bad_model_is_refused(f, words):
    with pytest.raises(InputError, match=f"objective.model: .*{words}"):
        objective("reconstruction", model=f, series=GOOD).check(DesignSpace(nodes=list("abc")))


def test_a_record_without_motion_is_survived():
    with pytest.warns(Note, match="supports no edge"):
        result = optimize(DesignSpace(nodes=list("abc")), goal_of(GOOD, [0, 0, 0]))
    assert result.value == 0 and not result.edge_data["determined"].any()
