"""An MLflow server on loopback, for a store on this machine."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from gradnet_platform._processes import LOOPBACK, service
from gradnet_platform._tracking import store


@contextmanager
def mlflow_server(uri: str, port: int, folder: Path) -> Iterator[str]:
    """Serve this store, and yield the address. `folder` takes the log and the proxied artifacts."""
    folder.mkdir(parents=True, exist_ok=True)
    url = f"http://{LOOPBACK}:{port}"
    command = [sys.executable, "-P", "-m", "mlflow", "server", "--workers", "1"]
    command += ["--host", LOOPBACK, "--port", str(port)]
    command += ["--artifacts-destination", (folder / "artifacts").resolve().as_uri()]
    env = {
        **store.PRIVATE_ENVIRONMENT,
        "MLFLOW_BACKEND_STORE_URI": uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    with service("The MLflow server", command, env, folder / "server.log", lambda: _answers(url)):
        yield url


def _answers(url: str) -> bool:
    try:
        build_opener(ProxyHandler({})).open(f"{url}/health", timeout=2).close()
    except OSError:
        return False
    return True
