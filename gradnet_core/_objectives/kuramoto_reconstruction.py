"""The network behind recorded Kuramoto phases."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._dynamics.coupled import each_sample
from gradnet_core._dynamics.fitting import MOST_EDGES, can_refit, refit
from gradnet_core._dynamics.recording import Recording
from gradnet_core._dynamics.scoring import with_gradient
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array, Graph, TimeSeries
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective

_REACH = 0.8  # step × fastest rate in training


@dataclass
class KuramotoReconstruction(Objective):
    """Minimises Σ (θ̂ − θ)² on the circle, each sample θ̂ being predicted from the one before.

    Attributes:
        phases: The record, in radians, with a column for each node.
        frequencies: ω, as a node attribute's name, a mapping by node name, or a list.
    """

    name = "kuramoto_reconstruction"
    batched = True

    phases: TimeSeries
    frequencies: Any = "omega"

    def __post_init__(self) -> None:
        self._joined: tuple[Any, Any, Recording] | None = None

    def check(self, space: DesignSpace) -> None:
        self._recording(space.graph)

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        recording = self._recording(space.graph)
        train: dict[str, Any] = {"optimizer": "lbfgs", "init": "uniform"}
        if can_refit(recording, space):  # the finish needs only a rough start, unless edges abound
            train.update(steps=50 if space.size <= MOST_EDGES else 500, tolerance=1e-6)
        if space.budget and space.budget.exact:
            return {"train": train}
        # Only the record knows the unit of time: start with strengths as large as its pulls.
        pull = float(np.median(recording.pulls))
        degree = space.size * (1 if space.graph.directed else 2) / len(space.graph.nodes)
        scale = min(pull / degree / space.unit or 1e-6, 0.8 if space.budget else np.inf)
        options = {"first_step": min(0.1, scale**0.5)}
        return {"train": {**train, "init_scale": scale, "optimizer_options": options}}

    def start(self, space: DesignSpace) -> None:
        self._space = space

    def value(self, network: Network) -> Tensor:
        recording = self._recording(network)
        value = recording.errors(network).square().sum().to(network.weights)
        return with_gradient(
            value, network, lambda: recording.errors(network, _REACH).square().sum()
        )

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        recording = self._recording(network)
        error = each_sample(lambda one: recording.mismatch(one, _REACH).square().sum(), network)
        return Evaluation(error, error)

    def finish(self, network: Network) -> Array | None:
        recording, space = self._recording(network), self._space
        try:
            return refit(recording, space, network) if can_refit(recording, space) else None
        except DivergenceError:  # the record is too coarse for the finish's short steps
            return None

    def metrics(self, network: Network) -> dict[str, float]:
        recording = self._recording(network)
        error = float(recording.errors(network).square().mean())
        uncoupled = float(np.square(recording.pulled).mean())
        return {"rms_error": error**0.5, "explained": 1 - error / uncoupled if uncoupled else 0.0}

    def _recording(self, owner: Graph | Network) -> Recording:
        """The record in the order of these nodes. Every network of a run has the same ones."""
        known = self._joined
        if not (known and known[0] is owner.nodes and known[1] is owner.node_data):
            table = Graph(owner.nodes, node_data=owner.node_data)
            recording = Recording.join(self.phases, self.frequencies, table)
            known = self._joined = owner.nodes, owner.node_data, recording
        return known[2]
