"""What an attempt, which is one optimisation with one seed, tells whoever runs it."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gradnet_core._internal import Array

Point = dict[str, float]
"""One step of a curve: `step`, `time` (Unix seconds), `value`, `best_value`, `loss` and others."""


@dataclass(frozen=True)
class Steps:
    """Points of the curve that have not been reported yet."""

    points: list[Point]


@dataclass(frozen=True)
class Saved:
    """A checkpoint, as the bytes of its file."""

    data: bytes


@dataclass(frozen=True)
class Paused:
    """It waits to be judged, after `percent` of its work. `before` is its value a fifth earlier."""

    percent: int
    step: int
    value: float
    before: float


@dataclass(frozen=True)
class Outcome:
    """How it ended: finished, infeasible, interrupted or failed. A failure may have no weights.

    `weights`, `snapshots` and `edge_data` are on the edges of the task's space. `lane` tells apart
    the shard groups that ran side by side. The rest is as in the core's `Result`.
    """

    restart: int
    seed: int
    status: str
    reason: str = ""
    stop: str | None = None
    value: float | None = None
    initial_value: float | None = None
    bound: float | None = None
    stderr: float | None = None
    steps: int = 0
    seconds: float = 0.0
    spent: float | None = None
    unspent: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    stages: list[dict[str, Any]] = field(default_factory=list)
    constraints: list[dict[str, Any]] = field(default_factory=list)
    worst_cases: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    devices: list[str] = field(default_factory=list)
    lane: int = 0
    weights: Array | None = None
    edge_data: dict[str, Array] = field(default_factory=dict)
    node_data: dict[str, Array] = field(default_factory=dict)
    curve: list[Point] = field(default_factory=list)
    snapshots: list[tuple[int, Array]] = field(default_factory=list)

    @property
    def violation(self) -> float:
        """By what share the worst limit is missed. A salvaged network, unchecked, has the most."""
        shares = [row["violation"] / (abs(row["limit"]) or 1) for row in self.constraints]
        if self.stop is None or not all(map(math.isfinite, shares)):
            return sys.float_info.max
        return 0.0 if self.status == "finished" else max(shares, default=0.0)


Event = Steps | Saved | Paused | Outcome | str
"""A string is a note for the user."""

Emit = Callable[[Event], None]


class Display:
    """Whoever follows the work. This shows nothing; the command line's subclass draws progress."""

    def note(self, text: str) -> None:
        """Something that the user should know."""

    def progress(self, label: str, point: Point, steps: int) -> None:
        """The latest step of a restart or trial."""

    def ended(self, label: str, outcome: Outcome) -> None:
        """The end of a restart or trial."""
