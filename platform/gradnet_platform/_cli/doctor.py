"""`gradnet doctor`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

from gradnet_core import GradNetError
from gradnet_platform._cli.options import Json
from gradnet_platform._cli.submit import detachable, show_log

if TYPE_CHECKING:
    from gradnet_platform._cluster.health import Finding


def doctor(
    address: Annotated[
        str | None,
        typer.Option(
            metavar="RAY",
            help="A Ray cluster: HOST:PORT or auto from one of its nodes, or http://HEAD:8265 to "
            "run as a job.",
        ),
    ] = None,
    gpus: Annotated[
        bool,
        typer.Option(
            "--gpus",
            help="Also test every objective on a GPU, and time it against the CPU. The address "
            "then defaults to RAY_API_SERVER_ADDRESS.",
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Check Ray, each node's devices and MLflow, and say what to mend."""
    from dataclasses import asdict

    from gradnet_platform._atomic import to_json
    from gradnet_platform._jobs.api import dashboard_address

    as_job = (
        address.startswith(("http:", "https:")) if address else gpus and dashboard_address(None)
    )
    findings = []
    for finding in (_examine_as_job if as_job else examine_here)(address, gpus):
        findings.append(finding)
        if not as_json:
            print(finding, flush=True)
    if as_json:
        print(to_json([asdict(finding) for finding in findings]))
    if not all(finding.ok for finding in findings):
        raise typer.Exit(1)


def examine_here(address: str | None, gpus: bool) -> Iterable["Finding"]:
    """The findings of this process, which joins the cluster."""
    from gradnet_platform._cluster.health import examine

    if not gpus:
        return examine(address)
    from gradnet_platform._jobs.gpu_tests import examine_gpus

    return examine(address, examine_gpus)


def _examine_as_job(address: str | None, gpus: bool) -> Iterable["Finding"]:
    from gradnet_platform._cluster.health import Finding
    from gradnet_platform._jobs.client import JobWatcher, submit_doctor

    cluster, job = submit_doctor(address, gpus)
    show_log(f"Running as the job {job}: {cluster.link(job)}\n")
    with detachable(job):
        watcher = JobWatcher(cluster, job, lambda _: None)
        watcher.await_start()
        ended = watcher.await_end()
    if not watcher.report:
        show_log(watcher.log)
        raise GradNetError(f"the job has {ended.status} without findings. Its log is above.")
    return [Finding(**found) for found in watcher.report["findings"]]
