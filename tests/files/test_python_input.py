"""Matrices and tables from Python keep their names, and count as they do in a file."""

import subprocess
import sys
from io import StringIO

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from gradnet_core import Graph, InputError
from gradnet_core._graph import as_graph, as_nodes, as_series
from gradnet_platform import read_graph
from graph_files import links

PATH = np.array([[0, 2, 0], [2, 0, 3], [0, 3, 0.0]])
NAMED = {"a-b": 2, "b-c": 3}
MATRIX = pd.DataFrame(PATH, list("abc"), list("abc"))


def frame(text, **options):
    return pd.read_csv(StringIO(text), **options)


@pytest.mark.filterwarnings("ignore:The matrix is nearly symmetric")
@pytest.mark.parametrize(("error", "directed"), [(3e-14, False), (3e-13, True)])
def test_a_matrix_is_symmetric_to_the_same_digits_as_a_file(tmp_path, error, directed):
    matrix = PATH * (1 + error * np.triu(np.ones((3, 3))))
    np.save(tmp_path / "a.npy", matrix)
    graph = as_graph(matrix)
    assert graph.directed == directed
    assert links(graph) == links(read_graph(tmp_path / "a.npy"))
    if not directed:
        assert links(as_graph(nx.DiGraph(matrix), directed=False)) == links(graph)


def test_a_matrix_that_is_directed_only_by_single_precision_says_so():
    with pytest.warns(UserWarning, match="nearly symmetric"):
        assert as_graph(PATH + 1e-7 * np.triu(PATH)).directed


FRAMES = {
    "labelled": (MATRIX, NAMED),
    "columns in another order": (MATRIX[["c", "a", "b"]], NAMED),
    "labels on top": (MATRIX.reset_index(drop=True), NAMED),
    "labels in a column": (MATRIX.reset_index(), NAMED),
    "numbers and text": (frame(",7,5\n5,4,0\n7,0,4", index_col=0), {"5-7": 4}),
    "bare": (pd.DataFrame(PATH), {"0-1": 2, "1-2": 3}),
    "edges": (frame("weight,To,From\n2,a,b\n3,b,c"), NAMED),
    "as many edges as columns": (frame("p,q,weight\n1,2,4\n2,3,5\n2,1,0"), {"1-2": 4, "2-3": 5}),
    "both ways": (frame("source,target,weight\na,b,2\nb,a,2\nb,c,3\nc,b,3"), NAMED),
    "floats for ids": (frame("source,target\n1,2.0\n2,3.0"), {"1-2": 1, "2-3": 1}),
    "stacked": (MATRIX.stack().loc[lambda weights: weights > 0], NAMED),
    "masked": (np.ma.masked_equal(PATH, 3), {"0-1": 2}),
}


@pytest.mark.parametrize("case", FRAMES)
def test_a_table_keeps_its_names(case):
    assert links(as_graph(FRAMES[case][0], directed=False)) == FRAMES[case][1]


def test_an_edge_list_has_arcs_and_attributes_and_may_be_the_cost():
    table = frame("source,target,weight,cost\na,b,1,7\nb,a,2,8")
    graph = as_graph(table, directed=True)
    assert links(graph) == {"a>b": 1, "b>a": 2} and graph.edge_data["cost"].tolist() == [7, 8]
    assert links(as_graph(table, True, "network.cost")) == {"a>b": 7, "b>a": 8}


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (MATRIX.rename(columns={"c": "d"}), "same labels"),
        (frame("p,q,r,s\n1,2,3,4"), "source and target"),
        (frame("source,target\na,"), "lacks an end"),
        (frame("source,target\n1,a\n2,1"), "one type"),
        (PATH * 1j, "real numbers"),
        (np.array([[0, np.nan], [1, 0]]), "finite"),
    ],
)
def test_an_unclear_table_is_refused(value, message):
    with pytest.raises(InputError, match=message):
        as_graph(value)


def test_node_values_and_tables_go_by_label():
    graph = Graph(["a", "b"])
    assert graph.node_values(pd.Series({"b": 2, "a": 1}), "k").tolist() == [1, 2]
    assert graph.node_values(pd.Series([1, 2]), "k").tolist() == [1, 2]
    with pytest.raises(InputError, match="'a'"):
        graph.node_values(pd.Series({"b": 2, "c": 1}), "k")
    table = as_nodes(frame("x,id\n0.5,b\n1.5,a"), "k")
    assert table.nodes == ["b", "a"] and table.node_data["x"].tolist() == [0.5, 1.5]
    assert as_nodes(MATRIX.index, "k").nodes == ["a", "b", "c"]


def test_a_series_has_seconds_for_dates():
    series = as_series(frame("a,date\n1,2024-01-31\n,2024-02-01", parse_dates=["date"]), "k")
    assert (series.nodes, series.times.tolist()) == (["a"], [0, 86400])
    assert np.array_equal(series.values, [[1], [np.nan]], equal_nan=True)


def test_pandas_is_not_imported_for_those_who_do_not_use_it(save):
    code = (
        "import sys, gradnet_platform as g, gradnet_core._graph as c;"
        "c.as_graph(g.read_graph(sys.argv[1]).to_scipy()); sys.exit('pandas' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, save("a,b,1\nb,c,2")], check=True)
