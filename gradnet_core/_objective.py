"""What an objective is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array
from gradnet_core._network import Network


@dataclass(frozen=True)
class Evaluation:
    """What one training evaluation finds. Tensors have the batch's shape.

    Attributes:
        loss: What is minimised: the objective, or a smoother stand-in for it.
        value: The objective itself, as well as this evaluation knows it. It picks the best point.
        bound: A value that no admissible network beats, where one comes cheaply.
        settled: Whether this stage's loss is minimised well enough to go on to the next.
        metrics: Other numbers to record at each step.
        violation: By what share of itself the most broken limit of `subject_to` is missed.
    """

    loss: Tensor
    value: Tensor
    bound: float | None = None
    settled: bool = False
    metrics: Mapping[str, float] = field(default_factory=dict)
    violation: float = 0.0


class Objective:
    """A quantity to optimise. A subclass needs only `value`; the rest have defaults.

    Methods follow the dtype and device of the network that they are given.

    Attributes:
        name: How results and runs call it.
        maximize: Whether more is better.
        batched: Whether `evaluate` takes weights of shape (B, E). If not, it is called per sample.
        scale_free: Whether the loss is free of units, as a logarithm's gradient is. Any other
            loss is divided by its size at the start.
        stages: How many losses `evaluate` offers, each closer to the objective than the last.
    """

    name = "custom"
    maximize = False
    batched = False
    scale_free = False
    stages = 1
    _random = False  # whether its value is a random draw, whose mean is wanted
    _probed = False  # whether trial calls have settled that
    _keeps_finish = False  # whether what `finish` gives is right even if its value is worse
    _stateless = False  # whether restarts can share it, and a batch gives all that single calls do

    def __call__(self, network: Network) -> Tensor:
        """The objective of one network or of a batch, for use inside another loss."""
        weights = network.weights
        if weights.ndim == 1:
            return self.value(network)
        values = [self.value(network._sample(k)) for k in range(weights.shape[:-1].numel())]
        return torch.stack(values).reshape(weights.shape[:-1])

    def value(self, network: Network) -> Tensor:
        """The true objective of one network. It needs a gradient unless `evaluate` is given."""
        raise NotImplementedError

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        """The loss to descend. Raise `DivergenceError` where it cannot be computed."""
        value = self.value(network)
        return Evaluation(-value if self.maximize else value, value)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        """Tuned settings for this space, under the keys `train` and `smoothing`.

        Those under `unfinished` take the place of `train`'s where the finishing step is off.
        """
        return {}

    def check(self, space: DesignSpace) -> None:
        """Raise `InputError`, quickly, if the objective makes no sense on this space."""

    def warm_up(self) -> None:
        """Import and compile what `evaluate` needs. This alone is left out of a run's time."""

    def start(self, space: DesignSpace) -> None:
        """Get ready for networks of this space, and forget any earlier run."""

    def finish(self, network: Network) -> Array | Network | None:
        """Weights, or a network, that may improve on this one. Kept if admissible and better."""
        return None

    def bound(self, network: Network) -> float | None:
        """A value that no admissible network beats, made tight near this one, or None."""
        return None

    def metrics(self, network: Network) -> dict[str, float]:
        """Other numbers to report about the final network."""
        return {}

    def _evaluate_rows(self, batch: Network, stage: int) -> Evaluation:
        """`evaluate` for one network from each restart. A metric has a number for each."""
        return self.evaluate(batch, stage)

    def _columns(self, network: Network) -> tuple[dict[str, Array], dict[str, Array]]:
        """Other numbers to report for each edge and for each node of the final network."""
        return {}, {}

    def _swaps(self, space: DesignSpace) -> Any:
        """Cheap estimates of what changing a few edges does, for the search among whole edges."""
        return None

    def _parts(self) -> Iterator["Objective"]:
        """This objective, and all those that it is made of."""
        yield self

    def state_dict(self) -> dict[str, Any]:
        """What one evaluation hands to the next, as tensors and numbers, for a checkpoint."""
        return {}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Take back what `state_dict` gave, after `start`."""
