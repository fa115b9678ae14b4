"""What is fitted, as one vector: the weights, then the node variables."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gradnet_core._design.space import DesignSpace
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._reconstruction.model import Model
from gradnet_core._reconstruction.record import Record

_MOST_DENSE = 300  # nodes: up to here, a dense product with a batch of states is the fastest


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The vector's layout and limits, and the networks that it stands for.

    Attributes:
        template: A network with all the edges and variables.
        names: The variables that are fitted.
        base: Each edge's weight if the record asks for no change; NaN for a variable.
        trimmed: Whether the model is given only the edges in use.
    """

    model: Model
    template: Network
    names: tuple[str, ...]
    base: Array
    lower: Array
    upper: Array
    trimmed: bool = False

    @classmethod
    def of(
        cls,
        space: DesignSpace,
        network: Network,
        limits: Mapping[str, tuple[Array, Array]],
        model: Model,
        record: Record,
    ) -> "Unknowns":
        """The weights of this space, and the variables that have these lower and upper limits."""
        base, n = space.graph.weights, network.num_nodes
        lower, upper = (
            np.concatenate([base + np.pad(room, (0, len(base) - space.size)), *own])
            for room, *own in zip((space.lower, space.upper), *limits.values(), strict=True)
        )
        anchors = np.r_[base, np.full(n * len(limits), np.nan)]
        whole = cls(model, network, tuple(limits), anchors, lower, upper)
        if model.width <= 16 * n and n <= _MOST_DENSE:
            return whole
        # A model may count the edges, or hold a number of its own for each.
        trimmed, trial = replace(whole, trimmed=True), whole.vector(network)
        trial[: len(base) : 2] = 0
        sample = record.times[:2], record.filled[:2]
        try:
            same = np.allclose(whole.rates(trial, *sample), trimmed.rates(trial, *sample), 1e-10, 0)
        except Exception:
            return whole
        return trimmed if same else whole

    @property
    def edges(self) -> int:
        """How many of the unknowns are weights."""
        return len(self.template.weights)

    @cached_property
    def ends(self) -> Array:
        """Each unknown's source and target. A variable has its node for both."""
        nodes = np.tile(np.arange(self.template.num_nodes), (2, len(self.names)))
        return np.hstack([self.template.edges.cpu().numpy(), nodes])

    @cached_property
    def candidates(self) -> Array:
        """The edges that may change."""
        return np.flatnonzero((self.lower < self.upper)[: self.edges])

    def vector(self, network: Network) -> Array:
        """A network's weights and fitted variables."""
        parts = [network.weights, *(network.variables[name] for name in self.names)]
        return np.asarray(torch.cat(parts).detach().cpu().numpy())

    def network(self, vector: Array, whole: bool = False) -> Network:
        """The network of a vector. Unless `whole`, it may lack the edges of weight zero."""
        template, weights = self.template, vector[: self.edges]
        rows = self.tensor(vector[self.edges :]).reshape(-1, template.num_nodes)
        variables = {**template.variables, **dict(zip(self.names, rows, strict=True))}
        edges = template.edges
        if self.trimmed and not whole and len(used := np.flatnonzero(weights)):
            weights, edges = weights[used], edges[:, used]
        return replace(template, weights=self.tensor(weights), edges=edges, variables=variables)

    def tensor(self, values: Array) -> Tensor:
        """An array as a tensor on the network's device."""
        return torch.as_tensor(values, dtype=torch.float64, device=self.template.weights.device)

    @torch.no_grad()
    def rates(self, vector: Array, times: Array, states: Array) -> Array:
        """The model's rates at these times and states."""
        network = self.network(vector)
        if self.model.plain and network.weights.is_cpu and network.num_nodes > _MOST_DENSE:
            fields = {name: value for name, value in vars(network).items() if name[0] != "_"}
            network = _SparseNetwork(**fields)
        t, x = self.tensor(times[:, None]), self.tensor(states)
        parts = [self.model.rate(t[rows], x[rows], network) for rows in self.model.chunks(len(x))]
        return np.asarray((torch.cat(parts) if parts[1:] else parts[0]).cpu().numpy())

    @torch.enable_grad()
    def pulled_back(
        self, vector: Array, times: Array, states: Array, slopes: Iterable[Array]
    ) -> Array:
        """Slopes by the rates, turned into slopes by the weight of every edge: a row for each."""
        network, tensors = self.network(vector, whole=True), list(map(self.tensor, slopes))
        weights = network.weights.clone().requires_grad_()
        t, x = self.tensor(times[:, None]), self.tensor(states)
        found = weights.new_zeros((len(tensors), self.edges))
        for rows in self.model.chunks(len(x)):
            rates = self.model.rate(t[rows], x[rows], network.with_weights(weights))
            for total, slope in zip(found, tensors, strict=True):
                product = (rates * slope[rows]).sum()  # `grad_outputs` would first import SymPy
                total += torch.autograd.grad(product, weights, retain_graph=True)[0]
        return np.asarray(found.nan_to_num(0, 0, 0).cpu().numpy())


class _SparseNetwork(Network):
    """A network whose product with many states, without gradients, is SciPy's sparse one."""

    @cached_property
    def _matrix(self) -> sp.csr_array:
        return self.to_scipy()

    def matvec(self, x: Tensor) -> Tensor:
        if x.ndim != 2:
            return super().matvec(x)
        return torch.from_numpy(self._matrix @ x.resolve_conj().numpy().T).T
