"""One optimisation, from a design space and an objective to a result."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from gradnet_core._composite.cases import cases_of
from gradnet_core._composite.scenarios import Scenarios
from gradnet_core._composite.statement import compose
from gradnet_core._deadline import time_limit
from gradnet_core._design.space import DesignSpace
from gradnet_core._design.variables import with_variables
from gradnet_core._dynamics.finer import compile_at_once
from gradnet_core._errors import InputError, note
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Objective
from gradnet_core._training.descent import CUT_SHORT, Descent, Found, find_device
from gradnet_core._training.optimizers import make_optimizer
from gradnet_core._training.probing import draws_per_call, probe
from gradnet_core._training.progress import Observer
from gradnet_core._training.result import Result, at_finer_steps, report
from gradnet_core._training.rounding import Rounding
from gradnet_core._training.searching import warm_up_search
from gradnet_core._training.settings import Smoothing, Training, resolve
from gradnet_core._training.sources import Shard
from gradnet_core._training.stages import finish, prune

_FOR_REPORTING = 0.15  # of max_seconds: a random loss's value takes many draws
# A long memory: Adam with a short one follows the typical draw, and misses rare costly ones.
_RANDOM_TRAINING = {
    "optimizer": "adam",
    "optimizer_options": {"betas": [0.9, 0.995]},
    "lr": 0.04,
    "schedule": "cosine",
    "steps": 2000,
}


def optimize(
    space: DesignSpace,
    objective: str | Objective | Callable[[Network], Any] | Mapping[str, Any],
    train: Training | Mapping[str, Any] | None = None,
    smoothing: Smoothing | Mapping[str, Any] | None = None,
    *,
    subject_to: Sequence[Mapping[str, Any]] | None = None,
    scenarios: Mapping[str, Any] | None = None,
    variables: Mapping[str, Mapping[str, Any]] | None = None,
    start: Any = None,
    observers: Sequence[Observer] = (),
    resume: Mapping[str, Any] | None = None,
) -> Result:
    """Find the best network of a design space.

    Args:
        space: The admissible networks.
        objective: A built-in objective's name, an `Objective`, a function to minimise, or a
            mapping as in a problem file, such as `{"sum": [{"python": loss, "weight": 2}, ...]}`.
        train, smoothing: Settings. What they leave out comes from the objective.
        subject_to: Limits, such as `[{"name": "algebraic_connectivity", "at_least": 0.2}]`.
        scenarios: Failures to withstand, such as `{"fail": "edges", "aggregate": "worst"}`.
        variables: Node values to optimise too, such as `{"gain": {"start": 1, "min": 0}}`.
        start: A network to start from, matched by node name.
        observers: Functions that are given each step's `Progress`, and may return True to stop.
        resume: A `Progress.state()` from a run with the same arguments.

    A run that meets a NaN stops with the best network so far, and `stop` says "diverged". It
    raises `DivergenceError` only if the start itself cannot be evaluated.
    """
    space = with_variables(space, variables)
    goal, stated = compose(space, objective, subject_to, scenarios), _stated(train)
    probe(space, goal, Training(**stated), find_device(Training(**stated).device))
    settings = settings_for(space, goal, stated, _stated(smoothing))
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
    """`optimize` with settled arguments: descend → round → finish → prune."""
    warm_up(objective, train)
    warm_up_search(objective, space)
    began = time.perf_counter() - (resume["record"]["seconds"] if resume else 0.0)
    descent = Descent(objective, train, smoothing, shard)

    def left(share: float) -> float | None:
        return train.max_seconds and share * train.max_seconds - (time.perf_counter() - began)

    with time_limit(left(1)), compile_at_once() as fixed_steps:
        with time_limit(left(1 - _FOR_REPORTING * objective._random)):
            if chooses_edges(space):
                found = _descend_and_round(descent, space, start, observers, resume)
            else:
                found = descent.run(space, start, observers, resume)
            found = finish(descent, space, found).after("finish")
            found = prune(descent, space, found).after("prune")
        found = at_finer_steps(descent, space, found) if fixed_steps.used else found
        result = report(descent, space, found)
    return replace(result, seconds=time.perf_counter() - began)


def _descend_and_round(
    descent: Descent,
    space: DesignSpace,
    start: Array | None,
    observers: Sequence[Observer],
    resume: Mapping[str, Any] | None,
) -> Found:
    found = Rounding(descent, space, observers).run(start, resume)
    if space._variables and found.stop not in CUT_SHORT:  # they are still the relaxation's
        again = replace(descent, variables=found.variables).run(
            space, found.weights, (), None, True
        )
        design = replace(again.design, weights=found.weights)
        found = found.at(design, descent.score(descent.network(space, design)))
    return replace(found, stages=found.stages or (("start", found.initial_value),)).after("round")


def settings_for(
    space: DesignSpace, objective: Objective, train: Mapping[str, Any], smoothing: Mapping[str, Any]
) -> tuple[Training, Smoothing]:
    """The stated settings over the defaults of an objective that has been probed."""
    defaults = objective.defaults(space)
    if objective._random and Training(**train).line_search:
        note("The loss is random, and L-BFGS would fit each step's draws. Adam is used instead.")
        train = {key: value for key, value in train.items() if not key.startswith("optimizer")}
    if objective._random:
        noise = {**defaults.get("smoothing", {}), **smoothing}.get("radius")
        own = {} if noise else {"batch_size": 4 if draws_per_call(objective) > 1 else 8}
        defaults = {
            "train": _RANDOM_TRAINING,
            "smoothing": {**defaults.get("smoothing", {}), **own},
        }
    return resolve(defaults, train, smoothing)


def samples(space: DesignSpace, objective: Objective, smoothing: Smoothing) -> int:
    """How many evaluations one step can share out among shards."""
    if smoothing.radius or objective._random:
        return smoothing.batch_size
    failing = [part for part in objective._parts() if isinstance(part, Scenarios)]
    return max((len(cases_of(part.keys.fail, space)) for part in failing), default=1)


def chooses_edges(space: DesignSpace) -> bool:
    """Whether a solve has the stage `round`."""
    return space.rules.whole or (space.rules.max_edges or space.size) < space.size


def best_in(state: Mapping[str, Any]) -> tuple[Array, float]:
    """The best weights in a `Progress.state()`, and their value, with nothing evaluated."""
    if "stage" in state:
        return state["stage"]["best"].numpy(), state["stage"]["best_value"]
    return state["record"]["best_weights"].double().cpu().numpy(), state["record"]["best_value"]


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
