import numpy as np
import pytest
from scipy.spatial.distance import cdist

from gradnet_core import Graph, InputError
from gradnet_core._design import geometry
from gradnet_core._design.alignment import complete


def table(**columns):
    data = {name: np.array(values, float) for name, values in columns.items()}
    return Graph(range(len(next(iter(data.values())))), node_data=data)


def scattered(on_earth):
    """Sixty nodes and their distances, on Earth by the law of cosines."""
    a, b = np.random.default_rng(1).uniform(-1, 1, (2, 60))
    if not on_earth:
        return table(X=a, Y=b), cdist(np.c_[a, b], np.c_[a, b])
    north, east = a * np.pi / 2, b * np.pi
    cosines = np.outer(np.sin(north), np.sin(north))
    cosines += np.outer(np.cos(north), np.cos(north)) * np.cos(east[:, None] - east)
    return table(Lat=90 * a, LNG=180 * b), 6371.0088 * np.arccos(cosines.clip(-1, 1))


@pytest.mark.parametrize("on_earth", [False, True])
def test_lengths_and_neighbours_agree_with_the_full_matrix(on_earth):
    nodes, distances = scattered(on_earth)
    pairs = complete(nodes, directed=False)
    assert geometry.edge_lengths(pairs, "k") == pytest.approx(distances[tuple(pairs.edges)])
    np.fill_diagonal(distances, np.inf)
    near = distances <= np.sort(distances, axis=1)[:, [2]]
    assert np.array_equal(geometry.nearest(nodes, 3, "k").to_scipy().toarray(), near | near.T)
    radius = 5000 if on_earth else 0.4
    close = geometry.within(nodes, radius, "k")
    assert np.array_equal(close.to_scipy().toarray(), distances <= radius)


def test_one_place_is_exactly_one_place():
    nodes = table(latitude=[10, 10, 90, 90], longitude=[180, -180, 5, 70])
    pairs = Graph(nodes.nodes, np.array([[0, 2], [1, 3]]), np.ones(2), node_data=nodes.node_data)
    assert geometry.edge_lengths(pairs, "k").tolist() == [0, 0]


def test_nodes_at_one_place_get_no_self_loops_and_k_is_capped():
    heap = geometry.nearest(table(x=[0] * 9, y=[0] * 9), 2, "k")
    assert (heap.edges[0] < heap.edges[1]).all() and heap.to_scipy().sum(0).min() >= 2
    assert len(geometry.nearest(table(x=[0, 1, 2], y=[0, 0, 0]), 10, "k").weights) == 3


def test_a_pair_at_exactly_the_radius_is_within_it():
    assert len(geometry.within(table(x=np.arange(9) * 0.1, y=[0] * 9), 0.1, "k").weights) == 8


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        (table(lat=[120, 0], lon=[40, 0]), "swapped"),
        (table(lat=[1, np.nan], lon=[1, 2]), "no finite 'lat': '1'"),
        (table(x=[0, 1]), "x and y, or latitude and longitude"),
        (table(x=[0, 5], y=[0, 5]), "larger radius"),
    ],
)
def test_bad_coordinates_are_refused(nodes, message):
    with pytest.raises(InputError, match=message):
        geometry.within(nodes, 1, "k")


def test_too_many_candidates_are_refused():
    nodes = table(x=np.arange(20_000), y=np.zeros(20_000))
    with pytest.raises(InputError, match="fewer neighbours"):
        geometry.nearest(nodes, 10_000, "k")
    with pytest.raises(InputError, match="smaller radius"):
        geometry.within(nodes, 1e6, "k")


def test_map_positions_keep_gaps_and_cross_the_date_line():
    assert geometry.map_positions(table(omega=[1, 2])) is None
    points = geometry.map_positions(table(lat=[60, 60, np.nan], lon=[179, -179, 0]))
    assert np.isnan(points[2]).all() and points[1] - points[0] == pytest.approx([1, 0])
