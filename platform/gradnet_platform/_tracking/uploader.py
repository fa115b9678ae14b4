"""The process that delivers a journal to MLflow, so that a slow or absent store holds up no run.

It reads the output folder's path from standard input, and delivers until that input closes, as
it does when the parent ends in any way. Delivering a record twice changes nothing.
"""

import gc
import json
import math
import os
import re
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from gradnet_platform._atomic import write_json
from gradnet_platform._tracking import store
from gradnet_platform._tracking.delivery import UPLOADER_LOCK, Delivery, Record, read_journal
from gradnet_platform._tracking.links import saved_view

_IDLE_SECONDS, _RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 1.0, 3.0, 30.0
_SLOW_SECONDS = 5.0  # a failure that takes this long is a timeout
_UPLOAD_TIMEOUTS = 3  # so many in a row, and the fault is the artifact store's, not one file's
_UID = "gradnet.uid"


class Uploader:
    """Delivers one folder's journal. A record that fails is kept, and blocks only its own queue."""

    def __init__(self, out: Path, uri: str) -> None:
        self._out, self._uri, self._replayed = out, uri, False
        self._client: Any = None
        self._delivery = Delivery.read(out)
        self._written = deepcopy(self._delivery)
        delivery, shown = self._delivery, store.without_secrets(uri)
        if not delivery.run_ids:  # no store has a run yet, so another experiment may be named
            named = os.environ.get("MLFLOW_EXPERIMENT_NAME") or delivery.experiment
            self._delivery = Delivery(shown, named or store.experiment_name())
        elif delivery.uri != shown:
            self._delivery = Delivery(shown, delivery.experiment)

    def deliver(self, retry: bool = True) -> bool:
        """Send the new records, and with `retry` those that wait. Returns whether none is left."""
        try:
            if retry:
                self._delivery.error = None
                self._client = self._client or self._connect()
            if self._client:
                self._delivery = self._send_all(retry)
        except Exception as error:  # whatever it is, the records wait on disk
            self._delivery.error = store.explain(error, self._uri)
            if self._is_forgotten(error):
                self._delivery = Delivery(self._delivery.uri, self._delivery.experiment)
                self._client, self._replayed = None, True
                return self.deliver()
        if self._delivery != self._written:
            self._delivery.write(self._out)
            self._written = deepcopy(self._delivery)
        return self._delivery.error is None

    def _is_forgotten(self, error: Exception) -> bool:
        """Whether the store has purged a run, or is a new one at the old address."""
        return not self._replayed and getattr(error, "error_code", "") == "RESOURCE_DOES_NOT_EXIST"

    def _connect(self) -> Any:
        client, delivery = store.open_client(self._uri), self._delivery
        if run_id := next(iter(delivery.run_ids.values()), None):  # the name may have changed
            experiment = client.get_experiment(client.get_run(run_id).info.experiment_id)
            delivery.experiment = experiment.name
        delivery.experiment_id = store.open_experiment(client, self._uri, delivery.experiment)
        return client

    def _send_all(self, retry: bool) -> Delivery:
        delivery, timeouts = self._delivery, Counter[bool]()  # in a row, by whether of uploads
        waiting = {} if retry else dict(delivery.waiting)
        records, end = _unsent(self._out, delivery.offset, delivery.waiting if retry else {})
        for queue, position, record in records:
            if queue in waiting:
                continue
            upload, began = record["kind"] == "upload", time.monotonic()
            if timeouts[False] or (upload and timeouts[True] >= _UPLOAD_TIMEOUTS):
                waiting[queue] = position
                continue
            try:
                self._send(record)
                timeouts[upload] = 0
            except Exception as error:  # each kind of store has errors of its own
                if self._is_forgotten(error):
                    raise
                waiting[queue] = position
                timeouts[upload] += time.monotonic() - began > _SLOW_SECONDS
                delivery.error = delivery.error or f"{queue}: {store.explain(error, self._uri)}"
        return replace(delivery, offset=end, waiting=waiting)

    def _send(self, record: Record) -> None:
        if record["kind"] == "start":
            self._start(record)
            return
        {
            "curve": self._points,
            "metrics": self._points,
            "upload": self._upload,
            "stamp": self._stamp,
            "status": self._status,
            "view": self._view,
        }[record["kind"]](self._delivery.run_ids[record["run"]], record)

    def _start(self, record: Record) -> None:
        from mlflow.entities import Param, ViewType

        client, ids, experiment = self._client, self._delivery.run_ids, self._delivery.experiment_id
        parent = {"mlflow.parentRunId": ids[record["parent"]]} if record["parent"] else {}
        tags = {**record["tags"], **parent, _UID: record["uid"]}
        (run, *_) = client.search_runs(
            [experiment], f"tags.`{_UID}` = '{record['uid']}'", ViewType.ALL
        ) or [client.create_run(experiment, _millis(record), tags, record["name"][:250])]
        ids[record["run"]] = run.info.run_id
        params = {_legal(key): value[:6000] for key, value in record["params"].items()}
        client.log_batch(run.info.run_id, params=[Param(*pair) for pair in params.items()])

    def _points(self, run_id: str, record: Record) -> None:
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

    def _upload(self, run_id: str, record: Record) -> None:
        if (file := self._out / record["file"]).is_file():
            store.upload(self._client, run_id, file, record["folder"])

    def _stamp(self, run_id: str, record: Record) -> None:
        if (file := self._out / record["file"]).is_file():
            write_json(file, {**json.loads(file.read_text("utf-8")), "mlflow_run_id": run_id})

    def _view(self, run_id: str, record: Record) -> None:
        tag = saved_view(run_id, record, _millis(record))
        try:
            self._client.set_experiment_tag(self._delivery.experiment_id, *tag)
            self._delivery.view = run_id
        except Exception as error:  # a user may be allowed to add runs, but not to tag experiments
            if getattr(error, "error_code", "") != "PERMISSION_DENIED":
                raise

    def _status(self, run_id: str, record: Record) -> None:
        from mlflow.entities import RunTag

        if record["tags"]:
            self._client.log_batch(
                run_id, tags=[RunTag(key, text[:5000]) for key, text in record["tags"].items()]
            )
        if record["status"] == "RUNNING":
            self._client.update_run(run_id, "RUNNING")
        else:
            self._client.set_terminated(run_id, record["status"], _millis(record))


def _unsent(
    out: Path, offset: int, waiting: Mapping[str, int]
) -> tuple[list[tuple[str, int, Record]], int]:
    """What is to be sent, as (queue, position, record), and where the journal ends.

    A stretch of curves becomes one record for each run: a request costs more than its points, and
    the uploader shares its cores with the workers.
    """
    unsent, end = [], offset
    curves: dict[str, Record] = {}
    for whole, position, after in read_journal(out, min([offset, *waiting.values()])):
        end = max(end, after)
        for queue, record in _by_queue(whole):
            if position < waiting.get(queue, offset):
                continue
            if record["kind"] != "curve":
                curves.clear()
            elif curves.setdefault(queue, record) is not record:
                curves[queue]["points"] += record["points"]
                continue
            unsent.append((queue, position, record))
    return unsent, end


def _by_queue(record: Record) -> Iterator[tuple[str, Record]]:
    if record["kind"] != "upload":
        yield f"{record['kind']} of {record['run']}", record
    for file in record.get("files", ()):
        artifact = Path(record["folder"] or "", Path(file).name).as_posix()
        yield f"{artifact} of {record['run']}", {**record, "file": file}


def _millis(timed: Mapping[str, Any]) -> int:
    return int(1000 * timed["time"])


def _legal(name: str) -> str:
    """The nearest name that MLflow accepts: its characters, and nothing that reads as a path."""
    parts = re.sub(r"[^\w ./-]", "_", name)[:240].split("/")
    return "/".join(re.sub(r"^\.*$|^\.\.", "_", part) for part in parts)


def main() -> None:
    os.nice(5)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # Ray and Slurm signal every process of a job
    os.environ.setdefault("AWS_MAX_ATTEMPTS", "1")  # the retries are ours
    gc.disable()  # importing makes many objects that stay, and hardly any garbage
    store.import_mlflow()
    gc.freeze()
    gc.enable()
    if not (line := sys.stdin.readline()):
        return
    out, closed = Path(json.loads(line)), threading.Event()

    def wait_for_parent() -> None:
        sys.stdin.read()
        closed.set()

    threading.Thread(target=wait_for_parent, daemon=True).start()
    with FileLock(out / UPLOADER_LOCK):  # a killed run's uploader may still be finishing
        uploader, pause, due = Uploader(out, store.tracking_uri()), _RETRY_SECONDS, 0.0
        while not closed.is_set():
            retry = time.monotonic() >= due
            if uploader.deliver(retry):
                pause = _RETRY_SECONDS
            elif retry:
                due, pause = time.monotonic() + pause, min(2 * pause, _LONGEST_RETRY_SECONDS)
            closed.wait(_IDLE_SECONDS)
        uploader.deliver()
        os._exit(0)  # everything is on disk, and MLflow's own exit is slow


if __name__ == "__main__":
    main()
