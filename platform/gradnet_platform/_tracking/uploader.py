"""The process that delivers a journal to MLflow, so that a slow or absent store holds up no run.

It reads the output folder's path from standard input, and delivers until that input closes, as
it does when the parent ends in any way. Delivering a record twice changes nothing.
"""

import json
import math
import os
import re
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import groupby, takewhile
from pathlib import Path
from typing import Any

from filelock import FileLock

from gradnet_platform._atomic import write_json
from gradnet_platform._tracking import store
from gradnet_platform._tracking.delivery import JOURNAL, UPLOADER_LOCK, Delivery
from gradnet_platform._tracking.links import saved_view

_IDLE_SECONDS, _RETRY_SECONDS = 1.0, 3.0
_UID = "gradnet.uid"


class Uploader:
    """Delivers one folder's journal, from where its delivery says."""

    def __init__(self, out: Path, uri: str) -> None:
        self._out, self._uri = out, uri
        self._delivery, self._replayed = Delivery.read(out), False
        if self._delivery.uri != (shown := store.without_secrets(uri)):
            self._delivery = Delivery(shown, self._delivery.experiment or store.experiment_name())

    def deliver(self) -> bool:
        """Deliver what is there. Returns whether the store took it all."""
        delivery = self._delivery
        before = (delivery.offset, delivery.error)
        try:
            with (self._out / JOURNAL).open("rb") as journal:
                journal.seek(delivery.offset)
                for records, size in _parcels(journal):
                    for record in records:
                        self._send(record)
                    delivery.offset += size
            delivery.error = None
        except Exception as error:  # whatever it is, the records wait on disk
            delivery.error = store.explain(error, self._uri)
            if getattr(error, "error_code", "") == "RESOURCE_DOES_NOT_EXIST" and not self._replayed:
                # The store is a new one at the old address, so it needs everything.
                self._delivery, self._replayed = Delivery(delivery.uri, delivery.experiment), True
                return self.deliver()
        if (delivery.offset, delivery.error) != before:
            delivery.write(self._out)
        return delivery.error is None

    @cached_property
    def _client(self) -> Any:
        return store.open_client(self._uri)

    def _send(self, record: Mapping[str, Any]) -> None:
        from mlflow.exceptions import MlflowException

        if record["kind"] == "start":
            self._start(record)
            return
        run_id = self._delivery.run_ids[record["run"]]
        try:
            {
                "curve": self._points,
                "metrics": self._points,
                "upload": self._upload,
                "stamp": self._stamp,
                "status": self._status,
                "view": self._view,
            }[record["kind"]](run_id, record)
        except MlflowException as error:
            # A record that will never be taken, as for a deleted run, must not block the rest.
            if error.error_code != "INVALID_PARAMETER_VALUE":
                raise

    def _start(self, record: Mapping[str, Any]) -> None:
        from mlflow.entities import Param, ViewType

        delivery, client = self._delivery, self._client
        delivery.experiment_id = delivery.experiment_id or store.open_experiment(
            client, self._uri, delivery.experiment
        )
        parent = (
            {"mlflow.parentRunId": delivery.run_ids[record["parent"]]} if record["parent"] else {}
        )
        tags = {**record["tags"], **parent, _UID: record["uid"]}
        made = client.search_runs(
            [delivery.experiment_id], f"tags.`{_UID}` = '{record['uid']}'", ViewType.ALL
        )
        run = (
            made[0]
            if made
            else client.create_run(delivery.experiment_id, _millis(record), tags, record["name"])
        )
        delivery.run_ids[record["run"]] = run.info.run_id
        params = {_legal(key): value[:6000] for key, value in record["params"].items()}
        if run.info.lifecycle_stage == "active":
            client.log_batch(run.info.run_id, params=[Param(*pair) for pair in params.items()])

    def _points(self, run_id: str, record: Mapping[str, Any]) -> None:
        from mlflow.entities import Metric

        metrics = [
            # MLflow would turn an infinity into the largest float.
            Metric(
                _legal(name),
                value if math.isfinite(value) else math.nan,
                _millis(point),
                int(point["step"]),
            )
            for point in record["points"]
            for name, value in point.items()
            if name not in ("step", "time")
        ]
        self._client.log_batch(run_id, metrics)

    def _upload(self, run_id: str, record: Mapping[str, Any]) -> None:
        for file in (self._out / name for name in record["files"]):
            if file.is_file():
                self._client.log_artifact(run_id, str(file), record["folder"])

    def _stamp(self, run_id: str, record: Mapping[str, Any]) -> None:
        if (file := self._out / record["file"]).is_file():
            write_json(file, {**json.loads(file.read_text("utf-8")), "mlflow_run_id": run_id})

    def _view(self, run_id: str, record: Mapping[str, Any]) -> None:
        with suppress(Exception):  # a user may be allowed to add runs, but not to tag experiments
            tag = saved_view(run_id, record, _millis(record))
            self._client.set_experiment_tag(self._delivery.experiment_id, *tag)
            self._delivery.view = run_id

    def _status(self, run_id: str, record: Mapping[str, Any]) -> None:
        from mlflow.entities import RunTag

        if record["tags"]:
            self._client.log_batch(
                run_id, tags=[RunTag(key, text[:5000]) for key, text in record["tags"].items()]
            )
        if record["status"] == "RUNNING":
            self._client.update_run(run_id, "RUNNING")
        else:
            self._client.set_terminated(run_id, record["status"], _millis(record))


def _parcels(journal: Iterable[bytes]) -> Iterator[tuple[list[dict[str, Any]], int]]:
    """The journal's whole lines, as records to deliver together and the bytes that they take.

    A stretch of curves becomes one record for each run: a request costs more than its points, and
    the uploader shares its cores with the workers.
    """
    lines = takewhile(lambda line: line.endswith(b"\n"), journal)
    read = ((json.loads(line), len(line)) for line in lines)
    for curves, stretch in groupby(read, lambda pair: pair[0]["kind"] == "curve"):
        if not curves:
            yield from (([record], size) for record, size in stretch)
            continue
        merged: dict[str, dict[str, Any]] = {}
        total = 0
        for record, size in stretch:
            merged.setdefault(record["run"], {**record, "points": []})["points"] += record["points"]
            total += size
        yield list(merged.values()), total


def _millis(timed: Mapping[str, Any]) -> int:
    return int(1000 * timed["time"])


def _legal(name: str) -> str:
    """The nearest name that MLflow accepts: its characters, and nothing that reads as a path."""
    parts = re.sub(r"[^\w ./-]", "_", name)[:240].split("/")
    return "/".join(re.sub(r"^\.*$|^\.\.", "_", part) for part in parts)


def main() -> None:
    os.nice(5)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # Ray and Slurm signal every process of a job
    store.import_mlflow()
    if not (line := sys.stdin.readline()):
        return
    out, closed = Path(json.loads(line)), threading.Event()

    def wait_for_parent() -> None:
        sys.stdin.read()
        closed.set()

    threading.Thread(target=wait_for_parent, daemon=True).start()
    with FileLock(out / UPLOADER_LOCK):  # a killed run's uploader may still be finishing
        uploader = Uploader(out, store.tracking_uri())
        while True:
            last = closed.is_set()
            delivered = uploader.deliver()
            if last:
                os._exit(0)  # everything is on disk, and MLflow's own exit is slow
            closed.wait(_IDLE_SECONDS if delivered else _RETRY_SECONDS)


if __name__ == "__main__":
    main()
