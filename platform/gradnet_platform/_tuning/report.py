"""What a campaign leaves for people: trials.csv, best.yaml and the summary in campaign.json."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gradnet_platform._atomic import write_text
from gradnet_platform._files.writers import write_table
from gradnet_platform._problem.document import to_yaml
from gradnet_platform._problem.task import Task, filled
from gradnet_platform._tuning.campaign import Campaign
from gradnet_platform._tuning.trials import ENDED, Trial, cell

FORMAT = 1


def best_trial(trials: Sequence[Trial], maximize: bool) -> Trial | None:
    """The best of those that ran to their end: no other's value could be had again."""
    finished = [trial for trial in trials if trial.status == "finished"]
    return (max if maximize else min)(
        finished, key=lambda trial: trial.value(maximize) or 0.0, default=None
    )


def write_trials(out: Path, campaign: Campaign, trials: Sequence[Trial], maximize: bool) -> None:
    """Write trials.csv, with a row for each trial."""
    seeded = ["seeds", "spread", "best_seed", "best_seed_value"] if campaign.keys.seeds > 1 else []
    header = ["trial", "status", "value", *campaign.search, *seeded, "steps", "seconds", "reason"]

    def row(trial: Trial) -> list[Any]:
        values = trial.seed_values(maximize)
        cells = {
            "trial": trial.number,
            "status": trial.status,
            "value": trial.value(maximize),
            "seeds": len(values),
            "spread": statistics.stdev(values) if len(values) > 1 else None,
            "best_seed": trial.best_seed,
            "best_seed_value": trial.best_value,
            "steps": trial.steps,
            "seconds": sum(run["seconds"] for run in trial.runs),
            "reason": trial.reason or None,
            **{key: cell(value) for key, value in trial.shown.items()},
        }
        return [cells.get(name) for name in header]

    write_table(out / "trials.csv", header, map(row, trials))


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
    default = best_trial([trial for trial in trials if trial.number == 0], maximize)
    statuses = [trial.status for trial in trials]
    return {
        "format": FORMAT,
        "name": campaign.keys.name,
        "status": "interrupted" if not complete else "finished" if best else "failed",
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
        "trials": {status: statuses.count(status) for status in (*ENDED, "interrupted")},
        "reason": next((t.reason for t in trials if t.status == "failed" and not best), ""),
        "seconds": seconds,
        "mlflow_run_id": None,
    }
