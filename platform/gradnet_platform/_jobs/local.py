"""A cluster on loopback, to rehearse on: a Ray head, a worker and an MLflow server."""

import os
import secrets
import shlex
import sys
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from gradnet_platform._atomic import write_text
from gradnet_platform._cluster.connection import private_environment
from gradnet_platform._jobs import local_nodes
from gradnet_platform._processes import LOOPBACK, service
from gradnet_platform._runs.folder import locked
from gradnet_platform._tracking.server import mlflow_server


@contextmanager
def local_cluster(
    folder: Path, port: int, mlflow_port: int, cpus: int | None = None
) -> Iterator[dict[str, str]]:
    """Run the three, and yield the variables that a submitter needs. `folder`/env exports them."""
    folder = folder.resolve()
    with ExitStack() as stack:
        stack.enter_context(locked(folder))
        token = _token_file(folder)
        variables = {
            "RAY_API_SERVER_ADDRESS": f"http://{LOOPBACK}:{port}",
            "RAY_AUTH_TOKEN_PATH": str(token),
            "MLFLOW_TRACKING_URI": f"http://{LOOPBACK}:{mlflow_port}",
        }
        tracking = stack.enter_context(ExitStack())
        with ThreadPoolExecutor(1) as meanwhile:
            server = mlflow_server(f"sqlite:///{folder / 'mlflow.db'}", mlflow_port, folder)
            served = meanwhile.submit(tracking.enter_context, server)
            stack.enter_context(_ray(folder, port, cpus, variables))
            served.result()
        exports = [f"export {name}={shlex.quote(value)}\n" for name, value in variables.items()]
        write_text(folder / "env", "".join(["unset RAY_AUTH_TOKEN\n", *exports]))
        stack.callback((folder / "env").unlink, missing_ok=True)
        yield variables


@contextmanager
def _ray(folder: Path, port: int, cpus: int | None, variables: Mapping[str, str]) -> Iterator[None]:
    (home := folder / "home").mkdir(exist_ok=True)
    (log := folder / "ray.log").unlink(missing_ok=True)
    command = [sys.executable, "-P", "-m", local_nodes.__name__, str(port), str(cpus or 0)]
    # Not in `folder`: the paths of Ray's sockets must be short.
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as scratch:
        env = {
            **private_environment(home),
            "RAY_TMPDIR": scratch,
            "RAY_AUTH_TOKEN": Path(variables["RAY_AUTH_TOKEN_PATH"]).read_text(),
            "MLFLOW_TRACKING_URI": variables["MLFLOW_TRACKING_URI"],
        }
        with service("Ray", command, env, log, lambda: local_nodes.READY in log.read_text()):
            yield


def _token_file(folder: Path) -> Path:
    """A token that only this user can read, kept from one start to the next."""
    path = folder / "token"
    if not path.exists():
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(secrets.token_hex(32))
    return path
