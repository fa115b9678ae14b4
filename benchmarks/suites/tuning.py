"""What a trial costs beyond its optimisation, and what tuning gains on layouts it has not seen."""

import csv
import math
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.measure import ROOT, Row, measure, scratch_store

_OVERHEAD_TRIALS = 30
_SITES, _LAYOUTS = 50, 8
_POOR = {"train.lr": 0.03, "smoothing.radius": 1, "smoothing.batch_size": 8}


def rows(quick: bool) -> Iterator[Row]:
    if found := measure(overhead):
        work, each = f"{_OVERHEAD_TRIALS} trials of 20 steps, one worker", found.found["each"]
        quality = f"{each:.2f} s a trial beyond its optimisation, on {found.found['actors']} actor"
        yield Row(work, "ours", quality, found.seconds, versus="the target is under 0.5 s")
        delivered = f"{found.found['delivered']:.2f} s a trial until MLflow has it all"
        yield Row(work, "ours", f"{delivered}, the closing pictures included")
    if quick or not (campaign := measure(search)):
        return
    tuned = campaign.found["best_params"]
    gain = f"{campaign.found['value']:.4f} bits, from {campaign.found['default_value']:.4f}"
    yield Row("tune_configs/quick.yaml", "ours", gain, campaign.seconds)
    work = f"quantum capacity without the finishing step, {_LAYOUTS} unseen layouts"
    shares: dict[str, list[float]] = {}
    for who, settings in {"defaults": {}, "poor": _POOR, "tuned": tuned}.items():
        if result := measure(unseen, settings):
            shares[who] = result.found["shares"]
            stated = ", ".join(f"{key.split('.')[1]} {value:g}" for key, value in settings.items())
            quality = f"{100 * statistics.fmean(shares[who]):.1f}% of the minimum spanning tree's"
            versus = "; ".join(_gain(shares[who], shares[o], o) for o in shares if o != who)
            yield result.row(work, f"{who} ({stated})" if stated else who, quality, versus)


def _gain(ours: list[float], theirs: list[float], whom: str) -> str:
    gains = [100 * (a / b - 1) for a, b in zip(ours, theirs, strict=True)]
    error = statistics.stdev(gains) / math.sqrt(len(gains))
    wins = f"better on {sum(gain > 0 for gain in gains)} of {len(gains)}"
    return f"{statistics.fmean(gains):+.1f} ± {error:.1f}% over {whom}, {wins}"


def _tuned(campaign: Any, folder: Path, display: Any) -> dict[str, Any]:
    from gradnet_platform._tuning.campaign import load_campaign
    from gradnet_platform._tuning.tune import run_campaign

    options: dict[str, Any] = {"resume": False, "overwrite": False, "address": None}
    return run_campaign(load_campaign(campaign), folder / "out", display, **options)


def overhead() -> dict[str, Any]:
    """From the end of the first trial, with each trial's files, picture and MLflow run."""
    from gradnet_platform._runs.events import Display

    ends: list[float] = []
    actors = set()

    class Stopwatch(Display):
        def ended(self, label: str, outcome: Any) -> None:
            ends.append(time.perf_counter())
            actors.update(outcome.devices)

    campaign = {
        "problem": "quantum-internet",
        "set": {"train.finish": False, "train.steps": 20, "resources.workers": 1},
        "search": {"train.lr": {"loguniform": [0.03, 1]}},
        "trials": _OVERHEAD_TRIALS,
    }
    with scratch_store() as folder:
        _tuned(campaign, folder, Stopwatch())
        over = time.perf_counter()
        with Path(folder, "out", "trials.csv").open(encoding="utf-8-sig") as file:
            solving = sum(float(row["seconds"]) for row in list(csv.DictReader(file))[1:])
    each, delivered = ((end - ends[0] - solving) / (len(ends) - 1) for end in (ends[-1], over))
    return {"each": each, "delivered": delivered, "actors": len(actors)}


def search() -> dict[str, Any]:
    from gradnet_platform._runs.events import Display

    with scratch_store() as folder:
        result = _tuned(ROOT / "tune_configs" / "quick.yaml", folder, Display())
    return {key: result[key] for key in ("value", "default_value", "best_params")}


def unseen(settings: dict[str, Any]) -> dict[str, Any]:
    """Each layout's capacity, as a share of that of equal weights on its minimum spanning tree."""
    import numpy as np
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.spatial.distance import cdist

    from gradnet_core._training.optimize import solve
    from gradnet_platform._problem.problem import load_problem
    from gradnet_platform._problem.task import build_task

    shares, seconds = [], 0.0
    for layout in range(_LAYOUTS):
        sites = np.random.default_rng(1000 + layout).uniform(0, 10, (_SITES, 2))
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "sites.csv")
            lines = [f"s{i},{x},{y}" for i, (x, y) in enumerate(sites)]
            file.write_text("\n".join(["id,x,y", *lines]))
            changes = {"network.nodes": file, "train.finish": False, "train.seed": 1 + layout}
            task = build_task(load_problem("quantum-internet", {**changes, **settings}))
        result = solve(task.space, task.objective, task.train, task.smoothing)
        weight = task.space.total / (2 * minimum_spanning_tree(cdist(sites, sites)).sum())
        shares.append(result.value / -math.log2(1 - math.tanh(weight)))
        seconds += result.seconds
    return {"shares": shares, "seconds": seconds / _LAYOUTS}
