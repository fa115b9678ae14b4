"""`gradnet tune`: from a campaign to its output folder and its MLflow runs."""

import json
from collections.abc import Mapping
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from gradnet_core import InputError
from gradnet_platform._cluster.connection import cluster_address, connected, local_nodes
from gradnet_platform._cluster.faults import Faults
from gradnet_platform._cluster.plan import Plan, make_plan
from gradnet_platform._notes import noting
from gradnet_platform._problem.document import flattened
from gradnet_platform._problem.task import file_hash
from gradnet_platform._runs import folder
from gradnet_platform._runs.events import Display, Outcome
from gradnet_platform._runs.interrupts import Interrupts
from gradnet_platform._runs.results import details
from gradnet_platform._runs.store import Store
from gradnet_platform._tracking.journal import PARENT
from gradnet_platform._tracking.provenance import final_metrics
from gradnet_platform._tuning.campaign import Campaign, load_campaign
from gradnet_platform._tuning.report import best_trial, row, summary, write_best
from gradnet_platform._tuning.rungs import ASHA_RUNGS, Rungs
from gradnet_platform._tuning.tasks import Tasks
from gradnet_platform._tuning.trial_store import TrialStore
from gradnet_platform._tuning.trials import ENDED, brief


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
    extra = [*folder.FRONT_FILES] if campaign.keys.front else []
    extra += ["tensorboard"] if campaign.problem.keys.output.tensorboard else []
    output = folder.Folder(out, "campaign", inputs, resume, overwrite, extra)
    with Store(output, display) as store, noting(store.note), ExitStack() as stack:
        tasks = Tasks(campaign)
        largest, identity = tasks.check(), _identity(campaign)
        if changed := output.manifest and folder.differences(output.manifest["stated"], identity):
            raise InputError(
                f"the campaign has changed since the one in {out} began: {', '.join(changed)}. "
                "Undo that to resume, or give another --out."
            )
        store.note(*tasks.default.notes)
        address = cluster_address(address)
        with ExitStack() as cluster:
            nodes = cluster.enter_context(connected(address)) if address else local_nodes()
            plan = make_plan(campaign.problem, campaign.trials, largest, nodes)
            store.open({"stated": identity})
            rungs = ASHA_RUNGS if campaign.stops_early else Rungs()
            trials = TrialStore(campaign, tasks, store, rungs)
            trials.stopping = stopping = stack.enter_context(Interrupts())
            try:
                trials.open(_params(campaign))
                if not _is_over(trials):
                    from gradnet_platform._tuning.tuner import run_trials

                    display.note(_announcement(campaign, plan))
                    cluster.enter_context(connected(address))
                    stopping.install()
                    run_trials(trials, Faults(plan, display.note))
            finally:
                trials.suspend()
        ended = all(trial.status in ENDED for trial in trials.ordered())
        result = _conclude(trials, _is_over(trials) or (ended and not stopping()))
    return {**result, "mlflow_run_id": store.journal.run_id(PARENT)}


def _params(campaign: Campaign) -> dict[str, Any]:
    """Those of the parent run. A searched key has its range, and no value."""
    ranges = {f"search.{key}": f"{r.kind} {list(r.values)}" for key, r in campaign.search.items()}
    return {**dict.fromkeys(campaign.search), **flattened({"campaign": _own(campaign)}), **ranges}


def _identity(campaign: Campaign) -> dict[str, Any]:
    """What a resume must find unchanged. The limits may be raised, to search further."""
    stated = campaign.stated(file_hash)
    search = {f"search.{key}": values for key, values in stated.get("search", {}).items()}
    own = {**search, **_own(campaign), "front": stated.get("front")}
    problem = folder.identity(campaign.problem, campaign.problem.stated())
    return {**problem, **json.loads(json.dumps(own))}


def _own(campaign: Campaign) -> dict[str, Any]:
    seeds = {"seed": campaign.keys.seed, "seeds": campaign.keys.seeds}
    return {"method": campaign.method, "early_stopping": campaign.stops_early, **seeds}


def _is_over(trials: TrialStore) -> bool:
    """Whether no trial is left to end, and a limit allows no other."""
    begun = trials.ordered()
    full = len(begun) >= trials.campaign.trials or (0 in trials.trials and trials.out_of_time())
    return full and all(trial.status in ENDED for trial in begun)


def _announcement(campaign: Campaign, plan: Plan) -> str:
    keys = campaign.keys
    limits = [f"{campaign.trials:,} trials"] if keys.trials or not keys.max_seconds else []
    limits += [f"{keys.max_seconds:g} s"] if keys.max_seconds else []
    search = {"optuna": "Optuna's search", "random": "Random search", "grid": "Grid search"}
    asha = " with ASHA" if campaign.stops_early else ""
    return f"{search[campaign.method]}{asha}, up to {' or '.join(limits)}, {plan}."


def _conclude(trials: TrialStore, complete: bool) -> dict[str, Any]:
    """Write the best trial and the summary, and close the parent run with them."""
    campaign, store, begun = trials.campaign, trials.store, trials.ordered()
    result = summary(campaign, trials.tasks.default, begun, trials.seconds(), complete)
    outcome, tags = Outcome(0, 0, "failed"), {}
    if best := best_trial(begun, trials.maximize):
        outcome, task = trials.best_outcome(best), trials.tasks.at(best.params)
        tags = {"best_trial": best.name}
        write_best(store.out, campaign, best, task)
        store.write(store.out, task, [outcome], outcome.bound)
        if task.output.pictures:
            with store.drawing(task):
                _draw(trials, best.number)
    result.update(details(outcome))
    before = {"default_value": result["default_value"]}
    numbers = final_metrics({**result, "metrics": before})
    store.journal.metrics(PARENT, numbers, len(begun))
    store.conclude("campaign.json", result)
    store.end(PARENT, result["status"], outcome, **tags)
    return result


def _draw(trials: TrialStore, best: int) -> None:
    from gradnet_platform._pictures.front import front_figure
    from gradnet_platform._pictures.search import Axis, Mark, search_figure
    from gradnet_platform._pictures.style import save

    campaign, objective, out = trials.campaign, trials.tasks.default.objective, trials.store.out
    name, maximize = campaign.keys.name, trials.maximize
    if front := campaign.keys.front:
        rows = [row(trial, maximize) for trial in trials.ordered()]
        save(front_figure(name, objective, front["of"], rows), out / "front.png")
    axes = [Axis(key, values.log, brief) for key, values in campaign.search.items()]
    marks = [
        Mark(t.number, t.status, None if t.status == "infeasible" else t.value(maximize), t.shown)
        for t in trials.ordered()
    ]
    if any(mark.value is not None for mark in marks):
        save(search_figure(name, objective, axes, marks, best, campaign.swept), out / "search.png")
