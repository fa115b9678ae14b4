"""Where to look in the MLflow UI."""

import json
from collections.abc import Mapping
from typing import Any

from gradnet_platform._tracking.delivery import Delivery

DEFAULT_PORT = 5000


def runs_link(
    server: str, experiment_id: str, run_id: str | None = None, *, view: str | None = None
) -> str:
    """The table of an experiment's runs, or one run.

    Without `workflowType`, MLflow shows its GenAI pages.
    """
    run = f"/{run_id}" if run_id else ""
    query = "workflowType=machine_learning" + (f"&viewStateShareKey={view}" if view else "")
    return f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs{run}?{query}"


def where_to_look(delivery: Delivery) -> str | None:
    """A line for the end of a run or a campaign, if it reached MLflow."""
    if delivery.experiment_id is None:
        return None
    if delivery.uri.startswith(("http://", "https://")):
        return runs_link(delivery.uri, delivery.experiment_id, view=delivery.view)
    link = runs_link(f"http://127.0.0.1:{DEFAULT_PORT}", delivery.experiment_id, view=delivery.view)
    return f"run `gradnet ui`, then open {link}"


def saved_view(parent_id: str, record: Mapping[str, Any], millis: int) -> tuple[str, str]:
    """The experiment's tag that the UI lists under Views: this run's children, best first."""
    columns = ["metrics.`value`", *(f"params.`{key}`" for key in record["params"]), "tags.`status`"]
    state = {
        "searchFilter": f"tags.mlflow.parentRunId = '{parent_id}'",
        "orderByKey": columns[0],
        "orderByAsc": not record["maximize"],
        "selectedColumns": columns,
    }
    view = {"name": record["name"], "createdAt": millis, "state": json.dumps(state)}
    return f"mlflow.sharedViewState.{parent_id}", json.dumps(view)
