"""What a campaign leaves for people: its tables, best.yaml, and the summary in campaign.json."""

import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gradnet_core._internal import relative_gap, tightest
from gradnet_platform._atomic import write_text
from gradnet_platform._files.writers import write_table
from gradnet_platform._problem.document import to_yaml
from gradnet_platform._problem.task import Task, filled
from gradnet_platform._runs.results import rank
from gradnet_platform._tuning.campaign import Campaign
from gradnet_platform._tuning.trials import Trial, cell

FORMAT = 1
_COUNTED = ("finished", "stopped", "failed", "interrupted")


def best_trial(trials: Sequence[Trial], maximize: bool) -> Trial | None:
    """The best of those that ran to their end: no other's value could be had again."""
    return min(
        (trial for trial in trials if trial.status in ("finished", "infeasible")),
        key=lambda t: rank(t.status, t.violation(maximize), t.value(maximize), maximize),
        default=None,
    )


def row(trial: Trial, maximize: bool) -> dict[str, Any]:
    """All that a table may say of a trial."""
    seeds, value = trial.per_seed(maximize), trial.value(maximize)
    bound = tightest((run.get("bound") for run in trial.runs), maximize)
    finished = trial.status == "finished"
    errors = [run["stderr"] for run in seeds if run.get("stderr") is not None]
    return {
        "trial": trial.number,
        "status": trial.status,
        "value": value,
        "bound": bound,
        "gap": relative_gap(value, bound, maximize=maximize) if value and finished else None,
        # Every seed is valued on the same draws, so their errors do not average out.
        "stderr": statistics.fmean(errors) if errors else None,
        "violation": trial.violation(maximize) or None,
        "seeds": len(seeds),
        "spread": statistics.stdev(run["value"] for run in seeds) if len(seeds) > 1 else None,
        "best_seed": trial.best_seed,
        "best_seed_value": trial.best_value,
        "steps": trial.steps,
        "seconds": trial.seconds,
        "reason": trial.reason or None,
        **{key: cell(value) for key, value in trial.shown.items()},
    }


def write_tables(out: Path, campaign: Campaign, trials: Sequence[Trial], maximize: bool) -> None:
    """Write trials.csv, with a row for each trial, and front.csv if it is a front."""
    rows = [row(trial, maximize) for trial in trials]
    seeded = ["seeds", "spread", "best_seed", "best_seed_value"] if campaign.keys.seeds > 1 else []
    rare = [name for name in ("stderr", "violation") if any(r[name] is not None for r in rows)]
    first, last = ["trial", "status", "value", *campaign.search], ["steps", "seconds", "reason"]
    headers = {"trials.csv": [*first, *seeded, *last, *rare]}
    if campaign.keys.front:
        headers["front.csv"] = [*campaign.search, "value", "bound", "gap", *rare, "status", "trial"]
    for name, header in headers.items():
        write_table(out / name, header, ([r.get(column) for column in header] for r in rows))


def write_best(out: Path, campaign: Campaign, trial: Trial, task: Task) -> None:
    """Write best.yaml: the problem that gave the trial's best network, with nothing left open."""
    values = filled(campaign.at(trial.params), task)
    values["train"]["seed"] = trial.best_seed
    # The number of shards changes the rounding, which noise can grow into another network.
    values["resources"].update(workers=None, shards=trial.shards)
    note = f"# Trial {trial.number} of a campaign. `gradnet run` on this gives {trial.best_value!r}"
    if campaign.keys.seeds > 1:
        mean = trial.value(task.objective.maximize)
        note += f",\n# the best of its {campaign.keys.seeds} seeds, whose mean is {mean!r}"
    write_text(out / "best.yaml", f"{note}.\n{to_yaml(values)}")


def summary(
    campaign: Campaign, task: Task, trials: Sequence[Trial], seconds: float, complete: bool
) -> dict[str, Any]:
    """The contents of campaign.json."""
    maximize = task.objective.maximize
    best = best_trial(trials, maximize)
    default = best_trial(
        [trial for trial in trials if (trial.number, trial.status) == (0, "finished")], maximize
    )
    return {
        "format": FORMAT,
        "name": campaign.keys.name,
        "status": "interrupted" if not complete else best.status if best else "failed",
        "objective": task.objective.name,
        "maximize": maximize,
        "method": campaign.method,
        "sweep": bool(campaign.swept),
        "seeds": campaign.keys.seeds,
        "value": best and best.value(maximize),
        "default_value": default and default.value(maximize),
        "best_trial": best and best.number,
        "best_params": best and best.shown,
        "best_seed": best and best.best_seed,
        "best_seed_value": best and best.best_value,
        "trials": {**dict.fromkeys(_COUNTED, 0), **Counter(trial.status for trial in trials)},
        "reason": next((t.reason for t in trials if t.status == "failed" and not best), ""),
        "seconds": seconds,
    }
