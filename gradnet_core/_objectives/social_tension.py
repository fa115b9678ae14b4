"""The ties under which a group with opposed leaders disagrees least."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._dynamics.coupled import Coupled, each_sample, load_kernels
from gradnet_core._dynamics.scoring import accurate_states, differentiable_states, with_gradient
from gradnet_core._errors import InputError, suggestion
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._objective import Evaluation, Objective
from gradnet_core._validation import Number, Positive

_KEY = "objective.fixed"
_CALM = 1e-6  # a tension this small, beside the largest squared opinion, needs no finer steps


@dataclass
class SocialTension(Objective):
    """Minimises Σ Aᵢⱼ (oᵢ − oⱼ)² / Σ Aᵢⱼ once opinions have spread by do/dt = −L o.

    Attributes:
        fixed: The opinions that never change, by node name. All others start at 0.
        horizon: How long opinions spread before the tension is taken.
    """

    name = "social_tension"
    batched = _stateless = True

    fixed: dict[Any, Number]
    horizon: Positive = 10.0

    def check(self, space: DesignSpace) -> None:
        if len(set(self.fixed.values())) < 2:
            raise InputError(
                "needs at least two nodes of different opinions, such as {ann: 1, bob: -1}.", _KEY
            )
        self._opinions(space.graph.nodes)
        if space.rules.weights != "nonnegative":
            raise InputError(
                "tension is a mean weighted by the ties, so they cannot be negative. Set "
                "`weights: nonnegative`.",
                "network.weights",
            )

    def defaults(self, space: DesignSpace) -> dict[str, dict[str, Any]]:
        # Little momentum: it would carry on cutting ties after the tension has gone.
        steps = {"lr": 0.02, "optimizer_options": {"betas": [0.5, 0.999]}, "steps": 500}
        stop = {"tolerance": 1e-4, "patience": 20}
        start = {"init": "uniform", "init_scale": 0.01, "parametrization": "square"}
        return {"train": {**start, **steps, **stop}}

    def start(self, space: DesignSpace) -> None:
        self._space = space

    def warm_up(self) -> None:
        load_kernels()

    def value(self, network: Network) -> Tensor:
        return each_sample(self._accurate, network)

    def evaluate(self, network: Network, stage: int) -> Evaluation:
        tension = each_sample(self._estimate, network)
        return Evaluation(tension.to(network.weights), tension)

    def finish(self, network: Network) -> Array | None:
        """Cut what is left between the camps that descent found, and mend the ties within them."""
        space, weights = self._space, network.weights.cpu().numpy()
        if space.budget and space.budget.exact:
            return None
        source, target = self._camps(network)[space.graph.edges[:, : space.size]]
        wanted = np.where(source == target, np.maximum(weights[: space.size], space.base), 0)
        mended = wanted.clip(space.base + space.lower, space.base + space.upper)
        return np.r_[mended, weights[space.size :]] if mended.any() else None

    def metrics(self, network: Network) -> dict[str, float]:
        graph = network.to_graph()
        return {"components": float(graph.components().max() + 1), "ties": len(graph.weights)}

    def _camps(self, network: Network) -> Array:
        """For each node, which of the fixed opinions it ends nearest to.

        A member whom descent has cut off from every leader goes by the opinion that they would
        reach on the base.
        """
        base, leaders = self._space.graph, self._opinions(network.nodes)[1] == 0
        opinions, part = self._final_opinions(network), network.to_graph().components()
        if (adrift := ~np.isin(part, part[leaders])).any():
            opinions[adrift] = self._final_opinions(Network.from_graph(base))[adrift]
        views = np.unique(list(self.fixed.values()))
        return np.asarray(np.abs(opinions[:, None] - views).argmin(1))

    def _opinions(self, nodes: Sequence[Hashable]) -> tuple[Array, Array]:
        """The first opinions, and 1 for each node that is free to change its own."""
        position = {str(node): i for i, node in enumerate(nodes)}
        opinions, free = np.zeros(len(nodes)), np.ones(len(nodes))
        for name, opinion in self.fixed.items():
            if str(name) not in position:
                hint = suggestion(name, position)
                raise InputError(f"the network has no node called {str(name)!r}. {hint}", _KEY)
            opinions[position[str(name)]], free[position[str(name)]] = opinion, 0
        return opinions, free

    def _system(self, network: Network) -> Coupled:
        opinions, free = self._opinions(network.nodes)
        drive = np.zeros(len(free))
        return Coupled(network, opinions, drive, free, float(self.horizon), oscillate=False)

    def _final_opinions(self, network: Network) -> Array:
        return np.asarray(accurate_states(self._system(network), np.array([self.horizon]))[-1])

    def _accurate(self, network: Network) -> Tensor:
        def differentiable() -> Tensor:
            system, times = self._system(network), np.array([0, self.horizon])
            start, drive = map(network.weights.new_tensor, (system.start, system.drive))
            return _tension(differentiable_states(system, times, start, drive)[-1], network)

        opinions = network.weights.new_tensor(self._final_opinions(network))
        return with_gradient(_tension(opinions, network).detach(), network, differentiable)

    def _estimate(self, network: Network) -> Tensor:
        # Diffusion keeps opinions within their first range, so one beyond it shows a step too long.
        largest = max(map(abs, self.fixed.values()))
        return self._system(network).measure(
            lambda opinions: opinions,
            lambda seen, _: _tension(seen[-1], network),
            1.01 * largest,
            _CALM * largest**2,
        )


def _tension(opinions: Tensor, network: Network) -> Tensor:
    """With no ties left there is no tension."""
    source, target = network.edges
    total = network.weights.sum()
    strain = (network.weights * (opinions[source] - opinions[target]).square()).sum()
    return strain / torch.where(total > 0, total, 1.0)
