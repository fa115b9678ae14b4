"""Which MLflow store is in use, and a client for it that stays quiet and local."""

import logging
import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

from filelock import FileLock

from gradnet_core import GradNetError

if TYPE_CHECKING:
    from mlflow import MlflowClient

PRIVATE_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}
TIMEOUT = "MLFLOW_HTTP_REQUEST_TIMEOUT"
_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    TIMEOUT: "10",
}
_SQLITE = "sqlite:///"
_REASONS = {
    "Invalid Host header": "the server refuses this host name; add it, with its port, to its "
    "--allowed-hosts",
    r"code 401\b|401 Client|UNAUTHENTICATED": "the server needs other credentials; set "
    "MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN",
    r"code 403\b|403 Client|PERMISSION_DENIED": "this user lacks the permission; ask for it, or "
    "name an experiment of your own in MLFLOW_EXPERIMENT_NAME",
    r"The (\w+) \w+ must be in the 'active' state": r"the \1 has been deleted; restore it",
    r"No module named '(\w+)'": r"this store needs the package \1; install it",
    r"too many (\d+) error": r"the server answers with error \1; see its log",
    "Connection|timed out|timeout|resolve": "the server does not answer",
}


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
        reason = reason.replace(password, "***").replace(unquote(password), "***")
    for pattern, plain in _REASONS.items():
        if found := re.search(pattern, reason):
            reason = found.expand(plain)
            break
    return f"{without_secrets(uri)}: {reason[:300].rstrip('.')}"


@contextmanager
def explained(uri: str) -> Iterator[None]:
    """Turn any failure of this store into a `GradNetError`."""
    try:
        yield
    except GradNetError:
        raise
    except Exception as error:  # each kind of store has errors of its own
        raise GradNetError(
            f"MLflow at {explain(error, uri)}. Check the server, and MLFLOW_TRACKING_URI."
        ) from None


def first_use(uri: str) -> AbstractContextManager[object]:
    """Hold this while opening a store: processes that open a new database race its migrations."""
    if (database := sqlite_file(uri)) is None:
        return nullcontext()
    database.parent.mkdir(parents=True, exist_ok=True)
    return FileLock(f"{database}.lock")


def import_mlflow() -> None:
    """Import MLflow without telemetry, chatter, or minutes of retries."""
    os.environ.update(PRIVATE_ENVIRONMENT)
    for name, value in _DEFAULTS.items():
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


def upload(client: "MlflowClient", run_id: str, file: Path, folder: str | None) -> None:
    """Store an artifact. A server that passes it on to a bucket gets a second for each MiB."""
    usual = os.environ.get(TIMEOUT, _DEFAULTS[TIMEOUT])
    os.environ[TIMEOUT] = str(int(usual) + (file.stat().st_size >> 20))
    try:
        client.log_artifact(run_id, str(file), folder)
    finally:
        os.environ[TIMEOUT] = usual


def every_page(search: Callable[..., Any], *args: Any) -> Iterator[Any]:
    """All that one of the client's searches finds: a call gives only the first thousand."""
    yield from (page := search(*args))
    while page.token:
        yield from (page := search(*args, page_token=page.token))
