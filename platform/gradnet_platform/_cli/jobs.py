"""`gradnet jobs`."""

from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gradnet_core import InputError
from gradnet_platform._cli.options import Json, Overwrite, Set
from gradnet_platform._cli.submit import (
    Dashboard,
    Home,
    Wait,
    exit_code,
    fetched,
    see_through,
    show_log,
    standing,
)

if TYPE_CHECKING:
    from gradnet_platform._jobs.api import Attempt, Cluster

jobs = typer.Typer(help="List, follow, stop, resume and fetch jobs.", rich_markup_mode=None)
Job = Annotated[str, typer.Argument(help="The id that `gradnet submit` printed.")]
# A run that is open in MLflow and unknown to this cluster was lost, unless it is on another.
_ELSEWHERE = {"FINISHED": "finished", "FAILED": "failed", "KILLED": "stopped"}


@jobs.callback(invoke_without_command=True)
def _list_by_default(
    context: typer.Context, address: Dashboard = None, as_json: Json = False
) -> None:
    if context.invoked_subcommand is None:
        list_jobs(address, as_json)
    elif address or as_json:
        raise InputError(f"put the options after `gradnet jobs {context.invoked_subcommand}`.")


@jobs.command("list")
def list_jobs(address: Dashboard = None, as_json: Json = False) -> None:
    """The cluster's jobs, and those that only MLflow remembers."""
    from gradnet_platform._atomic import to_json
    from gradnet_platform._jobs.api import Cluster

    known = {a.job: (a.status, a.started) for a in Cluster(address).attempts()}
    rows = [
        {"job_id": job, "status": status, "started": _clock(started)}
        for job, (status, started) in sorted({**_remembered(), **known}.items(), key=_by_start)
    ]
    if as_json:
        print(to_json(rows))
        return
    width = max((len(row["job_id"]) for row in rows), default=0)
    lines = [f"{row['job_id']:{width}}  {row['started']}  {row['status']}" for row in rows]
    print("\n".join(lines) or "There are no jobs. Start one with `gradnet submit`.")


@jobs.command()
def logs(
    job: Job,
    address: Dashboard = None,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on to the job's end, and exit with its code.")
    ] = False,
) -> None:
    """Print a job's log."""
    from gradnet_platform._jobs.submission import Follower

    cluster, attempt = _find(job, address)
    if not follow:
        print(cluster.log(attempt.id), end="")
        return
    attempt = Follower(cluster, attempt.id, partial(print, end="", flush=True)).await_end()
    show_log(f"{attempt.job}: {standing(attempt)}\n")
    raise typer.Exit(exit_code(attempt))


@jobs.command()
def stop(job: Job, address: Dashboard = None) -> None:
    """Stop a job at its next step, and wait until it has saved itself."""
    from gradnet_platform._jobs.submission import Follower

    cluster, attempt = _find(job, address)
    if not attempt.ended:
        cluster.stop(attempt.id)
        attempt = Follower(cluster, attempt.id, lambda _: None).await_end()
    print(f"{attempt.job}: {standing(attempt)}")


@jobs.command()
def resume(
    job: Job,
    address: Dashboard = None,
    wait: Wait = False,
    out: Home = None,
    assignments: Set = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Go on with a stopped or lost job, on the same cluster or another."""
    from gradnet_platform._jobs import submission
    from gradnet_platform._jobs.order import job_id
    from gradnet_platform._jobs.results import check_out
    from gradnet_platform._problem.document import parse_assignments

    parse_assignments(assignments or [])
    if out:
        check_out(out, overwrite)
    started = submission.resume(job_id(job), address, assignments or [])
    see_through(*started, wait, out, overwrite, as_json)


@jobs.command()
def fetch(
    job: Job,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The result folder.  [default: results/JOB]")
    ] = None,
    address: Dashboard = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Bring a job's results home. With MLFLOW_TRACKING_URI set, this needs no cluster."""
    from gradnet_platform._atomic import to_json
    from gradnet_platform._cli.terminal import default_folder
    from gradnet_platform._jobs import results
    from gradnet_platform._jobs.order import job_id
    from gradnet_platform._jobs.vault import Vault, own_vault

    job = job_id(job)
    vault = own_vault() or Vault(_server_in_log(job, address))
    out = out or default_folder(job)
    results.fetch(vault, job, out, overwrite)
    summary, text = fetched(out)
    print(to_json(summary) if as_json else text)


def _find(job: str, address: str | None) -> tuple["Cluster", "Attempt"]:
    from gradnet_platform._jobs.api import Cluster
    from gradnet_platform._jobs.order import job_id

    job, cluster = job_id(job), Cluster(address)
    if (attempt := cluster.latest(job)) is None:
        raise InputError(
            f"{cluster.url} knows no job {job}. See `gradnet jobs list`. A job that a cluster has "
            "forgotten can still be fetched or resumed."
        )
    return cluster, attempt


def _server_in_log(job: str, address: str | None) -> str:
    from gradnet_platform._jobs.api import dashboard_address
    from gradnet_platform._jobs.order import Whereabouts

    if dashboard_address(address):
        cluster, attempt = _find(job, address)
        if found := Whereabouts.from_log(cluster.log(attempt.id)):
            return found.uri
    raise InputError(f"set MLFLOW_TRACKING_URI to the server that holds the results of {job}.")


def _remembered() -> dict[str, tuple[str, float]]:
    from gradnet_core import GradNetError
    from gradnet_platform._jobs.api import JOB_KEY
    from gradnet_platform._jobs.vault import own_vault

    try:
        runs = vault.runs() if (vault := own_vault()) else []
    except GradNetError as error:
        show_log(f"Only the cluster's own jobs are listed. {error}\n")
        return {}
    return {
        run.data.tags[JOB_KEY]: (
            _ELSEWHERE.get(run.info.status, "lost or elsewhere"),
            run.info.start_time / 1000,
        )
        for run in runs
    }


def _by_start(item: tuple[str, Any]) -> float:
    return float(item[1][1])


def _clock(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(timespec="seconds")
