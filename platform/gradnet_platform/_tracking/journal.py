"""Records for MLflow, appended to a file in the output folder. Writing one never waits."""

import json
import os
import subprocess
import sys
import time
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Self

from gradnet_platform._tracking.delivery import JOURNAL, Delivery, read_journal
from gradnet_platform._tracking.store import tracking_uri

PARENT = "parent"
_STATUS = {
    "finished": "FINISHED",
    "failed": "FAILED",
    "infeasible": "FAILED",
    "interrupted": "KILLED",
}


class Journal:
    """A run is known by a key of the caller's choosing, so a resumed process finds the same run.

    Entering starts the uploader, `open` gives it the folder, and leaving waits until it has
    delivered all that the store will take. It may be entered early, and again within that.
    """

    def __init__(self, note: Callable[[str], None], uri: str | None = None) -> None:
        self._note, self._uri = note, uri or tracking_uri()
        self._out = Path()
        self._file: IO[bytes] | None = None
        self._last_step: dict[str, float] = {}
        self._uids: dict[str, uuid.UUID] = {}
        self._running: set[str] = set()
        self._uploader: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        self._uploader = self._uploader or subprocess.Popen(
            [sys.executable, "-P", "-m", "gradnet_platform._tracking.uploader"],
            env={**os.environ, "MLFLOW_TRACKING_URI": self._uri},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for the run; this ends when its input closes
        )
        return self

    def __exit__(self, *_: object) -> None:
        uploader, self._uploader = self._uploader, None
        if not uploader or not uploader.stdin:
            return
        try:
            with suppress(BrokenPipeError):
                uploader.stdin.close()
            if self._file:
                self._file.close()
                uploader.wait()
        finally:
            uploader.kill()
            uploader.wait()
        if self._file and not (delivery := Delivery.read(self._out)).complete(self._out):
            self._note(
                f"MLflow has not received everything ({delivery.error or 'the uploader ended'}). "
                f"The records are kept: deliver them with `gradnet sync {self._out}`."
            )

    def open(self, out: Path) -> None:
        """Begin, or go on with, the journal of this output folder."""
        path = out / JOURNAL
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        whole = 0
        for record, _, end in read_journal(out):
            self._remember(record)
            whole = end
        self._out, self._file = out, path.open("ab")
        self._file.truncate(whole)  # a killed process may have left half a line
        assert self._uploader and self._uploader.stdin
        with suppress(BrokenPipeError):
            self._uploader.stdin.write(json.dumps(str(out.resolve())).encode() + b"\n")
            self._uploader.stdin.flush()

    def start(
        self,
        run: str,
        name: str,
        params: Mapping[str, Any],
        tags: Mapping[str, str],
        parent: str | None = None,
    ) -> None:
        """Create a run, or reopen it if it exists. Parameters are set once."""
        if run in self._uids:
            self._append("status", run, status="RUNNING", tags={})
            return
        texts = {key: str(value) for key, value in params.items() if value not in (None, {}, [])}
        # A child gets the same id again if its record is lost, as with the disk of a job's head.
        uid = uuid.uuid5(self._uids[parent], repr((run, texts))) if parent else uuid.uuid4()
        self._append(
            "start", run, uid=uid.hex, name=name, parent=parent, params=texts, tags=dict(tags)
        )

    def curve(self, run: str, points: Sequence[Mapping[str, float]]) -> None:
        """Metrics by `step`, each with its `time`. Steps that a resume repeats are left out."""
        if new := [point for point in points if point["step"] > self.last_step(run)]:
            self._append("curve", run, points=new)

    def metrics(self, run: str, values: Mapping[str, float], step: int) -> None:
        """Final numbers. At a curve's last step, they are what MLflow's tables show."""
        self._append("metrics", run, points=[{**values, "step": step, "time": time.time() + 0.001}])

    def upload(self, run: str, files: Iterable[Path], folder: str | None = None) -> None:
        """Those of these files of the output folder that exist, as the run's artifacts."""
        names = [file.relative_to(self._out).as_posix() for file in files if file.is_file()]
        self._append("upload", run, files=names, folder=folder)

    def stamp(self, run: str, file: Path) -> None:
        """Have the run's id put into this JSON file as `mlflow_run_id`, once it is known."""
        self._append("stamp", run, file=file.relative_to(self._out).as_posix())

    def view(self, run: str, name: str, params: Sequence[str], maximize: bool) -> None:
        """Save a table of the run's children in the UI: best first, with these parameters shown."""
        self._append("view", run, name=name, params=list(params), maximize=maximize)

    def end(self, run: str, status: str, tags: Mapping[str, str] | None = None) -> None:
        """Close a run as finished, failed, infeasible or interrupted."""
        why = {"status": status} if status == "infeasible" else {}  # MLflow has no word for it
        self._append("status", run, status=_STATUS[status], tags={**why, **(tags or {})})

    def end_all(self, status: str) -> None:
        """Close every run that is open, those that a killed process left too."""
        for run in sorted(self._running):
            self.end(run, status)

    def last_step(self, run: str) -> int:
        """The last step of the run's curve, or -1 if it has none."""
        return int(self._last_step.get(run, -1))

    def run_id(self, run: str) -> str | None:
        """MLflow's id for the run, if it has been delivered."""
        return Delivery.read(self._out).run_ids.get(run)

    def _append(self, kind: str, run: str, **contents: Any) -> None:
        assert self._file
        record = {"kind": kind, "run": run, "time": time.time(), **contents}
        self._file.write(json.dumps(record).encode() + b"\n")
        self._file.flush()
        self._remember(record)

    def _remember(self, record: Mapping[str, Any]) -> None:
        kind, run = record["kind"], record["run"]
        if kind == "start":
            self._uids[run] = uuid.UUID(record["uid"])
        if kind == "curve":
            self._last_step[run] = record["points"][-1]["step"]
        elif kind == "start" or record.get("status") == "RUNNING":
            self._running.add(run)
        elif kind == "status":
            self._running.discard(run)
