"""A cluster on this machine's loopback, to rehearse on: a Ray head, a worker and an MLflow server."""

import os
import secrets
import shlex
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

from gradnet_platform._atomic import write_text
from gradnet_platform._cluster.connection import private_environment
from gradnet_platform._processes import LOOPBACK, free_port, service
from gradnet_platform._runs.folder import locked
from gradnet_platform._tracking.server import mlflow_server

_STORE_BYTES = 500 << 20  # each node would otherwise reserve a third of the memory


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
        (folder / "home").mkdir(exist_ok=True)
        env = {
            **private_environment(folder / "home"),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": token.read_text(),
            "MLFLOW_TRACKING_URI": variables["MLFLOW_TRACKING_URI"],
        }
        # Not in `folder`: the paths of Ray's sockets must be short.
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="gradnet-", dir="/tmp", ignore_cleanup_errors=True)
        )
        tracking, gcs = stack.enter_context(ExitStack()), free_port()
        head = ["--head", f"--port={gcs}", f"--dashboard-port={port}", "--num-cpus=0"]
        head += ["--num-gpus=0", f"--temp-dir={scratch}", f"--ray-client-server-port={free_port()}"]
        worker = [f"--address={LOOPBACK}:{gcs}", *([f"--num-cpus={cpus}"] if cpus else [])]
        with ThreadPoolExecutor(1) as meanwhile:
            server = mlflow_server(f"sqlite:///{folder / 'mlflow.db'}", mlflow_port, folder)
            served = meanwhile.submit(tracking.enter_context, server)
            stack.enter_context(ray_node(head, env, folder / "head.log"))
            stack.enter_context(ray_node(worker, env, folder / "worker.log"))
            served.result()
        exports = [f"export {name}={shlex.quote(value)}\n" for name, value in variables.items()]
        write_text(folder / "env", "".join(["unset RAY_AUTH_TOKEN\n", *exports]))
        stack.callback((folder / "env").unlink, missing_ok=True)
        yield variables


def ray_node(
    options: Sequence[str], env: Mapping[str, str], log: Path, prefix: Sequence[str] = ()
) -> AbstractContextManager[Any]:
    """A Ray node on free ports. `prefix` is a command that runs it."""
    command = [*prefix, sys.executable, "-P", "-m", "ray.scripts.scripts", "start", "--block"]
    command += ["--min-worker-port=0", "--max-worker-port=0", "--dashboard-agent-listen-port=0"]
    command += [f"--object-store-memory={_STORE_BYTES}", *options]
    log.unlink(missing_ok=True)

    def ready() -> bool:
        return b"Ray runtime started" in log.read_bytes()

    return service("A Ray node", command, {**env, "PYTHONUNBUFFERED": "1"}, log, ready)


def _token_file(folder: Path) -> Path:
    """A token that only this user can read, kept from one start to the next."""
    path = folder / "token"
    if not path.exists():
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(secrets.token_hex(32))
    return path
