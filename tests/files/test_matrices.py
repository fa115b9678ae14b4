import io

import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse as sp

from gradnet_core import InputError
from gradnet_platform import read_graph, read_nodes
from graph_files import links

PATH = np.array([[0, 2, 0], [2, 0, 3], [0, 3, 0.0]])
SKEWED = np.array([[0, 1, 0], [3, 0, 0], [0, -4, 0.0]])
NAMED, BARE = {"a-b": 2, "b-c": 3}, {"0-1": 2, "1-2": 3}
MARKET = "%%MatrixMarket matrix "

READ = {
    "bare": ("0 2 0\n2 0 3\n0 3 0", BARE),
    "labelled": (",a,b,c\na,0,2,0\nb,2,0,3\nc,0,3,0", NAMED),
    "rows in another order": ("x,a,b,c\nc,0,3,0\na,0,2,0\nb,2,0,3", NAMED),
    "no corner": ("a b c\na 0 2 0\nb 2 0 3\nc 0 3 0", NAMED),
    "no corner, commas": ('"a","b","c"\n"a",0,2,0\n"b",2,0,3\n"c",0,3,0', NAMED),
    "labels on top": ("a,b,c\n0,2,0\n2,0,3\n0,3,0", NAMED),
    "labels at the side": ("a,0,2,0\nb,2,0,3\nc,0,3,0", NAMED),
    "numbers for labels": (",0,1,2\n0,0,2,0\n1,2,0,3\n2,0,3,0", BARE),
    "numbers on top": ("0,1,2\n0,2,0\n2,0,3\n0,3,0", BARE),
    "blanks and dashes": ("Flows\n;a;b;c\na;-;2,0;\nb;2;-;3\nc;;3;-", NAMED),
    "a blank triangle": (",a,b,c\na,,,\nb,2,,\nc,0,3,", NAMED),
    "a blank diagonal": (",2,0\n2,,3\n0,3,", BARE),
    "a diagonal of gaps": ("NA,2,0\n2,NA,3\n0,3,NA", BARE),
    "totals": (",a,b,c,Sum\na,0,2,0,2\nb,2,0,3,5\nc,0,3,0,3\nSum,2,5,3,10", NAMED),
    "booleans": (",a,b\na,False,True\nb,True,False", {"a-b": 1}),
    "a ragged triangle": ("0\n2 0\n0 3 0", BARE),
    "rounding": (
        "1 .1 .2\n.10000000000000002 1 0\n.2 0 1",
        {"0-1": 0.10000000000000002, "0-2": 0.2},
    ),
    "nodes like a header": (",source,sink\nsource,0,0\nsink,5,0", {"source>sink": 5}),
    "r's column names": ('"","V1","V2"\n"1",0,4\n"2",4,0', {"1-2": 4}),
    "market": (
        MARKET + "coordinate real symmetric\n% c\n3 3 2\n2 1 2\n3 2 3",
        {"1-2": 2, "2-3": 3},
    ),
    "market, both triangles": (
        MARKET + "coordinate real symmetric\n2 2 2\n2 1 2\n1 2 2",
        {"1-2": 2},
    ),
    "market, one way": (MARKET + "coordinate pattern general\n3 3 1\n2 1", {"1>2": 1}),
    "market, skew": (MARKET + "array real skew-symmetric\n2 2\n5", {"1>2": 5, "2>1": -5}),
}


@pytest.mark.parametrize("case", READ)
def test_matrices_in_text_have_the_right_edges(save, case):
    assert links(read_graph(save(READ[case][0]))) == READ[case][1]


REFUSED = [
    ("1 1 0\n0 1 1\n1 0 2", "`layout`"),
    (",a,b\na,0,nan\nb,1,0", "line 2: column 'b' holds 'nan'"),
    (",x,y\na,0,1\nb,1,0", "row 'a', but no column"),
    (",a,a\na,0,1\nb,1,0", "label of its own"),
    (",a,b,c,d\na,0,1,1,1\nb,1,0,1,1\nc,1,1,0,1", "square"),
    ("0 1 1 0 1\n1 0 1 1 0\n1 1 0 0 1", "not square"),
    ("0 1 1 0 1\n" * 4 + "1 0 1 1", "line 5.*fewer"),
    (MARKET + "coordinate real general\n3 3 2\n1 2 1", "promises 2"),
    (MARKET + "coordinate real general\n3 3 1\n0 2 1", "line 3.*from 1 to 3"),
    (MARKET + "coordinate real general\n3 4 1\n1 2 1", "3 × 4"),
    (MARKET + "coordinate complex general\n3 3 1\n1 2 1 1", "complex"),
    (b"MATLAB 7.3 MAT-file" + bytes(600), "-v7"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_a_bad_or_ambiguous_matrix_is_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_graph(save(content))


def test_layout_settles_three_by_three(save):
    path = save("1 1 0\n0 1 1\n1 0 2")
    assert links(read_graph(path, layout="matrix")) == {"1>0": 1, "2>1": 1, "0>2": 1}
    assert links(read_graph(path, layout="edges")) == {"0-1": 3}


WRITERS = {
    "a.txt": np.savetxt,
    "a.npy": np.save,
    "dense.npz": lambda path, a: np.savez(path, A=a, degrees=a.sum(0), xy=a[:, :2]),
    "csc.npz": lambda path, a: sp.save_npz(path, sp.csc_array(a)),
    "coo.npz": lambda path, a: sp.save_npz(path, sp.coo_matrix(a)),
    "dense.mtx": scipy.io.mmwrite,
    "sparse.mtx": lambda path, a: scipy.io.mmwrite(path, sp.coo_array(a)),
    "dense.mat": lambda path, a: scipy.io.savemat(path, {"A": a, "n": 3, "by": "us"}),
    "struct.mat": lambda path, a: scipy.io.savemat(
        path, {"Problem": {"A": sp.csc_array(a), "name": "x"}}, do_compression=True
    ),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("matrix", [PATH, SKEWED])
def test_what_numpy_and_scipy_write_comes_back(tmp_path, name, matrix):
    WRITERS[name](tmp_path / name, matrix)
    graph = read_graph(tmp_path / name)
    assert (graph.nodes, graph.directed) == (
        range(1, 4) if "mtx" in name else range(3),
        matrix is SKEWED,
    )
    assert np.array_equal(graph.to_scipy().toarray(), matrix)
    flipped = read_graph(tmp_path / name, rows="sources")
    assert np.array_equal(flipped.to_scipy().toarray(), matrix.T)


@pytest.mark.parametrize(
    ("how", "rule"),
    [("mean", lambda a, b: (a + b) / 2), ("max", np.maximum), ("min", np.minimum), ("sum", np.add)],
)
def test_symmetrize_combines_the_matrix_with_its_transpose(tmp_path, how, rule):
    np.save(tmp_path / "a.npy", SKEWED)
    graph = read_graph(tmp_path / "a.npy", symmetrize=how)
    assert not graph.directed and graph.weights.all()
    assert np.array_equal(graph.to_scipy().toarray(), rule(SKEWED, SKEWED.T))


def test_labels_come_from_a_list_or_a_file_beside_the_matrix(save):
    path = save("0 2 0\n2 0 3\n0 3 0")
    save("a 0.5 1 2\nb 1.5 1 2\nc 2.5 1 2", "centres.txt")
    assert links(read_graph(path, labels=["a", "b", "c"])) == NAMED
    graph = read_graph(path, labels="centres.txt")
    assert links(graph) == NAMED and graph.node_data["x"].tolist() == [0.5, 1.5, 2.5]
    with pytest.raises(InputError, match="3 distinct names"):
        read_graph(path, labels=["a", "b", "b"])


def test_matlab_names_are_used_and_two_matrices_need_a_choice(tmp_path):
    names = np.array(["a", "b", "c"], object)
    scipy.io.savemat(tmp_path / "a.mat", {"W": PATH, "D": 2 * PATH, "names": names})
    with pytest.raises(InputError, match=r"`variable`.*'W', 'D'"):
        read_graph(tmp_path / "a.mat")
    assert links(read_graph(tmp_path / "a.mat", variable="W")) == NAMED


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        ([[0, 1, 2.0], [1, 2, 3]], BARE),
        ([[0, 1, 2, 3], [1, 2, 3, 0]], {"0-1": 1, "1-2": 1, "2-3": 1, "0-3": 1}),
    ],
)
def test_an_array_of_edges_is_an_edge_list(tmp_path, array, expected):
    np.save(tmp_path / "a.npy", array)
    assert links(read_graph(tmp_path / "a.npy")) == expected


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_a_workbook_gives_each_reader_its_sheet(save):
    edges = [["Lines"], [], [None, "From", "To", "Weight"], [None, 7.0, "007", 1.234]]
    matrix = [[None, "a", "b"], ["a", None, 2], ["b", 2, None]]
    typed = workbook(Cover=[["Our lines"]], Data=[["a", "b", "1,5"], ["b", "c", 1.234]])
    assert links(read_graph(save(typed))) == {"a-b": 1.5, "b-c": 1.234}
    path = save(workbook(Old=matrix, Nodes=[["id", "x"], [7, 0.5]], Edges=edges), "a.xlsx")
    assert links(read_graph(path)) == {"007-7": 1.234}
    assert links(read_graph(path, sheet="old")) == {"a-b": 2}
    assert read_nodes(path).nodes == ["7"]
    with pytest.raises(InputError, match="Did you mean 'Edges'"):
        read_graph(path, sheet="edgs")


def test_a_formula_without_a_value_is_not_a_missing_weight(save):
    with pytest.raises(InputError, match="cell C2 holds a formula"):
        read_graph(save(workbook(s=[["from", "to", "weight"], ["a", "b", "=2*3"]])))
