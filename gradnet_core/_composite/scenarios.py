"""An objective's worst or mean value over failures."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._composite.cases import Case, ScenarioKeys, cases_of
from gradnet_core._composite.tangents import sign_of, tangent_of
from gradnet_core._convex import SOFT_STAGES, ConvexObjective, Tangent, soft_maximum
from gradnet_core._design.alignment import complete
from gradnet_core._design.space import DesignSpace
from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Graph
from gradnet_core._network import Network
from gradnet_core._objective import Objective

_CHUNK_NUMBERS = 1 << 22  # in the matrices of the cases that are evaluated together
_DENSE_NODES = 128
_LISTED = 10

Evaluate = Callable[[Objective, Network], Tangent]


class Scenarios(ConvexObjective):
    """A failed edge has the weight 0, and a failed node is gone from the network.

    The worst of convex functions is convex, and any mixture of their tangents lies below it.
    `shared`, where shards help, gives what `each` gives for all the cases.
    """

    batched = True

    def __init__(self, objective: Objective, keys: ScenarioKeys) -> None:
        self.objective, self.keys = objective, keys
        self.name, self.maximize = objective.name, objective.maximize
        self.cases: list[Case] = []
        self.shared: Callable[[Network, int], Tangent] | None = None

    def warm_up(self) -> None:
        self.objective.warm_up()

    def start(self, space: DesignSpace) -> None:
        self.objective.start(space)
        self._space, self.cases, self.shared = space, cases_of(self.keys.fail, space), None
        self._smaller: dict[int, tuple[Objective, Network, Tensor, Tensor]] = {}
        self._complete: tuple[Objective, Network] | None = None
        worst = self.keys.aggregate == "worst"
        self.stages = max(self.objective.stages, SOFT_STAGES if worst else 1)

    def value(self, network: Network) -> Tensor:
        if network.weights.ndim > 1:
            return Objective.__call__(self, network)
        return self._aggregate(self.values(network), 0).value

    def tangent(self, network: Network, stage: int) -> Tangent:
        if network.weights.ndim > 1:
            rows = [self.tangent(network._sample(k), stage) for k in range(len(network.weights))]
            return _joined(rows, torch.stack)
        every = range(len(self.cases))
        found = self.shared(network, stage) if self.shared else self.each(network, stage, every)
        if not (finite := found.value.isfinite()).all():
            case = self.cases[int(finite.int().argmin())]
            raise DivergenceError(
                f"{self.name} is not finite after the failure of {case.name}. Add candidates "
                "that make up for it, or list the cases to withstand without it."
            )
        return self._aggregate(found, stage)

    def each(self, network: Network, stage: int, which: range) -> Tangent:
        """The objective in each of these cases."""
        quick = self._from_one_solve(network, stage, which)
        return quick or self._one_by_one(network, which, lambda o, n: tangent_of(o, n, stage))

    def values(self, network: Network) -> Tangent:
        """The true objective in every case."""

        def true(objective: Objective, failed: Network) -> Tangent:
            value = objective(failed).detach()
            return Tangent(value, value, None)

        every = range(len(self.cases))
        return self._from_one_solve(network, 0, every) or self._one_by_one(network, every, true)

    def worst_cases(self, network: Network) -> list[dict[str, Any]]:
        """The most harmful cases, worst first. An edge that was not built cannot fail."""
        values = self.values(network).value.cpu().numpy()
        built = network.weights.detach().cpu().numpy() != 0
        return [
            {"case": self.cases[k].name, "value": float(values[k])}
            for k in np.argsort(-sign_of(self) * values, kind="stable").tolist()
            if len(self.cases[k].nodes) or built[self.cases[k].edges].any()
        ][:_LISTED]

    def metrics(self, network: Network) -> dict[str, float]:
        """The objective's own are those of the intact network."""
        return {
            **self.objective.metrics(network),
            "intact": float(self.objective(network).detach()),
        }

    def _parts(self) -> Iterator[Objective]:
        yield self
        yield from self.objective._parts()

    def _aggregate(self, found: Tangent, stage: int) -> Tangent:
        if self.keys.aggregate == "mean":
            linear = None if found.linear is None else found.linear.mean()
            return Tangent(found.value.mean(), found.smooth.mean(), linear)
        sign = sign_of(self)
        smooth, shares = soft_maximum(sign * found.smooth, stage)
        linear = None if found.linear is None else shares @ found.linear
        return Tangent(sign * (sign * found.value).max(), sign * smooth, linear)

    def _from_one_solve(self, network: Network, stage: int, which: range) -> Tangent | None:
        objective = self.objective
        if self.keys.fail != "edges" or not isinstance(objective, ConvexObjective):
            return None
        edges = torch.arange(which.start, which.stop, device=network.weights.device)
        return objective.without_each_edge(network, min(stage, objective.stages - 1), edges)

    def _one_by_one(self, network: Network, which: range, evaluate: Evaluate) -> Tangent:
        alike = all(isinstance(part, ConvexObjective) for part in self.objective._parts())
        if self.keys.fail == "nodes" and alike and network.num_nodes <= _DENSE_NODES:
            return evaluate(*self._without_each_node(network, which))
        count = len(network.weights)
        chunk = max(1, _CHUNK_NUMBERS // max(count, min(network.num_nodes, 1000) ** 2))
        found = []
        for of_nodes, run in groupby(which, lambda k: bool(len(self.cases[k].nodes))):
            if of_nodes:
                rows = [evaluate(*self._without_nodes(network, k)) for k in run]
                found.append(_joined(rows, torch.stack))
                continue
            cases = [self.cases[k] for k in run]
            for first in range(0, len(cases), chunk):
                some = cases[first : first + chunk]
                alive = np.ones((len(some), count))
                for row, case in zip(alive, some, strict=True):
                    row[case.edges] = 0
                failed = network.with_weights(network.weights * network.weights.new_tensor(alive))
                found.append(evaluate(self.objective, failed._from_flat(failed._flat())))
        return _joined(found, torch.cat)

    def _without_each_node(self, network: Network, which: range) -> tuple[Objective, Network]:
        """The cases as one batch on a complete graph, for objectives that know no node by name."""
        device, n = network.weights.device, network.num_nodes
        if self._complete is None:
            graph = complete(Graph(range(n - 1)), network.directed)
            self._complete = self._started(graph), Network.from_graph(graph, device=device)
        objective, template = self._complete
        failed = torch.arange(which.start, which.stop, device=device)[:, None, None]
        source, target = (template.edges + (template.edges >= failed)).unbind(1)
        return objective, template.with_weights(network.dense()[target, source])

    def _without_nodes(self, network: Network, index: int) -> tuple[Objective, Network]:
        """One case's smaller network, and the objective for it."""
        if index not in self._smaller:
            whole, case, device = self._space.graph, self.cases[index], network.weights.device
            graph = case.remainder(whole)
            template = Network.from_graph(graph, device=device)
            nodes, edges = (torch.tensor(i, device=device) for i in case.survivors(whole))
            self._smaller[index] = self._started(graph), template, nodes, edges
        objective, template, nodes, edges = self._smaller[index]
        variables = {name: values[nodes] for name, values in network.variables.items()}
        return objective, replace(template, weights=network.weights[edges], variables=variables)

    def _started(self, graph: Graph) -> Objective:
        """A copy of the objective, ready for networks on this graph."""
        signs = self._space.rules.weights
        weight = self._space.unit * (-1 if signs == "nonpositive" else 1)
        typical = replace(graph, weights=np.full(len(graph.weights), weight))
        objective = copy.deepcopy(self.objective)
        objective.start(DesignSpace("base", base=typical, changes="any", weights=signs))
        return objective


def _joined(found: list[Tangent], join: Callable[[list[Tensor]], Tensor]) -> Tangent:
    values, smooth, linear, _ = (list(part) for part in zip(*found, strict=True))
    proven = all(part is not None for part in linear)
    return Tangent(join(values), join(smooth), join(linear) if proven else None)
