"""Starting a job, and watching it."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gradnet_core import GradNetError, InputError
from gradnet_platform._jobs.api import Attempt, Cluster, Unreachable
from gradnet_platform._jobs.bundle import Work, code_archive
from gradnet_platform._jobs.order import Order, Whereabouts, new_attempt_id, new_job_id
from gradnet_platform._jobs.vault import Vault, own_vault
from gradnet_platform._tracking import store
from gradnet_platform._tracking.provenance import versions

_ENTRYPOINT = 'exec "${GRADNET_PYTHON:-python}" -P -m gradnet_platform._jobs.driver'
_STOP_SECONDS = 180  # for a stopped job to save itself; Ray would allow 3
_START_SECONDS = 300  # Ray would wait 900 for a job that cannot start
_OUTAGE_SECONDS = 60
_NAMES = {"python": "Python", "ray": "Ray"}


def submit(work: Work, address: str | None) -> tuple[Cluster, Order]:
    """Check the work, the cluster and MLflow, the quickest first, and start a job."""
    archive, vault = work.archive(), own_vault()
    try:
        cluster = Cluster(address)
        check_versions(cluster.versions(), versions())
        experiment = vault and vault.experiment(store.experiment_name())
    except GradNetError:
        work.check()  # bad input is the first thing to mend
        raise
    work.check()
    job = new_job_id(work.name)
    tracking = _tracking(vault, experiment) or {
        "experiment": os.environ.get("MLFLOW_EXPERIMENT_NAME")
    }
    order = Order(job, job, **tracking)
    _start(cluster, order, archive)
    return cluster, order


def resume(job: str, address: str | None, assignments: Sequence[str]) -> tuple[Cluster, Order]:
    """Go on with a job, on this cluster or another, from what it saved in MLflow."""
    cluster, vault = Cluster(address), own_vault()
    check_versions(cluster.versions(), versions())
    if (last := cluster.latest(job)) and not last.ended:
        raise InputError(f"{job} is still {last.status}. Follow it with `gradnet jobs logs {job}`.")
    tracking = _tracking(vault, vault and vault.experiment_of(vault.run(job)))
    order = Order(job, new_attempt_id(job), assignments=list(assignments), **tracking)
    _start(cluster, order)
    return cluster, order


def check_versions(theirs: Mapping[str, str], ours: Mapping[str, str]) -> None:
    """The job runs this machine's code, so Python and Ray must agree, patch numbers aside."""
    for key, name in _NAMES.items():
        if theirs[key].split(".")[:2] != ours[key].split(".")[:2]:
            raise GradNetError(
                f"the cluster has {name} {theirs[key]}, and this machine {ours[key]}. Install the "
                f"cluster's version of {name} here, or rebuild the cluster with this one."
            )


class Follower:
    """Watches one attempt, and hands each new piece of its log to `show`."""

    def __init__(self, cluster: Cluster, attempt: str, show: Callable[[str], object]) -> None:
        self._cluster, self._show = cluster, show
        self.attempt, self.log = cluster.look(attempt), ""

    @property
    def whereabouts(self) -> Whereabouts | None:
        return Whereabouts.from_log(self.log)

    def await_start(self) -> None:
        """Wait until the job is under way, or has ended, or is just slow to read its data."""
        deadline = time.monotonic() + _START_SECONDS
        self._watch(lambda: bool(self.whereabouts) or time.monotonic() > deadline)
        if self.attempt.status == "pending" and time.monotonic() > deadline:
            self._cluster.stop(self.attempt.id)
            raise GradNetError(
                f"the job did not start in {_START_SECONDS} s, and is withdrawn. Ray says: "
                f"{self.attempt.message} See {self._cluster.link(self.attempt.id)}"
            )

    def await_end(self) -> Attempt:
        self._watch(lambda: False)
        return self.attempt

    def _watch(self, enough: Callable[[], bool]) -> None:
        heard = time.monotonic()
        while True:
            try:
                self._look()
                heard = time.monotonic()
                if self.attempt.ended or enough():
                    return
            except Unreachable as error:
                if time.monotonic() > heard + _OUTAGE_SECONDS:
                    raise GradNetError(
                        f"{error} The job may still run. If it is lost, use `gradnet jobs resume`."
                    ) from None
            time.sleep(0.5 + len(self.log) / 200_000)  # a long log is asked for less often

    def _look(self) -> None:
        # In this order, so that the log of an attempt that has ended is whole.
        now, log = self._cluster.look(self.attempt.id), self._cluster.log(self.attempt.id)
        self._show(log[len(self.log) :])
        self.attempt, self.log = now, max(log, self.log, key=len)


def _tracking(vault: Vault | None, experiment: Any) -> dict[str, Any]:
    if vault is None:
        return {}
    return {"uri": vault.shown, "experiment": experiment.name, "created": experiment.creation_time}


def _start(cluster: Cluster, order: Order, *inputs: bytes) -> None:
    variables = {**order.environment(), "RAY_JOB_STOP_WAIT_TIME_S": str(_STOP_SECONDS)}
    # Not a `working_dir`: a second node on the same machine would delete it to unpack its own.
    archives = [cluster.upload(archive) for archive in (code_archive(), *inputs)]
    environment = {"py_modules": archives, "env_vars": variables}
    cluster.start(order.attempt, order.job, _ENTRYPOINT, environment)
