"""Reaching Ray: the user's cluster, or an embedded one that keeps to this machine."""

import logging
import os
import secrets
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from urllib.parse import urlsplit

from gradnet_core import GradNetError, InputError
from gradnet_core._internal import usable_cores
from gradnet_platform._cluster.plan import Nodes

USER_HOME = "GRADNET_USER_HOME"
_QUIET = {"RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0", "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "1"}


def cluster_address(address: str | None) -> str | None:
    """The cluster to use: the one named, RAY_ADDRESS, or one that this process has joined."""
    joined = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    return address or os.environ.get("RAY_ADDRESS") or ("auto" if joined else None)


def local_nodes() -> Nodes:
    """What an embedded cluster would have."""
    import torch

    return Nodes([(usable_cores(), torch.cuda.device_count())])


def cluster_nodes() -> Nodes:
    """What the connected cluster has now. An autoscaler labels the nodes that it manages."""
    import ray

    alive = [node for node in ray.nodes() if node["Alive"]]
    shapes = [(node["Resources"].get("CPU", 0), node["Resources"].get("GPU", 0)) for node in alive]
    return Nodes(shapes, any(node.get("Labels", {}).get("ray.io/node-group") for node in alive))


def private_environment(home: Path) -> dict[str, str]:
    """The variables with which a Ray head listens on loopback and contacts nothing outside.

    Every head asks the cloud metadata addresses, whatever the usage setting, unless it finds
    ~/ray_bootstrap_config.yaml. So it is given `home`, which holds one.
    """
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    return {
        **_QUIET,
        "HOME": str(home),
        USER_HOME: os.environ.get(USER_HOME, str(Path.home())),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "off",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }


@contextmanager
def connected(address: str | None) -> Iterator[Nodes]:
    """Join the cluster at this address, or start an embedded one, for the length of the block."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield cluster_nodes()
        return
    with ExitStack() as stack:
        stack.enter_context(environment(_QUIET))
        if address is None:
            _start_embedded(stack)
        else:
            _join(address, stack)
        yield cluster_nodes()


def _start_embedded(stack: ExitStack) -> None:
    # Ray reads its loopback switch on import. It is set in the module, so that it can be put back.
    from ray._private import ray_constants

    stack.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER)
    ray_constants.ENABLE_RAY_CLUSTER = False
    home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gradnet-ray-")))
    # Ray turns token authentication on in the environment, and would keep the token under HOME.
    stack.enter_context(environment({"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": _token()}))
    cpus, gpus = local_nodes().shapes[0]
    with environment(private_environment(home)):
        _init(stack, "local", num_cpus=cpus, num_gpus=gpus, include_dashboard=False)


@cache
def _token() -> str:
    """One for the life of the process, since Ray remembers the first that it reads."""
    return os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32)


def _join(address: str, stack: ExitStack) -> None:
    if "://" in address:
        raise InputError(
            f"--address {address}: needs the head's HOST:PORT (usually port 6379) or `auto`, "
            "on a node of the cluster. To send a problem from elsewhere, use `gradnet submit`."
        )
    if address != "auto":
        _knock(address)
    _init(stack, address)


def _knock(address: str) -> None:
    """Ray retries an address that does not answer for minutes."""
    try:
        parts = urlsplit(f"//{address}")
        socket.create_connection((parts.hostname, parts.port or 6379), timeout=5).close()
    except ValueError:
        raise InputError(f"--address {address}: needs the form HOST:PORT.") from None
    except OSError as error:
        raise GradNetError(
            f"no Ray head answers at {address} ({error}). Check the address, and that the "
            "cluster is up."
        ) from None


def _init(stack: ExitStack, address: str, **options: object) -> None:
    import ray

    stack.callback(ray.shutdown)
    try:
        with warnings.catch_warnings(action="ignore"):
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)  # type: ignore[arg-type]
    except Exception as error:  # Ray raises all kinds, from ConnectionError to RuntimeError
        reason = " ".join(str(error).split())[:400]
        raise GradNetError(
            f"Ray could not be reached at {address!r}: {reason} `gradnet doctor` may say more."
        ) from None


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
