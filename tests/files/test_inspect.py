import json

import numpy as np
import pytest
import typer
from scipy.spatial.distance import pdist
from typer.testing import CliRunner

from gradnet_core._design.geometry import coordinates
from gradnet_platform import read_graph, read_nodes, read_series
from gradnet_platform._cli.inspect import inspect
from gradnet_platform._files.options import GraphOptions, TableOptions

FACTS = ("nodes", "edges", "directed", "total_weight", "components", "lambda2")
app = typer.Typer()
app.command()(inspect)


def run(*args):
    return CliRunner().invoke(app, list(map(str, args)), catch_exceptions=False).stdout


def assert_matches(expected, *args):
    found = json.loads(run(*args, "--json"))
    for key in expected.keys() & FACTS:
        exact = expected[key] is None or isinstance(expected[key], bool)
        assert found[key] == (expected[key] if exact else pytest.approx(expected[key], 1e-7)), args


@pytest.fixture(scope="module")
def expected(shared):
    entries = json.loads((shared / "data" / "expected.json").read_text("utf-8"))
    return {entry["file"]: entry for entry in entries}


def test_every_public_file_is_read_right_without_options(shared, expected):
    for name, entry in expected.items():
        assert_matches(entry, shared / "data" / name)


def test_options_give_the_other_known_values(shared, expected):
    for name, key, *flags in [
        ("CA-GrQc.txt", "largest_component", "--largest-component"),
        ("tvb96_weights.txt", "symmetrised_mean", "--symmetrize", "mean"),
        ("case300.m", "weight_1_over_x", "--weight", "1/x"),
    ]:
        assert_matches(expected[name][key], shared / "data" / name, *flags)
    unweighted = {"lambda2": expected["football.gml"]["lambda2_unweighted"]}
    assert_matches(unweighted, shared / "data" / "football.gml", "--repeated", "max")


def test_public_tables_have_their_known_values(shared, expected):
    data, checks = shared / "data", {name: e.get("checks") for name, e in expected.items()}
    cities = coordinates(read_nodes(data / "berlin52.tsp"), "key")
    assert pdist(cities).sum() == pytest.approx(checks["berlin52.tsp"]["sum_pair_distances"])
    brain = read_graph(data / "tvb96_weights.txt", labels="tvb96_centres.txt")
    assert coordinates(brain, "key").mean(0) == pytest.approx(
        checks["tvb96_centres.txt"]["mean_xyz"]
    )
    series = read_series(data / "fmri_timeseries.csv", time_step=1.89)
    left, right = (series.values[:, series.nodes.index(name)] for name in ("LCau", "RCau"))
    pearson = checks["fmri_timeseries.csv"]["pearson_LCau_RCau"]
    assert np.corrcoef(left, right)[0, 1] == pytest.approx(pearson)


def test_the_text_shows_the_numbers_and_the_decisions(save):
    text = " ".join(run(save("from,to,MW\n[b]x,y,2\ny,[b]x,1")).split())
    for shown in ("edges 1", "directed no", "lambda2 6", "[b]x", "weight is column 'MW'"):
        assert shown in text


@pytest.mark.parametrize(
    ("content", "flags", "kind"),
    [
        ("name,lat,lon\na,1,2\nb,3,4", [], "nodes"),
        ("omega,lon,lat,id\n0.5,6.9,50.9,a\n-1.5,7.1,50.7,b", [], "nodes"),
        ("t,a,b\n0,1,2\n1,3,4", [], "series"),
        ("b,a,time\n0.25,0.1,0\n0.75,0.3,1", [], "series"),
        ("a,b\n1,2\n3,4", ["--time-step", 2], "series"),
        ("a 1\nb 2", ["--as", "nodes"], "nodes"),
    ],
)
def test_tables_and_series_are_told_from_graphs(save, content, flags, kind):
    found = json.loads(run(save(content), "--json", *flags))
    assert (found["kind"], found["nodes"], found["edges"]) == (kind, 2, None)


def test_every_option_has_a_flag():
    options = {*GraphOptions.model_fields, *TableOptions.model_fields}
    assert options <= inspect.__annotations__.keys()


def test_where_takes_several_values_on_the_command_line(save):
    path = save("from,to,year\na,b,2019\nb,c,2020\nc,d,2021")
    assert_matches({"nodes": 4, "edges": 2}, path, "--where", "year=2019", "--where", "year=2021")
