"""Where a run begins."""

from torch import Tensor

from gradnet_core._design.encoding import Encoding
from gradnet_core._graph import Array
from gradnet_core._training.randomness import start_draws
from gradnet_core._training.settings import Training


def cold_start(encoding: Encoding, train: Training) -> Tensor:
    """Parameters for equal changes, random ones, or a mixture of the two."""
    mix = {"uniform": 0.0, "random": 1.0, "mixed": train.init_mix}[train.init]
    return encoding.drawn(start_draws(train.seed, encoding.space.size), mix, train.init_scale)


def warm_start(encoding: Encoding, weights: Array) -> Tensor:
    """Parameters for a network next to this one, from which every edge can move."""
    return encoding.beside(weights)
