"""What the search asks of an objective. It compares *losses*: lower is better, and none is NaN."""

from typing import Protocol

import numpy as np

from gradnet_core._graph import Array
from gradnet_core._search.selection import Options

NO_VALUE = 1e200  # the loss of a network that has no value. It is finite, so it can be subtracted
INFEASIBLE = 1e100  # times 1 + the violation: the loss of a network that breaks a limit


class Estimates(Protocol):
    """The losses of networks near one, which follow that network as it changes.

    Attributes:
        pool: The options that are covered. The methods count positions in it.
        loss: That of the present network. It may be a smoother stand-in for the true loss.
        work: What they have cost so far, in the units of `Swaps.work`.
    """

    pool: Array
    loss: float
    work: float

    def after(self, out: int, undo: float, sizes: Array) -> Array:
        """The loss after changing option `out` by `undo`, and each option in turn by its size.

        One more entry at the end is for the change of `out` alone, and an `out` of −1 is none.
        A size of 0 gives infinity, as may any move that is not worth estimating.
        """

    def apply(self, position: int, size: float, out: int = -1, undo: float = 0.0) -> None:
        """Make one of the moves that `after` has offered."""


class Swaps:
    """Losses of the changes to one design space: exact, and estimated for swaps.

    Attributes:
        estimating: Whether `near` has estimates to give.
        usable: Whether this serves its space at all.
        limited: Whether some networks are infeasible.
        levels: The softnesses that `near` takes, the softest first.
        helps: The sign of the changes that do more good the larger they are, or 0 for neither.
        relaxing_steps: How many steps of the relaxation are worth their time beside the search.
            With none, whole edges are chosen without it.
        trials, gradients: How many exact losses, or gradients, one greedy rule can afford.
        work, allowance: What the search has cost, and may cost, in one unit. It is counted and
            not timed, so that a busy machine gets the same answer.
    """

    estimating, usable, limited = False, True, False
    levels: tuple[float, ...] = (0.0,)
    helps, relaxing_steps = 0, 100
    trials = gradients = 0
    work, allowance = 0.0, 1.0

    def __init__(self, options: Options) -> None:
        self.options = options

    def warm_up(self) -> None:
        """Compile what the estimates need."""

    def losses(self, changes: Array) -> Array:
        """The exact loss of each row of changes."""
        raise NotImplementedError

    def slopes(self, change: Array) -> Array:
        """The loss's gradient by each candidate. Limits, if there are any, add rows for theirs."""
        return np.zeros(len(change))

    def near(self, change: Array, softness: float, random: np.random.Generator) -> Estimates | None:
        """Cheap estimates around this network, or None if exact trials must serve."""
        return None

    def exactly(self, change: Array) -> Estimates | None:
        """Estimates of all the options that rank them as the true loss does, if there are such."""
        return None

    def value(self, loss: float) -> float:
        """The objective that a loss stands for."""
        return loss

    def loss(self, change: Array) -> float:
        """The exact loss of one network."""
        return float(self.losses(change[None])[0])
