"""What the training loop remembers."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from gradnet_core._composite.limits import MET
from gradnet_core._network import Network


def _empty() -> Tensor:
    return torch.empty(0)


def joined(weights: Tensor, variables: Tensor) -> Tensor:
    """A network's numbers as one vector, like `Network._flat`."""
    return torch.cat([weights, variables.to(weights)])


@dataclass
class Record:
    """Tensors and numbers, as a checkpoint holds them. An older one may lack the later fields."""

    step: int = 0
    stage: int = 0
    seconds: float = 0.0
    scale: float = 1.0
    best_weights: Tensor = field(default_factory=_empty)
    best_value: float = math.nan
    best_rank: float = math.inf
    bound: float | None = None
    marked_loss: float = math.inf  # from which progress is measured
    idle_steps: int = 0
    best_variables: Tensor = field(default_factory=_empty)
    best_violation: float = math.inf
    verdict: str | None = None  # why the run has nothing more to gain
    escapes: int = 0  # attempts to leave the best point, since the last that gained something
    left_rank: float = math.inf  # the best rank, when the last attempt began
    give_up_at: float = math.inf  # the step by which that attempt must have gained something
    summed: Tensor = field(
        default_factory=_empty
    )  # a random loss's parameters since its last check
    summands: int = 0

    @property
    def best(self) -> Tensor:
        """The best network's weights, and then its variables."""
        return joined(self.best_weights, self.best_variables)

    def offer(self, network: Network, value: float, rank: float, violation: float) -> None:
        """Keep this network if it is the best so far. Meeting the limits comes first."""
        violation = violation if violation > MET else 0.0
        if math.isfinite(value) and (violation, rank) < (self.best_violation, self.best_rank):
            self.keep(network, value, rank, violation)

    def keep(self, network: Network, value: float, rank: float, violation: float) -> None:
        """Make this the best network."""
        self.best_weights = network.weights.detach()
        if network.variables:
            self.best_variables = network._flat().detach()[len(network.weights) :].clone()
        self.best_value, self.best_rank = value, rank
        self.best_violation = violation if violation > MET else 0.0
