import csv

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from gradnet_core import Graph
from gradnet_platform import read_graph, read_nodes
from gradnet_platform._files import writers
from gradnet_platform._files.tables.formulas import guard, unguard

AWKWARD = [
    "=1+1", "'=1+1", "@x", "-2", "+a", "$x^$", "<b>", "#tag", "% x", " a", "a ", "'a'", "a,b",
    "a;b", 'say "hi"', "two\nlines", "a\tb", "NA", "nan", "007", "7", "7.0", "1,5", "0,1", "",
    "source", "target", "id", "東京", "sep=;", "*Vertices 2", "graph [", "{}", "1.000e+00",
]  # fmt: skip
NAMES = st.sampled_from(AWKWARD) | st.text(" \t\n'\"=-,;|#a1é", max_size=4)
WEIGHTS = st.floats(-1e300, 1e300).filter(bool)


@st.composite
def graphs(draw):
    names = draw(st.lists(NAMES, min_size=2, max_size=6, unique=True))
    directed, n = draw(st.booleans()), len(names)
    pairs = [(u, v) for u in range(n) for v in range(n) if u < v or (directed and u > v)]
    edges = draw(st.dictionaries(st.sampled_from(pairs), WEIGHTS, min_size=1))
    omega = np.array([draw(WEIGHTS) for _ in names])
    weights = np.array(list(edges.values()))
    return Graph(names, np.array(list(edges)).T, weights, directed, {"omega": omega})


def star(names):
    edges = np.array([[0] * (len(names) - 1), range(1, len(names))])
    omega = {"omega": np.arange(len(names)) / 3}
    return Graph(names, edges, np.arange(1, len(names)) / 7, node_data=omega)


def entries(graph):
    matrix = graph.to_scipy().todok()
    return {(graph.nodes[i], graph.nodes[j]): weight for (i, j), weight in matrix.items()}


@settings(phases=[Phase.explicit, Phase.generate])  # shrinking would take minutes
@given(graphs())
@example(star(AWKWARD))
def test_every_format_that_we_write_reads_back(tmp_path_factory, graph):
    path = tmp_path_factory.getbasetemp() / "round-trip"
    for write in (writers.write_graphml, writers.write_adjacency):
        write(path, graph)
        back = read_graph(path)
        assert (back.nodes, back.directed) == (graph.nodes, graph.directed)
        assert entries(back) == entries(graph)
    writers.write_edges(path, graph)
    assert entries(read_graph(path, directed=graph.directed or None)) == entries(graph)
    for write in (writers.write_nodes, writers.write_graphml):
        write(path, graph)
        back = read_nodes(path)
        assert back.nodes == graph.nodes
        assert back.node_data["omega"].tolist() == graph.node_data["omega"].tolist()


@given(st.text(" '=-+1a", max_size=6))
def test_guarded_text_is_no_formula_and_comes_back(text):
    assert unguard(guard(text).strip()) == text
    assert not guard(text).startswith(("=", "-a", "+a", " "))


def test_a_table_keeps_text_as_text_and_numbers_exact(tmp_path):
    row = ["=1+1", "-1+1", "@a", "-2.5", "Köln", -1 / 3, np.float64(0.1), None, np.nan]
    writers.write_table(tmp_path / "t.csv", ["=h"], [row])
    cells = list(csv.reader((tmp_path / "t.csv").read_text("utf-8").splitlines()))
    assert cells == [
        ["'=h"],
        ["'=1+1", "'-1+1", "'@a", "-2.5", "Köln", repr(-1 / 3), "0.1", "", ""],
    ]


def test_networkx_and_scipy_open_our_files(tmp_path):
    data = {"label": np.array(["<i>", None, "c"], object), "list": np.fromiter([[1]] * 3, object)}
    cost = {"cost": np.array([2])}
    graph = Graph(["1", "2", "3"], np.array([[0], [1]]), np.array([1 / 3]), True, data, cost)
    writers.write_graphml(tmp_path / "a.graphml", graph)
    theirs = nx.read_graphml(tmp_path / "a.graphml")
    assert dict(theirs.nodes(data=True)) == {"1": {"label": "<i>"}, "2": {}, "3": {"label": "c"}}
    assert list(theirs.edges(data=True)) == [("1", "2", {"weight": 1 / 3, "cost": 2})]
    assert read_graph(tmp_path / "a.graphml").nodes == ["1", "2", "3"]
    writers.write_adjacency(tmp_path / "a.npz", graph)
    assert dict(sp.load_npz(tmp_path / "a.npz").todok()) == {(1, 0): pytest.approx(1 / 3, abs=0)}
