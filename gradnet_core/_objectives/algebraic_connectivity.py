"""Algebraic connectivity: λ₂, the second-smallest eigenvalue of the Laplacian."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._convex import ConvexObjective, Tangent
from gradnet_core._design.space import DesignSpace
from gradnet_core._design.support import ROUNDING, weight_signs
from gradnet_core._errors import InputError
from gradnet_core._graph import Array, Graph
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation
from gradnet_core._spectral.batches import each_edge_lost, one_by_one
from gradnet_core._spectral.certificate import linear_bound, repaired_slopes
from gradnet_core._spectral.dual_repair import DIRECT
from gradnet_core._spectral.fiedler import is_split, lowest_pairs
from gradnet_core._spectral.reading import Reading, read_dense
from gradnet_core._spectral.refusals import require_laplacian, require_undirected
from gradnet_core._spectral.slopes import ByPattern, plain, with_slopes
from gradnet_core._spectral.soft_minimum import SoftMinimum

if TYPE_CHECKING:  # a small network needs no compiled code, which is slow to load
    from gradnet_core._spectral.low_spectrum import BlockReader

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
_REPAIR_EVERY, _REPAIR_OFTEN = 25, 3  # evaluations


@dataclass
class _Stage:
    """What is known of the current stage. `lowest` is its least loss after each evaluation."""

    index: int = -1
    dense: bool = False
    evaluations: int = 0
    repaired: int = 0  # at which evaluation, last
    repairs: int = 0
    lowest: list[float] = field(default_factory=list)


@dataclass
class AlgebraicConnectivity(ConvexObjective):
    """Maximise λ₂, the least eigenvalue of D − A on the vectors that sum to zero.

    At an optimum λ₂ is repeated, and has no gradient. Each stage therefore raises a soft minimum of
    the low eigenvalues, sharper than the last. Their eigenvectors also prove an upper bound.
    """

    name = "algebraic_connectivity"
    maximize = True
    batched = True
    scale_free = True
    stages = len(_BETAS)

    def __post_init__(self) -> None:
        self._space: DesignSpace | None = None
        self._reader: BlockReader | None = None  # of the space's edges
        self._small = False
        self._other_reader = ByPattern(_block_reader)
        self._repaired: tuple[Tensor, float] | None = None  # the last such bound, and where
        self._stage, self._unit, self._floor = _Stage(), 1.0, _NEARLY_ZERO

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        large = len(space.graph.nodes) > _LARGE
        stops = {"steps": 300 if large else 2000, "gap": 1e-3 if large else 2e-4, "tolerance": 1e-6}
        return {"train": {"optimizer": "lbfgs", "init": "uniform", **stops}}

    def check(self, space: DesignSpace) -> None:
        require_laplacian(space, self.name)
        self._small = len(space.graph.nodes) <= _ALWAYS_DENSE and space.size <= DIRECT
        free = np.isinf(space.upper) | (np.isinf(space.lower) & bool(space.rules.smooth_abs))
        unlimited = Graph(space.graph.nodes, space.graph.edges[:, : space.size], free * 1.0)
        if space.budget is None and not unlimited.components().any():
            raise InputError(
                f"without a budget, {self.name} is unbounded: doubling every weight doubles λ₂. "
                "Give one, such as `budget: {per_node: 1}`, or network.max_weight.",
                "budget",
            )

    def warm_up(self) -> None:
        if not self._small:
            from gradnet_core._spectral import eigen

            eigen.warm_up()

    def start(self, space: DesignSpace) -> None:
        n, base = len(space.graph.nodes), space.graph.weights
        self._space, self._stage, self._repaired = space, _Stage(), None
        self._reader = _block_reader(n, space.graph.edges)
        signed = -1 in weight_signs(space)
        self._unit = max(space.unit, float(np.abs(base).mean()))
        # Negative weights must be able to carry an eigenvalue smoothly through zero.
        self._floor = self._unit * (1 / n if signed else _NEARLY_ZERO)

    def value(self, network: Network) -> Tensor:
        require_undirected(network, self.name)
        (slopes,) = one_by_one(plain(network), lambda one: [self._fiedler_slopes(one)])
        return (network.weights * slopes).sum(-1).to(network.weights.dtype)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        weights, reading = network.weights, self._follow(plain(network), stage)
        loss = with_slopes(reading.loss, -reading.pull[..., None] * reading.slopes, weights)
        if weights.ndim > 1:
            return Evaluation(loss, reading.least)
        bound, settled = self._judge(weights.detach(), reading)
        return Evaluation(loss, reading.least, _finite(bound), settled, {"beta": _BETAS[stage]})

    def tangent(self, network: Network, stage: int) -> Tangent:
        weights, reading = network.weights, self._follow(plain(network), stage)
        level = self._soft(stage).level(reading.loss, torch)
        rate = reading.pull * (level**2 + self._floor**2).sqrt()
        smooth = with_slopes(level, rate[..., None] * reading.slopes, weights)
        value = torch.where((weights >= 0).all(-1), reading.least.clamp(min=0), reading.least)
        linear = (weights * reading.slopes).sum(-1).to(weights.dtype)

        def refit(space: DesignSpace, others: Array) -> Tensor:
            numbers = weights.detach().double().cpu().numpy()
            slopes = repaired_slopes(space, numbers, reading.positions(), others)
            return linear if slopes is None else weights @ weights.new_tensor(slopes)

        return Tangent(value, smooth, linear, refit if weights.ndim == 1 else None)

    def without_each_edge(self, network: Network, stage: int, edges: Tensor) -> Tangent | None:
        if network.weights.ndim > 1 or self._sparse(network):
            return None
        return each_edge_lost(network, edges, lambda batch: self.tangent(batch, stage))

    def bound(self, network: Network) -> float | None:
        weights, stage = network.weights.detach(), max(self._stage.index, 0)
        if self._repaired and weights.dtype == self._repaired[0].dtype == torch.float64:
            where, bound = self._repaired
            if torch.equal(weights, where):
                return _finite(bound)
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

    def _swaps(self, space: DesignSpace) -> Any:
        from gradnet_core._search.laplacian_swaps import ConnectivitySwaps

        return ConnectivitySwaps

    def _soft(self, stage: int) -> SoftMinimum:
        return SoftMinimum(_BETAS[stage], self._floor, self._unit)

    def _reader_of(self, network: Network) -> BlockReader | None:
        space, edges = self._space, network.edges.cpu().numpy()
        same = space and len(space.graph.nodes) == network.num_nodes
        own = space and same and np.array_equal(space.graph.edges, edges)
        return self._reader if own else self._other_reader(network)

    def _sparse(self, network: Network) -> BlockReader | None:
        on_device = not network.weights.is_cpu and network.num_nodes <= _DENSE_IF_NEEDED
        return None if on_device else self._reader_of(network)

    def _fiedler_slopes(self, network: Network) -> Tensor:
        """(xᵤ − xᵥ)² for a unit eigenvector of λ₂. For a network in pieces, it sets one apart."""
        edges = network.edges.cpu().numpy()
        graph = Graph(network.nodes, edges, network.weights.cpu().numpy())
        if network.num_nodes < 2:
            return 0 * network.weights
        if is_split(graph):
            labels = graph.components()
            x = (labels == np.bincount(labels).argmax()) * 1.0
            x -= x.mean()
        elif reader := self._reader_of(network):
            vectors = lowest_pairs(graph, 1, reader.solver, reader.guess())[1]
            x = vectors[:, 0]
            if not reader.block.size:
                reader.block = reader.solver.inward(vectors)
        else:
            x = lowest_pairs(graph, 1)[1][:, 0]
        return network.weights.new_tensor((x[edges[0]] - x[edges[1]]) ** 2 / (x @ x))

    def _read(self, network: Network, soft: SoftMinimum) -> Reading:
        reader = None if self._stage.dense else self._sparse(network)
        return reader.read(network.weights, soft) if reader else read_dense(network, soft)

    def _follow(self, network: Network, stage: int) -> Reading:
        """Read the run's next network. The method changes only with the stage, as the loss does."""
        require_undirected(network, self.name)
        soft = self._soft(stage)
        if network.weights.ndim > 1:
            return self._samples(network, soft)
        if stage == self._stage.index:
            return self._read(network, soft)
        self._stage = _Stage(stage)
        reading = self._read(network, soft)
        if network.num_nodes <= _DENSE_IF_NEEDED and (reader := self._sparse(network)):
            full = reader.block.shape[1] == reader.largest
            self._stage.dense = full and reading.cut > _CROWDED
        return read_dense(network, soft) if self._stage.dense else reading

    def _samples(self, network: Network, soft: SoftMinimum) -> Reading:
        """The reading of a batch. No sample depends on the others, or on an earlier reading."""
        if not (reader := self._sparse(network)):
            return read_dense(network, soft)
        loss, least, slopes, pull = one_by_one(
            network, lambda one: type(reader)(reader.solver).read(one.weights, soft)[:4]
        )
        return Reading(loss, least, slopes, pull, lambda: np.empty((network.num_nodes, 0)))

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
        repair = self._repair_is_due(blur, slow and not last)
        bound = self._bound(weights, reading, repair)
        self._repaired = (weights, bound) if repair else self._repaired
        proven = blur > _LEAST_BLUR and bound - mean < blur * abs(least) / 2
        return bound, slow or proven or reading.cut > _FLAT

    def _repair_is_due(self, blur: float, leaving: bool) -> bool:
        """A repair costs a few evaluations by a factor, but less than one by iteration."""
        stage = self._stage
        cheap = self._reader and self._reader.solver.method == "iterative" and not stage.dense
        still = len(stage.lowest) > 1 and 0 < stage.lowest[-2] - stage.lowest[-1] < _LEAST_BLUR
        wait = min(2**stage.repairs, _REPAIR_EVERY) if still else _REPAIR_EVERY
        due = leaving or stage.evaluations - stage.repaired >= (_REPAIR_OFTEN if cheap else wait)
        if repair := due and bool(cheap or blur < _WORTH_REPAIR):
            stage.repaired, stage.repairs = stage.evaluations, stage.repairs + 1
        return repair

    def _bound(self, weights: Tensor, reading: Reading, repair: bool) -> float:
        if self._space is None:
            return math.inf
        rounding = max(100 * torch.finfo(weights.dtype).eps, ROUNDING)
        numbers, options = weights.double().cpu().numpy(), [reading.slopes.cpu().numpy()]
        if repair:
            found = repaired_slopes(self._space, numbers, reading.positions())
            options += [] if found is None else [found]
        near = None if repair else self._space.change(numbers)
        return min(linear_bound(self._space, slopes, rounding, near) for slopes in options)


def _block_reader(num_nodes: int, edges: Array) -> BlockReader | None:
    """None where a full matrix is faster."""
    if num_nodes <= _ALWAYS_DENSE:
        return None
    from gradnet_core._spectral.laplacian import LaplacianSolver
    from gradnet_core._spectral.low_spectrum import BlockReader

    solver = LaplacianSolver(num_nodes, edges)
    return None if solver.method == "dense" else BlockReader(solver)


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
