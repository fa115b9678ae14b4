"""Which outcome is the best, and the files that say so."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gradnet_core import DesignSpace, Graph
from gradnet_core._internal import Array, relative_gap, tightest
from gradnet_platform._files.writers import (
    write_adjacency,
    write_edges,
    write_graphml,
    write_nodes,
    write_table,
)
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.events import Outcome

FORMAT = 1
NODES = "nodes.csv"
NETWORK_FILES = ("edges.csv", NODES, "adjacency.npz", "network.graphml", "network.png")
RESULT_FILES = (
    *("result.json", "problem.yaml", *NETWORK_FILES, "changes.csv", "changes.png"),
    *("adjacency.png", "convergence.png", "objective.png", "animation.gif"),
)
_RESTART_KEYS = ("seed", "value", "status", "reason", "stop", "steps", "seconds", "devices")
_DETAILS = ("stderr", "stages", "constraints", "worst_cases")


def rank(status: str, violation: float, value: float | None, maximize: bool) -> tuple[float, ...]:
    """Lower is better. Failures come last, and before them what breaks a limit, by how much."""
    signed = (-1 if maximize else 1) * (value or 0.0)
    return status == "failed", status == "infeasible", violation, signed


def ranked(task: Task, outcomes: Iterable[Outcome | None]) -> list[Outcome]:
    """The outcomes that have a network, best first."""
    usable = [outcome for outcome in outcomes if outcome and outcome.weights is not None]
    maximize = task.objective.maximize
    return sorted(usable, key=lambda o: rank(o.status, o.violation, o.value, maximize))


def details(outcome: Outcome) -> dict[str, Any]:
    """What both result.json and campaign.json say of their best network, beside its value."""
    return {**{name: getattr(outcome, name) for name in _DETAILS}, "message": outcome.reason}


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
        "status": next(
            s for s in ("interrupted", "finished", "infeasible", "failed") if s in statuses
        ),
        "objective": task.objective.name,
        "maximize": task.objective.maximize,
        "value": best.value,
        "initial_value": best.initial_value,
        "base_value": _base_value(task),
        "bound": bound,
        "gap": _gap(best, bound, task.objective.maximize),
        "stop": best.stop,
        "budget": budget if task.space.budget else None,
        "metrics": best.metrics,
        **details(best),
        "solve_seconds": float(lanes.max()),
        "best_restart": best.restart,
        "restarts": [{key: getattr(outcome, key) for key in _RESTART_KEYS} for outcome in outcomes],
    }


def _gap(best: Outcome, bound: float | None, maximize: bool) -> float | None:
    if best.value is None or best.violation:
        return None
    return relative_gap(best.value, bound, best.initial_value, maximize=maximize)


def write_network(folder: Path, space: DesignSpace, best: Outcome, nodes: bool = True) -> Graph:
    """Write edges.csv, adjacency.npz and network.graphml, and nodes.csv if it has columns."""
    assert best.weights is not None
    graph = replace(
        space.graph,
        weights=best.weights,
        edge_data={**space.graph.edge_data, **best.edge_data},
        node_data={**space.graph.node_data, **best.node_data},
    ).select_edges(best.weights != 0)
    if best.edge_data:
        columns = [graph.weights, *(graph.edge_data[name] for name in best.edge_data)]
        header = ["source", "target", "weight", *best.edge_data]
        write_table(folder / "edges.csv", header, _rows(graph, graph.edges, columns))
    else:
        write_edges(folder / "edges.csv", graph)
    if best.node_data and nodes:
        write_nodes(folder / NODES, replace(graph, node_data=best.node_data))
    write_adjacency(folder / "adjacency.npz", graph)
    write_graphml(folder / "network.graphml", graph)
    return graph


def write_changes(path: Path, space: DesignSpace, weights: Array) -> None:
    """The changed edges, largest first. Under an ℓ₁ budget their costs add up to the spending."""
    change = space.change(weights)
    order = np.argsort(-np.abs(change), kind="stable")[: np.count_nonzero(change)]
    columns = [c[order] for c in (space.base, weights, change, space.price * np.abs(change))]
    header = ["source", "target", "before", "after", "change", "cost"]
    write_table(path, header, _rows(space.graph, space.graph.edges[:, order], columns))


def _rows(graph: Graph, edges: Array, columns: Sequence[Array]) -> Iterator[tuple[Any, ...]]:
    ends = ([str(graph.nodes[i]) for i in side] for side in edges.tolist())
    return zip(*ends, *(column.tolist() for column in columns), strict=True)


def _base_value(task: Task) -> float | None:
    """The objective of the network as it is today, where there is one and it has a value."""
    from gradnet_core._internal import Design

    if not task.space.graph.weights.any() or task.objective._random:
        return None
    try:
        task.objective.start(task.space)
        return float(
            task.objective.value(Design(task.space.graph.weights).network(task.space)).detach()
        )
    except Exception:  # a loss need not be defined at the base, which may be disconnected
        return None
