"""`gradnet submit`, and seeing a job through, which `gradnet jobs` shares."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gradnet_core import GradNetError
from gradnet_platform._cli.options import Json, Overwrite, Set

if TYPE_CHECKING:
    from gradnet_platform._jobs.api import Cluster, Submission
    from gradnet_platform._jobs.request import JobRequest

_WITH_RESULTS = ("finished", "infeasible")
Dashboard = Annotated[
    str | None,
    typer.Option(
        metavar="URL",
        help="Ray's dashboard, as in http://HEAD:8265.  [default: RAY_API_SERVER_ADDRESS]",
    ),
]
Wait = Annotated[
    bool, typer.Option("--wait", help="Follow the log, and exit with the job's own code.")
]
Home = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Wait, and bring the results to this folder.")
]


def submit(
    file: Annotated[
        str, typer.Argument(help="A problem or campaign file, or the name of a bundled example.")
    ],
    address: Dashboard = None,
    wait: Wait = False,
    out: Home = None,
    assignments: Set = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Run a problem or a campaign as a job on a Ray cluster."""
    from gradnet_platform._jobs import client
    from gradnet_platform._jobs.bundle import load_bundle
    from gradnet_platform._jobs.results import check_out
    from gradnet_platform._problem.document import parse_assignments

    bundle = load_bundle(file, parse_assignments(assignments or []))
    if out:
        check_out(out, overwrite, bundle.read())
    see_through(*client.submit(bundle, address), wait, out, overwrite, as_json)


def see_through(
    cluster: "Cluster",
    request: "JobRequest",
    wait: bool,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Report on a job that was just sent, until it is under way or, if asked, to its end."""
    from gradnet_platform._atomic import to_json
    from gradnet_platform._jobs.client import JobWatcher
    from gradnet_platform._jobs.results import fetch, find_store
    from gradnet_platform._tracking.links import runs_link

    def say(text: str) -> None:
        print(text, file=sys.stderr if as_json else sys.stdout, flush=True)

    say(f"job     {request.job}\nRay     {cluster.link(request.submission)}")
    if not cluster.guarded:
        show_log("Warning: this cluster asks for no token. Whoever reaches it can run code.\n")
    with detachable(request.job):
        watcher = JobWatcher(cluster, request.submission, show_log)
        watcher.await_start()
        if found := watcher.report:
            link = runs_link(request.uri or found["uri"], found["experiment_id"], found["run_id"])
            say(f"MLflow  {link}")
        if wait or out:
            watcher.await_end()
    submission, found, result = watcher.submission, watcher.report, None
    if submission.status == "failed" and "ModuleNotFoundError" in watcher.log:
        show_log("Install gradnet-platform, and what the loss imports, on every node.\n")
    if not (out and submission.status in _WITH_RESULTS):
        say(f"status  {standing(submission, saved=bool(found) or request.resumes)}")
    if out and (found or submission.status == "finished"):
        try:
            fetch(find_store(request.job, cluster.url), request.job, out, overwrite)
        except GradNetError as error:
            again = f"Then: gradnet jobs fetch {request.job} --out DIR"
            raise GradNetError(f"the results were not fetched. {error} {again}") from None
        result, text = fetched(out)
        say(text)
    if as_json:
        report = {"job_id": request.job, "status": submission.status}
        print(to_json({**report, "mlflow_run_id": found.get("run_id"), "result": result}))
    raise typer.Exit(exit_code(submission))


@contextmanager
def detachable(job: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        show_log(f"\nThe job goes on. To end it: gradnet jobs stop {job}\n")
        raise typer.Exit(1) from None


def standing(submission: "Submission", saved: bool = True) -> str:
    """A submission's status, and what a person may do next."""
    job = submission.job
    if not submission.ended:
        return f"{submission.status}. Follow it with: gradnet jobs logs {job} --follow"
    if submission.status in _WITH_RESULTS:
        why = f" {submission.message}" if submission.status == "infeasible" else ""
        return f"{submission.status}.{why} To get the results: gradnet jobs fetch {job} --out DIR"
    lost = submission.status == "failed" and submission.exit_code is None  # the log won't say why
    why = f" ({' '.join(submission.message.split())[-300:]})" if lost else ""
    return f"{submission.status}{why}." + (f" To go on: gradnet jobs resume {job}" if saved else "")


def exit_code(submission: "Submission") -> int:
    """0 unless the submission has ended badly, 2 if that was for bad input, and otherwise 1."""
    if submission.status == "finished" or not submission.ended:
        return 0
    return 2 if submission.exit_code == 2 else 1


def fetched(out: Path) -> tuple[dict[str, Any] | None, str]:
    """The summary in a fetched folder, and the same for a person to read."""
    from gradnet_platform._cli.run import describe as of_run
    from gradnet_platform._cli.tune import describe as of_campaign
    from gradnet_platform._jobs.results import read_summary

    if (summary := read_summary(out)) is None:
        return None, f"The job has no result yet. Its checkpoints are in {out}."
    return summary, (of_campaign if "trials" in summary else of_run)(summary, out)


def show_log(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)
