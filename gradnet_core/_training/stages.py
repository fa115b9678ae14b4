"""The stages after the descent. Each takes the best network so far, and gives one no worse."""

import math
from dataclasses import replace

import numpy as np

from gradnet_core._deadline import out_of_time
from gradnet_core._design.pruning import keeping, largest_changes
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError
from gradnet_core._network import Network
from gradnet_core._training.descent import CUT_SHORT, Descent, Found, Score
from gradnet_core._training.parameters import Design

_DUST = 1e-6  # of the largest change: gradient descent nears zero, but never reaches it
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
    if space.rules.whole:
        return found
    train, size = descent.train, np.abs(space.change(found.weights))
    asked = bool(train.prune_below or train.prune_to)
    above = train.prune_below if asked else _DUST * size.max() * train.finish
    if np.count_nonzero(size > above) == np.count_nonzero(size) <= (train.prune_to or space.size):
        return found
    kept = largest_changes(space, found.weights, train.prune_to, above)
    design = Design(keeping(space, found.weights, kept), found.variables)
    score, harmless = descent.score(descent.network(space, design)), _HARMLESS
    if asked and math.isnan(score.value):
        raise DivergenceError("The pruned network has no value. Prune less.")
    if found.violation < score.violation < math.inf and len(kept):
        score, design = descent.repair(space, design, descent.objective.stages // 3)
        harmless = _HARMLESS_REPAIR
    better = space.admits(design.weights) and _no_worse(descent, score, found, harmless)
    return found.at(design, score) if asked or better else found


def _no_worse(descent: Descent, score: Score, found: Found, share: float) -> bool:
    return score[:2] <= (found.violation, descent.rank(found.value) + share * abs(found.value))
