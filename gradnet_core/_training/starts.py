"""Where a run begins."""

import numpy as np
from torch import Tensor

from gradnet_core._design.encoding import Encoding
from gradnet_core._graph import Array
from gradnet_core._training.randomness import start_draws
from gradnet_core._training.settings import Training

_WARM_MARGIN = (
    1e-4  # an edge exactly at a limit has no gradient, so a warm start stands just off it
)


def cold_start(encoding: Encoding, train: Training) -> Tensor:
    """Parameters for equal changes, random ones, or a mixture of the two."""
    space = encoding.space
    either = (space.lower < 0) & (space.upper > 0)
    draws = 2 * start_draws(train.seed, space.size)
    random = np.where(either, np.sqrt(3) * (draws - 1), draws)
    mix = {"uniform": 0.0, "random": 1.0, "mixed": train.init_mix}[train.init]
    shape = (1 - mix + mix * random) * np.where(space.upper > 0, 1, -1)
    change = shape * space.unit * (train.init_scale or _usual_scale(encoding))
    return encoding.parameters(change.clip(0.9 * space.lower, 0.9 * space.upper))


def warm_start(encoding: Encoding, weights: Array) -> Tensor:
    """Parameters for a network next to this one, from which every edge can move."""
    return encoding.parameters(encoding.space.change(weights), _WARM_MARGIN)


def _usual_scale(encoding: Encoding) -> float:
    """The size of the first changes: inside an "at most" budget, and small beside a base."""
    space = encoding.space
    if space.budget:
        return 1.0 if space.budget.exact else 0.8
    return 0.01 if space.graph.weights.any() else 1.0
