"""The capacity of a quantum network with lossy channels."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._objectives._bottlenecks import bottlenecks

_POWERS = (1.0, 2.0, 4.0, 8.0)


@dataclass
class QuantumCapacity(Objective):
    """The mean or least capacity between two nodes, in bits."""

    aggregate: Literal["mean", "min"] = "mean"

    name = "quantum_capacity"
    maximize = True
    batched = True
    scale_free = True
    stages = len(_POWERS)

    def value(self, network: Network) -> Tensor:
        return self.evaluate(network, 0).value

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        n = network.num_nodes
        forest, pairs = bottlenecks(network.weights, network.edges, n)
        widths = network.weights.gather(-1, forest) * (pairs > 0)
        shares = pairs.to(widths.dtype) / math.comb(n, 2)
        bits = (widths + widths.cosh().log()) / math.log(2)
        value = (bits * shares).sum(-1) if self.aggregate == "mean" else bits[..., -1]
        power = _POWERS[stage]
        loss = (shares.log() - power * widths.clamp(min=1e-30).log()).logsumexp(-1) / power
        return Evaluation(loss, value)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        return {
            "train": {"parametrization": "log", "lr": 0.1, "steps": 300},
            "smoothing": {"kind": "multiplicative", "radius": 2.0, "anneal": "linear"},
        }

    def warm_up(self) -> None:
        for dtype in (torch.float32, torch.float64):
            bottlenecks(torch.ones(1, dtype=dtype), torch.tensor([[0], [1]]), 2)
