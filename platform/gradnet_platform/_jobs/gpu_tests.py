"""`gradnet doctor --gpus`: a GPU must give the CPU's answers, and its speed is measured."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import torch

import gradnet_core as gn
from gradnet_platform._cluster.connection import environment
from gradnet_platform._cluster.health import Finding, headline, try_device
from gradnet_platform._cluster.plan import Nodes
from gradnet_platform._problem.examples import examples
from gradnet_platform._problem.problem import Problem, load_problem
from gradnet_platform._problem.task import build_task
from gradnet_platform._runs.run import run

RADII = (0.0, 0.05)
_WAIT_SECONDS, _GROW_SECONDS, _TEST_SECONDS = 120, 900, 600
_TIMED_STEPS, _TIMED_SECONDS = 20, 10.0


def examine_gpus(nodes: Nodes) -> Iterator[Finding]:
    """Test one card of each kind in the connected cluster, and then two together."""
    import ray

    if not nodes.autoscaling and not ray.cluster_resources().get("GPU"):
        fix = "Start Ray where `nvidia-smi` lists one; Docker needs --gpus=all."
        yield Finding("GPUs", False, f"there is no GPU among {nodes}, so none was tested. {fix}")
        return
    wait = _GROW_SECONDS if nodes.autoscaling else _WAIT_SECONDS
    kinds = [name for name in ray.cluster_resources() if name.startswith("accelerator_type:")]
    usable = True
    for kind in [name.partition(":")[2] for name in kinds] or [""]:
        for finding in _on_one_card(kind, wait):
            usable &= finding.ok
            yield finding
    if usable and ray.cluster_resources().get("GPU", 0) >= 2:
        yield Finding("two GPUs", *_tried(compare_shards))


@cache
def device_problems() -> dict[str, Problem]:
    """A bundled example for each objective, and for each way of combining objectives."""
    bundled = map(load_problem, reversed(examples()))
    found = {problem.keys.objective.get("name", problem.keys.name): problem for problem in bundled}
    del found["noisy-power-grid"]  # its hundreds of draws would take minutes without the compiler
    found["algebraic_connectivity"] = load_problem("les-miserables")
    brief = {"objective.horizon": 0.5, "objective.samples": 5}
    found["kuramoto_synchrony"] = found["kuramoto_synchrony"].changed(brief)
    wheel = {"network": {"candidates": {"generator": "wheel_graph", "args": [6]}}}
    limit = {"name": "algebraic_connectivity", "at_least": 0.1}
    found["cost"] = load_problem({**wheel, "objective": "cost", "subject_to": [limit]})
    terms = [{"name": "effective_resistance"}, {"name": "spectral_radius"}]
    wheel_sum = {**wheel, "objective": {"sum": terms}, "budget": {"total": 6}}
    found["a sum under failures"] = load_problem({**wheel_sum, "scenarios": {"fail": "edges"}})
    return found


def compare_with_cpu(name: str, radius: float, device: str) -> str:
    """Take a step of this problem on the device and on the CPU, and raise unless they agree."""
    changes = {"train.steps": 1, "train.finish": False}
    noise = {"smoothing.radius": radius, "smoothing.batch_size": 2}
    task, found = build_task(device_problems()[name].changed(changes | noise)), []
    for place in (device, "cpu"):
        train = task.train.model_copy(update={"device": place})
        result = gn.optimize(task.space, task.objective, train, task.smoothing)
        if (used := result.network.weights.device.type) != place:
            raise gn.GradNetError(f"it ran on {used}, not on {place}.")
        found.append(np.append(result.network.weights.cpu().numpy(), result.value))
    if not np.allclose(found[0], found[1], rtol=1e-5, atol=1e-8):
        raise gn.GradNetError(f"it is {np.abs(found[0] - found[1]).max():.2g} from the CPU's.")
    return "agrees with the CPU"


def compare_shards(gpus: float = 1) -> str:
    """Run a noisy problem on one worker and on two, and raise unless they agree."""
    results = []
    with (
        tempfile.TemporaryDirectory() as folder,
        environment({"MLFLOW_TRACKING_URI": f"sqlite:///{folder}/mlflow.db"}),
    ):
        for shards in (1, 2):
            changes = {"train.steps": 5, "train.finish": False, "output.pictures": False}
            resources = {"workers": shards, "shards": shards, "gpus": gpus, "wait": _WAIT_SECONDS}
            out = Path(folder, str(shards))
            results.append(run("quantum-internet", out, {**changes, "resources": resources}))
            if results[-1]["status"] != "finished":
                raise gn.GradNetError(results[-1]["restarts"][0]["reason"])
    one, two = (result["value"] for result in results)
    if not np.isclose(two, one, rtol=1e-6, atol=0):
        raise gn.GradNetError(f"two shards give {two}, and one gives {one}.")
    return f"two shards agree with one, on {'; '.join(results[1]['restarts'][0]['devices'])}"


def oscillators(nodes: int) -> tuple[Any, Any, float]:
    synchrony = gn.objective("kuramoto_synchrony", frequencies=np.linspace(-1, 1, nodes))
    return nx.complete_graph(nodes), synchrony, 0.0


def noisy_dense_loss(nodes: int) -> tuple[Any, Any, float]:
    def resistance(network: gn.Network) -> torch.Tensor:
        return torch.linalg.inv(network.laplacian() + 1 / nodes).diagonal(0, -2, -1).sum(-1)

    return nx.complete_graph(nodes), resistance, 0.1


def grid_connectivity(nodes: int) -> tuple[Any, Any, float]:
    return nx.grid_2d_graph(*[round(nodes**0.5)] * 2), "algebraic_connectivity", 0.0


Case = Callable[[int], tuple[Any, Any, float]]
"""From a number of nodes to the candidates, the objective and the radius of the noise."""
BENCHMARK = [
    *((case, nodes) for case in (oscillators, noisy_dense_loss) for nodes in (50, 500)),
    (grid_connectivity, 10_000),
]


def compare_speed(case: Case, nodes: int, device: str) -> str:
    """The median time of a step of Adam on the CPU and on the device."""
    cpu, there = (_step_seconds(*case(nodes), name) for name in ("cpu", device))
    return (
        f"a step takes {1000 * cpu:.3g} ms on {torch.get_num_threads()} CPU thread(s) and "
        f"{1000 * there:.3g} ms on {device}: {cpu / there:.2g} times the speed"
    )


def _step_seconds(candidates: Any, objective: Any, radius: float, device: str) -> float:
    clock: dict[int, float] = {}

    def note(progress: gn.Progress) -> bool:  # its loss is a float, so the device has finished
        now = clock.setdefault(progress.step, time.perf_counter())
        return progress.step >= 4 and now > clock[0] + _TIMED_SECONDS

    train = {"optimizer": "adam", "steps": _TIMED_STEPS, "device": device}
    train |= {"finish": False, "tolerance": 0, "gap": 0}
    space = gn.DesignSpace(candidates, budget=gn.Budget(per_node=1))
    gn.optimize(space, objective, train, {"radius": radius}, observers=[note])
    return float(statistics.median(np.diff(list(clock.values()))))


def _tried(test: Callable[..., str], *args: Any) -> tuple[bool, str]:
    try:
        return True, test(*args)
    except Exception as error:  # whatever CUDA raises is a finding
        return False, headline(error)


class _Card:
    """The actor that holds a GPU."""

    def call(self, test: Callable[..., str], *args: Any) -> tuple[bool, str]:
        return _tried(test, *args)


def _on_one_card(kind: str, wait: float, device: str = "cuda") -> Iterator[Finding]:
    import ray

    tests: dict[str, tuple[Any, ...]] = {
        f"{name}, radius {radius:g}": (compare_with_cpu, name, radius)
        for name in sorted(device_problems())
        for radius in RADII
    }
    tests |= {
        f"{case.__name__.replace('_', ' ')}, {nodes:,} nodes": (compare_speed, case, nodes)
        for case, nodes in BENCHMARK
    }
    part = kind or "GPU"
    needs: dict[str, Any] = {"num_cpus": 1, "num_gpus": 1, "accelerator_type": kind or None}
    card: Any = ray.remote(**needs)(_Card).remote()
    try:
        first = card.call.remote(try_device, device)
        if not ray.wait([first], timeout=wait)[0]:
            yield Finding(part, False, f"none was free within {wait:g} s. Try again when one is.")
            return
        yield (finding := Finding(part, *ray.get(first)))
        for name, test in tests.items() if finding.ok else ():
            found = ray.get(card.call.remote(*test, device), timeout=_TEST_SECONDS)
            yield Finding(f"{part}, {name}", *found)
    except ray.exceptions.RayError as error:
        yield Finding(part, False, f"the tests ended early: {headline(error)}")
    finally:
        ray.kill(card)
