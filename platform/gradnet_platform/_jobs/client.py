"""Starting a job, and watching it."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gradnet_core import GradNetError, InputError
from gradnet_platform._jobs.api import Cluster, Submission, Unreachable
from gradnet_platform._jobs.bundle import Bundle, code_archive
from gradnet_platform._jobs.job_store import JobStore, own_store
from gradnet_platform._jobs.request import JobRequest, job_id, new_job_id, new_submission_id
from gradnet_platform._tracking import store as tracking
from gradnet_platform._tracking.provenance import versions

_ENTRYPOINT = 'exec "${GRADNET_PYTHON:-python}" -P -m gradnet_platform._cli.on_cluster'
_STOP_SECONDS = 180  # for a stopped job to save itself; Ray would allow 3
_START_SECONDS = 300  # Ray would wait 900 for a job that cannot start
_OUTAGE_SECONDS = 60
_NAMES = {"python": "Python", "ray": "Ray"}


def submit(bundle: Bundle, address: str | None) -> tuple[Cluster, JobRequest]:
    """Check the work, the cluster and MLflow, the quickest first, and start a job."""
    archive, store = bundle.archive(), own_store()
    try:
        cluster = _connect(address)
        experiment = store and store.experiment(tracking.experiment_name())
    except GradNetError:
        bundle.check()  # bad input is the first thing to mend
        raise
    bundle.check()
    job = new_job_id(bundle.name)
    where = _tracking(store, experiment) or {"experiment": os.environ.get("MLFLOW_EXPERIMENT_NAME")}
    request = JobRequest(job, job, **where)
    _start(cluster, request, "work", archive)
    return cluster, request


def resume(job: str, address: str | None, assignments: Sequence[str]) -> tuple[Cluster, JobRequest]:
    """Go on with a job, on this cluster or another, from what it saved in MLflow."""
    cluster, store = _connect(address), own_store()
    if (last := cluster.latest(job)) and not last.ended:
        raise InputError(f"{job} is still {last.status}. Follow it with `gradnet jobs logs {job}`.")
    where = _tracking(store, store and store.experiment_of(job))
    request = JobRequest(job, new_submission_id(job), assignments=list(assignments), **where)
    _start(cluster, request, "work")
    return cluster, request


def submit_doctor(address: str | None, gpus: bool) -> tuple[Cluster, str]:
    """Start a job that reports the doctor's findings, and return its id."""
    cluster, job = _connect(address), new_job_id("doctor")
    _start(cluster, JobRequest(job, job), "gpus" if gpus else "doctor")
    return cluster, job


def find_job(job: str, address: str | None) -> tuple[Cluster, Submission]:
    """The cluster, and the job's last submission there."""
    job, cluster = job_id(job), Cluster(address)
    if (submission := cluster.latest(job)) is None:
        raise InputError(
            f"{cluster.url} knows no job {job}. See `gradnet jobs list`. A job that a cluster has "
            "forgotten can still be fetched or resumed."
        )
    return cluster, submission


def check_versions(theirs: Mapping[str, str], ours: Mapping[str, str]) -> None:
    """The job runs this machine's code, so Python and Ray must agree, patch numbers aside."""
    for key, name in _NAMES.items():
        if theirs[key].split(".")[:2] != ours[key].split(".")[:2]:
            raise GradNetError(
                f"the cluster has {name} {theirs[key]}, and this machine {ours[key]}. Install the "
                f"cluster's version of {name} here, or rebuild the cluster with this one."
            )


class JobWatcher:
    """Watches one submission, and hands each new piece of its log to `show`."""

    def __init__(self, cluster: Cluster, submission: str, show: Callable[[str], object]) -> None:
        self._cluster, self._show = cluster, show
        self.submission, self.log = cluster.look(submission), ""
        self.report: dict[str, Any] = {}

    def await_start(self) -> None:
        """Wait until the job is under way, or has ended, or is just slow to read its data."""
        deadline = time.monotonic() + _START_SECONDS
        self._watch(lambda: bool(self.report) or time.monotonic() > deadline)
        if self.submission.status == "pending" and time.monotonic() > deadline:
            self._cluster.stop(self.submission.id)
            raise GradNetError(
                f"the job did not start in {_START_SECONDS} s, and is withdrawn. Ray says: "
                f"{self.submission.message} See {self._cluster.link(self.submission.id)}"
            )

    def await_end(self) -> Submission:
        self._watch(lambda: False)
        return self.submission

    def _watch(self, enough: Callable[[], bool]) -> None:
        heard = time.monotonic()
        while True:
            try:
                self._look()
                heard = time.monotonic()
                if self.submission.ended or enough():
                    return
            except Unreachable as error:
                if time.monotonic() > heard + _OUTAGE_SECONDS:
                    raise GradNetError(
                        f"{error} The job may still run. If it is lost, use `gradnet jobs resume`."
                    ) from None
            time.sleep(0.5 + len(self.log) / 200_000)  # a long log is asked for less often

    def _look(self) -> None:
        # In this order, so that the log and the report of a submission that has ended are whole.
        now, log = self._cluster.look(self.submission.id), self._cluster.log(self.submission.id)
        if now.ended or not self.report:
            self.report = self._cluster.report(now) or self.report
        if now.status == "failed" and self.report.get("infeasible"):  # Ray sees only the exit code
            now = replace(now, status="infeasible", message=self.report["infeasible"])
        self._show(log[len(self.log) :])
        self.submission, self.log = now, max(log, self.log, key=len)


def _connect(address: str | None) -> Cluster:
    cluster = Cluster(address)
    check_versions(cluster.versions(), versions())
    return cluster


def _tracking(store: JobStore | None, experiment: Any) -> dict[str, Any]:
    if store is None:
        return {}
    return {"uri": store.shown, "experiment": experiment.name, "created": experiment.creation_time}


def _start(cluster: Cluster, request: JobRequest, what: str, *inputs: bytes) -> None:
    variables = {**request.environment(), "RAY_JOB_STOP_WAIT_TIME_S": str(_STOP_SECONDS)}
    # Not a `working_dir`: a second node on the same machine would delete it to unpack its own.
    archives = [cluster.upload(archive) for archive in (code_archive(), *inputs)]
    environment = {"py_modules": archives, "env_vars": variables}
    cluster.start(request.submission, request.job, f"{_ENTRYPOINT} {what}", environment)
