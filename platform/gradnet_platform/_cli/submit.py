"""`gradnet submit`, and seeing a job through, which `gradnet jobs` shares."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gradnet_core import GradNetError
from gradnet_platform._cli.options import Json, Overwrite, Set

if TYPE_CHECKING:
    from gradnet_platform._jobs.api import Attempt, Cluster
    from gradnet_platform._jobs.order import Order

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
    from gradnet_platform._jobs import submission
    from gradnet_platform._jobs.bundle import load_work
    from gradnet_platform._jobs.results import check_out
    from gradnet_platform._problem.document import parse_assignments

    work = load_work(file, parse_assignments(assignments or []))
    if out:
        check_out(out, overwrite, work.read())
    see_through(*submission.submit(work, address), wait, out, overwrite, as_json)


def see_through(
    cluster: "Cluster", order: "Order", wait: bool, out: Path | None, overwrite: bool, as_json: bool
) -> None:
    """Report on a job that was just sent, until it is under way or, if asked, to its end."""
    from gradnet_platform._atomic import to_json
    from gradnet_platform._jobs.submission import Follower
    from gradnet_platform._tracking.links import runs_link

    def say(text: str) -> None:
        print(text, file=sys.stderr if as_json else sys.stdout, flush=True)

    say(f"job     {order.job}\nRay     {cluster.link(order.attempt)}")
    if not cluster.guarded:
        show_log("Warning: this cluster asks for no token. Whoever reaches it can run code.\n")
    with _detachable(order.job):
        follower = Follower(cluster, order.attempt, show_log)
        follower.await_start()
        if found := follower.whereabouts:
            say(f"MLflow  {runs_link(order.uri or found.uri, found.experiment_id, found.run_id)}")
        if wait or out:
            follower.await_end()
    attempt, found, result = follower.attempt, follower.whereabouts, None
    if attempt.status == "failed" and "ModuleNotFoundError" in follower.log:
        show_log("Install gradnet-platform, and what the loss imports, on every node.\n")
    if not (out and attempt.status == "finished"):
        say(f"status  {standing(attempt, saved=bool(found) or order.resumes)}")
    if out and found:
        _bring_home(order.job, found.uri, out, overwrite)
        result, text = fetched(out)
        say(text)
    if as_json:
        report = {"job_id": order.job, "status": attempt.status}
        print(to_json({**report, "mlflow_run_id": found and found.run_id, "result": result}))
    raise typer.Exit(exit_code(attempt))


@contextmanager
def _detachable(job: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        show_log(f"\nThe job goes on. To end it: gradnet jobs stop {job}\n")
        raise typer.Exit(1) from None


def _bring_home(job: str, uri: str, out: Path, overwrite: bool) -> None:
    from gradnet_platform._jobs.results import fetch
    from gradnet_platform._jobs.vault import Vault, own_vault

    try:
        fetch(own_vault() or Vault(uri), job, out, overwrite)
    except GradNetError as error:
        again = f"Then: gradnet jobs fetch {job} --out DIR"
        raise GradNetError(f"the results were not fetched. {error} {again}") from None


def standing(attempt: "Attempt", saved: bool = True) -> str:
    """An attempt's status, and what a person may do next."""
    job = attempt.job
    if not attempt.ended:
        return f"{attempt.status}. Follow it with: gradnet jobs logs {job} --follow"
    if attempt.status == "finished":
        return f"finished. To get the results: gradnet jobs fetch {job} --out DIR"
    lost = attempt.status == "failed" and attempt.exit_code is None  # so the log does not say why
    why = f" ({' '.join(attempt.message.split())[-300:]})" if lost else ""
    return f"{attempt.status}{why}." + (f" To go on: gradnet jobs resume {job}" if saved else "")


def exit_code(attempt: "Attempt") -> int:
    """0 unless the attempt has ended badly, 2 if that was for bad input, and otherwise 1."""
    if attempt.status == "finished" or not attempt.ended:
        return 0
    return 2 if attempt.exit_code == 2 else 1


def fetched(out: Path) -> tuple[dict[str, Any] | None, str]:
    """The summary in a fetched folder, and the same for a person to read."""
    from gradnet_platform._cli.run import describe as of_run
    from gradnet_platform._cli.tune import describe as of_campaign

    for name, describe in (("campaign.json", of_campaign), ("result.json", of_run)):
        if (out / name).is_file():
            summary = json.loads((out / name).read_text("utf-8"))
            return summary, describe(summary, out)
    return None, f"The job has no result yet. Its checkpoints are in {out}."


def show_log(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)
