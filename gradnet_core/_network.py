"""The differentiable network that an objective receives."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gradnet_core._errors import InputError
from gradnet_core._graph import Array, Graph, as_graph

if TYPE_CHECKING:
    import networkx as nx
    import scipy.sparse as sp

    from gradnet_core._design.space import DesignSpace

_DENSE_FILL = 1 / 16  # above this share of N², a dense product beats gathering edge by edge


@dataclass(frozen=True, eq=False)
class Network:
    """Weights of shape (..., E) on `edges` of shape (2, E): sources, then targets.

    Leading dimensions of the weights are a batch of networks on the same edges. An undirected
    edge stands once. The target reads the source: `dense()[..., target, source]` is the weight.
    `variables` are the node values, of shape (..., N), that are optimised with the weights.
    """

    weights: Tensor
    edges: Tensor
    nodes: Sequence[Hashable]
    directed: bool = False
    node_data: Mapping[str, Array] = field(default_factory=dict)
    variables: Mapping[str, Tensor] = field(default_factory=dict)
    _space: DesignSpace | None = None
    _products: dict[bool, Tensor] = field(default_factory=dict, init=False)

    @classmethod
    def from_graph(
        cls, graph: Any, dtype: torch.dtype = torch.float64, device: torch.device | str = "cpu"
    ) -> Network:
        """A network from a NetworkX graph, a `Graph`, or a NumPy, SciPy or torch matrix."""
        graph = as_graph(graph)
        weights = torch.tensor(graph.weights, dtype=dtype, device=device)
        edges = torch.tensor(graph.edges, device=device)
        return cls(weights, edges, graph.nodes, graph.directed, graph.node_data)

    def __repr__(self) -> str:
        return (
            f"Network({self.num_nodes} nodes, weights {tuple(self.weights.shape)}, "
            f"directed={self.directed})"
        )

    @property
    def num_nodes(self) -> int:
        """N, the number of nodes."""
        return len(self.nodes)

    def with_weights(self, weights: Tensor) -> Network:
        """The same nodes and edges with other weights."""
        return replace(self, weights=weights)

    def node_values(self, values: Any) -> Tensor:
        """One number per node, from an attribute's name, a mapping by node name, or a sequence."""
        if isinstance(values, str) and values in self.variables:
            return self.variables[values].to(self.weights.dtype)
        table = Graph(self.nodes, node_data=self.node_data)
        numbers = table.node_values(values, "network.nodes")
        return torch.tensor(numbers, dtype=self.weights.dtype, device=self.weights.device)

    def dense(self) -> Tensor:
        """The adjacency matrix, shape (..., N, N)."""
        n, batch = self.num_nodes, self.weights.shape[:-1]
        source, target = self.edges
        flat = self.weights.new_zeros((*batch, n * n)).index_add(
            -1, target * n + source, self.weights
        )
        matrix = flat.reshape(*batch, n, n)
        return matrix if self.directed else matrix + matrix.mT

    def sparse(self) -> Tensor:
        """The adjacency matrix of one network, as a differentiable sparse COO tensor."""
        return self._coo(*self._entries())

    def laplacian(self, sparse: bool = False) -> Tensor:
        """D − A, with the strengths on the diagonal of D."""
        if not sparse:
            return torch.diag_embed(self.strength()) - self.dense()
        index, values = self._entries()
        diagonal = torch.arange(self.num_nodes, device=index.device).expand(2, -1)
        return self._coo(torch.cat([index, diagonal], 1), torch.cat([-values, self.strength()], -1))

    def strength(self) -> Tensor:
        """The row sums of the adjacency matrix, shape (..., N)."""
        return self._collect(self.weights, self.weights)

    def matvec(self, x: Tensor) -> Tensor:
        """A·x for x of shape (..., N), real or complex, in O(E) time and memory."""
        if self.edges.shape[1] < _DENSE_FILL * self.num_nodes**2:
            source, target = self.edges
            return self._collect(
                self.weights * x.index_select(-1, source),
                None if self.directed else self.weights * x.index_select(-1, target),
            )
        matrix = self._transposed()
        if x.dtype != matrix.dtype:
            common = torch.promote_types(x.dtype, matrix.dtype)
            x, matrix = x.to(common), matrix.to(common)
        return x @ matrix if matrix.ndim == 2 else (x.unsqueeze(-2) @ matrix).squeeze(-2)

    def solve(self, b: Any, shift: Any = None) -> Tensor:
        """L⁺b, or (L + diag(shift))⁻¹b, for b of shape (..., N): flows, voltages, hitting times.

        It is sparse, and differentiable by the weights, `b` and `shift`. `shift` is a number or one
        for each node.
        """
        from gradnet_core._spectral.solve import solve

        return solve(self, b, shift)

    def to_graph(self) -> Graph:
        """A copy in NumPy, without the edges of zero weight."""
        self._require_single("to_graph")
        weights = self.weights.detach().to("cpu", torch.float64).numpy()
        graph = Graph(self.nodes, self.edges.cpu().numpy(), weights, self.directed, self.node_data)
        return graph.select_edges(weights != 0)

    def to_networkx(self) -> nx.Graph:
        """A NetworkX graph under the nodes' own names."""
        return self.to_graph().to_networkx()

    def to_scipy(self) -> sp.csr_array:
        """The adjacency matrix as a SciPy sparse array, in the order of `nodes`."""
        return self.to_graph().to_scipy()

    def to_numpy(self) -> Array:
        """The adjacency matrix as a NumPy array, in the order of `nodes`."""
        return self.dense().detach().cpu().numpy()

    def _transposed(self) -> Tensor:
        """Aᵀ, kept for the next product. One made without gradients must not serve with them."""
        if (tracked := torch.is_grad_enabled()) not in self._products:
            self._products[tracked] = self.dense().mT
        return self._products[tracked]

    def _sample(self, index: int) -> Network:
        """One network of a batch, counted over all its leading dimensions."""
        return self._from_flat(self._flat().flatten(0, -2)[index])

    def _flat(self) -> Tensor:
        """The weights, and then the variables, as one vector for each network."""
        if not self.variables:
            return self.weights
        batch = self.weights.shape[:-1]
        values = [values.expand(*batch, -1) for values in self.variables.values()]
        return torch.cat([self.weights, *values], -1)

    def _from_flat(self, flat: Tensor) -> Network:
        """This network with the numbers of a vector like `_flat`'s, or of a batch of them."""
        sizes = [self.edges.shape[1]] + [self.num_nodes] * len(self.variables)
        weights, *values = flat.split(sizes, -1) if self.variables else [flat]
        variables = dict(zip(self.variables, values, strict=True))
        return replace(self, weights=weights, variables=variables)

    def _collect(self, at_target: Tensor, at_source: Tensor | None) -> Tensor:
        total = at_target.new_zeros((*at_target.shape[:-1], self.num_nodes))
        total = total.index_add(-1, self.edges[1], at_target)
        if self.directed or at_source is None:
            return total
        return total.index_add(-1, self.edges[0], at_source)

    def _entries(self) -> tuple[Tensor, Tensor]:
        self._require_single("A sparse matrix")
        if self.directed:
            return self.edges.flip(0), self.weights
        return torch.cat([self.edges.flip(0), self.edges], 1), self.weights.repeat(2)

    def _coo(self, index: Tensor, values: Tensor) -> Tensor:
        shape = (self.num_nodes, self.num_nodes)
        return torch.sparse_coo_tensor(index, values, shape, check_invariants=False).coalesce()

    def _require_single(self, what: str) -> None:
        if self.weights.ndim != 1:
            raise InputError(
                f"{what} needs one network, not a batch. Use matvec, which takes both."
            )
