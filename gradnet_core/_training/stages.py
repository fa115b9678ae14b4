"""The stages after the descent. Each takes the best network so far, and gives one no worse."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gradnet_core._deadline import out_of_time
from gradnet_core._design.pruning import keeping, largest_changes, snapped
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._training.descent import CUT_SHORT, Descent, Found, Score
from gradnet_core._training.parameters import Design

_DUST = 1e-6  # of the largest change: gradient descent nears zero, but never reaches it
_NEARLY_FULL = (1e-3, 1e-6)
_HARMLESS = 1e-12
_HARMLESS_REPAIR = 1e-6


def finish(descent: Descent, space: DesignSpace, found: Found) -> Found:
    """The objective's own finishing step, if what it gives is admissible and no worse."""
    if not descent.train.finish or found.stop in CUT_SHORT:
        return found
    if out_of_time():
        return replace(found, stop="time")
    finished = descent.objective.finish(descent.network(space, found.design))
    found = replace(found, stop="time") if out_of_time() and found.stop != "diverged" else found
    if finished is None:
        return found
    design = (
        Design.of(finished) if isinstance(finished, Network) else Design(finished, found.variables)
    )
    design = replace(design, variables={**found.variables, **design.variables})
    ranged = all(own.admits(design.variables[name]) for name, own in space._variables.items())
    if not (ranged and space.admits(design.weights)):
        return found
    score = descent.score(descent.network(space, design))
    kept = descent.objective._keeps_finish and not score.violation
    return found.at(design, score) if kept or _no_worse(descent, score, found, 0.0) else found


def prune(descent: Descent, space: DesignSpace, found: Found) -> Found:
    """Undo the changes that the settings prune, or else dust that does nothing for the value."""
    train = descent.train
    if space.rules.whole:
        return found
    if train.prune_below or train.prune_to:
        weights = _without_small(space, found.weights, train.prune_to, train.prune_below)
        score, design, _ = _rescored(descent, space, found, weights)
        if math.isnan(score.value):
            raise DivergenceError("The pruned network has no value. Prune less.")
        return found.at(design, score)
    if not train.finish:
        return found
    with suppress(InputError):  # the other edges may be unable to make up a node's strength
        dust = _DUST * max(np.abs(space.change(found.weights)).max(), _DUST * space.unit)
        weights = _without_small(space, found.weights, None, dust)
        found = _if_harmless(descent, space, found, weights)
    for within in _NEARLY_FULL:  # an edge that is all but removed, or all but at its cap
        before = found
        found = _if_harmless(descent, space, found, snapped(space, found.weights, within))
        if found is not before:
            break
    return found


def _without_small(space: DesignSpace, weights: Array, most: int | None, above: float) -> Array:
    kept = largest_changes(space, weights, most, above)
    unchanged = len(kept) == np.count_nonzero(space.change(weights))
    return weights if unchanged else keeping(space, weights, kept)


def _if_harmless(descent: Descent, space: DesignSpace, found: Found, weights: Array) -> Found:
    if weights is found.weights or not space.admits(weights):
        return found
    score, design, harmless = _rescored(descent, space, found, weights)
    return found.at(design, score) if _no_worse(descent, score, found, harmless) else found


def _rescored(
    descent: Descent, space: DesignSpace, found: Found, weights: Array
) -> tuple[Score, Design, float]:
    """These weights, brought back within the limits, and how much worse they may harmlessly be."""
    design = Design(weights, found.variables)
    score = descent.score(descent.network(space, design))
    if found.violation < score.violation < math.inf and space.change(weights).any():
        return (*descent.repair(space, design, descent.objective.stages // 3), _HARMLESS_REPAIR)
    return score, design, _HARMLESS


def _no_worse(descent: Descent, score: Score, found: Found, share: float) -> bool:
    return score[:2] <= (found.violation, descent.rank(found.value) + share * abs(found.value))
