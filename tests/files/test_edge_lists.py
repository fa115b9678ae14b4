import bz2
import gzip
import lzma

import numpy as np
import pytest

from gradnet_core import InputError
from gradnet_platform import read_graph
from gradnet_platform._files.graphs import read_graph_with_notes
from gradnet_platform._files.options import GraphOptions
from gradnet_platform._files.tables import cells, splitting
from graph_files import links

CLEAN = "source,target,weight\nKöln,Bonn,1.5\nBonn,Trier,2\n"
RHINE = {"Bonn-Köln": 1.5, "Bonn-Trier": 2}

SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons with points": CLEAN.replace(",", ";"),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"'),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces with decimal commas": "Köln Bonn 1,5\nBonn Trier 2,0",
    "excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "case and spaces": " Source , TARGET,Weight (MW) \nKöln , Bonn,1.5\nBonn,Trier , 2",
    "title": "Lines\n" + CLEAN,
    "title with commas": "Lines, west, 2026\nmade by us,,\n\n" + CLEAN,
    "title above spaces": "Lines of the western grid\n\nKöln Bonn 1.5\nBonn Trier 2",
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "margins": ",,,,\n,source,target,weight,\n,Köln,Bonn,1.5,\n,Bonn,Trier,2,",
    "other order": "weight,to,from\n1.5,Bonn,Köln\n2,Trier,Bonn",
    "data frame": ",u,v,weight\n0,Köln,Bonn,1.5\n1,Bonn,Trier,2",
    "r row names": '"from" "to" "weight"\n"1" "Köln" "Bonn" 1.5\n"2" "Bonn" "Trier" 2',
    "prefixed ends": "id,from_bus,to_bus,MW\n1,Köln,Bonn,1.5\n2,Bonn,Trier,2",
    "unknown header": "here,there,flow\nKöln,Bonn,1.5\nBonn,Trier,2",
    "commented header": "# weight source target\n1.5 Köln Bonn\n2 Bonn Trier",
    "comments": "% one\nKöln Bonn 1.5 # main\n# two, three\n#Köln Trier 9\nBonn Trier 2",
    "networkx": "Köln Bonn {'weight': np.float64(1.5), 'k': 'a, b'}\nBonn Trier {'weight': 2}",
    "networkx, weights alone": "Köln Bonn {'weight': 1.5}\nBonn Trier {'weight': 2}",
    "a total": CLEAN + "Total,,3.5",
    "counts first": "3 2\nKöln Bonn 1.5\nBonn Trier 2",
    "joined files": CLEAN.replace("1.5\n", "1.5\nsource,target,weight\n"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(save, form):
    graph = read_graph(save(SAVED[form]))
    assert (graph.nodes, links(graph)) == (["Köln", "Bonn", "Trier"], RHINE)


READ = {
    "repeats are summed": ("a b 1\nb a 2\nb c 4", {}, {"a-b": 3, "b-c": 4}),
    "or merged as asked": ("a b 1\nb a 2\nb c 4", {"repeated": "max"}, {"a-b": 2, "b-c": 4}),
    "both ways is once": ("a b 2\nb a 2\nb c 1\nc b 1\nc c 5", {}, {"a-b": 2, "b-c": 1}),
    "asked to be directed": ("a b 1\nb a 2", {"directed": True}, {"a>b": 1, "b>a": 2}),
    "asked to symmetrise": ("a b 1\nb a 2\nb c 4", {"symmetrize": "mean"}, {"a-b": 1.5, "b-c": 2}),
    "snap": ("# Directed graph: x\n# FromNodeId\tToNodeId\n1\t2\n2\t3", {}, {"1>2": 1, "2>3": 1}),
    "a space for a tab": ("1\t2\n2\t3\n3 4\n4\t5", {}, {"1-2": 1, "2-3": 1, "3-4": 1, "4-5": 1}),
    "konect times": (
        "% asym positive\n1 2\t3\t1082040961\n2 1\t1\t1082155839",
        {},
        {"1>2": 3, "2>1": 1},
    ),
    "konect sides": ("% bip unweighted\n1 1\n2 1", {}, {"left 1-right 1": 1, "left 2-right 1": 1}),
    "gephi arcs": ("Source,Target,Type,Id,Label,Weight\n1,2,Directed,0,,3", {}, {"1>2": 3}),
    "gephi edges": ("Source,Target,Type\n1,2,Undirected\n2,1,Undirected", {}, {"1-2": 2}),
    "gephi mixed": (
        "Source,Target,Type\n1,2,Directed\n2,3,Undirected",
        {},
        {"1>2": 1, "2>3": 1, "3>2": 1},
    ),
    "a missing weight": ("a b\nb c 2", {}, {"a-b": 1, "b-c": 2}),
    "a cost is no weight": ("from,to,cost\na,b,7", {}, {"a-b": 1}),
    "chosen columns": ("p,q,r,s\na,b,c,5", {"source": "R", "target": 1, "weight": "s"}, {"a-c": 5}),
    "no weight": ("a b 5", {"weight": "none"}, {"a-b": 1}),
    "hashtags": ("source,target\n#a,#b\n#b,c", {}, {"#a-#b": 1, "#b-c": 1}),
    "spaces in names": (
        "New York,Los Angeles\nLos Angeles,Rio",
        {},
        {"Los Angeles-New York": 1, "Los Angeles-Rio": 1},
    ),
    "quoted names": ('"a, b" "c d" 2\n"c d" e 1', {}, {"a, b-c d": 2, "c d-e": 1}),
    "grid names": ('source,target,weight\n"0,1","0,2",1.234', {}, {"0,1-0,2": 1.234}),
    "decimal names": (
        "1.1 1.2\n1.2 1.3\n1.3 1.10",
        {},
        {"1.1-1.2": 1, "1.2-1.3": 1, "1.10-1.3": 1},
    ),
    "counts as wide as edges": ("3 3\n0 1\n1 2\n2 0", {}, {"0-1": 1, "1-2": 1, "0-2": 1}),
    "tuples": ("(0, 0) (0, 1) 1.5", {}, {"(0, 0)-(0, 1)": 1.5}),
    "places of the ends": ("from_lat,to_lat,from_id,to_id\n1.5,2.5,a,b", {}, {"a-b": 1}),
    "addresses": ("10.0.0.1 10.0.0.2", {}, {"10.0.0.1-10.0.0.2": 1}),
    "numbered header": ("node1,node2\na,b", {}, {"a-b": 1}),
    "numbered nodes": ("node1,node2\nnode3,node4", {}, {"node1-node2": 1, "node3-node4": 1}),
    "nodes like a header": (
        "a start\nstart end\nend a",
        {},
        {"a-start": 1, "end-start": 1, "a-end": 1},
    ),
    "a node called source": (
        "source,target\nsource,a\na,target",
        {},
        {"a-source": 1, "a-target": 1},
    ),
    "thousands": ("from;to;weight\na;b;1.234,5\nb;c;2.000", {}, {"a-b": 1234.5, "b-c": 2000}),
    "a stated mark": ("a;b;1.234", {"decimal": ","}, {"a-b": 1234}),
    "savetxt": (
        "1.000e+00 2.000e+00 5.000e-01\n2.000e+00 1.200e+01 1.000e+00",
        {},
        {"1-2": 0.5, "12-2": 1},
    ),
    "three edges": ("1 2 1\n2 3 4\n3 1 2", {}, {"1-2": 1, "2-3": 4, "1-3": 2}),
    "two edges": ("0 1\n1 2", {}, {"0-1": 1, "1-2": 1}),
    "neighbours": ("a b c\nb c\nd", {"format": "adjlist"}, {"a-b": 1, "a-c": 1, "b-c": 1}),
    "largest component": ("x y 9\na b 1\nb c 2", {"largest_component": True}, {"a-b": 1, "b-c": 2}),
    "a stated code page": (
        "Омск,Томск".encode("cp1251"),
        {"encoding": "cp1251"},
        {"Омск-Томск": 1},
    ),
}


@pytest.mark.parametrize("case", READ)
def test_edge_lists_have_the_right_edges(save, case):
    content, options, expected = READ[case]
    assert links(read_graph(save(content), **options)) == expected


REFUSED = [
    ("", {}, "empty"),
    (" \r\n\n", {}, "empty"),
    ("# only a comment\n", {}, "empty"),
    ("source,target\n", {}, "no rows"),
    ("source,target,weight\na,b,1\n\nb,c,nan", {}, "line 4: column 'weight' holds 'nan'"),
    ("a b 1\nb c 1e999", {}, "line 2.*finite"),
    ("a b 1e308\na b 1e308", {}, "not a finite"),
    ("from,to,flow\na,b,1\nb,c,2\nc,d,3 MW", {}, "line 4.*'3 MW'"),
    ("source,target\na,b\nc,", {}, "line 3: the target"),
    ("source,target,weight\na,b,1,5\nb,c,2", {}, "line 2.*more cells"),
    ('source,target\na,b\n"c,d\ne,f', {}, "line 3.*never closed"),
    ("Bonn Trier 1\nBonn Bad Ems 2\nTrier Ems 1", {}, "line 2.*quotation marks"),
    ("1 2 3 4\n2 3\n3 4 5\n4 1\n5 1", {}, "adjlist"),
    ('a,b,"1,234"\nb,c,2', {}, "line 1.*`decimal`"),
    ("a;b;1.234\nb;c;2", {}, "`decimal`"),
    ("a;b;1,5\nb;c;2.5", {}, "line 2"),
    ("1 2 1082040961\n2 3 1082155839", {}, "Unix times.*`weight`"),
    ("employee,manager\nann,bob\nbob,cy", {}, "`header`"),
    ("Bad Ems Trier 1\nBonn Trier 2\nTrier Ems 1", {}, "quotation marks"),
    ("20 1 2 A A\n20 2 3 A B\n40 1 3 A B", {}, "`source` and `target`"),
    ("4 3\n1 2\n2 3\n3 4", {}, "`header`"),
    ("c made by us\np edge 2 1\ne 1 2", {}, "DIMACS"),
    ("id,x,y\na,1,2\nb,3,4", {}, "node table"),
    ("time,a,b\n0,0.1,0.2\n1,0.3,0.4", {}, "time series"),
    ("Омск,Томск".encode("cp1251"), {}, "`encoding`"),
    (CLEAN.encode() + b"a\xe9,b,1", {}, "line 4.*UTF-8"),
    ("東京タワー,b".encode("cp932"), {}, "`encoding`"),
    (CLEAN, {"encoding": "klingon"}, "no encoding"),
    (CLEAN, {"weight": "wieght"}, "Did you mean 'weight'"),
    (CLEAN, {"wieght": "x"}, "Did you mean 'weight'"),
    ("% asym\n1 2\n2 3", {"directed": False}, "symmetrize"),
    ('{"type": "FeatureCollection"}', {}, "JSON"),
    ("<!DOCTYPE html><html>", {}, "web page"),
    (b"\x80\x04\x95abc", {}, "pickle"),
    (gzip.compress(CLEAN.encode())[:-9], {}, "cannot be read"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED)
def test_a_bad_or_ambiguous_list_is_refused_with_its_cause(save, content, options, message):
    with pytest.raises(InputError, match=message):
        read_graph(save(content), **options)


def test_a_missing_file_is_offered_its_neighbour(save):
    with pytest.raises(InputError, match=r"no such file.*links\.csv"):
        read_graph(save(CLEAN, "links.csv").with_name("lniks.csv"))


def test_other_columns_are_attributes_and_decisions_are_told(save):
    text = "from;to;weight;Cost;kind\na;b;1;2,5;cable\nb;a;2;9;line\nb;c;;;\nA;A;1;1;loop"
    graph, notes = read_graph_with_notes(save(text), GraphOptions())
    assert graph.nodes == ["a", "b", "c", "A"]
    assert graph.edge_data["Cost"] == pytest.approx([2.5, float("nan")], nan_ok=True)
    assert graph.edge_data["kind"].tolist() == ["cable", None]
    for told in (
        "weight is column 'weight'",
        "1 self-loop",
        "1 repeated",
        "1 record(s) have no",
        "look alike",
    ):
        assert told in " ".join(notes)


@pytest.mark.parametrize("delimiter", [",", " ", " , ", "¦"])
@pytest.mark.parametrize("name", ["{}", "Köln-{}-north", "{}" + "x" * 50])
def test_a_long_list_is_read_in_blocks_to_the_same_graph(save, monkeypatch, delimiter, name):
    monkeypatch.setattr(splitting, "_BYTES", 100)
    monkeypatch.setattr(splitting, "_CELLS", 16)
    monkeypatch.setattr(cells, "_MANY", 10)
    edges = [(name.format(i % 7), name.format(10 + i), i / 8) for i in range(150)]
    text = "\n".join(delimiter.join(map(str, edge)) for edge in edges)
    options = {"delimiter": delimiter.strip() or " ", "source": 1, "target": 2, "weight": 3}
    graph = read_graph(save(text), **options)
    assert graph.nodes == list(dict.fromkeys(end for edge in edges for end in edge[:2]))
    assert links(graph) == {"-".join(sorted(edge[:2])): edge[2] for edge in edges}
    with pytest.raises(InputError, match=r"line 152.*'x'"):
        read_graph(save(f"{text}\n\n{delimiter.join('abx')}"), **options)


def test_names_that_get_the_same_key_stay_apart(save, monkeypatch):
    monkeypatch.setattr(splitting, "_MIX", np.uint64(0))
    monkeypatch.setattr(cells, "_MANY", 1)
    graph = read_graph(save("from,to\nstation-1,station-2\nstation-2,station-"))
    assert graph.nodes == ["station-1", "station-2", "station-"]
