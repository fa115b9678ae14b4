"""What a restart tells whoever runs it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from gradnet_core._internal import Array

Point = dict[str, float]
"""One step of a curve: `step`, `time` (Unix seconds), `value`, `best_value`, `loss` and others."""


@dataclass(frozen=True)
class Steps:
    """Points of the curve that have not been reported yet."""

    restart: int
    points: list[Point]


@dataclass(frozen=True)
class Saved:
    """A checkpoint, as the bytes of its file."""

    restart: int
    data: bytes


@dataclass(frozen=True)
class Outcome:
    """How a restart ended: finished, interrupted or failed. One that failed may have no weights.

    `weights` and `snapshots` are on the edges of the task's space. `lane` tells apart the groups
    of workers that ran side by side.
    """

    restart: int
    seed: int
    status: str
    reason: str = ""
    stop: str | None = None
    value: float | None = None
    initial_value: float | None = None
    bound: float | None = None
    steps: int = 0
    seconds: float = 0.0
    spent: float | None = None
    unspent: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    devices: list[str] = field(default_factory=list)
    lane: int = 0
    weights: Array | None = None
    curve: list[Point] = field(default_factory=list)
    snapshots: list[tuple[int, Array]] = field(default_factory=list)


Event = Steps | Saved | Outcome
Emit = Callable[[Event], None]
