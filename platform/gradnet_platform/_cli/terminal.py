"""Progress on standard error: live bars on a terminal, and a line now and then in a log."""

import re
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Any, Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn

from gradnet_platform._runs.events import Display, Outcome, Point

_LOG_SECONDS = 5.0
_STOPS = {"gap": "proven near the optimum", "steps": "step limit", "time": "time limit"}


def default_folder(name: str) -> Path:
    """results/NAME, where the name cannot lead anywhere else."""
    return Path("results", re.sub(r"[^\w-]+", "-", name))


def detail_rows(result: dict[str, Any]) -> dict[str, str]:
    """The lines of a summary for the limits, worst cases and stages of its best network."""
    parts = {
        "limits": [
            f"{row['name']} {_number(row['value'])} (limit {_number(row['limit'])})"
            for row in result.get("constraints", ())
        ],
        "worst": [f"{r['case']} {_number(r['value'])}" for r in result.get("worst_cases", ())[:3]],
        "stages": [f"{row['name']} {_number(row['value'])}" for row in result.get("stages", ())],
    }
    return {name: ", ".join(items) for name, items in parts.items() if items}


def value_of(result: dict[str, Any]) -> str:
    """The value, with its standard error if the loss is random."""
    error = f" ± {result['stderr']:.2g}" if result.get("stderr") else ""
    return f"{result['value']:.8g}{error}"


def table(result: dict[str, Any], rows: dict[str, str], out: Path, files: Sequence[str]) -> str:
    """A summary for a person to read: these rows, and where to find the rest."""
    from gradnet_platform._tracking.delivery import Delivery
    from gradnet_platform._tracking.links import where_to_look

    rows["results"] = f"{out} ({', '.join(name for name in files if (out / name).exists())}, …)"
    if link := where_to_look(Delivery.read(out)):
        rows["MLflow"] = link
    return "\n".join([result["name"], *(f"  {name:8} {text}" for name, text in rows.items())])


def _number(value: float | None) -> str:
    return "none" if value is None else f"{value:.6g}"


class Terminal(Display):
    """Users' text is never read as Rich's markup."""

    def __init__(self) -> None:
        self._console = Console(
            stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[text]}", markup=False),
        )
        self._bars = Progress(
            *columns,
            console=self._console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self._tasks: dict[str, TaskID] = {}
        self._next_line: dict[str, float] = {}

    def __enter__(self) -> Self:
        self._undo = ExitStack()
        if self._console.is_terminal:
            self._undo.enter_context(self._bars)
        # Standard output is for the result, whatever a user's loss prints.
        self._undo.enter_context(redirect_stdout(sys.stderr))
        return self

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def note(self, text: str) -> None:
        self._console.print(text)

    def progress(self, label: str, point: Point, steps: int) -> None:
        text = f"step {point['step']:.0f}, best {point['best_value']:.8g}"
        text += f", bound {point['bound']:.8g}" if "bound" in point else ""
        if self._console.is_terminal:
            if label not in self._tasks:
                self._tasks[label] = self._bars.add_task(label, total=steps, text=text)
            self._bars.update(self._tasks[label], completed=point["step"], text=text)
        elif time.monotonic() >= self._next_line.get(label, 0):
            self._next_line[label] = time.monotonic() + _LOG_SECONDS
            self.note(f"{label}: {text}")

    def ended(self, label: str, outcome: Outcome) -> None:
        if label in self._tasks:
            self._bars.remove_task(self._tasks.pop(label))
        if outcome.status == "failed":
            self.note(f"{label} failed. {outcome.reason}")
        elif outcome.value is not None:
            why = _STOPS.get(outcome.stop or "", outcome.stop)
            self.note(f"{label}: {outcome.value:.8g} after {outcome.steps} steps ({why})")
