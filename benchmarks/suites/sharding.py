"""What Ray and MLflow add and cost: two workers against one, coordination, and tracking."""

import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.measure import Row, measure, speedup

_LOSS = """\
import torch

def heavy(network):
    return torch.linalg.eigvalsh(network.laplacian())[..., 1:].reciprocal().sum(-1)

def trivial(network):
    return network.weights.square().sum(-1)
"""
_REPEATS = 3


def _problem(folder: Path, loss: str, nodes: int, steps: int, batch: int) -> dict[str, Any]:
    (folder / "loss.py").write_text(_LOSS)
    return {
        "network": {"nodes": nodes},
        "budget": {"per_node": 1},
        "objective": {"python": f"{folder}/loss.py:{loss}"},
        "train": {"steps": steps, "tolerance": 0},
        "smoothing": {"radius": 0.1 if batch else 0, "batch_size": batch or 1},
        "output": {"pictures": False},
    }


def pair(loss: str, nodes: int, steps: int, batch: int, restarts: int) -> dict[str, Any]:
    """The median `solve_seconds` of whole runs on one worker and on two, taken in turn."""
    import os

    import gradnet_platform
    from gradnet_platform._cluster.connection import connected

    times: dict[int, list[float]] = {1: [], 2: []}
    with tempfile.TemporaryDirectory() as name:
        os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{name}/mlflow.db"
        problem = {**_problem(Path(name), loss, nodes, steps, batch), "restarts": restarts}

        def run(workers: int) -> None:
            resources = {"workers": workers, "shards": 1 if restarts > 1 else workers}
            result = gradnet_platform.run(
                {**problem, "resources": resources}, f"{name}/out", overwrite=True
            )
            times[workers].append(result["solve_seconds"])

        for _ in range(_REPEATS):
            run(1)  # in this process, since Ray is not connected
            with connected(None):
                run(2)
    return {"one": statistics.median(times[1]), "two": statistics.median(times[2])}


def tracking(nodes: int, steps: int) -> dict[str, Any]:
    """A run with its checkpoints, journal and courier, against the bare training loop."""
    import os

    import gradnet_platform
    from gradnet_core._training.optimize import solve
    from gradnet_platform._problem.problem import load_problem
    from gradnet_platform._problem.task import build_task

    bare, tracked = [], []
    with tempfile.TemporaryDirectory() as name:
        os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{name}/mlflow.db"
        problem = _problem(Path(name), "heavy", nodes, steps, 0)
        task = build_task(load_problem(problem))
        for _ in range(_REPEATS):
            bare.append(solve(task.space, task.objective, task.train, task.smoothing).seconds)
            began = time.perf_counter()
            tracked.append(
                gradnet_platform.run(problem, f"{name}/out", overwrite=True)["solve_seconds"]
            )
            whole = time.perf_counter() - began
    return {
        "bare": statistics.median(bare),
        "tracked": statistics.median(tracked),
        "around": whole - tracked[-1],
    }


def rows(quick: bool) -> Iterator[Row]:
    for work, arguments, steps in [
        ("4 restarts, N = 100", ("heavy", 100, 1000, 0, 4), 4000),
        ("batch of 48, N = 100", ("heavy", 100, 100, 48, 1), 100),
    ]:
        found = _found(pair, *arguments)
        yield Row(work, "one worker", "", found["one"], steps)
        yield Row(
            work,
            "two workers",
            "",
            found["two"],
            steps,
            versus=speedup(found["two"], found["one"], "one"),
        )

    # Each of two shards has one sample, as the lone worker has, so the difference is coordination.
    work, steps = "trivial loss, 10,011 edges, one sample a worker", 2000
    alone = _found(pair, "trivial", 142, steps, 1, 1)["one"]
    shared = _found(pair, "trivial", 142, steps, 2, 1)["two"]
    yield Row(work, "one worker", "", alone, steps)
    yield Row(
        work,
        "two shards",
        "",
        shared,
        steps,
        versus=f"coordination costs {1000 * (shared - alone) / steps:.2f} ms a step",
    )

    work, steps = "one run, N = 100", 4000
    found = _found(tracking, 100, steps)
    yield Row(work, "bare loop", "", found["bare"], steps)
    cost = (
        f"{found['tracked'] / found['bare'] - 1:+.1%}, and {found['around']:.1f} s of files "
        "and upload around it"
    )
    yield Row(work, "tracked and checkpointed", "", found["tracked"], steps, versus=cost)


def _found(function: Any, *arguments: Any) -> dict[str, Any]:
    measured = measure(function, *arguments)
    assert measured
    return measured.found
