"""`gradnet tune`: from a campaign to its output folder and its MLflow runs."""

import json
from collections.abc import Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from gradnet_core import InputError
from gradnet_platform._atomic import write_json
from gradnet_platform._cluster.connection import cluster_address, connected, local_nodes
from gradnet_platform._cluster.plan import Nodes, Plan, make_plan
from gradnet_platform._problem.task import Task, file_hash, try_loss
from gradnet_platform._runs import folder
from gradnet_platform._runs.display import Display
from gradnet_platform._runs.interrupts import Interrupts
from gradnet_platform._runs.results import RESULT_FILES, write_result
from gradnet_platform._tracking.journal import PARENT, Journal
from gradnet_platform._tracking.provenance import outcome_tags
from gradnet_platform._tuning.book import Book
from gradnet_platform._tuning.campaign import Campaign, load_campaign
from gradnet_platform._tuning.report import best_trial, summary, write_best
from gradnet_platform._tuning.tasks import Tasks

_MANIFEST = "checkpoints/campaign.json"
_FILES = ("campaign.json", "best.yaml", "trials.csv", "search.png", *RESULT_FILES)
WRITTEN = (*_FILES, "checkpoints", "trials", "tracking")


def tune(
    campaign: str | PathLike[str] | Mapping[str, Any],
    out: str | PathLike[str],
    changes: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    address: str | None = None,
) -> dict[str, Any]:
    """Run a campaign into the folder `out`, and return the contents of its campaign.json.

    Args:
        campaign: A campaign file, or a mapping with a file's keys.
        changes: Values for keys of the campaign or its problem, such as `{"trials": 50}`.
        resume: Go on with the campaign in `out`, if there is one.
        overwrite: Replace the campaign in `out`.
        address: A Ray cluster to run on.

    Bad input raises `InputError`. A campaign that fails or is interrupted says so in `status`.
    """
    return run_campaign(
        load_campaign(campaign, changes),
        Path(out),
        Display(),
        resume=resume,
        overwrite=overwrite,
        address=address,
    )


def run_campaign(
    campaign: Campaign,
    out: Path,
    display: Display,
    *,
    resume: bool,
    overwrite: bool,
    address: str | None,
) -> dict[str, Any]:
    """`tune`, for a validated campaign and with a display."""
    with campaign.problem.document.blamed():
        inputs = [campaign.document.path, *campaign.source, *campaign.files()]

    def check_folder() -> dict[str, Any] | None:
        return folder.check_folder(
            out, _MANIFEST, WRITTEN, inputs, resume=resume, overwrite=overwrite
        )

    manifest = check_folder()
    with ExitStack() as stack:
        journal = stack.enter_context(Journal(display.note))  # its uploader warms up meanwhile
        tasks = Tasks(campaign)
        largest, identity = tasks.check(), _identity(campaign)
        if changed := manifest and folder.differences(manifest["stated"], identity):
            raise InputError(
                f"the campaign has changed since the one in {out} began: {', '.join(changed)}. "
                "Undo that to resume, or give another --out."
            )
        with campaign.problem.document.blamed():
            try_loss(tasks.default)
        address = cluster_address(address)
        plan = None if address else _plan(campaign, largest, local_nodes())
        with ExitStack() as cluster:
            plan = plan or _plan(campaign, largest, cluster.enter_context(connected(address)))
            stack.enter_context(folder.locked(out))
            if not check_folder():
                folder.begin_afresh(out, _MANIFEST, WRITTEN, {"stated": identity})
            journal.open(out)
            book = Book(out, campaign, tasks, journal, display)
            stopping = stack.enter_context(Interrupts())
            try:
                book.open()
                complete = _execute(book, plan, address, cluster, stopping)
            except BaseException:
                book.suspend()
                journal.end_all("failed")
                raise
        book.suspend()
        result = summary(campaign, tasks.default, book.ordered(), book.seconds(), complete)
        _conclude(out, book, journal, result)
    return {**result, "mlflow_run_id": journal.run_id(PARENT)}


def _identity(campaign: Campaign) -> dict[str, Any]:
    """What a resume must find unchanged. The limits may be raised, to search further."""
    search = campaign.stated(file_hash)["search"]
    own = {
        **{f"search.{key}": values for key, values in search.items()},
        "method": campaign.method,
        "seed": campaign.keys.seed,
        "seeds": campaign.keys.seeds,
        "early_stopping": campaign.stops_early,
    }
    problem = folder.identity(campaign.problem, campaign.problem.stated())
    return {**problem, **json.loads(json.dumps(own))}


def _plan(campaign: Campaign, task: Task, nodes: Nodes) -> Plan:
    with campaign.problem.document.blamed():
        return make_plan(campaign.problem.keys.resources, campaign.trials, task, nodes)


def _execute(
    book: Book, plan: Plan, address: str | None, cluster: ExitStack, stopping: Interrupts
) -> bool:
    """Run the trials that are left. Returns whether none is."""
    from gradnet_platform._tuning.director import Director
    from gradnet_platform._tuning.tuner import run_trials

    director = Director(book, plan)
    if director.done():
        return True
    for note in [*book.tasks.default.notes, _announcement(book.campaign, plan)]:
        book.display.note(note)
    cluster.enter_context(connected(address))
    stopping.install()
    if not stopping():
        run_trials(director, plan, stopping)
    return director.done()


def _announcement(campaign: Campaign, plan: Plan) -> str:
    keys = campaign.keys
    limits = [f"{campaign.trials:,} trials"] if keys.trials or not keys.max_seconds else []
    limits += [f"{keys.max_seconds:g} s"] if keys.max_seconds else []
    search = {"optuna": "Optuna's search", "random": "Random search", "grid": "Grid search"}
    asha = " with ASHA" if campaign.stops_early else ""
    where = str(plan).replace("to a restart", "to a trial")
    return f"{search[campaign.method]}{asha}, up to {' or '.join(limits)}, {where}."


def _conclude(out: Path, book: Book, journal: Journal, result: dict[str, Any]) -> None:
    """Write the best trial and the summary, and close the parent run with them."""
    trials, tags = book.ordered(), {}
    if (best := best_trial(trials, book.maximize)) and (outcome := book.best_outcome(best)):
        task = book.task(best)
        write_best(out, book.campaign, best, task)
        if trouble := write_result(out, task, [outcome], outcome.bound):
            book.display.note(trouble)
        if task.output.pictures:
            _draw_search(out, book, best.number)
        tags = {**outcome_tags(outcome), "best_trial": best.name}
    write_json(out / "campaign.json", {**result, "mlflow_run_id": journal.run_id(PARENT)})
    journal.stamp(PARENT, out / "campaign.json")
    numbers = ("value", "default_value", "seconds")
    journal.metrics(PARENT, {n: result[n] for n in numbers if result[n] is not None}, len(trials))
    journal.upload(PARENT, [out / name for name in _FILES])
    journal.end(PARENT, result["status"], tags)


def _draw_search(out: Path, book: Book, best: int) -> None:
    from gradnet_platform._pictures.search import Axis, Mark, search_figure
    from gradnet_platform._pictures.style import save
    from gradnet_platform._tuning.trials import brief

    campaign, objective = book.campaign, book.tasks.default.objective
    axes = [Axis(key, values.log, brief) for key, values in campaign.search.items()]
    marks = [Mark(t.number, t.status, t.value(book.maximize), t.shown) for t in book.ordered()]
    try:
        figure = search_figure(campaign.keys.name, objective, axes, marks, best, campaign.swept)
        save(figure, out / "search.png")
    except Exception as error:  # the numbers are worth more than a picture of them
        book.display.note(f"The search could not be drawn ({error}).")
