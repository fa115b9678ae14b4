"""A program written against release 0.1.0. With test_stored.py it uses every name and flag.

Only add to it: a line that has to change is a user's program that has broken.
"""

import json
import math
import socket
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

import gradnet_core as gn
from gradnet_platform import read_graph, read_nodes, read_series
from release.stored import OPTIMUM, STORED
from release.surface import surface

RELEASED = json.loads((STORED / "surface.json").read_text())


def test_every_name_argument_and_flag_is_still_there():
    now = surface()
    for kind in ("members", "flags"):
        for name, words in RELEASED[kind].items():
            assert set(words) <= set(now[kind][name]), name
    for name, arguments in RELEASED["arguments"].items():
        old, new = arguments.split(), now["arguments"][name].split()
        positions = next((i for i, word in enumerate(old) if word[0] == "*"), len(old))
        assert [w.rstrip("=") for w in new[:positions]] == [w.rstrip("=") for w in old[:positions]]
        optional = {word for word in new if word.endswith("=") or word[0] == "*"}
        assert set(new) - optional <= set(old), f"{name} needs a new argument"
        if not any(word.startswith("**") for word in new):
            assert {w.rstrip("=") for w in old} - {"*"} <= {w.rstrip("=") for w in new}, name


def test_graphs_and_networks():
    graph = gn.Graph(
        nodes=["a", "b", "c"],
        edges=np.array([[0, 1], [1, 2]]),
        weights=np.array([2.0, 3.0]),
        directed=True,
        node_data={"load": np.array([1.0, 2.0, 4.0])},
        edge_data={"km": np.array([5.0, 6.0])},
    )
    matrix = [[0, 0, 0], [2, 0, 0], [0, 3, 0]]
    assert graph.edge_name(index=0) == "'a' → 'b'" and len(set(graph.edge_keys())) == 2
    assert graph.select_edges(which=np.array([1])).components().tolist() == [0, 1, 1]
    assert graph.node_values(values="load", key="loads").tolist() == [1, 2, 4]
    assert graph.to_scipy().toarray().tolist() == matrix
    assert graph.to_networkx().edges["b", "c"] == {"weight": 3, "km": 6}

    made = gn.Network.from_graph(graph=graph, dtype=torch.float32, device="cpu")
    network = gn.Network(
        weights=made.weights, edges=made.edges, nodes="abc", directed=True, node_data=made.node_data
    )
    assert network.dense().tolist() == network.sparse().to_dense().tolist() == matrix
    assert network.to_numpy().tolist() == network.to_scipy().toarray().tolist() == matrix
    assert network.laplacian(sparse=True).to_dense().diag().tolist() == [0, 2, 3]
    assert network.matvec(x=network.node_values(values="load")).tolist() == [0, 2, 6]
    assert network.with_weights(weights=2 * network.weights).strength().tolist() == [0, 4, 6]
    assert network.to_graph().weights.tolist() == [2, 3] and network.num_nodes == 3
    assert list(network.to_networkx().edges) == [("a", "b"), ("b", "c")]


def test_a_design_space():
    budget = gn.Budget(total=None, per_node=2, exact=False, norm=1)
    assert budget.amount(num_nodes=3) == 6 and budget.given()["per_node"] == 2
    space = gn.DesignSpace(
        candidates="complete",
        base=nx.path_graph(3),
        nodes=3,
        budget=budget,
        cost=2.0,
        directed=False,
        changes="increase",
        weights="nonnegative",
        max_weight=2,
        max_edges=1,
        smooth_abs=None,
    )
    assert (space.size, space.total, space.unit, space.rules.max_edges) == (3, 6, 0.5, 1)
    assert space.price.tolist() == [4, 4, 4] and space.cost.tolist() == [2, 2, 2]
    assert_allclose(space.upper, 2 - space.base)
    assert not space.lower.any() and space.graph.weights.sum() == 2
    triangle = space.weights_of(graph=nx.complete_graph(3), key="start")
    assert space.change(weights=triangle).sum() == 1 and space.spent(weights=triangle) == 4
    assert space.admits(weights=triangle, tolerance=1e-9) and not space.admits(2 * triangle)
    assert space.restricted(keep=np.array([0])).size == 1
    assert space.relaxed().rules.max_edges is None


class Resistance(gn.Objective):
    name, maximize, batched, scale_free, stages = "resistance", False, False, False, 1

    def value(self, network):
        return 5 * torch.linalg.eigvalsh(network.laplacian())[1:].reciprocal().sum()

    def evaluate(self, network, stage):
        value = self.value(network)
        self.calls += 1
        return gn.Evaluation(loss=value, value=value, bound=70.0, settled=False, metrics={"a": 1.0})

    def defaults(self, space):
        return {"train": {"optimizer": "lbfgs"}}

    def check(self, space):
        if space.size != 4:
            raise gn.InputError(message="needs four edges.", key="size").under(key="objective")

    def warm_up(self):
        self.warm = True

    def start(self, space):
        self.calls = 0

    def finish(self, network):
        return None

    def bound(self, network):
        return 79.0

    def metrics(self, network):
        return {"calls": self.calls}

    def state_dict(self):
        return {"calls": self.calls}

    def load_state_dict(self, state):
        self.calls = state["calls"]


def test_an_objective_of_ones_own_is_observed_stopped_and_resumed():
    space, seen = gn.DesignSpace(nx.path_graph(5), budget=gn.Budget(total=2)), []

    def observer(progress):
        assert isinstance(progress, gn.Progress) and progress.seconds >= 0
        assert (progress.steps, progress.bound, progress.metrics["a"]) == (50, 70, 1)
        assert progress.best_value <= progress.value and math.isfinite(progress.loss)
        assert progress.network().num_nodes == progress.best_network().num_nodes == 5
        seen.append(progress.state())
        return progress.step == 2

    settings = {"train": {"steps": 50}, "smoothing": {"radius": 0}, "start": nx.path_graph(5)}
    early = gn.optimize(space=space, objective=Resistance(), observers=[observer], **settings)
    assert (early.stop, early.steps) == ("stopped", 2)
    result = gn.optimize(space, objective := Resistance(), resume=seen[-1], **settings)
    assert isinstance(result, gn.Result) and objective.warm and result.metrics["calls"] > 2
    assert_allclose([result.value, result.initial_value], [OPTIMUM, 80], rtol=1e-7)
    assert_allclose([result.bound, result.gap], [79, 1 - 79 / OPTIMUM], rtol=1e-4)
    assert_allclose([result.spent, result.unspent, result.network.weights.sum()], [2, 0, 1])
    assert (result.stop, result.message) == ("converged", "") and result.seconds > 0

    with pytest.raises(gn.GradNetError, match=r"objective\.size: needs four") as caught:
        gn.optimize(gn.DesignSpace(nx.path_graph(3)), Resistance())
    assert (caught.value.key, caught.value.message) == ("objective.size", "needs four edges.")


def test_every_key_of_training_and_of_the_built_in_objectives():
    train = {
        **{"seed": 1, "init": "mixed", "init_mix": 0.2, "init_scale": 1, "dtype": "float64"},
        **{"parametrization": "square", "renormalize": True, "device": "cpu", "finish": True},
        **{"optimizer": "adam", "optimizer_options": {"eps": 1e-9}, "lr": 0.05, "clip": 10},
        **{"schedule": "StepLR", "schedule_options": {"step_size": 30}, "steps": 60},
        **{"max_seconds": 600, "tolerance": 0, "patience": 100, "gap": 0, "sparsity": 0},
        **{"prune_below": 0, "prune_to": 4},
    }
    noise = {"radius": 0.01, "batch_size": 2, "kind": "gaussian", "anneal": "linear", "chunk": 1}
    space = gn.DesignSpace(nx.path_graph(5), budget=gn.Budget(total=2))
    assert_allclose(gn.optimize(space, Resistance().value, train, noise).value, OPTIMUM, rtol=1e-3)

    times = np.arange(20) / 10
    series = gn.TimeSeries(times=times, nodes=range(5), values=np.outer(times, range(5)))
    for name, keys in {
        "algebraic_connectivity": {},
        "consensus_rate": {},
        "effective_resistance": {},
        "spectral_radius": {},
        "synchrony_alignment": {"frequencies": "omega"},
        "kuramoto_synchrony": {"frequencies": "omega", "horizon": 1, "samples": 5, "phases": None},
        "kuramoto_reconstruction": {"phases": series, "frequencies": "omega"},
        "logic_gate": {"gate": "xor", "inputs": [0, 1], "output": 4, "rounds": 2},
        "quantum_capacity": {"aggregate": "min"},
        "social_tension": {"fixed": {0: 1, 4: -1}, "horizon": 1},
    }.items():
        assert gn.objective(name, **keys).name == name


def test_flows_and_maps():
    network = gn.Network.from_graph(nx.path_graph(2))

    def swap(t, x, network):
        return network.matvec(x)

    exact = [math.cosh(1), math.sinh(1)]
    adaptive = {"rtol": 1e-8, "atol": 1e-10, "adjoint": True, "max_steps": 1000}
    for options in (adaptive, {"method": "rk4", "step": 0.02}):
        states = gn.integrate(f=swap, network=network, x0=[1.0, 0.0], times=[0, 1], **options)
        assert_allclose(states[-1].detach(), exact, rtol=1e-6)
    times, _ = gn.integrate(swap, network, [1.0, 0.0], [0, 2], event=lambda t, x, _: x[1] - 1)
    assert_allclose(times[-1].detach(), math.asinh(1), rtol=1e-5)
    assert gn.iterate(f=swap, network=network, x0=[1.0, 0.0], steps=3)[-1].tolist() == [0, 1]
    with pytest.raises(gn.DivergenceError):
        gn.iterate(lambda t, x, _: 1e200 * x, network, [1.0, 1.0], 3)


def test_the_readers_and_inspect(command):
    Path("links.txt").write_bytes("é;b;1,5\nb;é;2,5\nc;d;1\nb;e;1\n".encode("cp1252"))
    Path("names.txt").write_text("x\ny\n")
    Path("matrix.csv").write_text("0,1\n3,0\n")
    Path("table.csv").write_text("load,name\n1,a\n2,b\n")
    Path("series.csv").write_text("t,a,b\n0,1,2\n2,3,4\n4,5,6\n")
    Path("rows.csv").write_text("1,2,3\n4,5,6\n")
    np.savez("two.npz", first=np.ones((2, 2)), second=1 - np.eye(3))

    graph = read_graph(
        path="links.txt",
        **{"format": "table", "encoding": "cp1252", "delimiter": ";", "decimal": ","},
        **{"header": False, "columns": ["u", "v", "w"], "layout": "edges", "bipartite": False},
        **{"source": "u", "target": "v", "weight": "w", "directed": False, "repeated": "max"},
        **{"largest_component": True, "sheet": None},
    )
    assert sorted(graph.nodes) == ["b", "e", "é"] and sorted(graph.weights) == [1, 2.5]
    graph = read_graph("matrix.csv", rows="sources", labels=["x", "y"], symmetrize="mean")
    assert (list(graph.nodes), graph.weights.tolist()) == (["x", "y"], [2])
    assert len(read_graph("two.npz", variable="second").weights) == 3
    assert list(read_nodes(path="table.csv", id="name").nodes) == ["a", "b"]
    assert read_series(path="series.csv", time="t").times.tolist() == [0, 2, 4]
    assert read_series("rows.csv", time_step=0.5, transpose=True).values.shape == (3, 2)

    for words, nodes in {
        "links.txt --format table --encoding cp1252 --delimiter ; --decimal , --no-header "
        "--columns u,v,w --layout edges --source u --target v --weight w --undirected "
        "--no-bipartite --repeated max --largest-component --no-lambda2": 3,
        "matrix.csv --as graph --rows sources --labels names.txt --directed": 2,
        "matrix.csv --symmetrize mean --lambda2": 2,
        "table.csv --as graph --header --source load --target name --bipartite": 4,
        "two.npz --variable second --no-lambda2": 3,
        "table.csv --as nodes --id name": 2,
        "series.csv --as series --time t": 2,
        "rows.csv --as series --time-step 0.5 --transpose": 2,
    }.items():
        assert json.loads(command(f"inspect {words} --json").stdout)["nodes"] == nodes, words
    assert "absent.xlsx" in command("inspect absent.xlsx --sheet Links", code=2).stderr


def test_the_other_commands_take_their_flags(command, uri):
    """Those that need a cluster get as far as looking for it. tests/jobs runs them on one."""
    assert "les-miserables" in command("examples").stdout
    command("examples or-gate --out mine")
    assert Path("mine/problem.yaml").is_file()
    for verb in ("run", "tune"):
        Path("campaign.yaml").write_text("{problem: or-gate, search: {train.lr: [0.1, 1]}}")
        file = "campaign.yaml" if verb == "tune" else "or-gate"
        assert "exclude each other" in command(f"{verb} {file} --resume --overwrite", code=2).stderr

    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        address = f"--address 127.0.0.1:{unanswered.getsockname()[1]}"
        findings = json.loads(command(f"doctor {address} --json", code=1).stdout)
        assert [finding["part"] for finding in findings if not finding["ok"]] == ["Ray"]
        with pytest.MonkeyPatch.context() as patch:
            patch.delenv("MLFLOW_TRACKING_URI")
            waiting = "--wait --out o --set resources.workers=1 --overwrite --json"
            for words in (
                f"submit or-gate {waiting}",
                f"jobs resume a {waiting}",
                *("jobs --json", "jobs list --json", "jobs logs a --follow", "jobs logs a -f"),
                *("jobs stop a", "jobs fetch a --out o --overwrite --json"),
            ):
                assert "no Ray cluster answers" in command(f"{words} {address}", code=1).stderr
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        for words in (
            f"cluster --folder c --cpus 1 --port {port} --mlflow-port {port}",
            f"ui --port {port} --browser",
            f"ui --port {port} --no-browser",
        ):
            assert f"--port {port} is taken" in command(words, code=2).stderr
