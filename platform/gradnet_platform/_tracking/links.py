"""Where to look in the MLflow UI."""

from gradnet_platform._tracking.receipt import Receipt

DEFAULT_PORT = 5000


def runs_link(server: str, experiment_id: str, run_id: str | None = None) -> str:
    """The table of an experiment's runs, or one run. Without `workflowType`, MLflow shows its GenAI pages."""
    run = f"/{run_id}" if run_id else ""
    return f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs{run}?workflowType=machine_learning"


def where_to_look(receipt: Receipt) -> str | None:
    """A line for the end of a run, if it reached MLflow."""
    if receipt.experiment_id is None:
        return None
    if receipt.uri.startswith(("http://", "https://")):
        return runs_link(receipt.uri, receipt.experiment_id)
    return f"run `gradnet ui`, then open {runs_link(f'http://127.0.0.1:{DEFAULT_PORT}', receipt.experiment_id)}"
