"""Columns are chosen by evidence, and nothing that changes the network is dropped in silence."""

import random
from collections import Counter

import networkx as nx
import pytest

from gradnet_core import Graph, InputError
from gradnet_platform import read_graph, read_nodes
from gradnet_platform._files.graphs import match_names, read_graph_with_notes
from gradnet_platform._files.nodes import read_nodes_with_notes
from gradnet_platform._files.options import GraphOptions, TableOptions
from gradnet_platform._files.rows import read_rows
from graph_files import links

PAIRS = [(1, 2), (1, 3), (2, 3), (3, 4), (4, 2), (4, 5), (5, 6), (6, 3)]
UNIT = {f"{min(pair)}-{max(pair)}": 1 for pair in PAIRS}
ABC = {"a-b": 1, "b-c": 1}


def rows(pattern, header=""):
    lines = (
        pattern.format(i=i, j=j, k=k, t=20 * k, y=2001 + k % 3) for k, (i, j) in enumerate(PAIRS, 1)
    )
    return "\n".join([header, *lines]).strip()


READ = {
    "contacts": (rows("{t}\t{i}\t{j}"), UNIT),
    "contacts with classes": (rows("13533{t:05} {i} {j} MP PC"), UNIT),
    "numbered rows": (rows("{k},{i},{j}"), UNIT),
    "numbered links": (rows("{k},{i},{j}", "LINK,A,B"), UNIT),
    "numbers after the ends": (rows("{i},{j},{k}", "from,to,k"), UNIT),
    "a column called #": (rows("{k},{i},{j}", "#,caller,callee"), UNIT),
    "years under any name": (rows("{i},{y},{j}", "seller,season,buyer"), UNIT),
    "words alone": ("kind,caller,callee\n" + "sms,a,b\nsms,b,c\n" * 2, {"a-b": 2, "b-c": 2}),
    "a date first": (rows("2024-01-0{k},{i},{j}", "when,caller,callee"), UNIT),
    "a commented clock": (rows("{t} {i} {j}", "# t i j"), UNIT),
    "trade": ("year,code,seller,buyer,value\n2019,84,a,b,5\n2020,84,b,c,3", {"a-b": 5, "b-c": 3}),
    "ids before names": (
        "p,q,p name,q name\n1,2,a,b\n2,3,b,c\n3,1,c,a",
        {"1-2": 1, "2-3": 1, "1-3": 1},
    ),
    "a relation between": ("a binds b\nb binds c", ABC),
    "arrows": ("a -> b\nb -> c", {"a>b": 1, "b>c": 1}),
    "a header behind #": ("#node1\tnode2\tfusion\tweight\na\tb\t0.1\t0.9", {"a-b": 0.9}),
    "and behind a title": ("Export\n\n#node1\tnode2\tfusion\tweight\na\tb\t0.1\t0.9", {"a-b": 0.9}),
    "an amount called number": ("from,to,number\na,b,3\nb,c,5", {"a-b": 3, "b-c": 5}),
    "an amount in hours": ("from,to,hours\na,b,3\nb,c,5", {"a-b": 3, "b-c": 5}),
    "a commented cost": ("# u v cost\na b 7", {"a-b": 7}),
    "a data frame's numbers": ("0,1\na,b\nb,c", ABC),
    "a row of units": ("from,to,weight\n,,MW\na,b,1\nb,c,1", ABC),
    "weights 1, 2, 3": ("a b 1\nb c 2\nc d 3", {"a-b": 1, "b-c": 2, "c-d": 3}),
    "rows from 0": (
        "from,to,n\na,b,0\nb,c,1\nc,d,2\nd,e,3",
        {**ABC, "c-d": 1, "d-e": 1},
    ),
    "a header in any order": (
        "node1,kind,node2\nann,sms,bob\nbob,sms,cy",
        {"ann-bob": 1, "bob-cy": 1},
    ),
    "letters above names": (
        "A,B\nab,cd\ncd,ef\nef,gh\ngh,ab",
        dict.fromkeys(["ab-cd", "cd-ef", "ef-gh", "ab-gh"], 1),
    ),
    "two sides": ("ann,x,kind1\nbob,x,kind1\nbob,y,kind1", {"ann-x": 1, "bob-x": 1, "bob-y": 1}),
    "cytoscape's table": ("SUID,interaction,name\n71,pp,a (pp) b\n72,pd,b (pd) c", ABC),
    "pandas' floats": ("source,target\n1,2.0\n2,3.0", {"1-2": 1, "2-3": 1}),
    "r's powers": ("7 1e+05\n100000 8", {"100000-7": 1, "100000-8": 1}),
    "floats throughout": ("source,target\n1.0,2.0", {"1.0-2.0": 1}),
    "gephi's neighbours": ("a;b;c\nb;c\nd", {**ABC, "a-c": 1}),
    "numbered neighbours": (
        "1,2,3,4\n2,3\n3,4,5",
        dict.fromkeys(["1-2", "1-3", "1-4", "2-3", "3-4", "3-5"], 1),
    ),
    "in service": ("from,to,in_service\na,b,True\nb,c,True\na,c,False", ABC),
    "a status": ("fbus,tbus,status\na,b,1\nb,c,1\na,c,0", ABC),
    "an outage": ("from,to,Out of service\na,b,no\nb,c,\na,c,yes", ABC),
    "brackets are no units": ("from,to\n(a),(b)\n(b),c", {"(a)-(b)": 1, "(b)-c": 1}),
    "nor are tuples": ("from;to;weight\n(0, 0);(0, 1);\nb;c;2", {"(0, 0)-(0, 1)": 1, "b-c": 2}),
    "a fence": ("Here it is:\n```csv\nfrom,to\na,b\nb,c\n```\nThat is all.", ABC),
    "a markdown table": ("| from | to |\n|---|:---:|\n| a | b |\n| b | c |", ABC),
}


@pytest.mark.parametrize("case", READ)
def test_real_layouts_have_the_right_edges(save, case):
    assert links(read_graph(save(READ[case][0]))) == READ[case][1]


REFUSED = [
    ("35 1 2\n12 2 3\n77 3 1", "perhaps column 2 and column 3.*`source` and `target`"),
    ("a;b;c\nb;c;a\nc;a;b\nd;a;b", "adjlist"),
    ("a;b;c\nb;d", "adjlist"),
    ("a,b\nb,c,d\nc,a,d,e", "adjlist"),
    ("a\tpp\tb\nb\tpp\tc\td\nc\tpd\td", "sif"),
    (rows("{i} {j} {t}"), "column 3.*`weight`"),
    (rows("{i} {j} {y}"), "column 3.*`weight`"),
    (rows("{k}.{j},{i},{j}", "flow,from,to") + "\n9.9,6,1", "'flow' never falls.*`weight`"),
    ("0.5 a b\n0.2 b c", "column 1.*`weight`"),
    ("from,to,status\na,b,open\nb,c,closed", "`where: {status: open}`"),
    ("from,to,in_service\na,b,ja\nb,c,nein", "`where: {in_service: ja}`"),
    ("from,to,active\na,b,yes\nb,c,no\na,c,unknown", "`where: {active: yes}`"),
    ("from,to,out of service\na,b,\nb,c,x", "`where: {out of service: "),
    ("from,to\n1.23457E+11,5\n5,6", "line 2.*spreadsheet"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED)
def test_weak_or_split_evidence_is_refused_with_the_option(save, content, message):
    with pytest.raises(InputError, match=message):
        read_graph(save(content))


@pytest.mark.parametrize("header", ["from,to,flow", ""])
@pytest.mark.parametrize("digits", [1, 3])
def test_sorted_weights_are_no_clock(save, header, digits):
    rng = random.Random(0)
    weights = sorted(round(rng.uniform(0.1, 5), digits) for _ in range(300))
    lines = (f"n{i},n{i + 1},{weight}" for i, weight in enumerate(weights))
    assert read_graph(save("\n".join([header, *lines]))).weights.tolist() == weights


def test_the_first_columns_stand_where_they_alone_make_a_connected_network(save):
    graph = nx.barabasi_albert_graph(300, 2, seed=0)  # its ids rise by tens, as a clock's ticks do
    lines = (f"{10 * u},{10 * v},{1 + v % 7},{'ab'[v % 2]}" for u, v in graph.edges)
    assert len(read_graph(save("\n".join(lines))).nodes) == 300


def shuffled_table(rng):
    """A random graph as a table with other columns, all in any order, and its right links."""
    n = rng.choice([12, 30, 80])
    graph = nx.gnm_random_graph(n, rng.choice([2, 3]) * n, seed=rng.randrange(10**6))
    name = rng.choice([str, lambda i: str(1000 + i), lambda i: f"bus {i}"])
    edges = [rng.sample([name(u), name(v)], 2) for u, v in graph.edges]
    rng.shuffle(edges)
    header = rng.choice([("source", "target"), ("A", "B"), ("caller", "callee"), None])
    columns = list(zip(header or "??", zip(*edges, strict=True), strict=True))
    weights = [1] * len(edges)
    if rng.random() < 0.6:
        draw = rng.choice([lambda: round(rng.uniform(0.1, 5), 3), lambda: rng.randint(1, 5)])
        weights = rng.choice([list, list, sorted])(draw() for _ in edges)
        columns.append((rng.choice(["weight", "flow"]), weights))
    others = {
        rng.choice(["No.", "k"]): lambda row: row + 1,
        rng.choice(["year", "season"]): lambda row: rng.randint(2001, 2009),
        rng.choice(["time", "when"]): lambda row: 1_700_000_000 + 37 * row + rng.randrange(30),
        "tick": lambda row: 20 * (row // 2 + 1),
        "day": lambda row: f"2024-01-{1 + row % 28:02}",
        "kind": lambda row: rng.choice(["cable", "line"]),
    }
    for title in rng.sample(list(others), rng.randint(1, 3)):
        columns.append((title, [others[title](row) for row in range(len(edges))]))
    rng.shuffle(columns)
    lines = list(zip(*([title, *cells] for title, cells in columns), strict=True))
    text = "\n".join(",".join(map(str, line)) for line in lines[header is None :])
    return text, header, {"-".join(sorted(e)): w for e, w in zip(edges, weights, strict=True)}


def test_shuffled_columns_are_read_rightly_or_refused_and_never_misread(save):
    read = Counter()
    for seed in range(150):
        text, header, expected = shuffled_table(random.Random(seed))
        try:
            assert links(read_graph(save(text))) == expected, seed
            read[header is not None, True] += 1
        except InputError as error:
            assert "`source`" in str(error) or "`weight`" in str(error), seed
            read[header is not None, False] += 1
    assert read[True, True] > 4 * read[True, False], read


LINES = "from,to,year,in_service,weight\na,b,2019,True,1\nb,c,2020,True,2\na,c,2020,False,4"


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        ({"Year": 2020}, {"b-c": 2}),
        ({"year": [2019, 2020]}, {"a-b": 1, "b-c": 2}),
        ({"in_service": False}, {"a-c": 4}),
        ({"in_service": "any"}, {"a-b": 1, "b-c": 2, "a-c": 4}),
    ],
)
def test_where_chooses_the_records_and_keeps_the_nodes(save, where, expected):
    graph = read_graph(save(LINES), where=where)
    assert (graph.nodes, links(graph)) == (["a", "b", "c"], expected)


def test_what_was_left_out_is_told_and_a_wrong_condition_is_refused(save):
    notes = read_graph_with_notes(save(LINES), GraphOptions())[1]
    assert any("1 record(s) are out of service" in note for note in notes)
    with pytest.raises(InputError, match="The values are '2019', '2020'"):
        read_graph(save(LINES), where={"year": 2021})
    with pytest.raises(InputError, match="Did you mean 'year'"):
        read_graph(save(LINES), where={"yaer": 2020})


def test_a_status_in_unknown_words_is_told(save):
    path = save("from,to,status\na,b,running\nb,c,mothballed")
    graph, notes = read_graph_with_notes(path, GraphOptions())
    assert links(graph) == ABC and any("`where: {status: running}`" in note for note in notes)


def test_unused_weights_get_no_notes(save):
    path = save("from,to,flow,load\na,b,1,2\nb,c,0,3")
    for weighted in (True, False):
        notes = read_graph_with_notes(path, GraphOptions(), weighted)[1]
        assert any("weight" in note for note in notes) == weighted


def test_x_and_y_that_are_degrees_are_told_and_can_be_taken_so(save):
    path = save("id,x,y\na,-96.7704,43.6128\nb,-96.7113,43.6058")
    assert "`coordinates`" in read_nodes_with_notes(path, TableOptions())[1][-1]
    assert "degrees" not in read_nodes_with_notes(path, TableOptions(coordinates="plane"))[1][-1]
    assert read_nodes(path, coordinates="degrees").node_data["latitude"].tolist() == [
        43.6128,
        43.6058,
    ]
    assert "latitude" in read_nodes(save("id,x (deg),y (deg)\na,7,50")).node_data
    square = save("id,x,y\na,0.7704,0.6128\nb,0.7113,0.6058")
    assert "degrees" not in read_nodes_with_notes(square, TableOptions())[1][-1]


def test_files_join_on_names_on_a_files_ids_or_on_another_spelling(save):
    named = read_graph(save('graph [ node [ id 0 name "Ada" ] node [ id 1 name "Bo" ] ]'))
    assert match_names(named, Graph(["Bo", "Ada"]), []).nodes == ["Ada", "Bo"]
    assert match_names(named, Graph(["1", "0"]), []).nodes == ["0", "1"]
    assert match_names(Graph(["1", "0"]), named, []).nodes == ["Bo", "Ada"]
    assert match_names(Graph(["1.0", "1e+05"]), Graph(["100000", "1"]), []).nodes == ["1", "100000"]
    assert named.node_values({1: 5, 0: 4}, "key").tolist() == [4, 5]


def test_a_small_table_comes_as_rows_of_text(save):
    path = save("Storms\n\nCase;Source;Target\nwest;007;7\n\neast;NA;")
    header, found = read_rows(path, ["case"])
    assert header == ["case", "source", "target"]
    assert found == {4: ["west", "007", "7"], 6: ["east", "NA", ""]}
