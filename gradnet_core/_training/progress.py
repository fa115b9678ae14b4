"""What observers see of a run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gradnet_core._network import Network


@dataclass(frozen=True)
class Progress:
    """What an observer sees at the start (step 0) and after each step. A step may be shown again.

    `value` and `best_value` are the objective without noise: for a random one, the mean of the
    step's draws and of common draws. The three functions are valid until the observer returns;
    `state()` is a checkpoint for `optimize(..., resume=state)`.
    """

    step: int
    steps: int
    seconds: float
    loss: float
    value: float
    best_value: float
    bound: float | None
    metrics: Mapping[str, float]
    network: Callable[[], Network]
    best_network: Callable[[], Network]
    state: Callable[[], dict[str, Any]]


Observer = Callable[[Progress], bool | None]
"""Called with each `Progress`. Returning True stops the run."""


def tell(observers: Sequence[Observer], progress: Progress) -> bool:
    """Call every observer, and say whether one asks to stop."""
    answers = [observer(progress) for observer in observers]
    return any(isinstance(answer, bool | np.bool_) and answer for answer in answers)
