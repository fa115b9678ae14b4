"""Algebraic connectivity: λ₂, the second-smallest eigenvalue of the Laplacian."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import ROUNDING, weight_signs
from gradnet_core._errors import InputError
from gradnet_core._graph import Graph
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._spectral import eigen, laplacian
from gradnet_core._spectral.certificate import linear_bound, repaired_slopes
from gradnet_core._spectral.fiedler import is_split, lowest_pairs
from gradnet_core._spectral.low_spectrum import BlockReader, Reading, read_dense
from gradnet_core._spectral.refusals import require_laplacian
from gradnet_core._spectral.slopes import plain, with_slopes
from gradnet_core._spectral.soft_minimum import SoftMinimum

_BETAS = tuple(4.0**power for power in range(1, 8))
_ALWAYS_DENSE = 128  # nodes
_DENSE_IF_NEEDED = 1500  # nodes, on a GPU or when more eigenvalues count than a block holds
_CROWDED, _FLAT = 0.05, 0.7  # a reading's cut, where much is left out, and where β is far too low
_NEARLY_ZERO = 1e-15  # of a typical weight
_LARGE = 20_000  # nodes
_WINDOW = 8  # evaluations over which progress is judged
_SLOW = 0.005  # progress in a window, as a share of what sharper stages can still gain
_CUT_ROUGHNESS = 100  # a loss that leaves eigenvalues out has kinks, and is not worth polishing
_LEAST_BLUR = 1e-4
_WORTH_REPAIR = 3e-3  # the blur below which a bound can be tight enough to end a run
_REPAIR_EVERY = 25  # evaluations


@dataclass
class _Stage:
    """What is known of the current stage. `lowest` is its least loss after each evaluation."""

    index: int = -1
    dense: bool = False
    evaluations: int = 0
    lowest: list[float] = field(default_factory=list)


@dataclass
class AlgebraicConnectivity(Objective):
    """Maximise λ₂, the least eigenvalue of D − A on the vectors that sum to zero.

    At an optimum λ₂ is repeated, and has no gradient. Each stage therefore raises a soft minimum of
    the low eigenvalues, sharper than the last. Their eigenvectors also prove an upper bound.
    """

    name = "algebraic_connectivity"
    maximize = True
    batched = True
    scale_free = True
    stages = len(_BETAS)

    _reader: BlockReader | None = field(default=None, init=False, repr=False, compare=False)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        large = len(space.graph.nodes) > _LARGE
        stops = {"steps": 300 if large else 2000, "gap": 1e-3 if large else 2e-4, "tolerance": 1e-6}
        return {"train": {"optimizer": "lbfgs", "init": "uniform", **stops}}

    def check(self, space: DesignSpace) -> None:
        require_laplacian(space, self.name)
        free = np.isinf(space.upper) | (np.isinf(space.lower) & bool(space.rules.smooth_abs))
        unlimited = Graph(space.graph.nodes, space.graph.edges[:, : space.size], free * 1.0)
        if space.budget is None and not unlimited.components().any():
            raise InputError(
                f"without a budget, {self.name} is unbounded: doubling every weight doubles λ₂. "
                "Give one, such as `budget: {per_node: 1}`, or network.max_weight.",
                "budget",
            )

    def warm_up(self) -> None:
        eigen.warm_up()

    def start(self, space: DesignSpace) -> None:
        n, base = len(space.graph.nodes), space.graph.weights
        self._space, self._stage, self._reader = space, _Stage(), None
        if n > _ALWAYS_DENSE:
            solver = laplacian.LaplacianSolver(n, space.graph.edges)
            self._reader = None if solver.method == "dense" else BlockReader(solver)
        signed = -1 in weight_signs(space)
        self._unit = max(space.unit, float(np.abs(base).mean()))
        # Negative weights must be able to carry an eigenvalue smoothly through zero.
        self._floor = self._unit * (1 / n if signed else _NEARLY_ZERO)

    def value(self, network: Network) -> Tensor:
        edges, weights = network.edges.cpu().numpy(), plain(network).weights.cpu().numpy()
        graph, reader = Graph(network.nodes, edges, weights), self._reader
        if is_split(graph):
            return (0 * network.weights).sum()
        if reader and np.array_equal(reader.solver.edges, edges):
            guess = reader.solver.outward(reader.guess())
            vectors = lowest_pairs(graph, 1, reader.solver, guess)[1]
            if not reader.block.size:
                reader.block = reader.solver.inward(vectors)
        else:
            vectors = lowest_pairs(graph, 1)[1]
        x = vectors[:, 0] / np.linalg.norm(vectors[:, 0])
        return network.weights @ network.weights.new_tensor((x[edges[0]] - x[edges[1]]) ** 2)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        weights, soft = network.weights, self._soft(stage)
        if weights.ndim > 1:
            loss, least, gradient = self._samples(plain(network), soft)
            return Evaluation(with_slopes(loss, gradient, weights), least)
        reading = self._follow(plain(network), stage)
        loss = with_slopes(reading.loss, -reading.pull * reading.slopes, weights)
        bound, settled = self._judge(weights.detach(), reading)
        return Evaluation(loss, reading.least, _finite(bound), settled, {"beta": soft.beta})

    def bound(self, network: Network) -> float | None:
        weights, stage = network.weights.detach(), max(self._stage.index, 0)
        reading = self._read(plain(network), self._soft(stage))
        # Rounded weights may overspend a little, and must not beat the bound even so.
        return _finite(
            max(self._bound(weights, reading, True), float(reading.slopes @ weights.double()))
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "stage": dict(vars(self._stage)),
            **(self._reader.state_dict() if self._reader else {}),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._stage = _Stage(**state["stage"])
        if self._reader:
            self._reader.load_state_dict(state)

    def _soft(self, stage: int) -> SoftMinimum:
        return SoftMinimum(_BETAS[stage], self._floor, self._unit)

    def _sparse(self, network: Network) -> BlockReader | None:
        on_device = not network.weights.is_cpu and network.num_nodes <= _DENSE_IF_NEEDED
        return None if on_device else self._reader

    def _read(self, network: Network, soft: SoftMinimum) -> Reading:
        reader = None if self._stage.dense else self._sparse(network)
        return reader.read(network.weights, soft) if reader else read_dense(network, soft)

    def _follow(self, network: Network, stage: int) -> Reading:
        """Read the run's next network. The method changes only with the stage, as the loss does."""
        soft = self._soft(stage)
        if stage == self._stage.index:
            return self._read(network, soft)
        self._stage = _Stage(stage)
        reading = self._read(network, soft)
        if self._reader and network.num_nodes <= _DENSE_IF_NEEDED:
            full = self._reader.block.shape[1] == self._reader.largest
            self._stage.dense = full and reading.cut > _CROWDED
        return read_dense(network, soft) if self._stage.dense else reading

    def _samples(self, network: Network, soft: SoftMinimum) -> tuple[Tensor, ...]:
        """Losses, values and gradients of a noise batch. No sample depends on the others."""
        if reader := self._sparse(network):
            rows = [
                BlockReader(reader.solver).read(w, soft)[:4] for w in network.weights.flatten(0, -2)
            ]
            batch = network.weights.shape[:-1]
            loss, least, slopes, pull = (
                torch.stack(part).unflatten(0, batch) for part in zip(*rows, strict=True)
            )
        else:
            loss, least, slopes, pull = read_dense(network, soft)[:4]
        return loss, least, -pull[..., None] * slopes

    def _judge(self, weights: Tensor, reading: Reading) -> tuple[float, bool]:
        """The bound, and whether to go on to a sharper soft minimum.

        The *blur* is how far the soft minimum's mean eigenvalue lies above the least. It is about
        all that sharper stages can gain, so a stage is left once it has much less to give itself.
        """
        stage, least = self._stage, float(reading.least)
        mean = float(reading.slopes @ weights.double())
        blur = max((mean - least) / math.hypot(least, self._floor), _LEAST_BLUR)
        stage.evaluations += 1
        stage.lowest = [*stage.lowest[-_WINDOW:], min([float(reading.loss), *stage.lowest[-1:]])]
        enough = _SLOW * blur * (1 + _CUT_ROUGHNESS * reading.cut)
        slow = len(stage.lowest) > _WINDOW and stage.lowest[0] - stage.lowest[-1] < enough
        last = stage.index + 1 == self.stages
        due = stage.evaluations % _REPAIR_EVERY == 0 or (slow and not last)
        bound = self._bound(weights, reading, due and blur < _WORTH_REPAIR)
        proven = blur > _LEAST_BLUR and bound - mean < blur * abs(least) / 2
        return bound, slow or proven or reading.cut > _FLAT

    def _bound(self, weights: Tensor, reading: Reading, repair: bool) -> float:
        rounding = max(100 * torch.finfo(weights.dtype).eps, ROUNDING)
        options = [reading.slopes.cpu().numpy()]
        if repair:
            found = repaired_slopes(
                self._space, weights.double().cpu().numpy(), reading.positions()
            )
            options += [] if found is None else [found]
        return min(linear_bound(self._space, slopes, rounding) for slopes in options)


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
