"""What `gradnet doctor` finds: real computations on every node, and a real call to MLflow."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from gradnet_core import GradNetError
from gradnet_platform._cluster.connection import cluster_address, connected
from gradnet_platform._cluster.plan import Nodes
from gradnet_platform._tracking import store
from gradnet_platform._tracking.provenance import versions

_NODE_SECONDS = 90
_CUDA_FIX = "Install NVIDIA's driver, and a CUDA build of torch that suits it and the card"


@dataclass(frozen=True)
class Finding:
    """One thing checked. If it is not `ok`, the text says what to mend."""

    part: str
    ok: bool
    text: str

    def __str__(self) -> str:
        return f"{'ok  ' if self.ok else 'MEND'}  {self.part}: {self.text}"


def examine(address: str | None, *more: Callable[[Nodes], Iterator[Finding]]) -> Iterator[Finding]:
    """Check this installation, the cluster (an embedded one by default) with `more`, and MLflow."""
    yield Finding(
        "versions", True, ", ".join(f"{name} {number}" for name, number in versions().items())
    )
    address = cluster_address(address)
    try:
        with connected(address) as nodes:
            yield Finding("Ray", True, f"{address or 'embedded'}, with {nodes}")
            yield from _nodes()
            for check in more:
                yield from check(nodes)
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
        except ray.exceptions.GetTimeoutError:
            yield Finding(
                part, False, f"no answer in {_NODE_SECONDS} s. Check its load and driver."
            )
        except ray.exceptions.RayError as error:
            reason = str(error).strip().splitlines()[-1]
            yield Finding(part, False, f"{reason} Install the same gradnet-platform there as here.")


def _devices(gpus: int) -> list[tuple[bool, str]]:
    import torch

    usable, found = torch.cuda.device_count(), []
    for device in ("cpu", *(f"cuda:{i}" for i in range(usable))):
        try:
            found.append((True, try_device(device)))
        except GradNetError as error:
            found.append((False, str(error)))
    if gpus > usable:
        fault = f"Ray offers {gpus} GPU(s), but torch {torch.__version__} can use {usable}."
        found.append((False, f"{fault} {_CUDA_FIX}, or start Ray with --num-gpus=0."))
    return found


def try_device(device: str) -> str:
    """Run real kernels, and raise unless they are right: old cards pass `is_available()`."""
    import numpy as np
    import torch

    from gradnet_core import Network

    fix = "Check torch's installation" if device == "cpu" else _CUDA_FIX
    try:
        name = device if device == "cpu" else f"{device} ({torch.cuda.get_device_name(device)})"
        # λ₂ of a path of four nodes is 2 − √2, and by Euler's theorem so is weights · gradient.
        network = Network.from_graph(np.eye(4, k=1) + np.eye(4, k=-1), device=device)
        weights = network.weights.requires_grad_()
        value = torch.linalg.eigvalsh(network.laplacian())[1]
        found = torch.stack([value, torch.autograd.grad(value, weights)[0] @ weights]).detach()
        errors = (found - (2 - 2**0.5)).tolist()
        # On CUDA, torch hands a batch of outer products to Triton, which compiles C.
        fix = fix if device == "cpu" else "Install a C compiler, such as gcc, for Triton"
        column = torch.arange(6, dtype=torch.float64, device=device).reshape(2, 3, 1)
        errors.append(float(torch.bmm(column, column.mT).sum()) - (3**2 + 12**2))
    except Exception as error:  # from torch's AssertionError to the compiler's own failure
        raise GradNetError(f"{device} failed to compute ({headline(error)}). {fix}.") from None
    if not (worst := np.abs(errors).max()) < 1e-9:
        raise GradNetError(f"{name} is wrong by {worst:.2g}. Check its driver and BLAS.")
    return f"{name} computed an eigenvalue, its gradient and a batched product correctly"


def headline(error: BaseException) -> str:
    """An error in one line. Ray's own text for a task's error is its whole traceback."""
    error = getattr(error, "cause", None) or error
    return str(error).strip().partition("\n")[0] or type(error).__name__


def _tracking() -> Finding:
    uri = store.tracking_uri()
    shown = store.without_secrets(uri)
    if (database := store.sqlite_file(uri)) and not database.exists():
        if os.access(next(folder for folder in database.parents if folder.exists()), os.W_OK):
            return Finding("MLflow", True, f"{shown} will be created by the first run")
        fix = "Work in another folder, or set MLFLOW_TRACKING_URI."
        return Finding("MLflow", False, f"{shown} cannot be created. {fix}")
    try:
        store.open_client(uri).search_experiments(max_results=1)
    except Exception as error:  # each kind of store has errors of its own
        return Finding("MLflow", False, f"{store.explain(error, uri)}. Check MLFLOW_TRACKING_URI.")
    return Finding("MLflow", True, f"{shown} answers")
