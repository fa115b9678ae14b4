"""A small problem with noise, whose loss misbehaves when files beside it say so."""

import pytest

LOSS = """\
import os
import time
import warnings
from pathlib import Path

import torch
from gradnet_core._internal import Note
from resistance import resistance

HERE = Path(__file__).parent
print("a loss may print")


def loss(network):
    weights = network.weights.detach()
    if (HERE / "hold").exists() and weights.ndim == 2:
        (HERE / f"pid-{os.getpid()}").touch()
        time.sleep(0.2)
    if (HERE / "refuse-uniform").exists() and weights.min() == weights.max():
        raise ValueError("too even")
    if (HERE / "hang").exists() and torch.distributed.get_rank() == 0:
        (HERE / f"hangs-{os.getpid()}").touch()
        time.sleep(1000)
    if torch.distributed.is_initialized() and torch.distributed.get_rank() > 0:
        warnings.warn("A follower has a note.", Note)
    poison = torch.nan if (HERE / "nan").exists() else 0.0
    return resistance(network) + poison, {"w[max]": weights.amax(-1)}
"""
RESISTANCE = """\
import torch


def resistance(network):
    spectrum = torch.linalg.eigvalsh(network.laplacian())
    return network.num_nodes * spectrum[..., 1:].reciprocal().sum(-1)
"""
PROBLEM = """\
network: {candidates: links.csv}
budget: {total: 2}
objective: {python: "loss.py:loss"}
train: {steps: 50, init: uniform}
smoothing: {radius: 0.2, batch_size: 5}
output: {pictures: false, checkpoint_seconds: 0}
"""


def write_problem(folder):
    (folder / "loss.py").write_text(LOSS)
    (folder / "resistance.py").write_text(RESISTANCE)
    (folder / "links.csv").write_text("source,target\na,b\nb,c\nc,d\nd,no\nno,a\na,c\nd,007\n")
    (folder / "p.yaml").write_text(PROBLEM)
    return folder


@pytest.fixture
def work(tmp_path):
    return write_problem(tmp_path)


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """One embedded store for the tests that do not need a new one."""
    return {"MLFLOW_TRACKING_URI": f"sqlite:///{tmp_path_factory.mktemp('store')}/mlflow.db"}


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """The weights of the problem's first four restarts, each run alone in this process."""
    from gradnet_platform._problem.problem import load_problem
    from gradnet_platform._problem.task import build_task
    from gradnet_platform._runs.attempt import run_attempt

    task = build_task(load_problem(write_problem(tmp_path_factory.mktemp("reference")) / "p.yaml"))
    return [run_attempt(task, restart) for restart in range(4)]
