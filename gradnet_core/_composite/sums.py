"""A weighted sum of objectives."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gradnet_core._composite.tangents import refit_of_sum, sign_of, tangent_of
from gradnet_core._convex import ConvexObjective, Tangent
from gradnet_core._design.space import DesignSpace
from gradnet_core._network import Network
from gradnet_core._objective import Objective


class Term(NamedTuple):
    """An objective in a sum. `label` names its metric, if it is to have one."""

    objective: Objective
    weight: float
    label: str | None

    @property
    def factor(self) -> float:
        """The weight, negated for an objective that is maximised."""
        return self.weight * sign_of(self.objective)


class Sum(ConvexObjective):
    """Minimised. `latest` holds each term's value at the last single network of `tangent`."""

    name = "sum"
    batched = True

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.latest: dict[str, float] = {}

    def warm_up(self) -> None:
        for term in self.terms:
            term.objective.warm_up()

    def start(self, space: DesignSpace) -> None:
        for term in self.terms:
            term.objective.start(space)
        self.stages = max(term.objective.stages for term in self.terms)

    def value(self, network: Network) -> Tensor:
        return torch.stack([term.factor * term.objective(network) for term in self.terms]).sum(0)

    def tangent(self, network: Network, stage: int) -> Tangent:
        found = [tangent_of(term.objective, network, stage) for term in self.terms]
        if network.weights.ndim == 1:
            pairs = zip(self.terms, found, strict=True)
            self.latest = {term.label: float(own.value) for term, own in pairs if term.label}
        return self._added(found, network.weights)

    def without_each_edge(self, network: Network, stage: int, edges: Tensor) -> Tangent | None:
        found = []
        for part in (term.objective for term in self.terms):
            if not isinstance(part, ConvexObjective):
                return None
            if not (own := part.without_each_edge(network, min(stage, part.stages - 1), edges)):
                return None
            found.append(own)
        return self._added(found, network.weights)

    def metrics(self, network: Network) -> dict[str, float]:
        found: dict[str, float] = {}
        for part, _, label in self.terms:
            found |= part.metrics(network)
            found |= {label: float(part.value(network).detach())} if label else {}
        return found

    def state_dict(self) -> dict[str, Any]:
        return {"terms": [term.objective.state_dict() for term in self.terms]}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for term, own in zip(self.terms, state["terms"], strict=True):
            term.objective.load_state_dict(own)

    def _parts(self) -> Iterator[Objective]:
        yield self
        for term in self.terms:
            yield from term.objective._parts()

    def _added(self, found: Sequence[Tangent], weights: Tensor) -> Tangent:
        def total(parts: Sequence[Any]) -> Any:
            return sum(term.factor * part for term, part in zip(self.terms, parts, strict=True))

        values, smooth, linear, _ = zip(*found, strict=True)
        convex = all(term.weight >= 0 for term in self.terms) and all(x is not None for x in linear)
        if not convex:
            return Tangent(total(values), total(smooth), None)
        factors = [term.factor for term in self.terms]
        return Tangent(
            total(values), total(smooth), total(linear), refit_of_sum(factors, found, weights)
        )
