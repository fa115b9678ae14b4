"""Choosing the best network of a random loss, where no single draw can be trusted.

The parameters are averaged over stretches of steps, each twice as long as the last. At the end of
one, the average is compared with the best so far on common draws.
"""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from gradnet_core._composite.limits import MET
from gradnet_core._graph import Array
from gradnet_core._training.randomness import COMPARING
from gradnet_core._training.record import Record
from gradnet_core._training.sources import Batch

FEWEST_DRAWS = 32
_SHORTEST = 12  # steps in a stretch
_TRUSTED = 60  # steps in a stretch whose small gain may end the run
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
    encoding, old = batch.encoding, record.best

    def losses(flat: Tensor, count: int = count) -> Array:
        network = encoding.design(flat).network(encoding.space, params.device)
        return sign * batch.draws(network, COMPARING, count)

    before = losses(old)
    record.best_value, record.best_rank = sign * float(before.mean()), float(before.mean())
    record.summands = 0
    # The average has seen the most draws, so it alone has the benefit of the doubt.
    for candidate, doubt in ((record.summed / stretch, _SURE), (params, -_SURE)):
        candidate, violation = feasible(candidate)
        network = encoding.network(candidate)
        after = losses(network._flat())
        gain = before[: len(after)] - after[: len(before)]
        better = gain.mean() > -doubt * standard_error(gain)
        missed = violation if violation > MET else 0.0
        if np.isfinite(after).all() and (missed, not better) < (record.best_violation, True):
            record.keep(network, sign * float(after.mean()), float(after.mean()), violation)
            break
    else:
        return
    final = record.stage + 1 >= batch.objective.stages and not batch.smoothing.radius
    enough = _ENOUGH * min(abs(after.mean()), record.scale) if batch.train.tolerance else 0
    if final and stretch >= _TRUSTED and max(gain.mean(), standard_error(gain) / 3) < enough:
        # Two averages differ by their errors. What those cost shows in the loss's curvature between
        # them, and in a second difference most of the draws' noise cancels.
        middle = losses((old + record.best) / 2, FEWEST_DRAWS)
        size = min(len(middle), len(gain))
        if abs((before[:size] + after[:size] - 2 * middle[:size]).mean()) < enough:
            record.verdict = "converged"
