"""What is written to a result folder, and what the pictures show."""

import logging
import tracemalloc
from dataclasses import replace

import matplotlib as mpl
import networkx as nx
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PolyCollection
from PIL import Image
from scipy.spatial.distance import pdist

from gradnet_core import Budget, DesignSpace, Graph, Objective, TimeSeries, objective
from gradnet_core._function import FunctionObjective
from gradnet_core._graph import as_graph
from gradnet_platform._pictures.convergence import convergence_figure
from gradnet_platform._pictures.draw import draw_pictures
from gradnet_platform._pictures.figures import objective_figure
from gradnet_platform._pictures.figures.algebraic_connectivity import lattice_weights, parabolas
from gradnet_platform._pictures.layout import positions
from gradnet_platform._pictures.lettering import lettering
from gradnet_platform._pictures.matrix import cells
from gradnet_platform._pictures.overview import changes_figure, network_figure
from gradnet_platform._pictures.run_data import RunData
from gradnet_platform._pictures.style import pixels
from gradnet_platform._pictures.weights import Scale, notable

pytestmark = pytest.mark.filterwarnings("error")

CURVE = {"step": [0, 1, 2], "value": [1, 3, 2], "best_value": [1, 3, 3], "loss": [9, 0.5, 0.01]}
ALWAYS = {"network.png", "adjacency.png", "convergence.png"}


def drawn_weights(space, seed=0):
    return np.random.default_rng(seed).uniform(0.1, 1, len(space.graph.weights))


def data_of(space, goal=None, weights=None, **others):
    weights = drawn_weights(space) if weights is None else np.asarray(weights, float)
    network = replace(space.graph, weights=weights).select_edges(weights != 0)
    rest = {"curves": [CURVE], "snapshots": (), "bound": None, "value": None, "reference": None}
    return RunData(space, goal or Objective(), network, **{**rest, **others})


def draw(folder, run, **options):
    arguments = (run.space, run.objective, run.network, run.curves, run.snapshots)
    draw_pictures(folder, *arguments, **options)
    return {path.name for path in folder.iterdir()}


def words(figure):
    pixels(figure)
    return [text.get_text() for text in figure.findobj(mpl.text.Text)]


def inked(image):
    """The share of the picture below its title that is not white."""
    return (np.asarray(image.convert("L"))[image.height // 6 :] < 245).mean()


def lattice(columns, rows, coordinates=True):
    index = np.arange(columns * rows).reshape(columns, rows)
    pairs = [(index[:-1], index[1:]), (index[:, :-1], index[:, 1:])]
    edges = np.hstack([[a.ravel(), b.ravel()] for a, b in pairs])
    data = dict(zip("xy", np.divmod(index.ravel() * 1.0, rows), strict=True)) if coordinates else {}
    return Graph(range(index.size), edges, np.ones(edges.shape[1]), node_data=data)


def test_each_file_is_written_when_it_applies_and_removed_when_it_does_not(tmp_path):
    space = DesignSpace("base", base=lattice(4, 3), budget=Budget(total=1))
    snapshots = [(step, drawn_weights(space, step)) for step in range(3)]
    run = data_of(space, objective("algebraic_connectivity"), snapshots=snapshots)
    settings = dict(mpl.rcParams)
    files = draw(tmp_path, run, animation=True, bound=4.0, value=3.5)
    assert files == ALWAYS | {"changes.png", "objective.png", "animation.gif"}
    for name in files:
        with Image.open(tmp_path / name) as image:
            assert inked(image) > 0.01, name
            assert image.n_frames == (4 if name.endswith("gif") else 1)
    assert draw(tmp_path, data_of(DesignSpace(nodes=2), weights=[0], curves=[])) == ALWAYS
    assert dict(mpl.rcParams) == settings


def test_basic_draws_one_picture_and_always_the_same(tmp_path):
    run = DesignSpace(nx.les_miserables_graph())
    for name in "ab":
        assert draw(tmp_path / name, data_of(run), basic=True) == {"network.png"}
    assert (tmp_path / "a/network.png").read_bytes() == (tmp_path / "b/network.png").read_bytes()


def test_names_stay_text(tmp_path, caplog):
    names = [
        "$x^$",
        "<b>",
        "東京",
        "a\\frac{",
        "_x\x00",
        "🙂",
        "é" * 300,
        "two\nlines",
        ("a", 1),
        "",
    ]
    base = nx.path_graph(names)
    nx.set_node_attributes(base, {name: "$^$東" if name else "_" for name in names}, "club")
    goal = objective("social_tension", fixed={"$x^$": 1, "東京": -1})
    run = data_of(DesignSpace("base", base=base, changes="decrease"), goal)
    with caplog.at_level(logging.WARNING):
        assert "objective.png" in draw(tmp_path, run)
        shown = words(network_figure(run, basic=False))
    assert not caplog.records
    assert {"$x^$", "<b>", "a\\frac{", "two lines", "é" * 23 + "…"} <= set(shown)
    assert lettering("東京")[0] in ("東京", "\\u6771\\u4eac")


def test_arrows_point_to_the_target_and_signs_differ_in_colour():
    graph = nx.DiGraph([(0, 1), (2, 1)])
    for axis, values in (("x", [0, 1, 2]), ("y", [0, 0, 0])):
        nx.set_node_attributes(graph, dict(enumerate(values)), axis)
    space = DesignSpace(graph, changes="any", weights="any")
    axes = network_figure(data_of(space, weights=[1, -2]), basic=True).axes[0]
    heads = axes.findobj(PolyCollection)[0]
    tips = [path.vertices[0, 0] - path.vertices[1, 0] for path in heads.get_paths()]
    assert tips[0] > 0 > tips[1]
    (red, _, blue, _), (negative_red, _, negative_blue, _) = heads.get_facecolors()
    assert blue > red
    assert negative_red > negative_blue


def test_the_change_panel_holds_the_changed_edges_alone():
    space = DesignSpace("base", base=nx.cycle_graph(20), changes="any")
    figure = changes_figure(data_of(space, weights=[3, 0, 0.5, *[1] * 17]))
    counts = [len(axes.findobj(LineCollection)[-1].get_segments()) for axes in figure.axes[:3]]
    assert counts == [20, 19, 3]
    assert "1 edge raised · 2 lowered" in words(figure)


def test_a_map_is_kept_and_nodes_off_it_join_their_neighbours():
    graph = lattice(5, 5)
    truth = np.c_[graph.node_data["x"], graph.node_data["y"]]
    graph.node_data["x"][12] = np.nan
    points = positions(graph)
    assert np.array_equal(np.delete(points, 12, 0), np.delete(truth, 12, 0))
    assert points[12] == pytest.approx(truth[12], abs=0.3)


@pytest.mark.parametrize("side", [8, 40])
def test_a_layout_finds_the_shape_of_a_lattice(side):
    truth = lattice(side, side).node_data
    found = pdist(positions(lattice(side, side, coordinates=False)))
    assert np.corrcoef(found, pdist(np.c_[truth["x"], truth["y"]]))[0, 1] > 0.9


@pytest.mark.parametrize(
    "graph",
    [
        nx.empty_graph(5),
        nx.path_graph(2),
        nx.path_graph(30),
        nx.star_graph(30),
        nx.complete_graph(12),
        nx.disjoint_union_all([nx.path_graph(k % 6 + 1) for k in range(100)]),
    ],
    ids=str,
)
def test_no_two_nodes_coincide(graph):
    gaps = pdist(positions(as_graph(graph)))
    assert gaps.min() > 0.01 * gaps.max()


@pytest.mark.parametrize("directed", [False, True])
def test_the_heat_map_is_the_matrix_or_the_strongest_entry_of_each_block(directed):
    for n, block in ((30, 1), (600, 3)):
        graph = as_graph(nx.gnm_random_graph(n, 4 * n, seed=0, directed=directed))
        graph = replace(graph, weights=np.random.default_rng(0).normal(size=4 * n))
        side = n // block
        blocks = graph.to_scipy().toarray().reshape(side, block, side, block)
        high, low = blocks.max((1, 3)), blocks.min((1, 3))
        assert np.array_equal(cells(graph), np.where(high >= -low, high, low))


def test_one_giant_weight_hides_no_others():
    graph = as_graph(nx.cycle_graph(3000))
    weights = np.r_[1e9, 1e-9, np.ones(2998)]
    assert len(notable(replace(graph, weights=weights)).weights) == 2999
    assert Scale.of(weights).share(1.0) == 1


@pytest.mark.parametrize("coordinates", [True, False])
def test_a_large_network_is_drawn_in_little_memory(tmp_path, coordinates):
    run = data_of(DesignSpace(lattice(200, 200, coordinates)))
    tracemalloc.start()
    draw(tmp_path, run, basic=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000**2 / 10
    with Image.open(tmp_path / "network.png") as image:
        assert inked(image) > 0.2


def test_curves_may_be_short_or_have_gaps():
    gaps = {"step": [0, 1], "value": [None, np.inf], "best_value": [np.nan, 0], "loss": [1, np.nan]}
    curves = [gaps, {key: [0] for key in CURVE}, {key: [] for key in CURVE}]
    figure = convergence_figure(data_of(DesignSpace(nodes=3), curves=curves, bound=0.0, value=0.0))
    assert {"bound 0", "result 0"} <= set(words(figure))


def test_the_parabola_is_the_optimum_of_a_rectangular_lattice():
    space = DesignSpace(lattice(6, 4), budget=Budget(per_node=2), cost=3)
    horizontal, vertical = parabolas(space, [6, 4])
    weights = np.r_[horizontal.repeat(4), np.tile(vertical, 6)]
    assert space.spent(weights) == pytest.approx(space.total)
    spectrum = nx.laplacian_spectrum(replace(space.graph, weights=weights).to_networkx())
    assert spectrum[1:3] == pytest.approx([6 * (2 / 3) / (35 + 15)] * 2)
    tables = lattice_weights(space, weights)
    assert tables[0][:, 2] == pytest.approx(horizontal)
    assert tables[1][:, 5] == pytest.approx(vertical)


def test_an_objective_has_no_picture_where_none_applies():
    def logic_gate(network):
        return network.weights.sum()

    holed = DesignSpace(lattice(4, 4).select_edges(np.arange(1, 24)))
    for goal in (objective("algebraic_connectivity"), FunctionObjective(logic_gate), Objective()):
        assert objective_figure(data_of(holed, goal)) is None


@pytest.mark.parametrize("count", [0, 9])
@pytest.mark.parametrize(
    ("name", "keys"), [("quantum_capacity", {}), ("kuramoto_synchrony", {"frequencies": range(8)})]
)
def test_snapshots_run_from_the_start_to_the_result(name, keys, count):
    space = DesignSpace(nodes=8)
    snapshots = [(step, drawn_weights(space) ** (1 + 3 * step)) for step in range(count)]
    run = data_of(space, objective(name, **keys), snapshots=snapshots, value=7.0)
    captions = [w for w in words(objective_figure(run)) if w.startswith(("step", "result"))]
    assert captions[-1] == "result: 7"
    assert (len(captions), captions[0]) == ((4, "step 0: 1") if count else (1, "result: 7"))


def test_a_reconstruction_is_set_beside_its_reference_by_name():
    space = DesignSpace(nodes=list("abc"))
    phases = TimeSeries(np.arange(3.0), list("abc"), np.zeros((3, 3)))
    goal = objective("kuramoto_reconstruction", phases=phases)
    reference = as_graph(nx.Graph(["cb", "ba"]))
    run = data_of(space, goal, [1, 0, 0.75], reference=reference)
    assert "the largest error in a weight is 0.25" in words(objective_figure(run))
    assert "error" not in words(objective_figure(replace(run, reference=None)))


def test_a_gate_shows_its_truth_table():
    space = DesignSpace(nx.DiGraph(["AH", "BH", "HO"]), nodes=list("ABHO"))
    run = data_of(space, objective("logic_gate", gate="and"), [9, 9, 9])
    assert "2 of 4 rows are right after 2 rounds" in words(objective_figure(run))
