"""The driver's side of a run: every event goes to the checkpoints, the journal and the display."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from gradnet_platform._atomic import atomic
from gradnet_platform._problem.task import Task
from gradnet_platform._runs.checkpoints import pack_outcome, unpack, unpack_outcome
from gradnet_platform._runs.display import Display
from gradnet_platform._runs.events import Event, Outcome, Saved, Steps
from gradnet_platform._runs.folder import clear
from gradnet_platform._runs.results import NETWORK_FILES, RESULT_FILES, ranked, write_result
from gradnet_platform._tracking.journal import PARENT, Journal
from gradnet_platform._tracking.provenance import final_metrics, outcome_tags


class Ledger:
    """Knows which restarts are done, and where each of the others got to."""

    def __init__(
        self, out: Path, task: Task, restarts: int, journal: Journal, display: Display
    ) -> None:
        self._out, self._task, self._restarts = out, task, restarts
        self._journal, self._display = journal, display
        self._outcomes: dict[int, Outcome] = {}
        self._begun: set[int] = set()
        self._boards: dict[int, Any] = {}
        self._describe: dict[str, Any] = {}
        for restart in range(restarts):
            data = self.checkpoint(restart)
            if data and "outcome" in (contents := unpack(data, str(self._file(restart)))):
                self._outcomes[restart] = unpack_outcome(contents)

    def begin(self, name: str, params: dict[str, Any], tags: dict[str, str]) -> None:
        """Open the parent run. Each child gets the same parameters, but its own seed and start."""
        self._describe = {"name": name, "params": params, "tags": tags}
        self._journal.start(PARENT, name, params, tags)

    def waiting(self) -> list[int]:
        """The restarts that have not ended."""
        return [restart for restart in range(self._restarts) if restart not in self._outcomes]

    def checkpoint(self, restart: int) -> bytes | None:
        """The restart's latest checkpoint, if it has one."""
        return self._file(restart).read_bytes() if self._file(restart).is_file() else None

    def outcomes(self) -> list[Outcome]:
        """Every restart's outcome. One that has not ended counts as interrupted."""
        return [
            self._salvaged(
                self._outcomes.get(r)
                or Outcome(r, self._task.for_restart(r).train.seed, "interrupted")
            )
            for r in range(self._restarts)
        ]

    def __call__(self, event: Event) -> None:
        run = self._child(event.restart)
        if isinstance(event, Saved):
            self._save(event.restart, event.data)
        elif isinstance(event, Steps):
            self._journal.curve(run, event.points)
            self._display.progress(run, event.points[-1], self._task.train.steps)
            if self._task.output.tensorboard:
                self._to_tensorboard(event)
        else:
            self._journal.metrics(run, final_metrics(vars(event)), event.steps)
            self._journal.end(run, event.status, outcome_tags(event))
            if event.status == "finished":
                self._save(event.restart, pack_outcome(event))
            self._outcomes[event.restart] = event
            self._display.ended(run, event)

    def write(self, bound: float | None) -> None:
        """Write the best network into the result folder, and each other one into `restarts`."""
        clear(self._out, ["restarts"])  # a resumed run may have another winner
        order = ranked(self._task, self.outcomes())
        for outcome in order:
            best = outcome is order[0]
            folder = self._out if best else self._out / "restarts" / str(outcome.restart)
            if trouble := write_result(
                folder, self._task, order if best else [outcome], bound, basic=not best
            ):
                self._display.note(trouble)
            self._journal.upload(_key(outcome.restart), [folder / name for name in NETWORK_FILES])

    def end(self, result: dict[str, Any]) -> None:
        """Close the parent run with the result folder, and any child that is still open."""
        for restart in self._begun - self._outcomes.keys():
            self._journal.end(
                _key(restart), "interrupted" if result["status"] == "interrupted" else "failed"
            )
        for board in self._boards.values():
            board.close()
        best = self.outcomes()[result["best_restart"]]
        self._journal.curve(PARENT, best.curve)
        self._journal.metrics(PARENT, final_metrics(result), best.steps)
        self._journal.upload(PARENT, [self._out / name for name in RESULT_FILES])
        self._journal.end(PARENT, result["status"], outcome_tags(best))

    def _salvaged(self, outcome: Outcome) -> Outcome:
        """An outcome that came without a network, with the best one in its checkpoint."""
        from gradnet_core._internal import best_in

        if outcome.weights is not None or not (data := self.checkpoint(outcome.restart)):
            return outcome
        saved = unpack(data)
        weights, value = best_in(saved["state"])
        curve = saved["curve"]
        first, steps = curve[0]["value"], int(curve[-1]["step"])
        return replace(
            outcome, weights=weights, value=value, initial_value=first, steps=steps, curve=curve
        )

    def _child(self, restart: int) -> str:
        if restart not in self._begun:
            self._begun.add(restart)
            train = self._task.for_restart(restart).train
            params = {
                **self._describe["params"],
                "train.seed": train.seed,
                "train.init": train.init,
            }
            name = f"{self._describe['name']} {_key(restart)}"
            self._journal.start(_key(restart), name, params, self._describe["tags"], parent=PARENT)
        return _key(restart)

    def _file(self, restart: int) -> Path:
        return self._out / "checkpoints" / f"restart-{restart}.pt"

    def _save(self, restart: int, data: bytes) -> None:
        with atomic(self._file(restart)) as partial:
            partial.write_bytes(data)

    def _to_tensorboard(self, event: Steps) -> None:
        from tensorboardX import SummaryWriter

        if event.restart not in self._boards:
            self._boards[event.restart] = SummaryWriter(
                str(self._out / "tensorboard" / f"restart-{event.restart}"), flush_secs=5
            )
        for point in event.points:
            for name in point.keys() - {"step", "time"}:
                self._boards[event.restart].add_scalar(
                    name, point[name], int(point["step"]), point["time"]
                )


def _key(restart: int) -> str:
    return f"restart {restart}"
