"""The driver's side of every attempt: its events go to the folder, the journal and the display."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from gradnet_platform._atomic import atomic, write_json
from gradnet_platform._problem.problem import Problem
from gradnet_platform._problem.task import Task, data_hash
from gradnet_platform._runs import results
from gradnet_platform._runs.checkpoints import unpack, unpack_outcome
from gradnet_platform._runs.events import Display, Event, Outcome, Saved, Steps
from gradnet_platform._runs.folder import Folder
from gradnet_platform._tracking.journal import PARENT, Journal
from gradnet_platform._tracking.provenance import outcome_tags, versions


@dataclass(frozen=True)
class Attempt:
    """One restart of a task, and where its record goes.

    Attributes:
        name: That of its checkpoint.
        run: The journal's key for its MLflow run, whose curve it continues from `first_step`.
        label: What the display calls it.
    """

    task: Task
    restart: int
    name: str
    run: str
    label: str
    first_step: int = 0


class Store:
    """Entering starts the uploader, so that it warms up early. `open` takes the folder."""

    def __init__(self, folder: Folder, display: Display, journal: Journal | None = None) -> None:
        self.folder, self.out, self.display = folder, folder.out, display
        self.journal = journal or Journal(display.note)
        self.notes: list[str] = []
        self._boards: dict[str, Any] = {}
        self._stack, self._open = ExitStack(), False

    def __enter__(self) -> Self:
        self._stack.enter_context(self.journal)
        return self

    def __exit__(self, error: object, *_: object) -> None:
        with self._stack:
            if error and self._open:
                self.journal.end_all("failed")

    def open(self, manifest: Mapping[str, Any]) -> None:
        """Lock the folder, and begin or go on with its work."""
        self._stack.enter_context(self.folder.claimed(manifest))
        self.journal.open(self.out)
        self._open = True

    def note(self, *texts: str) -> None:
        """Tell the user, once, and keep it for the summary."""
        for text in texts:
            if text not in self.notes:
                self.notes.append(text)
                self.display.note(text)

    def record(self, attempt: Attempt, event: Event) -> None:
        """Take one event. What follows from an outcome is the caller's to say."""
        if isinstance(event, Saved):
            self.save(attempt.name, event.data)
        elif isinstance(event, Steps):
            points = [{**p, "step": p["step"] + attempt.first_step} for p in event.points]
            self.journal.curve(attempt.run, points)
            self.display.progress(attempt.label, event.points[-1], attempt.task.train.steps)
            if attempt.task.output.tensorboard:
                self._to_tensorboard(attempt.name, event)
        elif isinstance(event, str):
            self.note(event)
        elif isinstance(event, Outcome):
            self.note(*event.notes)
            if attempt.name in self._boards:
                self._boards.pop(attempt.name).close()

    def file(self, name: str) -> Path:
        """Where the checkpoint of this name is kept."""
        return self.out / "checkpoints" / f"{name}.pt"

    def load(self, name: str) -> bytes | None:
        """A checkpoint, if there is one."""
        return self.file(name).read_bytes() if self.file(name).is_file() else None

    def save(self, name: str, data: bytes) -> None:
        with atomic(self.file(name)) as partial:
            partial.write_bytes(data)

    def outcome(self, name: str, otherwise: Outcome) -> Outcome:
        """The outcome in a checkpoint. If it is from the way, `otherwise` with its best network."""
        from gradnet_core._internal import best_in

        if not (data := self.load(name)):
            return otherwise
        if "outcome" in (saved := unpack(data, str(self.file(name)))):
            return unpack_outcome(saved)
        (weights, value), curve = best_in(saved["state"]), saved["curve"]
        variables = {name: values.numpy() for name, values in saved.get("variables", {}).items()}
        way = {"initial_value": curve[0]["value"], "steps": int(curve[-1]["step"]), "curve": curve}
        return replace(otherwise, weights=weights, node_data=variables, value=value, **way)

    def write(
        self, folder: Path, task: Task, outcomes: Sequence[Outcome], bound: float | None
    ) -> list[Path]:
        """Write the first outcome's network, and at the top its changes and every picture."""
        best, basic = outcomes[0], folder != self.out
        nodes = basic or results.NODES in self.folder.names
        if best.node_data and not nodes:
            self.note(f"{folder / results.NODES} is yours: see network.graphml for the variables.")
        graph = results.write_network(folder, task.space, best, nodes)
        if task.space.graph.weights.any() and best.weights is not None and not basic:
            results.write_changes(folder / "changes.csv", task.space, best.weights)
        if task.output.pictures:
            from gradnet_platform._pictures.draw import draw_pictures

            keys = ("step", "value", "best_value", "loss")
            curves = [{key: [point[key] for point in o.curve] for key in keys} for o in outcomes]
            with self.drawing(task):
                draw_pictures(
                    *(folder, task.space, task.objective, graph, curves, best.snapshots, bound),
                    *(task.output.animation, basic, task.reference, best.value),
                )
        return [folder / name for name in results.NETWORK_FILES if nodes or name != results.NODES]

    @contextmanager
    def drawing(self, task: Task) -> Iterator[None]:
        """The numbers are worth more than a picture of them, so its failure is only a note."""
        try:
            yield
        except Exception as error:
            self.note(f"A picture could not be drawn ({task.explain(error)}).")

    def end(self, run: str, status: str, outcome: Outcome | None = None, **tags: str) -> None:
        """Close an MLflow run, with where its best attempt ran and why that ended."""
        tags = {**(outcome_tags(outcome) if outcome else {}), **tags, "status": status}
        self.journal.end(run, "finished" if status == "stopped" else status, tags)

    def conclude(self, name: str, summary: dict[str, Any]) -> None:
        """Write the summary file, and give the parent run the folder's files."""
        summary.update(notes=self.notes, mlflow_run_id=self.journal.run_id(PARENT))
        write_json(self.out / name, summary)
        self.journal.stamp(PARENT, self.out / name)
        self.journal.upload(PARENT, [self.out / file for file in self.folder.names])

    def _to_tensorboard(self, name: str, event: Steps) -> None:
        from tensorboardX import SummaryWriter

        if name not in self._boards:
            self._boards[name] = SummaryWriter(str(self.out / "tensorboard" / name), flush_secs=5)
        for point in event.points:
            for key in point.keys() - {"step", "time"}:
                self._boards[name].add_scalar(key, point[key], int(point["step"]), point["time"])


def provenance(problem: Problem) -> dict[str, str]:
    """Tags for the software and the input data."""
    tags = {f"version.{name}": number for name, number in versions().items()}
    return {**tags, "data_sha256": data_hash(problem)}
