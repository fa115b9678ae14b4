"""The capacity of a quantum network with lossy channels."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import InputError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._objectives._bottlenecks import bottlenecks
from gradnet_core._objectives._exchanges import Exchanges, better
from gradnet_core._spectral.connected import require_connectable

_POWERS = (0, 0, 0, 1, 4, 16)
_WEIGHTS_A_STEP = 1 << 20  # a larger network gets a smaller batch
_FLOOR = 1e-9  # of a typical change: it keeps the logarithm of a cut link finite


@dataclass
class QuantumCapacity(Objective):
    """The mean, or the least, capacity between two nodes, in bits per use of the network.

    A link of weight a transmits η = tanh a, a path as much as its weakest link, and a pair of
    nodes has the capacity −log₂(1 − η) of its best path.

    The mean is convex in each weight, so plain ascent abandons remote nodes. The loss is instead
    a soft minimum over the links that limit some pair: a geometric mean at first, then harder.
    """

    aggregate: Literal["mean", "min"] = "mean"

    name = "quantum_capacity"
    maximize = True
    batched = _stateless = True
    scale_free = True
    stages = len(_POWERS)

    _space: DesignSpace | None = field(default=None, init=False, repr=False, compare=False)

    def __call__(self, network: Network) -> Tensor:
        return self.value(network)

    def value(self, network: Network) -> Tensor:
        return self._capacity(*_limits(network), network.num_nodes)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        widths, pairs = _limits(network)
        unit = self._space.unit if self._space else float(widths.detach().max()) or 1.0
        logs, present = (widths + _FLOOR * unit).log(), pairs > 0
        count = present.sum(-1).to(logs.dtype)
        if power := _POWERS[stage]:
            terms = torch.where(present, -power * logs, -math.inf)
            loss = (terms.logsumexp(-1) - count.log()) / power
        else:
            loss = -(logs * present).sum(-1) / count
        return Evaluation(loss, self._capacity(widths.detach(), pairs, network.num_nodes))

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        return {
            "train": {
                "parametrization": "log",
                "lr": 0.3,
                "schedule": "linear",
                "optimizer_options": {"betas": [0.8, 0.9]},
                "steps": 300,
            },
            "smoothing": {
                "kind": "multiplicative",
                "radius": 16.0,
                "anneal": "exponential",
                "batch_size": min(max(_WEIGHTS_A_STEP // len(space.graph.weights), 2), 32),
            },
        }

    def check(self, space: DesignSpace) -> None:
        if space.graph.directed:
            raise InputError(
                "quantum_capacity treats a link as two-way. Set `directed: false`.",
                "network.directed",
            )
        if space.rules.weights != "nonnegative":
            raise InputError(
                "a link transmits tanh(weight), which cannot be negative. "
                "Set `weights: nonnegative`.",
                "network.weights",
            )
        if space.budget is None and np.isinf(space.upper).any():
            raise InputError(
                "capacity has no limit as weights grow. Give a budget, or network.max_weight.",
                "budget",
            )
        if self.aggregate == "min":
            require_connectable(space)

    def warm_up(self) -> None:
        space = DesignSpace(nodes=3, max_weight=1)
        _finish(self, space, Network.from_graph(space.graph))

    def start(self, space: DesignSpace) -> None:
        self._space = space

    def finish(self, network: Network) -> Array | None:
        if self._space is None or self._space.rules.whole:
            return None  # whole links have no weights to level, and the search has traded them
        return _finish(self, self._space, network)

    def metrics(self, network: Network) -> dict[str, float]:
        widths, pairs = _limits(network)
        parts = network.num_nodes - int(((pairs > 0) & (widths > 0)).sum())
        return {
            "components": parts,
            "links": int(network.weights.count_nonzero()),
            "mean_capacity": float(_mean(widths, pairs, network.num_nodes)),
            "min_capacity": float(_least(widths, pairs)),
        }

    def _capacity(self, widths: Tensor, pairs: Tensor, num_nodes: int) -> Tensor:
        return _least(widths, pairs) if self.aggregate == "min" else _mean(widths, pairs, num_nodes)


def _finish(objective: QuantumCapacity, space: DesignSpace, network: Network) -> Array | None:
    """Exchanges on the network's own bottleneck links: levelled if that pays, else as they are."""
    before, n = network.weights.detach().cpu(), network.num_nodes
    edges = torch.tensor(space.graph.edges)

    def worth(links: Array, weights: Array) -> tuple[float, ...]:
        limits = _limits(Network(torch.from_numpy(weights), edges[:, links], network.nodes))
        # The least capacity cannot see one of two equal bottlenecks go, and the mean can.
        return float(objective._capacity(*limits, n)), float(_mean(*limits, n))

    forest, pairs = bottlenecks(before, edges, n)
    links, weights = forest[pairs > 0].numpy(), before.numpy()
    reached = worth(links, weights[links])
    exchanges = Exchanges(space, worth)
    for shape in (np.ones(len(links)), weights[links] + _FLOOR * space.unit):
        tree = exchanges.improve(links, shape)
        if better(tree.worth, reached):
            return exchanges.weights(tree, weights)
    return None


def _limits(network: Network) -> tuple[Tensor, Tensor]:
    """The weights that limit pairs of nodes, greatest first, and how many pairs each limits."""
    forest, pairs = bottlenecks(network.weights, network.edges, network.num_nodes)
    return network.weights.gather(-1, forest), pairs


def _bits(weights: Tensor) -> Tensor:
    """−log₂(1 − tanh a), in a form that neither overflows for large a nor cancels for small."""
    return (2 * weights + ((-2 * weights).expm1() / 2).log1p()) / math.log(2)


def _mean(widths: Tensor, pairs: Tensor, num_nodes: int) -> Tensor:
    return (_bits(widths) * pairs).sum(-1) / math.comb(num_nodes, 2)


def _least(widths: Tensor, pairs: Tensor) -> Tensor:
    return _bits(widths[..., -1]) * (pairs[..., -1] > 0)
