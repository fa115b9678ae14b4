"""Getting a network back from MLflow."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from gradnet_core import Graph, InputError
from gradnet_platform._files.graphs import read_graph
from gradnet_platform._tracking import store

if TYPE_CHECKING:
    import networkx as nx


def load_network(run_id: str, tracking_uri: str | None = None) -> "nx.Graph":
    """The network of an MLflow run (a parent, a restart or a trial), as a NetworkX graph."""
    return fetch_graph(run_id, tracking_uri).to_networkx()


def fetch_graph(run_id: str, uri: str | None = None) -> Graph:
    """The network of the run with this id, which may be written `runs:/ID`."""
    run_id, uri = run_id.removeprefix("runs:/").strip("/"), uri or store.tracking_uri()
    fix = "Check the id, and that MLFLOW_TRACKING_URI or the working folder is that of the run."
    if (database := store.sqlite_file(uri)) and not database.exists():
        raise InputError(f"there is no MLflow store at {database}. {fix}")
    with tempfile.TemporaryDirectory() as folder:
        try:
            file = store.open_client(uri).download_artifacts(run_id, "network.graphml", folder)
        except Exception as error:  # each artifact store has errors of its own
            reason = store.explain(error, uri)
            raise InputError(f"no network of run {run_id!r} was found ({reason}). {fix}") from None
        return read_graph(Path(file))
