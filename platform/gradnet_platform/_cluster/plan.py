"""How many actors a run gets, and whether the cluster can ever hold them."""

import math
from dataclasses import dataclass, replace

from gradnet_core import InputError
from gradnet_platform._problem.model import Resources
from gradnet_platform._problem.task import Task

DEFAULT_WAIT = 300.0
_SHARD_WORK = 2_000_000  # edges × samples that a shard needs for its step to outweigh the exchange


@dataclass(frozen=True)
class Nodes:
    """The (CPUs, GPUs) of each live node, and whether an autoscaler may add more."""

    shapes: list[tuple[float, float]]
    autoscaling: bool = False

    def slots(self, cpus: float, gpus: float) -> int:
        """How many workers of this shape fit. Fractions of different GPUs do not add up."""
        return sum(
            min(_fit(c, cpus), int(g) * _fit(1, gpus)) if gpus else _fit(c, cpus)
            for c, g in self.shapes
        )

    def __str__(self) -> str:
        cpus, gpus = (sum(shape[i] for shape in self.shapes) for i in (0, 1))
        return f"{cpus:g} CPU(s) and {gpus:g} GPU(s) on {len(self.shapes)} node(s)"


@dataclass(frozen=True)
class Plan:
    """`teams` groups of `shards` actors. A team runs one restart at a time."""

    teams: int
    shards: int
    cpus: float
    gpus: float
    wait: float
    in_process: bool = False
    must_grow: bool = False

    @property
    def workers(self) -> int:
        return self.teams * self.shards

    def asked(self) -> str:
        """The request, for a message."""
        return f"{self.workers} worker(s) with {self.cpus:g} CPU(s) and {self.gpus:g} GPU(s) each"

    def __str__(self) -> str:
        if self.in_process:
            return "in this process"
        sharing = f", {self.shards} to a restart" if self.shards > 1 else ""
        waiting = (
            f" (waiting up to {self.wait:g} s, resources.wait, for the cluster to grow)"
            if self.must_grow
            else ""
        )
        return f"on Ray: {self.asked()}{sharing}{waiting}"


def make_plan(resources: Resources, restarts: int, task: Task, nodes: Nodes) -> Plan:
    """The stated resources, with the rest chosen from what the cluster has."""
    wants_gpu = task.train.device.startswith("cuda")
    has_gpu = any(gpus for _, gpus in nodes.shapes) and task.train.device != "cpu"
    least = resources.workers or resources.shards or 1
    gpus = float(wants_gpu or has_gpu) if resources.gpus is None else resources.gpus
    may_grow = nodes.autoscaling if resources.wait is None else resources.wait > 0
    # What is left open gives way: two workers may share a CPU, or a GPU.
    shapes = [
        (c, g)
        for g in (gpus, gpus if resources.gpus else gpus / 2)
        for c in (resources.cpus or 1, resources.cpus or 0.5)
    ]
    fitting = [] if may_grow else [shape for shape in shapes if nodes.slots(*shape) >= least]
    cpus, gpus = (fitting or shapes)[0]
    slots = nodes.slots(cpus, gpus)
    wait = DEFAULT_WAIT if resources.wait is None else resources.wait
    plan = Plan(least, 1, cpus, gpus, wait, must_grow=slots < least)
    if plan.must_grow and not may_grow:
        raise InputError(
            f"asked for {plan.asked()}, but there are only {nodes}. Ask for less, use a larger "
            "cluster (--address), or set resources.wait if nodes are on their way.",
            "resources",
        )
    workers = resources.workers or max(slots, least)
    shards = 1
    if task.smoothing.radius:  # without noise there is no batch to share
        worthwhile = task.space.size * task.smoothing.batch_size // _SHARD_WORK
        spare = max(1, workers // restarts)
        shards = resources.shards or min(
            spare, task.smoothing.batch_size, spare if resources.workers else max(1, worthwhile)
        )
    return replace(plan, teams=min(restarts, workers // shards), shards=shards)


def _fit(have: float, need: float) -> int:
    return math.floor(have / need + 1e-9)
