"""`gradnet jobs`."""

from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from gradnet_core import GradNetError, InputError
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

    known = {s.job: (s.status, s.started) for s in Cluster(address).submissions()}
    known = {**_remembered(), **known}
    rows = [
        {"job_id": job, "status": status, "started": _clock(started)}
        for job, (status, started) in sorted(known.items(), key=lambda row: row[1][1])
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
    from gradnet_platform._jobs.client import JobWatcher, find_job

    cluster, submission = find_job(job, address)
    if not follow:
        print(cluster.log(submission.id), end="")
        return
    submission = JobWatcher(cluster, submission.id, partial(print, end="", flush=True)).await_end()
    show_log(f"{submission.job}: {standing(submission)}\n")
    raise typer.Exit(exit_code(submission))


@jobs.command()
def stop(job: Job, address: Dashboard = None) -> None:
    """Stop a job at its next step, and wait until it has saved itself."""
    from gradnet_platform._jobs.client import JobWatcher, find_job

    cluster, submission = find_job(job, address)
    if not submission.ended:
        cluster.stop(submission.id)
        submission = JobWatcher(cluster, submission.id, lambda _: None).await_end()
    print(f"{submission.job}: {standing(submission)}")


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
    from gradnet_platform._jobs import client
    from gradnet_platform._jobs.request import job_id
    from gradnet_platform._jobs.results import check_out
    from gradnet_platform._problem.document import parse_assignments

    parse_assignments(assignments or [])
    if out:
        check_out(out, overwrite)
    started = client.resume(job_id(job), address, assignments or [])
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
    from gradnet_platform._jobs.request import job_id

    job = job_id(job)
    out = out or default_folder(job)
    results.fetch(results.find_store(job, address), job, out, overwrite)
    summary, text = fetched(out)
    print(to_json(summary) if as_json else text)


def _remembered() -> dict[str, tuple[str, float]]:
    from gradnet_platform._jobs.api import JOB_KEY
    from gradnet_platform._jobs.job_store import own_store

    try:
        runs = list(store.runs()) if (store := own_store()) else []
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


def _clock(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(timespec="seconds")
