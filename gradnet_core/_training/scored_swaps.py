"""Any objective for the search among edges: limits, failures, sums and random losses too."""

import math
from hashlib import blake2b

import numpy as np

from gradnet_core._composite.lagrangian import Composite
from gradnet_core._deadline import out_of_time
from gradnet_core._graph import Array
from gradnet_core._search.selection import Options
from gradnet_core._search.swaps import INFEASIBLE, NO_VALUE, Swaps
from gradnet_core._training.descent import Descent

_PER_STEP, _MOST, _FEWEST = 8, 8000, 400  # evaluations
_SMALL = 2000  # edges in all of an evaluation's networks, above which fewer are allowed
_GRADIENT, _REMEMBERED = 3.0, 0.05  # what these cost, in evaluations
_BATCH_NUMBERS = 1 << 16


class ScoredSwaps(Swaps):
    """Work is counted in evaluations, each of which looks at `cases` networks.

    `known` remembers the loss of each network that has been scored, by a digest of its changes.
    """

    def __init__(
        self, options: Options, descent: Descent, steps: int, cases: int, known: dict[int, float]
    ) -> None:
        super().__init__(options)
        self._descent = descent
        self.limited = isinstance(descent.objective, Composite) and bool(descent.objective.limits)
        graph = options.space.graph
        size = cases * max(len(graph.weights), len(graph.nodes))
        self._batch = max(_BATCH_NUMBERS // size, 1)
        self.allowance = max(min(_PER_STEP * steps, _MOST) * min(1, _SMALL / size), _FEWEST)
        self.trials = int(self.allowance / 2)
        self.gradients = int(self.trials / _GRADIENT)
        self._known = known

    def losses(self, changes: Array) -> Array:
        keys = [int.from_bytes(blake2b(row + 0.0, digest_size=7).digest()) for row in changes]
        new = list({key: row for row, key in enumerate(keys) if key not in self._known}.values())
        self.work += len(new) + _REMEMBERED * len(keys)
        for first in range(0, len(new), self._batch):
            if first and out_of_time():
                break
            rows = new[first : first + self._batch]
            scores = self._descent.scores(self.options.space, self.options.weights(changes[rows]))
            for row, (violation, loss, _) in zip(rows, scores, strict=True):
                loss = INFEASIBLE * (1 + violation) if violation else loss
                self._known[keys[row]] = min(loss, NO_VALUE) if math.isfinite(loss) else NO_VALUE
        return np.array([self._known.get(key, math.inf) for key in keys])

    def slopes(self, change: Array) -> Array:
        self.work += _GRADIENT
        stage = self._descent.objective.stages // 2
        found = self._descent.slopes(self.options.space, self.options.weights(change), stage)
        return np.array(found if found[1].any() else found[:1])
