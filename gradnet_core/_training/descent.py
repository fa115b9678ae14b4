"""One pass of the loop over one design space, from its start to its finishing step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from gradnet_core._design.encoding import Encoding
from gradnet_core._design.pruning import keeping
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._function import FunctionObjective
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Objective
from gradnet_core._training.loop import Loop, Observer
from gradnet_core._training.settings import Smoothing, Training
from gradnet_core._training.sources import Batch, Shard
from gradnet_core._training.starts import cold_start, warm_start

CUT_SHORT = ("stopped", "time")


@dataclass(frozen=True)
class Found:
    """The best weights of a descent, on the edges of its space, and how it went."""

    weights: Array
    value: float
    initial_value: float
    bound: float | None
    stop: str
    message: str
    steps: int


@dataclass(frozen=True)
class Descent:
    """What stays the same from pass to pass. `shard` has others help with a noise batch."""

    objective: Objective
    train: Training
    smoothing: Smoothing
    shard: Shard | None = None

    def run(
        self,
        space: DesignSpace,
        start: Array | None,
        observers: Sequence[Observer],
        resume: Mapping[str, Any] | None,
    ) -> Found:
        """Descend from these weights, or from the start that the settings name."""
        batch = make_batch(space, self.objective, self.train, self.smoothing)
        encoding = batch.encoding
        params = cold_start(encoding, self.train) if start is None else warm_start(encoding, start)
        exactly = params if start is None else encoding.parameters(space.change(start))
        first = encoding.network(exactly).weights
        initial = self._scored(space, encoding.exact(first).weights.cpu().numpy())
        if not self.objective.scale_free and math.isfinite(initial[0]) and initial[0]:
            penalty = self.train.sparsity * abs(initial[0])  # in the units of the loss
            batch = replace(batch, train=self.with_settings(sparsity=penalty).train)
        params = encoding.renormalized(params) if self.train.renormalize else params
        loop = Loop(batch, batch.source(self.shard(batch) if self.shard else None), params)
        if resume:
            loop.load_state_dict(resume)
        elif not self.train.sparsity:
            loop.offer(first, initial[0])
        stop = loop.run(observers)

        best = encoding.exact(loop.record.best_weights)
        value, weights = self._scored(space, best.weights.cpu().numpy())
        # A loss that has turned to NaN for good still had its value at the best point.
        choices = [(loop.record.best_value if math.isnan(value) else value, weights)]
        if self.train.finish and stop not in CUT_SHORT:
            finished = self.objective.finish(best)
            if finished is not None and space.admits(finished):
                choices.insert(0, self._scored(space, finished))
        if not self.train.sparsity:
            choices.append(initial)  # the loop's values may be estimates, and these are not
        value, weights = min(choices, key=lambda choice: self.rank(choice[0]))
        if math.isnan(value):
            raise DivergenceError(
                "The objective is NaN. Guard its logarithms, roots and divisions."
            )
        return Found(
            weights, value, initial[0], loop.record.bound, stop, loop.message, loop.record.step
        )

    def with_settings(self, **changes: Any) -> "Descent":
        """The same, with other training settings."""
        return replace(self, train=self.train.model_copy(update=changes))

    def network(self, space: DesignSpace, weights: Array) -> Network:
        """These weights in float64, on the run's device."""
        return Network.from_graph(
            replace(space.graph, weights=weights), device=find_device(self.train.device)
        )

    def value(self, network: Network) -> float:
        """The true objective, or NaN where it has none."""
        try:  # gradients stay on, since a user's loss may differentiate something of its own
            return float(self.objective.value(network).detach())
        except DivergenceError:
            return math.nan

    def rank(self, value: float) -> float:
        """Lower is better, and NaN is worst."""
        return math.inf if math.isnan(value) else -value if self.objective.maximize else value

    def _scored(self, space: DesignSpace, weights: Array) -> tuple[float, Array]:
        if self.train.dtype == "float32":  # which misses a budget that is small beside the base
            weights = keeping(space, weights, np.flatnonzero(space.change(weights)))
        return self.value(self.network(space, weights)), weights


def make_batch(
    space: DesignSpace, objective: Objective, train: Training, smoothing: Smoothing
) -> Batch:
    """The loss of a new pass over this space, on the device that the settings name."""
    dtype = getattr(torch, train.dtype)
    if isinstance(objective, FunctionObjective):
        objective.dtype = dtype
    objective.start(space)
    encoding = Encoding(space, train.parametrization, dtype, find_device(train.device))
    return Batch(objective, encoding, train, smoothing)


def find_device(name: str) -> torch.device:
    """The named device, or for "auto" a GPU if torch sees one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.zeros(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"torch cannot use {name!r} here ({reason}). Use auto or cpu.", "train.device"
        ) from None
