import gzip

import networkx as nx
import numpy as np
import pytest
import scipy.io

from gradnet_core import InputError
from gradnet_platform import read_graph, read_nodes
from gradnet_platform._files.edges import runs
from graph_files import links

WRITERS = {"gml": nx.write_gml, "graphml": nx.write_graphml, "gexf": nx.write_gexf}


@pytest.mark.parametrize("write", [*WRITERS.values(), nx.write_pajek])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_what_networkx_writes_comes_back_whatever_the_file_is_called(tmp_path, save, write, kind):
    original = kind([("Köln & <b>", "007", {"weight": 0.1}), ("007", "7", {"weight": 2.5})])
    original.add_node("alone")
    write(original, tmp_path / "plain")
    graph = read_graph(save(gzip.compress((tmp_path / "plain").read_bytes()))).to_networkx()
    assert type(graph) is kind and list(graph) == list(original)
    assert list(graph.edges(data="weight")) == list(original.edges(data="weight"))


@pytest.mark.parametrize("form", WRITERS)
def test_attributes_come_with_the_graph(tmp_path, form):
    original = nx.Graph([("a", "b", {"cost": 4.0, "kind": "cable"}), ("b", "c")])
    original.add_node("a", omega=-1.5)
    WRITERS[form](original, path := tmp_path / f"a.{form}")
    graph = read_graph(path, weight="Cost")
    assert links(graph) == {"a-b": 4, "b-c": 1}
    assert graph.edge_data["kind"].tolist() == ["cable", None]
    assert np.array_equal(read_nodes(path).node_data["omega"], [-1.5, np.nan, np.nan], True)


@pytest.mark.parametrize("write", [*WRITERS.values(), nx.write_pajek])
def test_a_long_run_of_edges_reads_as_it_does_one_by_one(tmp_path, monkeypatch, write):
    original = nx.gnm_random_graph(12, 40, seed=0, directed=True)
    for i, (_, _, data) in enumerate(original.edges(data=True)):
        data.update(weight=i + 0.25, live=i % 3 == 0, **({"cost": -i} if i < 30 else {}))
    if write is nx.write_pajek:
        original = nx.DiGraph((u, v, {"weight": w}) for u, v, w in original.edges(data="weight"))
    write(original, path := tmp_path / "graph")
    slow = read_graph(path)
    monkeypatch.setattr(runs, "SHORTEST_RUN", 20)
    monkeypatch.setattr(runs, "_CHUNK", 500)
    quick = read_graph(path)
    assert links(quick) == {f"{u}>{v}": w for u, v, w in original.edges(data="weight")}
    assert nx.utils.graphs_equal(quick.to_networkx(), slow.to_networkx())
    path.write_text(path.read_text().replace("17.25", "1e999"))
    messages = set()
    for shortest in (20, 1000):
        monkeypatch.setattr(runs, "SHORTEST_RUN", shortest)
        with pytest.raises(InputError, match=r"line \d+.*finite") as refusal:
            read_graph(path)
        messages.add(str(refusal.value))
    assert len(messages) == 1


def gml(*labels, edges="edge [ source 0 target 1 ]"):
    nodes = (f'node [ id {i} label "{label}" ]\n' for i, label in enumerate(labels))
    return f"graph [\n{''.join(nodes)}{edges} ]"


def graphml(body, keys="", default="undirected"):
    return f'<graphml xmlns:y="y">{keys}<graph edgedefault="{default}">\n{body}</graph></graphml>'


def yed_node(i, label):
    drawing = f'<y:Geometry x="1" y="2"/><y:NodeLabel>{label}<y:LabelModel/>\n</y:NodeLabel>'
    return f'<node id="n{i}"><data key="d6"><y:ShapeNode>{drawing}</y:ShapeNode></data></node>'


AB = '<node id="a"/><node id="b"/>'
WEIGHT = '<key id="k" for="edge" attr.name="weight" attr.type="double"><default>3</default></key>'
YED = graphml(
    yed_node(0, "north") + yed_node(1, "south") + '<edge source="n0" target="n1"><data key="d9">'
    '<y:Arrows source="none" target="none"/></data></edge>',
    '<key for="node" id="d6" yfiles.type="nodegraphics"/><key id="d9" yfiles.type="edgegraphics"/>',
    "directed",
)
CASE = """function mpc = tiny
mpc.baseMVA = 100;
% mpc.bus = [ 9 9 9 ];
mpc.bus = [ 10 3 0; 20 1 50   % a load
   30, 1, ...
   25 ];
mpc.gen = [ 10 75 0 0 0 1 100 1; 20 40 0 0 0 1 100 0 ];
mpc.branch = [
  10 20 0 0.5  0 0 0 0 0 0 1;
  20 10 0 0.25 0 0 0 0 0 0 1;
  20 30 0 0.1  0 0 0 0 0 0 1;
  10 30 0 0.1  0 0 0 0 0 0 0;
];
error('this is never run');
"""
READ = {
    "equal labels": (gml("a", "a", "b"), {"a (0)-a (1)": 1}),
    "labels that are classes": (gml("x", "x"), {"0-1": 1}),
    "brackets in text": (gml("a ] #", "R&amp;D&copy"), {"R&D&copy-a ] #": 1}),
    "edges first": (
        "# c\ngraph[edge[source 1 target 2 value 3]node[id 2]node[id 1]directed 1]",
        {"1>2": 3},
    ),
    "nested values": (
        gml("a", "b", edges="edge [ source 0 target 1 graphics [ weight 9 ] ]"),
        {"a-b": 1},
    ),
    "a default": (graphml(AB + '<edge source="a" target="b"/>', WEIGHT), {"a-b": 3}),
    "one arc": (graphml(AB + '<edge source="b" target="a" directed="true"/>'), {"b>a": 1}),
    "yed": (YED, {"north-south": 1}),
    "pajek arcs": (
        '*Network n\n*vertices 3\n1 "a b" 0.1 0.2\n*Arcs :1 "r"\n1 2 2.5 c Blue\n*Edges\n2 3 c Red',
        {"a b>2": 2.5, "2>3": 1, "3>2": 1},
    ),
    "pajek empty arcs": (
        "*Vertices 2\n*Arcs\n*Edges\n1 2 4\n*Partition p\n*Vertices 2\n1\n1",
        {"1-2": 4},
    ),
    "pajek lists": ("*Vertices 3\n*Arcslist\n1 2 3\n3 1", {"1>2": 1, "1>3": 1, "3>1": 1}),
    "pajek matrix": ("*Vertices 2\n*Matrix\n0 5\n0 0", {"1>2": 5}),
    "pajek symmetric": ("*Vertices 2\n*Matrix\n0 5\n5 0", {"1-2": 5}),
    "pajek two modes": ("*Vertices 3 1\n*Matrix\n2 3", {"1-2": 2, "1-3": 3}),
    "matpower": (CASE, {"10-20": 2, "20-30": 1}),
}


@pytest.mark.parametrize("case", READ)
def test_graph_files_have_the_right_edges(save, case):
    assert links(read_graph(save(READ[case][0]))) == READ[case][1]


REFUSED = [
    (gml("a", "b")[:-1], "line 1.*never closed"),
    (gml("a"), "line 3.*'1', but no node"),
    (gml("a", "b", edges="edge [ source 0 target 1 weight NAN ]"), "line 4.*finite"),
    (gml("a", "b", edges='edge [ source 0 target 1 weight "high" ]'), "line 4.*finite"),
    (gml("a", "b").replace("id 1", "id 0"), "line 3.*repeats the id"),
    (graphml(AB)[:-4], "line 2.*damaged"),
    (graphml(AB + "<hyperedge/>"), "hyperedge"),
    (graphml(AB + "</graph><graph>"), "second graph"),
    ("*Vertices 2\n*Edges\n0 1", "line 3.*from 1 to 2"),
    ("*Vertices 2\n*Matrix\n0 1 1", "4 numbers"),
    (CASE.replace("20 30 0", "20 31 0"), "line 11.*bus 31"),
    (CASE[:250], "never closed"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_a_bad_graph_file_is_refused_with_its_line(save, content, message):
    with pytest.raises(InputError, match=message):
        read_graph(save(content))


def test_id_chooses_what_names_the_nodes(save):
    assert read_graph(save(gml("a", "b")), id="id").nodes == ["0", "1"]
    assert read_graph(save(YED)).node_data == {}


def test_a_case_gives_susceptances_and_net_power(save):
    graph = read_graph(save(CASE), weight="1/x")
    assert links(graph) == {"10-20": 6, "20-30": 10}
    assert graph.node_data["power"].tolist() == [0.75, -0.5, -0.25]


def test_a_case_saved_by_matlab_reads_too(tmp_path):
    case = {"bus": [[5.0, 3, 0], [8, 1, 9]], "gen": [[5.0, 9]], "branch": [[5, 8, 0, 0.5]]}
    scipy.io.savemat(tmp_path / "case.mat", {"mpc": {**case, "baseMVA": 100}})
    assert links(read_graph(tmp_path / "case.mat", weight="1/x")) == {"5-8": 2}
