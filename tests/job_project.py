"""A user's project whose files lie awkwardly, and what it gives when run in this process."""

import csv

import numpy as np

LOSS = """\
import time
from pathlib import Path

from maths.resistance import resistance

SCALE = float((Path(__file__).parent / "tables/scale.txt").read_text())


def loss(network):
    if Path({hold!r}).exists() and network.weights.ndim == 2:
        time.sleep(0.5)
    return SCALE * resistance(network)
"""
RESISTANCE = """\
import torch


def resistance(network):
    return torch.linalg.eigvalsh(network.laplacian())[..., 1:].reciprocal().sum(-1)
"""
PROBLEM = """\
name: "$(a) ring; 'n' more"
network: {{base: ../today/links.csv, candidates: "{candidates}"}}
budget: {{total: 2}}
objective: {{python: "loss.py:loss", files: [tables/scale.txt]}}
train: {{steps: 300, init: uniform}}
smoothing: {{radius: 0.2, batch_size: 5}}
resources: {{workers: 2, shards: 2}}
output: {{pictures: false, checkpoint_seconds: 0}}
"""
CAMPAIGN = """\
problem: ring.yaml
set: {train.steps: 20, resources.shards: 1, resources.workers: 1}
search:
  network.candidates: {grid: [../chords/few.csv]}
  train.lr: {grid: [0.01, 0.1]}
"""
RING = "source,target\na,b\nb,c\nc,d\nd,no\nno,007\n007,a\n"
SECRET = "not-for-the-cluster"
# Gains that sum to 6 should be near their targets, but for a's, which is limited to 2. So the other
# five share the excess of 1. The edges, apart from that, must survive two failures.
LIMITED = {
    "work/limited.yaml": """\
network: {candidates: ../data/links.csv, nodes: ../data/nodes.csv}
budget: {total: 12}
objective:
  sum: [{python: "terms/misfit.py:misfit"}, {name: effective_resistance, weight: 0.001}]
subject_to: [{python: "../rules/first.py:gain", files: [node.txt], at_most: 2}]
scenarios: {fail: ../data/cases.csv, aggregate: mean}
variables: {gain: {start: 1, min: 0, max: 3, total: 6}}
resources: {workers: 1}
output: {pictures: false}
""",
    "work/terms/misfit.py": """\
from squares import total


def misfit(network):
    return total(network.node_values("gain") - network.node_values("target"))
""",
    "work/terms/squares.py": "def total(x):\n    return x.square().sum(-1)\n",
    "rules/first.py": """\
from pathlib import Path

NODE = (Path(__file__).parent / "node.txt").read_text()


def gain(network):
    return network.node_values("gain")[..., list(network.nodes).index(NODE)]
""",
    "rules/node.txt": "a",
    "data/links.csv": RING,
    "data/nodes.csv": "id,target\na,3\nb,0.6\nc,0.6\nd,0.6\nno,0.6\n007,0.6\n",
    "data/cases.csv": "source,target\na,b\nno,007\n",
}


def write_project(root, hold):
    """The loss is slow wherever the file `hold` exists. Returns the folder of ring.yaml."""
    files = {
        "work/ring.yaml": PROBLEM.format(candidates=root / "new links/links.csv"),
        "work/search.yaml": CAMPAIGN,
        "work/loss.py": LOSS.format(hold=str(hold)),
        "work/maths/__init__.py": "",
        "work/maths/resistance.py": RESISTANCE,
        "work/tables/scale.txt": "3",
        "work/.gitignore": "*\n",
        "work/.env": SECRET,
        "work/unused.py": f"# {SECRET}",
        "today/links.csv": RING,
        "new links/links.csv": f"{RING}a,c\nb,no\na,d\n",
        "chords/few.csv": f"{RING}a,d\n",
    }
    return _write(root, files)


def write_limited_project(root):
    """Returns the folder of limited.yaml, which has a sum, a limit, failures and node variables."""
    return _write(root, LIMITED)


def _write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root / "work"


def run_here(problem, restart=0):
    """A problem's value and its weights by edge, with no Ray, MLflow or job."""
    from gradnet_platform._problem.task import build_task
    from gradnet_platform._runs.attempt import run_attempt

    task = build_task(problem)
    outcome = run_attempt(task, restart)
    ends = np.array(task.space.graph.nodes)[task.space.graph.edges.T].tolist()
    return outcome.value, dict(zip(map(frozenset, ends), outcome.weights, strict=True))


def rows(file):
    with file.open(newline="") as text:
        return list(csv.DictReader(text))


def assert_same_network(folder, weights):
    """Shards add their gradients in another order, so the last digits may differ."""
    edges = rows(folder / "edges.csv")
    found = {frozenset((row["source"], row["target"])): float(row["weight"]) for row in edges}
    assert found.keys() <= weights.keys()
    np.testing.assert_allclose([found.get(e, 0) for e in weights], [*weights.values()], atol=1e-8)
