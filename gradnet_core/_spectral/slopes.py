"""Small tools for objectives whose slopes come from a formula, by dense or by sparse algebra."""

from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from gradnet_core._graph import Array
from gradnet_core._network import Network

_SMALL = 128  # up to this many nodes, dense algebra beats the overheads of sparse
_DENSE_FILL = 1 / 16

T = TypeVar("T")


class ByPattern(Generic[T]):
    """Keeps what `prepare(num_nodes, edges)` made, for as long as networks have those edges."""

    def __init__(self, prepare: Callable[[int, Array], T]) -> None:
        self._prepare = prepare
        self._kept: tuple[int, Tensor, T] | None = None

    def __call__(self, network: Network) -> T:
        n, edges, kept = network.num_nodes, network.edges.cpu(), self._kept
        if kept is None or kept[0] != n or not torch.equal(kept[1], edges):
            edges = edges.clone()
            kept = self._kept = n, edges, self._prepare(n, edges.numpy())
        return kept[2]


def is_dense(num_nodes: int, num_edges: int) -> bool:
    """Whether an N × N matrix is small, or not much larger than the list of edges."""
    return num_nodes <= _SMALL or num_edges >= _DENSE_FILL * num_nodes**2


def plain(network: Network) -> Network:
    """The network in float64 and without gradients: float32 is too coarse to prove a bound."""
    return network.with_weights(network.weights.detach().double())


def with_slopes(value: Tensor, slopes: Tensor, weights: Tensor) -> Tensor:
    """`value` in the weights' dtype, with `slopes` as its gradient by the weights."""
    return value.to(weights.dtype) + ((weights - weights.detach()) * slopes.to(weights)).sum(-1)


def wants_slopes(network: Network) -> bool:
    """Whether a gradient by the weights can be asked for later."""
    return network.weights.requires_grad and torch.is_grad_enabled()


def entries(matrix: Tensor, edges: Tensor) -> Tensor:
    """The entry of each edge in matrices of shape (..., N, N)."""
    return matrix.flatten(-2).index_select(-1, edges[0] * matrix.shape[-1] + edges[1])


def probes(like: Tensor, num_nodes: int, count: int, seed: int = 0) -> Tensor:
    """Gaussian columns that are the same in every run and on every device."""
    generator = torch.Generator("cpu").manual_seed(seed)
    draws = torch.randn(num_nodes, count, generator=generator, dtype=torch.float64, device="cpu")
    return draws.to(like)
