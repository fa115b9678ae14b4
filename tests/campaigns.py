"""Reading what a campaign has left, for tests."""

import csv
import json

from gradnet_platform._problem.problem import load_problem
from gradnet_platform._problem.task import build_task
from gradnet_platform._runs.attempt import run_attempt
from gradnet_platform._tracking.store import open_client


def rows_of(out):
    """The rows of trials.csv, or none if it is not there yet."""
    if not (out / "trials.csv").exists():
        return []
    with (out / "trials.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def summary_of(out):
    return json.loads((out / "campaign.json").read_text())


def runs_of(out, uri):
    """A client, the campaign's parent run, and its children in the order of their trials."""
    client = open_client(uri)
    parent = client.get_run(summary_of(out)["mlflow_run_id"])
    children = client.search_runs(
        [parent.info.experiment_id], f"tags.mlflow.parentRunId = '{parent.info.run_id}'"
    )
    return client, parent, sorted(children, key=lambda run: int(run.data.tags["trial"]))


def values_of(problem, changes=None):
    """The value of each restart of a problem, run in this process."""
    loaded = load_problem(problem, changes)
    task = build_task(loaded)
    return [run_attempt(task, restart).value for restart in range(loaded.keys.restarts)]
