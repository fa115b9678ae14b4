"""One optimisation, from a design space and an objective to a result."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from gradnet_core._design.encoding import Encoding
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._function import FunctionObjective
from gradnet_core._network import Network
from gradnet_core._objective import Objective
from gradnet_core._objectives import objective as built_in
from gradnet_core._training.loop import Loop, Observer, relative_gap
from gradnet_core._training.optimizers import make_optimizer
from gradnet_core._training.settings import Smoothing, Training, resolve
from gradnet_core._training.sources import Batch, Source
from gradnet_core._training.starts import cold_start, warm_start


@dataclass(frozen=True)
class Result:
    """The best network of a run.

    Attributes:
        network: That network, in float64.
        value: The true objective of those very weights. `initial_value` is that of the start.
        bound: A value that no admissible network beats, or None.
        stop: Why the run ended: converged, gap, steps, time, stopped or diverged.
        message: What went wrong, if it diverged.
        spent: ‖C ⊙ Δ‖ₚ. `unspent` is what is left of the budget, or None without one.
    """

    network: Network
    value: float
    initial_value: float
    bound: float | None
    stop: str
    message: str
    steps: int
    seconds: float
    spent: float
    unspent: float | None
    metrics: Mapping[str, float]

    @property
    def gap(self) -> float | None:
        """The proven distance from the optimum, as a share: 0.001 is within 0.1%."""
        return relative_gap(self.value, self.bound)


def optimize(
    space: DesignSpace,
    objective: str | Objective | Callable[[Network], Any],
    train: Training | Mapping[str, Any] | None = None,
    smoothing: Smoothing | Mapping[str, Any] | None = None,
    *,
    start: Any = None,
    observers: Sequence[Observer] = (),
    resume: Mapping[str, Any] | None = None,
) -> Result:
    """Find the best network of a design space.

    Args:
        space: The admissible networks.
        objective: A built-in objective's name, an `Objective`, or a function to minimise.
        train, smoothing: Settings. What they leave out comes from the objective.
        start: A network to start from, matched by node name.
        observers: Functions that are given each step's `Progress`, and may return True to stop.
        resume: A `Progress.state()` from a run with the same arguments.

    A run that meets a NaN stops with the best network so far, and `stop` says "diverged". It
    raises `DivergenceError` only if the start itself cannot be evaluated.
    """
    goal = as_objective(objective)
    goal.check(space)
    settings = resolve(goal.defaults(space), _stated(train), _stated(smoothing))
    weights = None if start is None else space.weights_of(start)
    return solve(space, goal, *settings, start=weights, observers=observers, resume=resume)


def solve(
    space: DesignSpace,
    objective: Objective,
    train: Training,
    smoothing: Smoothing,
    *,
    start: Any = None,
    observers: Sequence[Observer] = (),
    resume: Mapping[str, Any] | None = None,
    shard: Callable[[Batch], Source] | None = None,
) -> Result:
    """`optimize` with settled arguments. `shard` turns a batch into a source that others help with."""
    warm_up(objective, train)
    began = time.perf_counter()
    batch = make_batch(space, objective, train, smoothing)
    encoding = batch.encoding
    params = cold_start(encoding, train) if start is None else warm_start(encoding, start)
    first = params if start is None else encoding.parameters(start[: space.size] - space.base)
    first_weights = encoding.network(first).weights
    initial_value = _true_value(objective, encoding.exact(first_weights))
    loop = Loop(
        batch,
        shard(batch) if shard else batch,
        encoding.renormalized(params) if train.renormalize else params,
    )
    if resume:
        loop.load_state_dict(resume)
        began -= loop.record.seconds
    elif not train.sparsity:
        loop.offer(first_weights, initial_value)
    stop = loop.run(observers)

    network = encoding.exact(loop.record.best_weights)
    value = _true_value(objective, network)
    candidates = [(value, network)]
    if train.finish and stop not in ("stopped", "time"):
        finished = objective.finish(network)
        if finished is not None and space.admits(finished):
            other = network.with_weights(network.weights.new_tensor(finished))
            candidates.append((_true_value(objective, other), other))
    if not train.sparsity:  # values in the loop may be estimates, and the start must not win unseen
        candidates.append((initial_value, encoding.exact(first_weights)))
    value, network = (max if objective.maximize else min)(candidates, key=lambda pair: pair[0])
    loop.tighten(objective.bound(network))
    spent = space.spent(network.weights.cpu().numpy())
    return Result(
        network=network,
        value=value,
        initial_value=initial_value,
        bound=loop.record.bound,
        stop=stop,
        message=loop.message,
        steps=loop.record.step,
        metrics=objective.metrics(network),
        seconds=time.perf_counter() - began,
        spent=spent,
        unspent=None if space.total is None else _unspent(space.total, spent, train),
    )


def as_objective(objective: Any) -> Objective:
    """An objective from a name, a function, or itself."""
    if isinstance(objective, Objective):
        return objective
    if isinstance(objective, str):
        return built_in(objective)
    if callable(objective):
        return FunctionObjective(objective)
    raise InputError(
        f"needs a name, an Objective or a function, but got {objective!r:.60}.", "objective"
    )


def warm_up(objective: Objective, train: Training) -> None:
    """Check the optimiser's settings, and get the imports and compilation that a run needs done."""
    make_optimizer(torch.zeros(1), train)
    objective.warm_up()


def make_batch(
    space: DesignSpace, objective: Objective, train: Training, smoothing: Smoothing
) -> Batch:
    """The loss of a new run on this space, on the device that the settings name."""
    dtype = getattr(torch, train.dtype)
    if isinstance(objective, FunctionObjective):
        objective.dtype = dtype
    objective.start(space)
    return Batch(
        objective,
        Encoding(space, train.parametrization, dtype, find_device(train.device)),
        train,
        smoothing,
    )


def find_device(name: str) -> torch.device:
    """The named device, or for "auto" a GPU if torch sees one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"torch cannot use {name!r} here ({reason}). Use auto or cpu.", "train.device"
        ) from None


def _stated(settings: Training | Smoothing | Mapping[str, Any] | None) -> Mapping[str, Any]:
    return settings.given() if isinstance(settings, Training | Smoothing) else settings or {}


def _true_value(objective: Objective, network: Network) -> float:
    # Gradients stay on: a user's loss may differentiate something of its own.
    value = float(objective.value(network).detach())
    if value != value:
        raise DivergenceError("The objective is NaN. Guard its logarithms, roots and divisions.")
    return value


def _unspent(total: float, spent: float, train: Training) -> float:
    rounding = 1e-5 if train.dtype == "float32" else 1e-9
    return total - spent if abs(total - spent) > rounding * total else 0.0
