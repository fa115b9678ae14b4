"""Writing a result folder."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gradnet_core import DesignSpace, Graph
from gradnet_core._internal import Array, relative_gap, tightest
from gradnet_platform._files.writers import write_adjacency, write_edges, write_graphml, write_table
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.events import Outcome

FORMAT = 1
NETWORK_FILES = ("edges.csv", "adjacency.npz", "network.graphml", "network.png")
RESULT_FILES = (
    "result.json",
    "problem.yaml",
    *NETWORK_FILES,
    *(
        "changes.csv",
        "changes.png",
        "adjacency.png",
        "convergence.png",
        "objective.png",
        "animation.gif",
    ),
)
_RESTART_KEYS = ("seed", "value", "status", "reason", "stop", "steps", "seconds", "devices")


def ranked(task: Task, outcomes: Sequence[Outcome]) -> list[Outcome]:
    """The outcomes that have a network, best first. Those that failed come after the others."""
    sign = -1 if task.objective.maximize else 1
    usable = [outcome for outcome in outcomes if outcome.weights is not None]
    return sorted(usable, key=lambda o: (o.status == "failed", sign * (o.value or 0.0), o.restart))


def summary(name: str, task: Task, outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The contents of result.json."""
    best = next(iter(ranked(task, outcomes)), outcomes[0])
    statuses = {outcome.status for outcome in outcomes}
    bound = tightest((outcome.bound for outcome in outcomes), task.objective.maximize)
    lanes = np.bincount([o.lane for o in outcomes], [o.seconds for o in outcomes])
    budget = {"total": task.space.total, "spent": best.spent, "unspent": best.unspent}
    return {
        "format": FORMAT,
        "name": name,
        "status": next(s for s in ("interrupted", "finished", "failed") if s in statuses),
        "objective": task.objective.name,
        "maximize": task.objective.maximize,
        "value": best.value,
        "initial_value": best.initial_value,
        "base_value": _base_value(task),
        "bound": bound,
        "gap": None if best.value is None else relative_gap(best.value, bound, best.initial_value),
        "stop": best.stop,
        "budget": budget if task.space.budget else None,
        "metrics": best.metrics,
        "solve_seconds": float(lanes.max()),
        "mlflow_run_id": None,
        "best_restart": best.restart,
        "restarts": [{key: getattr(outcome, key) for key in _RESTART_KEYS} for outcome in outcomes],
    }


def write_network(folder: Path, space: DesignSpace, weights: Array) -> Graph:
    """Write these weights as edges.csv, adjacency.npz and network.graphml."""
    graph = replace(space.graph, weights=weights).select_edges(weights != 0)
    write_edges(folder / "edges.csv", graph)
    write_adjacency(folder / "adjacency.npz", graph)
    write_graphml(folder / "network.graphml", graph)
    return graph


def write_result(
    folder: Path, task: Task, outcomes: Sequence[Outcome], bound: float | None, basic: bool = False
) -> str | None:
    """Write the first outcome's network, changes and pictures. Returns why a picture failed."""
    best = outcomes[0]
    assert best.weights is not None
    graph = write_network(folder, task.space, best.weights)
    if task.space.graph.weights.any() and not basic:
        header = ["source", "target", "before", "after", "change", "cost"]
        write_table(folder / "changes.csv", header, _changes(task.space, best.weights))
    if not task.output.pictures:
        return None
    from gradnet_platform._pictures.draw import draw_pictures

    curves = [
        {key: [point[key] for point in o.curve] for key in ("step", "value", "best_value", "loss")}
        for o in outcomes
    ]
    options: dict[str, Any] = {
        "animation": task.output.animation,
        "reference": task.reference,
        "basic": basic,
        "value": best.value,
    }
    try:
        draw_pictures(
            folder, task.space, task.objective, graph, curves, best.snapshots, bound, **options
        )
    except Exception as error:  # the numbers are worth more than a picture of them
        return f"A picture could not be drawn ({task.explain(error)})."
    return None


def _changes(space: DesignSpace, weights: Array) -> Iterator[tuple[Any, ...]]:
    """The changed edges, largest first. Under an ℓ₁ budget their costs add up to the spending."""
    change = space.change(weights)
    order = np.argsort(-np.abs(change), kind="stable")[: np.count_nonzero(change)]
    ends = ([space.graph.nodes[i] for i in side] for side in space.graph.edges[:, order].tolist())
    numbers = (
        column[order].tolist()
        for column in (space.base, weights, change, space.price * np.abs(change))
    )
    return zip(*ends, *numbers, strict=True)


def _base_value(task: Task) -> float | None:
    """The objective of the network as it is today, where there is one and it has a value."""
    from gradnet_core import Network

    if not task.space.graph.weights.any():
        return None
    try:
        task.objective.start(task.space)
        return float(task.objective.value(Network.from_graph(task.space.graph)).detach())
    except Exception:  # a loss need not be defined at the base, which may be disconnected
        return None
