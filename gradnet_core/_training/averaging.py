"""Choosing the best network of a random loss, where no single draw can be trusted.

The parameters are averaged over stretches of steps, each twice as long as the last. At the end of
one, the average is compared with the best so far on common draws. The distance from the optimum
halves with each stretch, so what one gains is also about what is left to gain.
"""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from gradnet_core._composite.limits import MET
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._training.randomness import COMPARING
from gradnet_core._training.record import Record
from gradnet_core._training.sources import Batch

FEWEST_DRAWS = 64
_SHORTEST = 8  # steps in a stretch
_TRUSTED = 100  # steps in a stretch whose small gain may end the run
_COMPARING_SHARE = 8  # a comparison takes one draw for so many of its stretch
_ENOUGH = 2e-3  # a gain, as a share of the value
_SURE = 2.0  # standard errors


def standard_error(values: Array) -> float:
    """Of the mean of these draws."""
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else math.inf


def average(
    batch: Batch,
    record: Record,
    params: Tensor,
    feasible: Callable[[Tensor], tuple[Tensor, float]],
    last: bool = False,
) -> None:
    """Add these parameters to the stretch. At its end, or if `last`, keep the best candidate."""
    if not last:
        record.summed = record.summed + params if record.summands else params.clone()
        record.summands += 1
    steps = batch.train.steps
    ends = {steps >> halvings for halvings in range(steps.bit_length())}
    due = record.step in ends and record.step >= min(_SHORTEST, steps)
    if not record.summands or not (due or last):
        return
    stretch, sign = record.summands, -1 if batch.objective.maximize else 1
    count = max(FEWEST_DRAWS, stretch * batch.smoothing.batch_size // _COMPARING_SHARE)

    def losses(network: Network) -> Array:
        return sign * batch.draws(network, COMPARING, count)

    encoding = batch.encoding
    first = best = losses(encoding.design(record.best).network(encoding.space, params.device))
    record.best_value, record.best_rank = sign * float(best.mean()), float(best.mean())
    # The average has seen the most draws, so it alone has the benefit of the doubt.
    for candidate, doubt in ((record.summed / stretch, _SURE), (params, -_SURE)):
        candidate, violation = feasible(candidate)
        network = encoding.network(candidate)
        found = losses(network)
        size = min(len(found), len(best))
        rise = found[:size] - best[:size]
        better = rise.mean() < doubt * standard_error(rise)
        missed = violation if violation > MET else 0.0
        if np.isfinite(found).all() and (missed, not better) < (record.best_violation, True):
            best = found
            record.keep(network, sign * float(best.mean()), float(best.mean()), violation)
    record.summands = 0
    size = min(len(first), len(best))
    gain = first[:size] - best[:size]
    small = gain.mean() + _SURE * standard_error(gain) < _ENOUGH * min(
        abs(best.mean()), record.scale
    )
    final = record.stage + 1 >= batch.objective.stages and not batch.smoothing.radius
    if small and best is not first and stretch >= _TRUSTED and final and batch.train.tolerance:
        record.verdict = "converged"
