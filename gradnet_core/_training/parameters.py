"""One vector of parameters for all that a run optimises: the edges', then each variable's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from gradnet_core._design.encoding import Encoding
from gradnet_core._design.space import DesignSpace
from gradnet_core._design.variables import VariableEncoding
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._training.lockstep import batched, copied_rows
from gradnet_core._training.settings import Training
from gradnet_core._training.starts import cold_start, warm_start

_VARIABLE_MARGIN = 1e-3  # a variable that starts at an end of its range must be able to leave


@dataclass(frozen=True)
class Design:
    """Weights on the edges of a space's graph, and its variables. One left out is at its start."""

    weights: Array
    variables: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, network: Network) -> "Design":
        """One network's numbers, in float64."""
        plain = network._from_flat(network._flat().detach().to("cpu", torch.float64))
        return cls(plain.weights.numpy(), {k: v.numpy() for k, v in plain.variables.items()})

    def network(self, space: DesignSpace, device: torch.device | str = "cpu") -> Network:
        """These numbers as a network of the space, in float64."""
        network = Network.from_graph(replace(space.graph, weights=self.weights), device=device)
        variables = {
            name: network.weights.new_tensor(self.variables.get(name, variable.start))
            for name, variable in space._variables.items()
        }
        return replace(network, variables=variables, _space=space)


class JointEncoding:
    """Like `Encoding`, with the node variables too. Edges that are `held` have no effect on it."""

    def __init__(
        self, space: DesignSpace, train: Training, device: torch.device, held: Array | None = None
    ) -> None:
        self.space = space
        self.edges = Encoding(space, train.parametrization, getattr(torch, train.dtype), device)
        self.like = self.edges.like
        self._held = None if held is None else self.edges.tensor(held)
        self._variables = {k: VariableEncoding(v, self.like) for k, v in space._variables.items()}
        self._parts = [self.edges, *(variable.edges for variable in self._variables.values())]
        self._sizes = [part.size for part in self._parts]
        self.size = sum(self._sizes)

    def network(self, params: Tensor) -> Network:
        """The admissible network, or batch of them, that these parameters stand for."""
        if not self._variables:
            return replace(self.edges.network(params), _space=self.space)
        own, *others = params.split(self._sizes, -1)
        network = self.edges.network(own)
        weights = network.weights if self._held is None else self._held + 0 * network.weights
        variables = {
            name: variable.values(part)
            for (name, variable), part in zip(self._variables.items(), others, strict=True)
        }
        return replace(network, weights=weights, variables=variables, _space=self.space)

    def design(self, flat: Tensor) -> Design:
        """A `Network._flat` in float64, without float32's rounding of the base and the limits."""
        count = len(self.space.graph.weights)
        weights = self.edges.exact(flat[:count]).weights.cpu().numpy()
        values = flat[count:].detach().double().cpu().numpy()
        rows = values.reshape(-1, len(self.space.graph.nodes))
        return Design(weights, dict(zip(self._variables, rows, strict=True)))

    def start(
        self, train: Training, weights: Array | None, variables: Mapping[str, Array]
    ) -> Tensor:
        """Parameters from which everything can move: near these weights, or as `init` says."""
        own = cold_start(self.edges, train) if weights is None else warm_start(self.edges, weights)
        return self._joined(own, variables, _VARIABLE_MARGIN)

    def parameters(self, design: Design, margin: float = 0.0) -> Tensor:
        """The inverse of `network`."""
        own = self.edges.parameters(self.space.change(design.weights), margin)
        return self._joined(own, design.variables, margin)

    def renormalized(self, params: Tensor) -> Tensor:
        """Parameters of a standard size, for the same network."""
        shared = batched(JointEncoding._renormalized_rows, None, (self, params))
        return self._each(Encoding.renormalized, params) if shared is None else shared

    @staticmethod
    def _renormalized_rows(requests: list[tuple["JointEncoding", Tensor]]) -> list[Tensor]:
        rows = torch.stack([params for _, params in requests])
        return copied_rows(requests[0][0]._each(Encoding.renormalized, rows))

    def recentred(self, params: Tensor) -> Tensor | None:
        """Other parameters for this network, if steps from these would stall."""
        old = params.split(self._sizes)
        new = [part.recentred(own) for part, own in zip(self._parts, old, strict=True)]
        if all(own is None for own in new):
            return None
        return torch.cat([was if now is None else now for was, now in zip(old, new, strict=True)])

    def multiplied(self, params: Tensor, log_factor: Tensor) -> Tensor:
        """Parameters whose changes are exp(log_factor) times as large."""
        return self._each(Encoding.multiplied, params, log_factor)

    def _each(self, method: Callable[..., Tensor], *vectors: Tensor) -> Tensor:
        if not self._variables:
            return method(self.edges, *vectors)
        pieces = zip(self._parts, *(v.split(self._sizes, -1) for v in vectors), strict=True)
        return torch.cat([method(*piece) for piece in pieces], -1)

    def _joined(self, own: Tensor, variables: Mapping[str, Array], margin: float) -> Tensor:
        others = [
            variable.parameters(
                np.asarray(variables.get(name, self.space._variables[name].start)), margin
            )
            for name, variable in self._variables.items()
        ]
        return torch.cat([own, *others])
