"""Limits, sums, scenarios and variables in a problem file."""

import pickle
import shutil

import networkx as nx
import pytest
import torch

from gradnet_core import InputError, Network
from gradnet_core._internal import solve
from gradnet_platform._problem.document import to_yaml
from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task, filled

MODEL = """\
import torch

LOADS = torch.rand(4)


def losses(network):
    return (LOADS / (network.strength() + network.node_values("Gain"))).sum()


def peak(network):
    return network.weights.max()


def loads(network):
    return LOADS @ network.strength()
"""
PROBLEM = """\
network: {candidates: {generator: complete_graph, n: 4}, max_strength: 2}
budget: {total: 6}
objective:
  sum:
    - effective_resistance
    - {python: "model.py:losses", weight: 0.1}
subject_to:
  - {name: algebraic_connectivity, at_least: 0.2}
  - {python: "model.py:peak", at_most: 0.55}
scenarios: {fail: cases.csv}
variables:
  Gain: {start: 1, min: 0, max: 2, total: 4}
train: {steps: 30}
"""


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "problem"
    folder.mkdir()
    (folder / "model.py").write_text(MODEL)
    (folder / "cases.csv").write_text("Case;From;To\nstorm;0;1\nstorm;3;2\nfire;0;2\n")
    (folder / "p.yaml").write_text(PROBLEM)
    return folder


def solved(task):
    return solve(task.space, task.objective, task.train, task.smoothing)


def test_every_key_together_is_solved_and_travels_without_its_files(folder):
    problem = load_problem(folder / "p.yaml", {"subject_to.1.at_most": 0.52})
    assert {file.name for file in problem.files()} == {"model.py", "cases.csv"}
    task = build_task(problem)
    result = solved(task)
    assert [own["limit"] for own in result.constraints] == [0.2, 0.52]
    assert result.network.weights.max() <= 0.52 * (1 + 1e-6)
    assert [own["case"] for own in result.worst_cases] == ["storm", "fire"]
    assert result.node_data["Gain"].sum() == pytest.approx(4)
    assert task.samples == 2

    (folder / "again.yaml").write_text(to_yaml(filled(problem, task)))
    again = load_problem(folder / "again.yaml")
    assert filled(again, build_task(again)) == filled(problem, task)
    sent = pickle.dumps(task)
    shutil.rmtree(folder)
    assert solved(pickle.loads(sent)).value == result.value


def test_numbers_drawn_at_import_are_the_same_in_every_process(folder):
    stated = {"network": {"nodes": 4}, "objective": {"python": f"{folder}/model.py:loads"}}
    task = build_task(load_problem(stated))
    network = Network.from_graph(nx.path_graph(4))
    on_a_worker = pickle.loads(pickle.dumps(task)).objective.value(network)
    assert on_a_worker == task.objective.value(network)
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("at_least", "atleast", r"line 8: subject_to.0.atleast: .*'at_least'"),
        ("algebraic_connectivity", "algebraic", r"line 8: subject_to.0.name: no objective"),
        ("model.py:peak", "model.py:peek", r"line 9: subject_to.1.python: .*'peak'"),
        ("model.py:losses", "model:losses", r"line 6: objective.sum.1.python: needs the form"),
        ("fail: cases.csv", "fail: edge", r"line 10: scenarios.fail: .*'edges'"),
        ("total: 4", "total: 9", r"line 12: variables.Gain.total"),
        ("subject_to", "subject-to", r"line 7: .*'subject_to'"),
    ],
)
def test_a_fault_is_named_with_its_line(folder, old, new, message):
    (folder / "p.yaml").write_text(PROBLEM.replace(old, new))
    with pytest.raises(InputError, match=message):
        build_task(load_problem(folder / "p.yaml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("case,source,target\nx,0,\n", "line 2.*needs a source and a target"),
        ("case,source,target\nx,0,1\n,1,2\n", "line 3.*has no case"),
        ("case,line\nx,1\n", "no column says what fails"),
        ("node\n7\n", "node '7'"),
    ],
)
def test_a_bad_file_of_cases_is_refused(folder, text, message):
    (folder / "cases.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        build_task(load_problem(folder / "p.yaml"))


def test_a_dotted_key_names_an_entry_that_is_there(folder):
    with pytest.raises(InputError, match="has 2 entries"):
        load_problem(folder / "p.yaml", {"subject_to.2.at_most": 1})
