"""What a run gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from gradnet_core._composite.lagrangian import Composite
from gradnet_core._composite.limits import TOLERATED
from gradnet_core._deadline import out_of_time
from gradnet_core._design.space import DesignSpace
from gradnet_core._dynamics.finer import finer_steps
from gradnet_core._errors import note
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._training.averaging import FEWEST_DRAWS, standard_error
from gradnet_core._training.descent import Descent, Found, make_batch
from gradnet_core._training.gap import WIDE_GAP, relative_gap, tightest
from gradnet_core._training.probing import draws_per_call
from gradnet_core._training.randomness import REPORTING
from gradnet_core._training.settings import Training

_INEXACT, _ARTEFACT = 1e-3, 0.5  # of a value, that changes with the integration's step
_BEATEN = -1e-5  # a gap that rounding, and the tolerance on limits, cannot explain


@dataclass(frozen=True)
class Result:
    """The best network of a run.

    Attributes:
        network: That network, in float64.
        value: The true objective of those very weights. `initial_value` is that of the start.
        bound: A value that no admissible network beats, or None.
        stop: Why the run ended: gap, converged, stalled, steps, time, stopped, diverged or
            infeasible. A stalled run could not go on, though its bound is over 1% away.
        message: What went wrong, if it diverged, stalled or is infeasible.
        spent: ‖C ⊙ Δ‖ₚ. `unspent` is what is left of the budget, or None without one.
        stages: The `name` and `value` of the start, and of the network after each stage.
        constraints: Each limit's `name`, `value`, `limit` and `violation`: how far it is missed.
        stderr: The standard error of `value`, where the loss is random.
        worst_cases: The `case` and `value` of the most harmful scenarios.
        edge_data, node_data: Further numbers for each edge and node, such as the variables.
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
    _maximize: bool = field(default=False, repr=False)

    @property
    def gap(self) -> float | None:
        """The proven distance from the optimum, as a share: 0.001 is within 0.1%."""
        return relative_gap(self.value, self.bound, self.initial_value, maximize=self._maximize)


def report(descent: Descent, space: DesignSpace, found: Found) -> Result:
    """The result for this network, with all that can be said of it. It has no `seconds` yet."""
    objective, stderr = descent.objective, None
    if objective._random:
        found, stderr = _on_fresh_draws(descent, space, found)
    network, spent = descent.network(space, found.design), space.spent(found.weights)
    bounds = [found.bound]
    if not (out_of_time() and found.bound is not None):
        bounds.append(objective.bound(network))
    edge_data, node_data = objective._columns(network)
    result = Result(
        network=network,
        value=found.value,
        initial_value=found.initial_value,
        bound=None if space._variables else tightest(bounds, objective.maximize),
        stop=found.stop,
        message=found.message,
        steps=found.steps,
        seconds=math.nan,
        spent=spent,
        unspent=None if space.total is None else _unspent(space.total, spent, descent.train),
        metrics=objective.metrics(network),
        stages=[{"name": name, "value": value} for name, value in found.stages],
        stderr=stderr,
        edge_data=edge_data,
        node_data={**found.variables, **node_data},
        _maximize=objective.maximize,
    )
    if isinstance(objective, Composite):
        limits, cases = objective.constraints(network), objective.worst_cases(network)
        result = replace(result, constraints=limits, worst_cases=cases)
        if objective.violation([limit["value"] for limit in limits]) > TOLERATED:
            result = replace(result, bound=None)
            if found.stop != "stopped":
                return replace(result, stop="infeasible", message=objective.why_infeasible(network))
    return _with_doubts(result)


def at_finer_steps(descent: Descent, space: DesignSpace, found: Found) -> Found:
    """An optimiser exploits the errors of a fixed step, so its result is tried at half the step."""
    network = descent.network(space, found.design)
    with finer_steps():
        fine = descent.score(network)
    size = max(abs(found.value), abs(fine.value), abs(found.initial_value) / 1000)
    share = abs(fine.value - found.value) / size if size else 0.0
    what = (
        f"At half the integration's fixed step, the value is {fine.value:.6g} and not "
        f"{found.value:.6g}. Shorten `step`, or leave it out for adaptive steps."
    )
    if not share < _ARTEFACT and found.stop != "stopped":
        return replace(found, stop="diverged", message=what)
    if share > _INEXACT:
        note(what)
    if fine.violation > found.violation + _INEXACT:
        note(f"At half the integration's fixed step, a limit is missed by {fine.violation:.2%}.")
    return found


def _on_fresh_draws(descent: Descent, space: DesignSpace, found: Found) -> tuple[Found, float]:
    """The draws that chose a network flatter it, so others give its value."""
    batch = make_batch(space, descent.objective, descent.train, descent.smoothing)
    if descent.shard:
        batch.connect(descent.shard(batch))
    count = descent.train.draws
    fewest = min(count, FEWEST_DRAWS)
    count = (
        fewest if found.stop == "stopped" else max(count // draws_per_call(batch.objective), fewest)
    )
    values = batch.draws(descent.network(space, found.design), REPORTING, count)
    value = float(values.mean())
    stages = [(name, own + value - found.value) for name, own in found.stages]
    if found.start:
        fewer = min(len(values), max(FEWEST_DRAWS, len(values) // 8))
        first = batch.draws(descent.network(space, found.start), REPORTING, fewer)
        stages[0] = (stages[0][0], value + float((first - values[: len(first)]).mean()))
    stages[-1] = (stages[-1][0], value)
    fresh = replace(found, value=value, initial_value=stages[0][1], stages=tuple(stages))
    return fresh, standard_error(values)


def _with_doubts(result: Result) -> Result:
    gap = result.gap or 0.0
    if gap < _BEATEN:
        note(
            f"The value {result.value:.9g} beats its bound {result.bound:.9g}, so one of them is "
            "wrong. Try train.dtype: float64, and check any bound of your own."
        )
    if result.stop == "stalled" and result.gap is not None and gap <= WIDE_GAP:
        return replace(result, stop="converged")  # the later stages have closed it
    if result.stop == "stalled":
        message = (
            f"The descent could not go on, but is proven only within {gap:.1%} of the optimum. "
            "Either the bound is loose, or restarts or another optimiser will do better."
        )
        note(message)
        return replace(result, message=message)
    return result


def _unspent(total: float, spent: float, train: Training) -> float:
    rounding = 1e-5 if train.dtype == "float32" else 1e-9
    return total - spent if abs(total - spent) > rounding * total else 0.0
