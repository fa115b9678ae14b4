"""Starting a job, and watching it."""

import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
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
    _start(cluster, order, working_dir=cluster.upload(archive))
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
    """The job runs this machine's code, so Python and Ray must agree but for their patch numbers."""
    for key, name in _NAMES.items():
        if theirs[key].split(".")[:2] != ours[key].split(".")[:2]:
            raise GradNetError(
                f"the cluster has {name} {theirs[key]}, and this machine {ours[key]}. Install the "
                f"cluster's version of {name} here, or rebuild the cluster with this one."
            )


def await_start(cluster: Cluster, attempt: str) -> Whereabouts | None:
    """Wait until the job is under way. None if it has ended first, or is still reading its data."""
    deadline = time.monotonic() + _START_SECONDS
    for now, log in watch(cluster, attempt):
        if whereabouts := Whereabouts.from_log(log):
            return whereabouts
        if time.monotonic() > deadline:
            if now.status == "running":
                break
            cluster.stop(attempt)
            raise GradNetError(
                f"the job did not start in {_START_SECONDS} s, and is withdrawn. Ray says: "
                f"{now.message} See {cluster.link(attempt)}"
            )
    return None


def follow(cluster: Cluster, attempt: str, show: Callable[[str], object]) -> Attempt:
    """Show the log as it grows, and return the attempt once it has ended."""
    shown = 0
    for now, log in watch(cluster, attempt):
        show(log[shown:])
        shown = max(shown, len(log))
        if now.status == "failed" and "ModuleNotFoundError" in log:
            show("Install gradnet-platform, and what the loss imports, on every node.\n")
    return now


def watch(cluster: Cluster, attempt: str) -> Iterator[tuple[Attempt, str]]:
    """The attempt and its whole log, again and again until it has ended."""
    heard = time.monotonic()
    while True:
        try:
            now, log = cluster.look(attempt), cluster.log(attempt)
        except Unreachable as error:
            if time.monotonic() > heard + _OUTAGE_SECONDS:
                raise GradNetError(
                    f"{error} The job may be running still. If it is lost, use `gradnet jobs resume`."
                ) from None
            time.sleep(2)
            continue
        heard = time.monotonic()
        yield now, log
        if now.ended:
            return
        time.sleep(0.5 + len(log) / 200_000)  # a long log is asked for less often


def _tracking(vault: Vault | None, experiment: Any) -> dict[str, Any]:
    if vault is None:
        return {}
    return {"uri": vault.shown, "experiment": experiment.name, "created": experiment.creation_time}


def _start(cluster: Cluster, order: Order, **runtime_env: str) -> None:
    variables = {**order.environment(), "RAY_JOB_STOP_WAIT_TIME_S": str(_STOP_SECONDS)}
    code = cluster.upload(code_archive())
    environment = {**runtime_env, "py_modules": [code], "env_vars": variables}
    cluster.start(order.attempt, order.job, _ENTRYPOINT, environment)
