"""Which MLflow store is in use, and a client for it that stays quiet and local."""

import logging
import os
import re
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from filelock import FileLock

if TYPE_CHECKING:
    from mlflow import MlflowClient

PRIVATE_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}
_IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0", "MLFLOW_HTTP_REQUEST_TIMEOUT": "10"}
_SQLITE = "sqlite:///"


def tracking_uri() -> str:
    """MLFLOW_TRACKING_URI, or else SQLite in the working folder. A database's path is absolute."""
    uri = os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}.gradnet/mlflow.db"
    database = sqlite_file(uri)
    return f"{_SQLITE}{database}" if database else uri


def experiment_name() -> str:
    """The experiment that holds the runs."""
    return os.environ.get("MLFLOW_EXPERIMENT_NAME") or "gradnet"


def sqlite_file(uri: str) -> Path | None:
    """The database of an embedded store."""
    return Path(uri.removeprefix(_SQLITE)).resolve() if uri.startswith(_SQLITE) else None


def without_secrets(uri: str) -> str:
    """The address without its user and password, fit for a message or a file."""
    credentials, at, _ = urlsplit(uri).netloc.rpartition("@")
    return uri.replace(credentials + at, "", 1)


def explain(error: Exception, uri: str) -> str:
    """Why a call to this store failed, in a few words and without its password."""
    reason = " ".join(str(error).split())
    if password := urlsplit(uri).password:
        reason = reason.replace(password, "***")
    if "Invalid Host header" in reason:
        reason = "the server refuses this host name; add it, with its port, to its --allowed-hosts"
    elif re.search("Connection|timed out|timeout|resolve", reason):
        reason = "the server does not answer"
    return f"{without_secrets(uri)}: {reason[:300]}"


def first_use(uri: str) -> AbstractContextManager[object]:
    """Hold this while opening a store: processes that open a new database race its migrations."""
    if (database := sqlite_file(uri)) is None:
        return nullcontext()
    database.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(f"{database}.lock")


def import_mlflow() -> None:
    """Import MLflow without telemetry, chatter, or minutes of retries."""
    os.environ.update(PRIVATE_ENVIRONMENT)
    for name, value in _IMPATIENT.items():
        os.environ.setdefault(name, value)
    import mlflow  # noqa: F401

    for name in ("mlflow", "alembic"):
        logging.getLogger(name).setLevel(logging.ERROR)


def open_client(uri: str) -> "MlflowClient":
    """A client for this store, which is created if it is an embedded one."""
    import_mlflow()
    from mlflow import MlflowClient

    with first_use(uri):
        return MlflowClient(uri)


def open_experiment(client: "MlflowClient", uri: str, name: str) -> str:
    """The experiment's id. It is created, or restored, if need be."""
    with first_use(uri):
        found = client.get_experiment_by_name(name)
        if found is None:
            database = sqlite_file(uri)
            artifacts = (database.parent / "artifacts").as_uri() if database else None
            return str(
                client.create_experiment(
                    name, artifacts, {"mlflow.experimentKind": "custom_model_development"}
                )
            )
        if found.lifecycle_stage == "deleted":  # MLflow never frees a deleted experiment's name
            client.restore_experiment(found.experiment_id)
        return str(found.experiment_id)
