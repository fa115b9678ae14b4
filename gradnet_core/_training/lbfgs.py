"""L-BFGS for costly losses.

`torch.optim.LBFGS` has absolute thresholds, starts each search with a step that shrinks with the
number of parameters, and cannot back away from a NaN. This one is free of units, and usually
takes one evaluation a step. See Nocedal and Wright, Numerical Optimization, chapters 3 and 7.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from scipy.linalg.lapack import dtrtrs
from torch import Tensor

from gradnet_core._validation import Count, Positive, Settings

Measure = Callable[[Tensor], tuple[float, Tensor]]

_DECREASE, _CURVATURE = 1e-4, 0.9  # the weak Wolfe conditions, which also suit a loss with kinks
_MAX_TRIALS = 20
_FEW = 500  # parameters, for which a longer history costs little
_MEMORY_NUMBERS = 1 << 25  # the default history is cut to hold about this many numbers


class LbfgsOptions(Settings):
    """`first_step` is the length of a step without history, relative to the parameters'."""

    section = "train.optimizer_options"

    history: Count | None = None
    first_step: Positive = 0.1


class Lbfgs:
    """The compact form of Byrd, Nocedal and Schnabel: a step is a few matrix products."""

    lr = None

    def __init__(self, params: Tensor, options: LbfgsOptions) -> None:
        most = 100 if len(params) <= _FEW else 40
        size = options.history or max(5, min(most, _MEMORY_NUMBERS // (2 * len(params))))
        self._first_step = options.first_step
        self._pairs = params.new_zeros((size, 2, len(params)))  # a ring of (step, gradient change)
        self._sy, self._yy = np.zeros((size, size)), np.zeros((size, size))
        self._count = 0

    def step(
        self, params: Tensor, loss: float, gradient: Tensor, measure: Measure
    ) -> Tensor | None:
        """Parameters with a lower loss, or None if there are none to be found."""
        found = self._search(params, loss, gradient, measure)
        if found is None and self._count:
            self._count = 0
            found = self._search(params, loss, gradient, measure)
        if found is None:
            return None
        self._remember(found[0] - params, found[1] - gradient)
        return found[0]

    def state_dict(self) -> dict[str, Any]:
        sy, yy = torch.tensor(self._sy), torch.tensor(self._yy)
        return {
            "pairs": self._pairs[: self._count].clone(),
            "sy": sy,
            "yy": yy,
            "count": self._count,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._count = state["count"]
        self._pairs = self._pairs.new_zeros((len(state["sy"]), *self._pairs.shape[1:]))
        self._pairs[: self._count] = state["pairs"]
        self._sy, self._yy = state["sy"].cpu().numpy().copy(), state["yy"].cpu().numpy().copy()

    def _products(self, vector: Tensor) -> np.ndarray:
        """The vector's product with each stored step (column 0) and gradient change (column 1)."""
        return (
            (self._pairs[: self._count].flatten(0, 1) @ vector)
            .double()
            .cpu()
            .numpy()
            .reshape(-1, 2)
        )

    def _remember(self, step: Tensor, change: Tensor) -> None:
        if not float(step @ change) > 1e-10 * float(step.norm() * change.norm()):
            return  # no positive curvature along this step
        slot = self._count % len(self._pairs)
        self._pairs[slot, 0], self._pairs[slot, 1] = step, change
        self._count += 1
        sy, yy = self._products(change).T
        self._sy[: len(sy), slot] = sy
        self._yy[: len(yy), slot] = self._yy[slot, : len(yy)] = yy

    def _direction(self, params: Tensor, gradient: Tensor) -> Tensor:
        if not self._count:
            length = max(float(params.norm()), math.sqrt(len(params)) / 10)
            steepest: Tensor = gradient / gradient.norm()
            return -self._first_step * length * steepest
        order = np.arange(max(0, self._count - len(self._pairs)), self._count) % len(self._pairs)
        sy, yy = self._sy[np.ix_(order, order)], self._yy[np.ix_(order, order)]
        sg, yg = self._products(gradient)[order].T
        gamma = sy[-1, -1] / yy[-1, -1]
        u = dtrtrs(sy, sg)[0]  # reads the upper triangle alone
        mix = np.empty((len(order), 2))
        mix[order, 0] = dtrtrs(sy, sy.diagonal() * u + gamma * (yy @ u - yg), trans=1)[0]
        mix[order, 1] = -gamma * u
        stored = self._pairs[: self._count].flatten(0, 1)
        return -(gradient.new_tensor(mix.ravel()) @ stored).add_(gradient, alpha=float(gamma))

    def _search(
        self, params: Tensor, loss: float, gradient: Tensor, measure: Measure
    ) -> tuple[Tensor, Tensor] | None:
        direction = self._direction(params, gradient)
        slope = float(gradient @ direction)
        if not slope < 0:
            return None
        resolution = torch.finfo(params.dtype).eps * max(abs(loss), 1e-3)
        length, short, long, found = 1.0, 0.0, math.inf, None
        for _ in range(_MAX_TRIALS):
            if -slope * length < resolution:
                break
            trial = torch.add(params, direction, alpha=length)
            trial_loss, trial_gradient = measure(trial)
            if trial_loss <= loss + _DECREASE * length * slope:
                found, short = (trial, trial_gradient), length
                if float(trial_gradient @ direction) >= _CURVATURE * slope:
                    break
                length = 4 * length if math.isinf(long) else (short + long) / 2
            elif found:
                long, length = length, (short + length) / 2
            else:
                rise = trial_loss - loss - slope * length
                parabola = -slope * length / (2 * rise) if math.isfinite(rise) else 0.0
                long, length = length, length * min(max(parabola, 0.1), 0.5)
        return found
