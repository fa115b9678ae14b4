"""Progress on standard error: live bars on a terminal, and a line now and then in a log."""

import re
import sys
import time
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn

from gradnet_platform._runs.display import Display
from gradnet_platform._runs.events import Outcome, Point

_LOG_SECONDS = 5.0
_STOPS = {"gap": "proven near the optimum", "steps": "step limit", "time": "time limit"}


def default_folder(name: str) -> Path:
    """results/NAME, where the name cannot lead anywhere else."""
    return Path("results", re.sub(r"[^\w-]+", "-", name))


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
