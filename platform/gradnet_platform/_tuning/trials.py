"""What is known of each trial, kept as plain JSON so that any later release can go on from it."""

import json
import statistics
from dataclasses import asdict, dataclass, field
from itertools import groupby
from pathlib import Path
from typing import Any

from gradnet_core import InputError
from gradnet_platform._atomic import write_json
from gradnet_platform._runs.results import rank
from gradnet_platform._tuning.campaign import Params

ENDED = ("finished", "stopped", "failed", "infeasible")
RUN_KEYS = ("value", "status", "steps", "seconds", "bound", "stderr", "violation", "reason")


@dataclass
class Trial:
    """One point of the search. It is an attempt for each restart of each seed, one after another.

    Attributes:
        params: What the search chose. `shown` is what the problem made of it, or its defaults.
        status: running, interrupted, or one of `ENDED`.
        reason: Why it failed or was stopped. While it runs, why it is to stop.
        runs: The attempts that have ended: `seed` (of its problem) and `RUN_KEYS`.
        best_seed: The seed of the best network, whose objective is `best_value`.
        scores: The true objective at each rung of early stopping.
        filed: Whether an ended trial's files and MLflow records have been written.
        clock: The campaign's seconds when this was last saved.
    """

    number: int
    params: Params
    shown: dict[str, Any] = field(default_factory=dict)
    status: str = "running"
    reason: str = ""
    runs: list[dict[str, Any]] = field(default_factory=list)
    best_seed: int | None = None
    best_value: float | None = None
    shards: int = 1
    scores: dict[str, float] = field(default_factory=dict)
    filed: bool = False
    clock: float = 0.0

    @property
    def key(self) -> str:
        """The name of its run in the journal."""
        return f"trial {self.number}"

    @property
    def name(self) -> str:
        """Its number and settings, such as "trial 07: lr=0.31 radius=4"."""
        ends = [key.rpartition(".")[2] for key in self.shown]
        settings = [
            f"{end if ends.count(end) == 1 else key}={brief(value)}"
            for end, (key, value) in zip(ends, self.shown.items(), strict=True)
            if value is not None
        ]
        words = [f"trial {self.number:02}:", *settings, *([] if self.params else ["(defaults)"])]
        return " ".join(words)[:200]

    @property
    def steps(self) -> int:
        return sum(run["steps"] for run in self.runs)

    @property
    def seconds(self) -> float:
        return sum(run["seconds"] for run in self.runs)

    def per_seed(self, maximize: bool) -> list[dict[str, Any]]:
        """For each seed so far, its best restart."""
        usable = [
            run for run in self.runs if run["status"] != "failed" and run["value"] is not None
        ]
        return [
            min(runs, key=lambda r: rank(r["status"], r.get("violation", 0), r["value"], maximize))
            for _, runs in groupby(usable, lambda run: run["seed"])
        ]

    def value(self, maximize: bool) -> float | None:
        """The true objective, as a mean over the seeds so far. A failed trial has none."""
        values = [run["value"] for run in self.per_seed(maximize)]
        return statistics.fmean(values) if values and self.status != "failed" else None

    def violation(self, maximize: bool) -> float:
        """By what share of a limit the network of its worst seed breaks it."""
        return max((run.get("violation", 0.0) for run in self.per_seed(maximize)), default=0.0)

    def save(self, folder: Path) -> None:
        write_json(folder / f"trial-{self.number}.json", asdict(self))


def read_trials(folder: Path) -> dict[int, Trial]:
    """The trials that were saved in this folder, by number."""
    trials = []
    for path in folder.glob("trial-*.json"):
        try:
            trials.append(Trial(**json.loads(path.read_text("utf-8"))))
        except (ValueError, TypeError):
            raise InputError(
                f"{path} is damaged, so this cannot be resumed. Start again with --overwrite."
            ) from None
    return {trial.number: trial for trial in trials}


def cell(value: Any) -> Any:
    """A searched value for a table: a file by its path, and a list or mapping as JSON."""
    if isinstance(value, dict) and value.keys() == {"file"}:
        return value["file"]
    return json.dumps(value) if isinstance(value, dict | list | bool) else value


def brief(value: Any) -> str:
    """A searched value in a few characters."""
    if isinstance(value, dict) and "file" in value:
        return Path(value["file"]).name
    return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(cell(value))
