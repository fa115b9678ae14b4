"""Batches of networks, for methods that take one network at a time or little memory at once."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gradnet_core._convex import Tangent
from gradnet_core._graph import Array
from gradnet_core._network import Network

_FEW = 20_000  # ends of edges, up to which SciPy's overhead is most of a search for components
_CHUNK_NUMBERS = 1 << 22  # entries in one batch of full matrices


def one_by_one(
    network: Network, function: Callable[[Network], Sequence[Tensor]]
) -> Sequence[Tensor]:
    """The tensors that a function of one network gives, with the batch's dimensions in front."""
    batch = network.weights.shape[:-1]
    if not batch:
        return function(network)
    rows = [function(network._sample(k)) for k in range(batch.numel())]
    return [torch.stack(part).unflatten(0, batch) for part in zip(*rows, strict=True)]


def each_edge_lost(
    network: Network, edges: Tensor, tangent: Callable[[Network], Tangent]
) -> Tangent:
    """The tangent of one network without each of these edges in turn, a batch at a time."""
    every = torch.arange(network.edges.shape[1], device=network.weights.device)
    chunks = edges.to(every.device).split(max(_CHUNK_NUMBERS // network.num_nodes**2, 1))
    values, smooths, linears, _ = zip(
        *(tangent(network.with_weights(network.weights * (every != c[:, None]))) for c in chunks),
        strict=True,
    )
    linear = None if linears[0] is None else torch.cat(linears)
    return Tangent(torch.cat(values), torch.cat(smooths), linear)


def joined(network: Network) -> Array:
    """The sources and targets of the nonzero weights, with a batch's nodes numbered throughout."""
    present = torch.atleast_2d(network.weights.detach()).flatten(0, -2).cpu().numpy() != 0
    sample, edge = np.nonzero(present)
    return np.asarray(network.edges.cpu().numpy()[:, edge] + sample * network.num_nodes)


def components(network: Network) -> Array:
    """A label for each node's strong component, shape (..., N). No two networks share a label."""
    shape, ends = (*network.weights.shape[:-1], network.num_nodes), joined(network)
    size = int(np.prod(shape))
    label = _remembered if ends.size <= _FEW else _labels
    return label(ends.astype(np.int64).tobytes(), size, network.directed).reshape(shape).copy()


def _labels(ends: bytes, size: int, directed: bool) -> Array:
    source, target = np.frombuffer(ends, np.int64).reshape(2, -1).copy()
    links = sp.csr_array((np.ones(len(source)), (source, target)), shape=(size, size))
    return np.asarray(connected_components(links, directed, connection="strong")[1], np.int64)


_remembered = lru_cache(maxsize=8)(_labels)


def in_pieces(network: Network) -> Tensor:
    """Whether the nonzero weights of each network leave a cut."""
    return torch.as_tensor(np.ptp(components(network), axis=-1) > 0, device=network.weights.device)
