"""One optimisation, from a design space and an objective to a result."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from gradnet_core._design.pruning import keeping, largest_changes
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._function import FunctionObjective
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Objective
from gradnet_core._objectives import objective as built_in
from gradnet_core._training.descent import Descent, Found
from gradnet_core._training.gap import relative_gap, tightest
from gradnet_core._training.loop import Observer
from gradnet_core._training.optimizers import make_optimizer
from gradnet_core._training.rounding import Rounding
from gradnet_core._training.settings import Smoothing, Training, resolve
from gradnet_core._training.sources import Shard

_DUST = 1e-6  # of the largest change: gradient descent nears zero, but never reaches it
_HARMLESS = 1e-12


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
    stages: Sequence[Mapping[str, Any]] = ()
    constraints: Sequence[Mapping[str, Any]] = ()
    stderr: float | None = None
    worst_cases: Sequence[Mapping[str, Any]] = ()
    edge_data: Mapping[str, Array] = field(default_factory=dict)
    node_data: Mapping[str, Array] = field(default_factory=dict)

    @property
    def gap(self) -> float | None:
        """The proven distance from the optimum, as a share: 0.001 is within 0.1%."""
        return relative_gap(self.value, self.bound, self.initial_value)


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
    shard: Shard | None = None,
) -> Result:
    """`optimize` with settled arguments. `shard` makes a source that others help with."""
    warm_up(objective, train)
    began = time.perf_counter() - (resume["record"]["seconds"] if resume else 0.0)
    descent = Descent(objective, train, smoothing, shard)
    if (space.rules.max_edges or space.size) < space.size:
        found = Rounding(descent, space, observers).run(start, resume)
    else:
        found = descent.run(space, start, observers, resume)
    bound = objective.bound(descent.network(space, found.weights))
    weights, value = _pruned(descent, space, found)
    network, spent = descent.network(space, weights), space.spent(weights)
    return Result(
        network=network,
        value=value,
        initial_value=found.initial_value,
        bound=tightest([found.bound, bound], objective.maximize),
        stop=found.stop,
        message=found.message,
        steps=found.steps,
        metrics=objective.metrics(network),
        seconds=time.perf_counter() - began,
        spent=spent,
        unspent=None if space.total is None else _unspent(space.total, spent, train),
    )


def best_in(state: Mapping[str, Any]) -> tuple[Array, float]:
    """The best weights in a `Progress.state()`, and their value, with nothing evaluated."""
    if "stage" in state:
        return state["stage"]["best"].numpy(), state["stage"]["best_value"]
    return state["record"]["best_weights"].double().cpu().numpy(), state["record"]["best_value"]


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


def check_optimizer(train: Training) -> None:
    """Raise `InputError` unless the optimiser and its schedule can take a step."""
    one = torch.ones(1)
    try:
        make_optimizer(one, train.model_copy(update={"steps": 1})).step(
            one, 0.0, one, lambda _: (0.0, one)
        )
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"torch refuses to step: {error}. Correct its options, or choose another.",
            "train.optimizer",
        ) from None


def warm_up(objective: Objective, train: Training) -> None:
    """Get the imports and compilation that a run needs done. Torch's optimisers import much."""
    check_optimizer(train)
    objective.warm_up()


def _stated(settings: Training | Smoothing | Mapping[str, Any] | None) -> Mapping[str, Any]:
    return settings.given() if isinstance(settings, Training | Smoothing) else settings or {}


def _pruned(descent: Descent, space: DesignSpace, found: Found) -> tuple[Array, float]:
    """Undo the changes that the settings prune, or else dust that does nothing for the value."""
    train, size = descent.train, np.abs(space.change(found.weights))
    asked = bool(train.prune_below or train.prune_to)
    above = train.prune_below if asked else _DUST * size.max() * train.finish
    if np.count_nonzero(size > above) == np.count_nonzero(size) <= (train.prune_to or space.size):
        return found.weights, found.value
    weights = keeping(
        space, found.weights, largest_changes(space, found.weights, train.prune_to, above)
    )
    value = descent.value(descent.network(space, weights))
    if asked and math.isnan(value):
        raise DivergenceError("The pruned network has no value. Prune less.")
    harmless = descent.rank(value) <= descent.rank(found.value) + _HARMLESS * abs(found.value)
    return (weights, value) if asked or harmless else (found.weights, found.value)


def _unspent(total: float, spent: float, train: Training) -> float:
    rounding = 1e-5 if train.dtype == "float32" else 1e-9
    return total - spent if abs(total - spent) > rounding * total else 0.0
