"""`gradnet submit`, and seeing a job through, which `gradnet jobs` shares."""

import json
import sys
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
    from gradnet_platform._jobs.results import fetch
    from gradnet_platform._jobs.submission import await_start, follow
    from gradnet_platform._jobs.vault import Vault, own_vault
    from gradnet_platform._tracking.links import runs_link

    report: dict[str, Any] = {"job_id": order.job, "ray": cluster.link(order.attempt)}
    say = (lambda text: None) if as_json else (lambda text: print(text, flush=True))
    say(f"job     {order.job}\nRay     {report['ray']}")
    if not cluster.guarded:
        _note("Warning: this cluster asks for no token. Whoever reaches it can run code on it.")
    try:
        if found := await_start(cluster, order.attempt):
            link = runs_link(order.uri or found.uri, found.experiment_id, found.run_id)
            report.update(mlflow=link, mlflow_run_id=found.run_id)
            say(f"MLflow  {link}")
        attempt = cluster.look(order.attempt)
        if wait or out or (attempt.ended and attempt.status != "finished"):
            attempt = follow(cluster, order.attempt, show_log)
            found = found or saved_at(cluster, attempt)
    except KeyboardInterrupt:
        _note(f"\nThe job goes on. To end it: gradnet jobs stop {order.job}")
        raise typer.Exit(1) from None
    if not (out and attempt.status == "finished"):
        say(f"status  {standing(attempt, saved=bool(found) or order.resumes)}")
    report["status"] = attempt.status
    if out and found:
        try:
            fetch(own_vault() or Vault(found.uri), order.job, out, overwrite)
        except GradNetError as error:
            again = f"Then: gradnet jobs fetch {order.job} --out DIR"
            raise GradNetError(f"the results were not fetched. {error} {again}") from None
        report["result"], text = fetched(out)
        say(text)
    if as_json:
        print(to_json(report))
    raise typer.Exit(exit_code(attempt))


def saved_at(cluster: "Cluster", attempt: "Attempt") -> Any:
    """Where the attempt's log says that it is saved, if it does."""
    from gradnet_platform._jobs.order import Whereabouts

    return Whereabouts.from_log(cluster.log(attempt.id))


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


def _note(text: str) -> None:
    show_log(f"{text}\n")
