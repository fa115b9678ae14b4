"""What `gradnet doctor` finds: real computations on every node, and a real call to MLflow."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gradnet_core import GradNetError
from gradnet_platform._cluster.connection import cluster_address, connected
from gradnet_platform._tracking import store
from gradnet_platform._tracking.provenance import versions

_NODE_SECONDS = 90


@dataclass(frozen=True)
class Finding:
    """One thing checked. If it is not `ok`, the text says what to mend."""

    part: str
    ok: bool
    text: str


def examine(address: str | None) -> Iterator[Finding]:
    """Check this installation, the cluster (an embedded one by default) and MLflow."""
    yield Finding(
        "versions", True, ", ".join(f"{name} {number}" for name, number in versions().items())
    )
    address = cluster_address(address)
    try:
        with connected(address) as nodes:
            yield Finding("Ray", True, f"{address or 'embedded'}, with {nodes}")
            yield from _nodes()
    except GradNetError as error:
        yield Finding("Ray", False, str(error))
    yield _tracking()


def _nodes() -> Iterator[Finding]:
    import ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    # It asks for nothing, so that a busy node can be checked too, and is shown every GPU.
    check: Any = ray.remote(
        num_cpus=0,
        max_calls=1,
        runtime_env={"env_vars": {"RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}},
    )(_devices)
    calls = {
        f"node {node['NodeManagerAddress']} ({node['NodeID'][:6]})": check.options(
            scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        ).remote(int(node["Resources"].get("GPU", 0)))
        for node in ray.nodes()
        if node["Alive"]
    }
    for part, call in calls.items():
        try:
            yield from (Finding(part, *found) for found in ray.get(call, timeout=_NODE_SECONDS))
        except ray.exceptions.RayError as error:
            reason = str(error).strip().splitlines()[-1]
            yield Finding(part, False, f"{reason} Install the same gradnet-platform there as here.")


def _devices(gpus: int) -> list[tuple[bool, str]]:
    import torch

    usable = torch.cuda.device_count()
    found = [_compute(device) for device in ("cpu", *(f"cuda:{i}" for i in range(usable)))]
    if gpus > usable:
        fix = (
            "Install a CUDA build of torch and the driver, or start Ray with --num-gpus=0. "
            "Its work runs on the CPU."
        )
        found.append(
            (
                False,
                f"Ray offers {gpus} GPU(s), but torch {torch.__version__} can use {usable}. {fix}",
            )
        )
    return found


def _compute(device: str) -> tuple[bool, str]:
    """λ₂ of a path of four nodes is 2 − √2, and by Euler's theorem so is weights · gradient."""
    import numpy as np
    import torch

    from gradnet_core import Network

    try:
        network = Network.from_graph(np.eye(4, k=1) + np.eye(4, k=-1), device=device)
        weights = network.weights.requires_grad_()
        value = torch.linalg.eigvalsh(network.laplacian())[1]
        found = torch.stack([value, torch.autograd.grad(value, weights)[0] @ weights]).detach()
        error = float((found - (2 - 2**0.5)).abs().max())
    except RuntimeError as failure:
        return (
            False,
            f"{device} failed to compute ({str(failure).splitlines()[0]}). Check its driver.",
        )
    name = device if device == "cpu" else f"{device} ({torch.cuda.get_device_name(device)})"
    if not error < 1e-9:
        return False, f"{name} got an eigenvalue wrong by {error:.2g}. Check its driver and BLAS."
    return True, f"{name} computed an eigenvalue and its gradient correctly"


def _tracking() -> Finding:
    uri = store.tracking_uri()
    shown = store.without_secrets(uri)
    if (database := store.sqlite_file(uri)) and not database.exists():
        if os.access(next(folder for folder in database.parents if folder.exists()), os.W_OK):
            return Finding("MLflow", True, f"{shown} will be created by the first run")
        return Finding(
            "MLflow",
            False,
            f"{shown} cannot be created. Work in another folder, or set MLFLOW_TRACKING_URI.",
        )
    try:
        store.open_client(uri).search_experiments(max_results=1)
    except Exception as error:  # each kind of store has errors of its own
        return Finding("MLflow", False, f"{store.explain(error, uri)}. Check MLFLOW_TRACKING_URI.")
    return Finding("MLflow", True, f"{shown} answers")
