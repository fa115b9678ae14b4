"""Improving a choice of edges by exchanging one at a time."""

from collections.abc import Callable

import numpy as np
import torch

from gradnet_core._design.budget import norm
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._training.descent import Descent

_REMNANT = 0.01  # of an undone change stays, so that a bridge's gradient points to its stand-ins
_WORK = 1_200_000  # edges × evaluations, from which the number of evaluations follows
_GAIN = 1e-9
_KICKS = 12
_NEARLY_FULL = 0.9


class Exchanges:
    """Undoes one change, and tries the edges that the gradient then asks for most.

    The objective must have been started on `space`. The true objective decides each exchange.
    """

    def __init__(self, descent: Descent, space: DesignSpace, stopping: Callable[[], bool]) -> None:
        self._descent, self._space, self._stopping = descent, space, stopping
        self._network = descent.network(space, space.graph.weights)
        self._allowance = int(np.clip(_WORK // len(space.graph.weights), 40, 1000))
        self._tries = int(np.clip(self._allowance // (4 * (space.rules.max_edges or 1)), 2, 8))
        self._random = np.random.default_rng(descent.train.seed)

    def improve(self, weights: Array, value: float) -> tuple[Array, float]:
        """Weights that are at least as good, with no more edges changed, and their value."""
        best = self._better((weights, value), self._filled(weights))
        if not self._space.change(weights).any():
            return best
        best = self._search(best)
        for _ in range(_KICKS):
            if self._spent():
                break
            kicked = self._kicked(best[0])
            found = self._search((kicked, self._value(kicked)))
            best = found if self._beats(found[1], best[1]) else best
        return best

    def _search(self, best: tuple[Array, float]) -> tuple[Array, float]:
        """Exchange until no exchange helps."""
        while True:
            before = best
            for edge in np.flatnonzero(self._space.change(best[0])).tolist():
                if self._spent():
                    return best
                for trial in self._trials(best[0], edge):
                    best = self._better(best, trial)
            if best is before:
                return best

    def _kicked(self, weights: Array) -> Array:
        """Two exchanges at random, to leave a choice that no single one improves."""
        changed = np.flatnonzero(self._space.change(weights))
        for edge in self._random.permutation(changed)[:2]:
            if trials := self._trials(weights, edge):
                weights = trials[self._random.integers(len(trials))]
        return weights

    def _filled(self, weights: Array) -> Array:
        """Changes that have all but reached their limits, at them."""
        space, change = self._space, self._space.change(weights)
        limit = np.where(change > 0, space.upper, space.lower)
        full = (change != 0) & (np.abs(change) > _NEARLY_FULL * np.abs(limit))
        filled = weights.copy()
        filled[: space.size][full] = (space.base + limit)[full]
        return filled if space.admits(filled) else weights

    def _better(self, best: tuple[Array, float], trial: Array) -> tuple[Array, float]:
        value = self._value(trial)
        return (trial, value) if self._beats(value, best[1]) else best

    def _beats(self, value: float, other: float) -> bool:
        return self._descent.rank(value) + _GAIN * abs(value) < self._descent.rank(other)

    def _value(self, weights: Array) -> float:
        self._allowance -= 1
        return self._descent.value(
            self._network.with_weights(self._network.weights.new_tensor(weights))
        )

    def _spent(self) -> bool:
        return self._allowance <= 0 or self._stopping()

    def _trials(self, weights: Array, edge: int) -> list[Array]:
        space = self._space
        change = space.change(weights)
        without = weights.copy()
        without[edge] = space.base[edge] + _REMNANT * change[edge]
        slopes = self._slopes(without)
        without[edge] = space.base[edge]
        room = np.where(slopes < 0, space.upper, -space.lower)
        size = np.minimum(room, self._affordable(change, edge, room)) * (change == 0)
        gain = np.abs(slopes) * size
        trials = []
        for other in np.argsort(-gain, kind="stable")[
            : min(self._tries, np.count_nonzero(gain > 0))
        ]:
            trials.append(without.copy())
            trials[-1][other] -= np.sign(slopes[other]) * size[other]
        return trials

    def _affordable(self, change: Array, edge: int, room: Array) -> Array:
        """The size of change that each candidate could have in this edge's place."""
        space = self._space
        if space.budget is None or space.total is None:
            return np.where(np.isfinite(room), room, abs(change[edge]))
        p = space.budget.norm
        others = min(norm(np.delete(space.price * change, edge), p) / space.total, 1.0)
        return np.asarray(
            space.total * (1.0 if np.isinf(p) else (1 - others**p) ** (1 / p)) / space.price
        )

    def _slopes(self, weights: Array) -> Array:
        self._allowance -= 1
        objective = self._descent.objective
        leaf = self._network.weights.new_tensor(weights).requires_grad_()
        try:
            loss = objective.evaluate(self._network.with_weights(leaf), objective.stages - 1).loss
        except DivergenceError:
            return np.zeros(self._space.size)
        return np.nan_to_num(torch.autograd.grad(loss, leaf)[0][: self._space.size].cpu().numpy())
