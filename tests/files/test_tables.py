import numpy as np
import pytest

from gradnet_core import InputError
from gradnet_platform import read_nodes, read_series
from gradnet_platform._files.options import TableOptions
from gradnet_platform._files.series import read_series_with_notes

XY = {"x": [0.5, 2], "y": [1, -3]}
TSP = "NAME : t\nDIMENSION : 2\nEDGE_WEIGHT_TYPE : {}\nNODE_COORD_SECTION\n1 {} 1\n2 2 -3\nEOF\n"
NODES = {
    "clean": ("id,x,y\na,0.5,1\nb,2,-3", {}, ["a", "b"], XY),
    "saved by excel": ("Sites\n\n X [m] ;Y [m]; ID\n0,5;1;007\n2;−3;7\n;;", {}, ["007", "7"], XY),
    "another key": ("city,x,y\nNA,0.5,1\nno,2,-3", {}, ["NA", "no"], XY),
    "a data frame": (",name,x,y\n0,a,0.5,1\n1,b,2,-3", {}, ["a", "b"], XY),
    "no header": ("a 0.5 1\nb 2 -3", {}, ["a", "b"], XY),
    "no header, numbered": ("1 0.5 1\n2 2 -3", {}, ["1", "2"], XY),
    "no names": ("x,y\n0.5,1\n2,-3", {}, ["0", "1"], XY),
    "named columns": ("a 7\nb 8", {"columns": ["id", "omega"]}, ["a", "b"], {"omega": [7, 8]}),
    "a chosen key": ("id,code\n1,a\n2,b", {"id": "Code"}, ["a", "b"], {"id": [1, 2]}),
    "gaps": ("id,omega\na,NA\nb,2", {}, ["a", "b"], {"omega": [np.nan, 2]}),
    "names alone": (
        "New York\nRome\nSan Luis Potosí",
        {},
        ["New York", "Rome", "San Luis Potosí"],
        {},
    ),
    "a node called id": ("a\nid\nb", {}, ["a", "id", "b"], {}),
    "tsplib": (TSP.format("EUC_2D", 0.5), {}, ["1", "2"], XY),
    "tsplib minutes": (
        TSP.format("GEO", -38.3),
        {},
        ["1", "2"],
        {"latitude": [-38.5, 2], "longitude": [1, -3]},
    ),
}


@pytest.mark.parametrize("case", NODES)
def test_node_tables_have_the_right_names_and_values(save, case):
    content, options, names, data = NODES[case]
    table = read_nodes(save(content), **options)
    assert (table.nodes, list(table.node_data)) == (names, list(data))
    for name, values in data.items():
        assert table.node_data[name] == pytest.approx(values, nan_ok=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,x\na,1\nb,2\na,3", "line 4: node 'a' is on line 2 too"),
        ("id,x\na,1\n,2", "line 3.*name"),
        ("id,x,x\na,1,2", "two columns"),
        ("id,x,X\na,1,2", "two columns"),
        ("San Luis Potosí 22.1 -101\nRome 41.9 12.5\nOslo 59.9 10.7", "`columns`"),
        ("10 20\n30 40\n15 5", "`columns`"),
        (TSP.format("EUC_2D", 0).replace(": 2", ": 3"), "DIMENSION is 3"),
    ],
)
def test_a_bad_node_table_is_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_nodes(save(content))


AB = ["a", "b"]
SERIES = {
    "clean": ("time,a,b\n0,1.5,2\n0.5,3,4.5", {}, AB),
    "saved by excel": ("Run 3\n\na;b;Time (s)\n1,5;2;0\n3;4,5;0,5\n;;", {}, AB),
    "remarks": ("time,a,b,note\n0,1.5,2,ok\n0.5,3,4.5,", {}, AB),
    "savetxt": ("# t a b\n0 1.5 2\n0.5 3 4.5", {}, AB),
    "a data frame": (",time,a,b\n0,0,1.5,2\n1,0.5,3,4.5", {}, AB),
    "an index of times": (",a,b\n0,1.5,2\n0.5,3,4.5", {}, AB),
    "dates": ("date,a,b\n2026-01-31 23:59:59.5,1.5,2\n2026-02-01,3,4.5", {}, AB),
    "numbered nodes": ("time,7,3\n0,1.5,2\n0.5,3,4.5", {}, ["7", "3"]),
    "numbered nodes alone": ("0,1\n1.5,2.0\n3,4.5", {"time_step": 0.5}, ["0", "1"]),
    "a node called t": ("s,t\n1.5,2\n3,4.5", {"time_step": 0.5}, ["s", "t"]),
    "bare": ("0 1.5 2\n0.5 3 4.5", {"time": 1}, range(2)),
    "a row for each node": ("time,0,0.5\na,1.5,3\nb,2,4.5", {"transpose": True}, AB),
}


@pytest.mark.parametrize("case", SERIES)
def test_series_have_the_right_times_and_values(save, case):
    content, options, nodes = SERIES[case]
    series = read_series(save(content), **options)
    assert (series.nodes, series.times.tolist()) == (nodes, [0, 0.5])
    assert series.values.tolist() == [[1.5, 2], [3, 4.5]]


def test_missing_values_are_nan_and_counted(save):
    path = save("time;a;b\n0;;1,5\n1;NA;2\n2;3;NaN")
    series, notes = read_series_with_notes(path, TableOptions())
    assert np.array_equal(series.values, [[np.nan, 1.5], [np.nan, 2], [3, np.nan]], True)
    assert "3 of 6 values are missing, in 2 node(s)." in notes


def test_an_array_is_a_series(tmp_path):
    values = np.random.default_rng(0).normal(size=(6, 4))
    np.save(tmp_path / "a.npy", values)
    assert np.array_equal(read_series(tmp_path / "a.npy").values, values)
    assert np.array_equal(read_series(tmp_path / "a.npy", transpose=True).values, values.T)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("time,a\n0,1\n2,1\n1,1", "line 4: times must increase, but 1 follows 2"),
        ("time,a\n0,1\n0,1", "line 3: times must increase"),
        ("time,a,b\n0,1,2\n,1,2", "line 3: column 'time' is empty"),
        ("time a b\n0 1 2\n1 2", "line 3.*NaN for each missing"),
        ("time,a\n0,1\n1,inf", "line 3.*finite"),
        ("time,a\n01/02/2024,1\n02/02/2024,1", "line 2.*`time_format`.*%d/%m/%Y"),
        ("0 5\n0.1 3\n0.2 4", "`time`"),
        ("time,a\n0,1", "2 rows"),
    ],
)
def test_a_bad_series_is_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_series(save(content))
