import pickle
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from gradnet_core import InputError, Network
from gradnet_platform._problem.document import parse_assignments, read_document, to_yaml
from gradnet_platform._problem.examples import examples
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task, filled

FILES = {
    "ring.csv": "source,target,km\na,b,1\nb,c,2\nc,no,3\nno,a,4\n",
    "apart.csv": "source,target\na,b\nb,c\nx,y\n",
    "sites.csv": "id,x,y\nno,0,4\nc,3,4\nb,3,0\na,0,0\n",
    "twins.csv": "id,x,y\na,0,0\nb,0,0\nc,1,1\n",
    "one-way.txt": "0 1 0 0\n0 0 1 0\n0 0 0 1\n1 0 0 0\n",
    "empty.csv": "",
    "broken.py": "def loss(network:\n",
    "raises.py": "import torch\n1 / 0\n",
    "named.py": "def my_loss(network):\n    return network.weights.sum()\n",
}
PROBLEM = """\
network:
  candidates: ring.csv
  nodes: sites.csv
budget: {per_node: 1e-3}
objective: {name: algebraic_connectivity}
train:
  steps: 5
"""


@pytest.fixture
def problem(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    (tmp_path / "p.yaml").write_text(PROBLEM)
    return tmp_path / "p.yaml"


def task_of(problem, *assignments):
    return build_task(load_problem(problem, parse_assignments(assignments)))


def per_edge(space, values):
    ends = space.graph.edges.T[: space.size]
    return {
        "-".join(sorted(space.graph.nodes[i] for i in pair)): value
        for pair, value in zip(ends, values, strict=True)
    }


def test_tables_are_joined_by_name_and_paths_are_relative_to_the_file(problem):
    space = task_of(problem, "network.cost=distance").space
    assert per_edge(space, space.cost) == {"a-b": 3, "b-c": 4, "c-no": 3, "a-no": 4}
    assert space.total == 4e-3


@pytest.mark.parametrize(
    ("assignment", "edges"),
    [
        ("network.candidates={nearest: 1}", {"a-b", "c-no"}),
        ("network.candidates.within=4.5", {"a-b", "b-c", "c-no", "a-no"}),
        ("network.candidates=complete", {"a-b", "b-c", "c-no", "a-no", "a-c", "b-no"}),
    ],
)
def test_candidates_from_the_nodes(problem, assignment, edges):
    text = PROBLEM.replace("  candidates: ring.csv\n", "")
    problem.write_text(text.replace("name: algebraic_connectivity", "python: named.py:my_loss"))
    space = task_of(problem, assignment).space
    assert set(per_edge(space, space.cost)) == edges


def test_a_bare_matrix_is_joined_to_numbered_rows_by_number(problem):
    (problem.parent / "sites.csv").write_text("id,x,y\n3,3,4\n1,0,0\n4,0,4\n2,3,0\n")
    space = task_of(
        problem, "network.candidates={file: one-way.txt, symmetrize: max}", "network.cost=distance"
    ).space
    assert per_edge(space, space.cost) == {"1-2": 3, "2-3": 4, "3-4": 3, "1-4": 4}


@pytest.mark.parametrize("first", [0, 1])
def test_the_largest_component_of_a_matrix_keeps_its_rows_numbers(problem, first):
    rows = "".join(f"{first + i},{i * i},0\n" for i in (2, 0, 3, 1))
    (problem.parent / "sites.csv").write_text(f"id,x,y\n{rows}")
    (problem.parent / "m.mtx").write_text(
        "%%MatrixMarket matrix coordinate pattern symmetric\n4 4 2\n3 2\n4 3\n"
    )
    source = "network.candidates={file: m.mtx, largest_component: true}"
    space = task_of(problem, source, "network.cost=distance").space
    assert per_edge(space, space.cost) == {
        f"{first + 1}-{first + 2}": 3,
        f"{first + 2}-{first + 3}": 5,
    }


def test_the_largest_component_drops_the_other_rows_of_the_table(problem):
    space = task_of(
        problem, "network.candidates=apart.csv", "network.candidates.largest_component=true"
    ).space
    assert sorted(space.graph.nodes) == ["a", "b", "c"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_problem_as_windows_saves_it_is_the_same_problem(problem, encoding, newline):
    problem.write_text(f"name: Köln\n{PROBLEM}", "utf-8")
    clean = load_problem(problem).stated()
    text = f"# a title\n\nname: Köln\n{PROBLEM}".replace("budget", "Budget").replace(
        "steps", "Steps "
    )
    problem.write_bytes(text.replace("\n", newline).encode(encoding))
    assert load_problem(problem).stated() == clean


def test_yaml_scalars_mean_what_people_mean(tmp_path):
    (tmp_path / "a.yaml").write_text(
        "a: {b: {no: 1e-3, 007: no, X: 007, t: 12:30, n: 1_000, y: true}}"
    )
    expected = {"no": 0.001, "007": "no", "X": "007", "t": "12:30", "n": 1000, "y": True}
    assert read_document(tmp_path / "a.yaml").values == {"a": {"b": expected}}


SCALARS = st.none() | st.booleans() | st.integers(-99, 10**9) | st.floats(allow_nan=False)
WORDS = st.text(max_size=6) | st.sampled_from(["no", "1e-3", "007", "~", "TRUE", "=1+1", "1_000"])


@given(st.dictionaries(WORDS.filter(lambda word: word != "<<"), SCALARS | WORDS | st.lists(WORDS)))
def test_the_yaml_that_we_write_reads_back_here_and_elsewhere(tmp_path_factory, mapping):
    file, values = tmp_path_factory.mktemp("yaml") / "a.yaml", {"a": {"b": mapping}}
    file.write_text(to_yaml(values), "utf-8")
    assert read_document(file).values == values == yaml.safe_load(file.read_text("utf-8"))


@given(
    st.integers(0, len(PROBLEM)), st.integers(0, 9), st.text("{}[]:&*!-?|>'\"\t\n 0a\0", max_size=4)
)
def test_a_damaged_problem_gives_a_problem_or_our_own_error(tmp_path_factory, at, cut, junk):
    file = tmp_path_factory.mktemp("damaged") / "p.yaml"
    file.write_text(PROBLEM[:at] + junk + PROBLEM[at + cut :])
    try:
        assert load_problem(file).keys.network
    except InputError as error:
        assert "p.yaml" in str(error)


@pytest.mark.parametrize("name", examples())
def test_a_filled_problem_is_the_same_problem_from_any_folder(name, tmp_path):
    problem = load_problem(name)
    task = build_task(problem)
    (tmp_path / "copy.yaml").write_text(to_yaml(filled(problem, task)), "utf-8")
    copy = load_problem(tmp_path / "copy.yaml")
    assert filled(copy, build_task(copy)) == filled(problem, task)


BOMB = "a0: &a0 [x, x, x, x]\n" + "".join(
    f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}, *a{i}, *a{i}]\n" for i in range(40)
)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("steps", "stesp", r"p.yaml, line 7: train.stesp: unknown key. Did you mean 'steps'"),
        ("budget", "bugdet", r"line 4: bugdet: unknown key. Did you mean 'budget'"),
        ("1e-3", ".nan", r"line 4: budget.per_node: should be a finite number"),
        ("1e-3", "-1", r"line 4: budget.per_node: should be greater than 0"),
        ("1e-3", "1, total: 2", r"line 4: budget: give exactly one"),
        (
            "algebraic_",
            "algebra",
            r"line 5: objective.name: .*Did you mean 'algebraic_connectivity'",
        ),
        ("connectivity}", "connectivity, horizon: 2}", r"line 5: objective.horizon: unknown key"),
        (
            "algebraic_connectivity",
            "kuramoto_synchrony, frequencies: omega",
            r"line 5: objective.frequencies: no node attr",
        ),
        (
            "ring.csv",
            "{file: ring.csv, wieght: km}",
            r"line 2: network.candidates.wieght: .*'weight'",
        ),
        ("ring.csv", "rung.csv", r"line 2: network.candidates: .*rung.csv"),
        ("ring.csv", "empty.csv", r"empty.csv.*empty"),
        ("ring.csv", "apart.csv", r"components.*largest_component"),
        ("ring.csv", "one-way.txt", r"line 2: network.candidates: .*not symmetric.*symmetrize"),
        ("ring.csv", "apart.csv\n  cost: distance", r"line 3: network.cost: .*'x', 'y'"),
        (
            "ring.csv\n  nodes: sites",
            "complete\n  cost: distance\n  nodes: twins",
            r"'a' – 'b' costs 0 .*one place",
        ),
        (
            "ring.csv\n  nodes: sites.csv",
            "complete\n  nodes: 1000000",
            r"complete graph on 1,000,000 nodes",
        ),
        ("ring.csv", "{generator: complete_graph, n: 1000000}", r"the limit is"),
        ("ring.csv", "{generator: hypercube_graph, n: 40}", r"the limit is"),
        ("ring.csv", "{generator: grid_2d}", r"Its arguments are \(m, n"),
        (
            "name: algebraic_connectivity",
            "python: broken.py:loss",
            r"broken.py, line 1: this is not valid Python",
        ),
        (
            "name: algebraic_connectivity",
            "python: raises.py:loss",
            r"raises.py, line 2: ZeroDivisionError",
        ),
        ("name: algebraic_connectivity", "python: named.py:loss", r"Did you mean 'my_loss'"),
        ("name: algebraic_connectivity", "python: named.py", r"my_loss.py:loss"),
        ("  steps: 5", "\tsteps: 5", r"line 7: this is not valid YAML"),
        ("  steps: 5", "  steps: 5\n  steps: 6", r"line 8: the key 'steps' stands twice"),
        ("5", "!!python/object/apply:os.getcwd []", r"line 7: the tag"),
        ("5", "[" * 50 + "]" * 50, r"the limits are"),
        (PROBLEM, BOMB, r"the limits are"),
        (PROBLEM, "a: &a [*a]", r"not defined above"),
        (PROBLEM, "", r"p.yaml.*empty"),
    ],
    ids=lambda text: text[:24],
)
def test_a_refusal_names_the_file_the_line_and_the_fix(problem, old, new, message):
    problem.write_text(PROBLEM.replace(old, new))
    with pytest.raises(InputError, match=message):
        task_of(problem)


def test_a_fault_in_an_assignment_is_not_blamed_on_a_line(problem):
    with pytest.raises(
        InputError, match=r"p.yaml with --set: train.steps: should be a valid integer"
    ):
        task_of(problem, "train.steps=many")
    assert task_of(problem, "budget.total=7").space.total == 7


def test_every_copy_of_a_loss_draws_the_same_numbers_on_import(problem):
    code = "import numpy\nK = numpy.random.rand()\ndef loss(n):\n    return K * n.weights.sum()\n"
    (problem.parent / "drawn.py").write_text(code)
    task = task_of(problem, "objective.python=drawn.py:loss")
    network = Network.from_graph(nx.path_graph(3))
    assert pickle.loads(pickle.dumps(task)).objective.value(network) == task.objective.value(
        network
    )


def test_a_large_sparse_random_graph_is_not_taken_for_a_dense_one(problem):
    source = "network={candidates: {generator: fast_gnp_random_graph, n: 10000, p: 1e-5}}"
    assert 400 < task_of(problem, source, "objective.python=named.py:my_loss").space.size < 600


def test_a_loss_travels_with_what_it_imports_and_opens(problem, tmp_path_factory):
    def loss_in(folder, factor):
        (folder / "parts").mkdir()
        (folder / "parts/__init__.py").write_text("from .scale import FACTOR\n")
        (folder / "parts/scale.py").write_text(f"FACTOR = {factor}\n")
        (folder / "offset.txt").write_text("0.5")
        (folder / "unrelated.py").write_text("")
        (folder / "loss.py").write_text(
            "from pathlib import Path\nimport parts\n"
            "OFFSET = float((Path(__file__).parent / 'offset.txt').read_text())\n"
            "def loss(network):\n    return parts.FACTOR * network.weights.sum() + OFFSET\n"
        )
        loaded = load_problem(
            problem, {"objective": {"python": f"{folder}/loss.py:loss", "files": ["offset.txt"]}}
        )
        assert "unrelated.py" not in {Path(file).name for file in loaded.files()}
        pickled = pickle.dumps(build_task(loaded))
        shutil.rmtree(folder)
        return pickled

    network = Network.from_graph(nx.path_graph(3))
    tasks = [loss_in(tmp_path_factory.mktemp("loss"), factor) for factor in (3, 10)]
    np.testing.assert_array_equal(
        [pickle.loads(task).objective.value(network) for task in tasks], [6.5, 20.5]
    )
