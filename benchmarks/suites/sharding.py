"""What Ray and MLflow add and cost: two workers against one, coordination, and tracking."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from benchmarks.measure import Row, measure, scratch_store

_LOSS = """\
import torch

def heavy(network):
    return torch.linalg.eigvalsh(network.laplacian())[..., 1:].reciprocal().sum(-1)

def trivial(network):
    return network.weights.square().sum(-1)
"""
_REPEATS = 5
_CEILING, _CEILING_STEPS = "the machine's ceiling: 48 eigenproblems a step, in bare threads", 100
_COORDINATION = "trivial loss, 10,011 edges, one sample a worker"


class _Work(NamedTuple):
    loss: str
    nodes: int
    steps: int
    batches: tuple[int, int]  # on one worker and on two
    restarts: int = 1


_WORKS = {
    "batch of 48, N = 100": _Work("heavy", 100, 100, (48, 48)),
    "batch of 192, N = 100": _Work("heavy", 100, 30, (192, 192)),
    "4 restarts, N = 100": _Work("heavy", 100, 1000, (0, 0), restarts=4),
    # Each of two shards has one sample, as the lone worker has, so the difference is coordination.
    _COORDINATION: _Work("trivial", 142, 1500, (1, 2)),
}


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


def _bare_batches(threads: int) -> float:
    """What the machine itself allows: two half batches a step, with nothing sent anywhere."""
    import torch

    half = torch.randn(24, 100, 100, dtype=torch.float64)
    with ThreadPoolExecutor(threads) as pool:
        began = time.perf_counter()
        for _ in range(_CEILING_STEPS):
            list(pool.map(torch.linalg.eigh, [half, half]))
        return time.perf_counter() - began


def pairs() -> dict[str, Any]:
    """Each work's `solve_seconds` in whole runs on one worker and on two, taken in turn."""
    import gradnet_platform
    from gradnet_platform._cluster.connection import connected

    times: dict[str, list[list[float]]] = {work: [[], []] for work in [_CEILING, *_WORKS]}
    with scratch_store() as folder:

        def run_all(workers: int) -> None:
            times[_CEILING][workers - 1].append(_bare_batches(workers))
            for work, (loss, nodes, steps, batches, restarts) in _WORKS.items():
                problem = {
                    **_problem(folder, loss, nodes, steps, batches[workers - 1]),
                    "restarts": restarts,
                    "resources": {"workers": workers, "shards": 1 if restarts > 1 else workers},
                }
                result = gradnet_platform.run(problem, folder / "out", overwrite=True)
                times[work][workers - 1].append(result["solve_seconds"])

        for _ in range(_REPEATS):
            run_all(1)  # in this process, since Ray is not connected
            with connected(None):
                run_all(2)
    return times


def tracking(nodes: int, steps: int) -> dict[str, Any]:
    """A run with its checkpoints, journal and uploader, against the bare training loop.

    Two runs differ by more than tracking costs, so the observer that does it is timed as well.
    """
    import gradnet_platform
    from gradnet_core._training.optimize import solve
    from gradnet_platform._problem.problem import load_problem
    from gradnet_platform._problem.task import build_task
    from gradnet_platform._runs import attempt

    observing: list[float] = []

    class Timed(attempt.Reporter):
        def __call__(self, progress: Any) -> bool:
            began = time.perf_counter()
            stop = super().__call__(progress)
            observing.append(time.perf_counter() - began)
            return stop

    attempt.Reporter = Timed  # type: ignore[misc]
    bare, tracked, around = [], [], []
    with scratch_store() as folder:
        problem = _problem(folder, "heavy", nodes, steps, 0)
        task = build_task(load_problem(problem))
        for _ in range(_REPEATS):
            with attempt.threads(1):
                bare.append(solve(task.space, task.objective, task.train, task.smoothing).seconds)
            began = time.perf_counter()
            result = gradnet_platform.run(problem, folder / "out", overwrite=True)
            tracked.append(result["solve_seconds"])
            around.append(time.perf_counter() - began - tracked[-1])
    share = sum(observing) / sum(tracked)
    return {"bare": bare, "tracked": tracked, "around": median(around), "share": share}


def rows(quick: bool) -> Iterator[Row]:
    for work, (one, two) in _found(pairs).items():
        steps = _WORKS[work].steps * _WORKS[work].restarts if work in _WORKS else _CEILING_STEPS
        if work == _COORDINATION:
            extra = [1000 * (b - a) / steps for a, b in zip(one, two, strict=True)]
            versus = "coordination costs " + _spread(extra, ".1f", " ms a step")
        else:
            versus = _spread([a / b for a, b in zip(one, two, strict=True)], ".2f", "× one worker")
        yield Row(work, "one worker", "", median(one), steps)
        yield Row(work, "two workers", "", median(two), steps, versus=versus)

    work, steps = "one run, N = 100", 2500
    found = _found(tracking, 100, steps)
    extra = [b / a - 1 for a, b in zip(found["bare"], found["tracked"], strict=True)]
    cost = (
        f"{_spread(extra, '+.1%', '')}; {found['share']:.1%} of it in the observer; "
        f"{found['around']:.1f} s of files and upload around it"
    )
    yield Row(work, "bare loop", "", median(found["bare"]), steps)
    yield Row(work, "tracked and checkpointed", "", median(found["tracked"]), steps, versus=cost)


def _spread(values: list[float], form: str, unit: str) -> str:
    return f"{median(values):{form}}{unit} ({min(values):{form}} to {max(values):{form}})"


def _found(function: Any, *arguments: Any) -> dict[str, Any]:
    measured = measure(function, *arguments)
    assert measured
    return measured.found
