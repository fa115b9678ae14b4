"""How many actors the work gets, on which device, and whether the cluster can ever hold them."""

import math
from dataclasses import dataclass, replace

from gradnet_core import GradNetError, InputError
from gradnet_platform._problem.problem import Problem
from gradnet_platform._problem.task import Task

DEFAULT_WAIT = 300.0
_SHARD_WORK = 2_000_000  # edges × samples that a shard needs for its step to outweigh the exchange
_GPU_WORK = 100_000  # numbers in a step, below which launching a kernel costs more than it saves
_CARD_WORK = 10_000_000  # and from which one attempt keeps a card busy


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
    """`groups` of `shards` actors, each on one attempt at a time. `choice` explains `auto`."""

    groups: int
    shards: int
    cpus: float
    gpus: float
    wait: float
    in_process: bool = False
    must_grow: bool = False
    choice: str = ""

    @property
    def workers(self) -> int:
        return self.groups * self.shards

    def bundles(self) -> list[dict[str, float]]:
        """A group's room. It is reserved whole, so that two cannot each hold half of it."""
        return [{"CPU": self.cpus, "GPU": self.gpus}] * self.shards

    def asked(self) -> str:
        """The request, for a message."""
        return f"{self.workers} worker(s) with {self.cpus:g} CPU(s) and {self.gpus:g} GPU(s) each"

    def __str__(self) -> str:
        if self.in_process:
            return f"in this process{self.choice}"
        sharing = f", in groups of {self.shards}" if self.shards > 1 else ""
        waiting = (
            f" (waiting up to {self.wait:g} s, resources.wait, for the cluster to grow)"
            if self.must_grow
            else ""
        )
        return f"on Ray: {self.asked()}{sharing}{waiting}{self.choice}"


def make_plan(problem: Problem, attempts: int, task: Task, nodes: Nodes) -> Plan:
    """The stated resources, with the rest chosen from the work and from what the cluster has."""
    resources = problem.keys.resources
    least = resources.workers or resources.shards or 1
    gpus, choice = resources.gpus, ""
    if gpus is None:
        side_by_side = 1 if resources.shards else min(attempts, resources.workers or attempts)
        gpus, choice = _gpu_share(task, side_by_side, sum(gpus for _, gpus in nodes.shapes))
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
    plan = Plan(least, 1, cpus, gpus, wait, must_grow=slots < least, choice=choice)
    if plan.must_grow and not may_grow:
        with problem.document.blamed():
            raise InputError(
                f"asked for {plan.asked()}, but there are only {nodes}. Ask for less, use a larger "
                "cluster (--address), or set resources.wait if nodes are on their way.",
                "resources",
            )
    workers = resources.workers or max(slots, least)
    spare = max(1, workers // attempts)
    worthwhile = spare if resources.workers else task.space.size * task.samples // _SHARD_WORK
    shards = (task.samples > 1 and resources.shards) or max(1, min(spare, task.samples, worthwhile))
    return replace(plan, groups=min(attempts, workers // shards), shards=shards)


def on_device(task: Task, has_gpu: bool, who: str) -> Task:
    """The task with `auto` settled. A GPU that was given and cannot compute is an error."""
    import torch

    device = task.train.device
    device = ("cuda" if has_gpu else "cpu") if device == "auto" else device
    if has_gpu and device.startswith("cuda"):
        try:  # old cards and drivers pass `is_available()`
            torch.ones(2, device=device).sum().item()
        except (RuntimeError, AssertionError) as error:
            reason = str(error).partition("\n")[0]
            raise GradNetError(
                f"{who} was given a GPU, but torch cannot use it ({reason}). See `gradnet doctor`, "
                "or set train.device: cpu."
            ) from None
    return replace(task, train=task.train.model_copy(update={"device": device}))


def _gpu_share(task: Task, attempts: int, cards: float) -> tuple[float, str]:
    """The part of a card for each worker, and the words for what `auto` chose."""
    from gradnet_core._internal import FunctionObjective

    device, graph = task.train.device, task.space.graph
    if not device.startswith("cuda") and (device != "auto" or not cards):
        return 0, ""
    dense = any(isinstance(part, FunctionObjective) for part in task.objective._parts())  # may be
    work = task.samples * (len(graph.nodes) ** 2 if dense else len(graph.weights))
    size = f"a step of some {work:,} numbers"
    if device == "auto" and work < _GPU_WORK:
        return 0, f". The CPU was chosen: {size} is small for a GPU (train.device: cuda takes one)"
    queue = attempts / cards if cards and work < _CARD_WORK else 1
    share = 1 if queue <= 1 else 0.5 if queue <= 2 else 0.25
    return share, f". A GPU was chosen, for {size}" * (device == "auto")


def _fit(have: float, need: float) -> int:
    return math.floor(have / need + 1e-9)
