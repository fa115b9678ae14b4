"""The formats of road networks, pose graphs, Cytoscape and the web, and those that are refused."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from gradnet_core import InputError
from gradnet_platform import read_graph, read_nodes, read_series
from graph_files import links

ROADS = """<NUMBER OF ZONES> 3\t\t
<NUMBER OF NODES> 3
<NUMBER OF LINKS> 2
<ORIGINAL HEADER>~ \tInit node \tTerm node
<END OF METADATA>

~ \tInit node \tTerm node \tCapacity \tFree Flow Time (min)\t;
\t2\t1\t900\t6\t;
\t1\t2\t400\t4;
"""
TRIPS = (
    "<NUMBER OF ZONES> 2\n<END OF METADATA>\n\nOrigin \t1\n 1 : 0.0;  2 : 5.5;\nOrigin 2\n1 : 0;"
)
POSES = """VERTEX_SE2 0 0 0 0
VERTEX_SE2 1 1 0 0
VERTEX_SE2 2 1 1 0
FIX 0
EDGE_SE2 0 1 1 0 0 50 0 0 50 0 100
EDGE_SE2 1 2 0 1 0 50 0 0 50 0 90
EDGE_SE2 2 0 1 1 0 50 0 0 50 0 40
"""
RELATIONS = '*Vertices 3\n*Edges :1 "likes"\n1 2\n2 3\n*Edges :2 "owes money"\n1 2 5'
CYTOSCAPE = """<graphml><key id="SUID" attr.name="SUID"/><key id="name" attr.name="name"/>
<graph><node id="61"><data key="SUID">61</data><data key="name">a</data></node>
<node id="62"><data key="name">b</data></node><edge source="61" target="62"/></graph></graphml>"""
D3 = {"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0, "value": 2}]}
ELEMENTS = [{"data": {"id": "a"}}, {"data": {"id": "b"}}, {"data": {"source": "a", "target": "b"}}]
READ = {
    "tntp": (ROADS, {}, {"2>1": 1, "1>2": 1}),
    "tntp by time": (ROADS, {"weight": "free_flow_time"}, {"2>1": 6, "1>2": 4}),
    "tntp trips": (TRIPS, {}, {"1>2": 5.5}),
    "g2o": (POSES, {}, {"0-1": 100, "1-2": 90, "0-2": 40}),
    "g2o closures": (POSES, {"where": {"kind": "closure"}}, {"0-2": 40}),
    "one relation": (RELATIONS, {"where": {"relation": "owes money"}}, {"1-2": 5}),
    "all relations": (RELATIONS, {"where": {"relation": "any"}}, {"1-2": 6, "2-3": 1}),
    "sif": ("a pp b c\nd", {"format": "sif"}, {"a-b": 1, "a-c": 1}),
    "sif with tabs": (
        "a 1\tbinds to\tb\nb\tpd\tc",
        {"format": "sif", "where": {"relation": "pd"}},
        {"b-c": 1},
    ),
    "gephi": ("a;b c;d\nd;a", {"format": "adjlist", "repeated": "max"}, {"a-b c": 1, "a-d": 1}),
    "cytoscape's graphml": (CYTOSCAPE, {}, {"a-b": 1}),
    "d3 by place": (json.dumps(D3), {}, {"a-b": 2}),
    "cytoscape's elements": (json.dumps({"elements": ELEMENTS}), {}, {"a-b": 1}),
    "records": ('[{"from": "a", "to": "b", "weight": 3}]', {}, {"a-b": 3}),
}


@pytest.mark.parametrize("case", READ)
def test_the_fields_files_have_the_right_edges(save, case):
    content, options, expected = READ[case]
    assert links(read_graph(save(content), **options)) == expected


@pytest.mark.parametrize("export", [nx.node_link_data, nx.cytoscape_data])
@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph])
def test_the_json_of_networkx_comes_back(save, export, kind):
    original = kind([("Köln", "007", {"weight": 0.1, "cost": 3}), ("007", "7", {"weight": 2.5})])
    original.add_node("alone", omega=-1.5)
    graph = read_graph(save(json.dumps(export(original)))).to_networkx()
    assert type(graph) is kind and list(graph) == list(original)
    assert list(graph.edges(data=True)) == list(original.edges(data=True))
    assert graph.nodes["alone"]["omega"] == -1.5


def test_a_road_network_keeps_its_unlinked_nodes_and_has_a_node_table(save):
    assert read_graph(save(ROADS)).nodes == ["1", "2", "3"]
    table = read_nodes(save("Node\tX\tY\t;\n1\t50\t51\t;\n2\t32\t7;"))
    assert {name: column.tolist() for name, column in table.node_data.items()} == {
        "x": [50, 32],
        "y": [51, 7],
    }


def test_a_pose_graph_in_space_is_weighted_by_its_rotational_precision(save):
    root = np.random.default_rng(0).normal(size=(6, 6))
    information = root @ root.T
    upper = " ".join(map(str, information[np.triu_indices(6)]))
    graph = read_graph(save(f"EDGE_SE3:QUAT 4 5 1 0 0 0 0 0 1 {upper}"))
    kappa = 3 / (2 * np.trace(np.linalg.inv(information[3:, 3:])))
    assert links(graph) == {"4-5": pytest.approx(kappa)}


def test_the_intel_lab_parts_into_a_path_and_its_closures(shared):
    path = shared / "data" / "intel.g2o"
    base, closures = (read_graph(path, where={"kind": k}) for k in ("odometry", "closure"))
    assert base.nodes == closures.nodes and not base.components().any()
    assert (len(base.nodes), len(base.weights), len(closures.weights)) == (1728, 1727, 785)


def test_a_declared_crs_makes_x_and_y_degrees(tmp_path):
    streets = nx.Graph(crs="epsg:4326")
    streets.add_node(5, x="7.1", y="50.7")
    nx.write_graphml(streets, tmp_path / "a")
    assert read_graph(tmp_path / "a").node_data["latitude"].tolist() == [50.7]


def test_parquet_holds_edges_matrices_nodes_and_series(tmp_path):
    def saved(frame):
        frame.to_parquet(tmp_path / "data")
        return tmp_path / "data"

    edges = pd.DataFrame(
        {"p": ["a", "b"], "q": ["b", "c"], "weight": [0.1, 2], "via": [[1], []]}, [5, 9]
    )
    assert links(read_graph(saved(edges.astype({"p": "category"})))) == {"a-b": 0.1, "b-c": 2}
    assert links(read_graph(saved(pd.DataFrame([[0, 2], [2, 0]], [*"ab"], [*"ab"])))) == {"a-b": 2}
    assert read_nodes(saved(pd.DataFrame({"x": [1.5, None]}, [*"ab"]))).nodes == ["a", "b"]
    for index in (pd.date_range("2024-01-31", periods=2, tz="CET"), pd.to_timedelta([0, 1], "D")):
        series = read_series(saved(pd.DataFrame({"a": [1.5, None]}, index)))
        assert (series.nodes, series.times.tolist()) == (["a"], [0, 86400])


REFUSED = [
    ("/* by\nus */ // us\n# us\ndigraph{ a -> b }", "Graphviz"),
    ('strict graph "a b"\n{\na -- b\n}', "Graphviz"),
    ("1 first\n2 second\n#\n1 2 label", "TGF"),
    ("% a house\n5 6\n2 3\n1 3 4\n1 2 5\n2 5\n3 4\n", "METIS"),
    ("3 2 001\n2 7\n1 7 3 9\n2 9", "METIS"),
    ("# a\nb 2\nc 3\n# b\nc 1\n", "LGL"),
    ('<!-- c --><graph label="g" xmlns="http://www.cs.rpi.edu/XGMML"></graph>', "XGMML"),
    ("# by networkx\nz 0\na 1\nb {}\nb 0", "multiline"),
    ("DL\nN=3\nFORMAT=EDGELIST1\nDATA:\n1 2", "UCINET"),
    ("VERTEX2 0 0 0 0\nEDGE2 0 1 1 0 0 1 0 1 1 0 0", "TORO"),
    ('<net version="1"><junction id="a"/></net>', "XML"),
    ("nodes:\n  - a\n  - b", "YAML"),
    (RELATIONS, "'likes', 'owes money'.*`where: {relation: likes}`"),
    ("*Vertices 2\n*Matrix :1\n0 1\n1 0\n*Matrix :2\n0 1\n0 0", "`where"),
    (ROADS.replace("LINKS> 2", "LINKS> 3"), "is 3, but 2 follow"),
    (POSES + "EDGE_SE2_XY 0 5 1 1 1 0 1", "line 8.*EDGE_SE2_XY"),
    (POSES.replace("SE2 2 0", "SE2 7 0"), "line 7.*without a VERTEX"),
    (POSES[:-4], "line 7.*11 numbers"),
    ('{"nodes": [],\n"links": [}', "line 2.*JSON"),
    ('{"nodes": [{"id": "a"}], "links": [{"source": "a", "target": "b"}]}', "no node has that id"),
    ('{"a": ' * 100_000, "JSON"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_what_is_not_read_is_refused_by_name(save, content, message):
    with pytest.raises(InputError, match=message):
        read_graph(save(content))
