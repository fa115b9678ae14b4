"""The edges that limit the widest paths of a network.

A maximum spanning forest holds a widest path between every connected pair. Taken strongest first,
a forest edge that joins parts of a and c nodes is the bottleneck of a·c pairs. Of equal weights
the earlier edge counts as the stronger, so every path here finds the same forest.
"""

import numba
import numpy as np
import torch
from torch import Tensor

from gradnet_core._graph import Array


def bottlenecks(weights: Tensor, edges: Tensor, num_nodes: int) -> tuple[Tensor, Tensor]:
    """The forest's edges, strongest first, and how many pairs each limits. Both are (..., N − 1).

    A forest of several trees is padded with edge 0 and no pairs.
    """
    flat = weights.detach().reshape(-1, weights.shape[-1])
    if flat.is_cpu:
        found = compiled_bottlenecks(
            flat.contiguous().numpy(), edges.contiguous().numpy(), num_nodes
        )
        forest, pairs = map(torch.from_numpy, found)
    else:
        forest, pairs = torch_bottlenecks(flat, edges, num_nodes)
    shape = (*weights.shape[:-1], num_nodes - 1)
    return forest.reshape(shape), pairs.reshape(shape)


@numba.njit(cache=True, nogil=True)
def compiled_bottlenecks(weights: Array, edges: Array, num_nodes: int) -> tuple[Array, Array]:
    """`bottlenecks` for weights of shape (B, E), in O(E log N) a sample."""
    forest = np.zeros((len(weights), num_nodes - 1), np.int64)
    pairs = np.zeros_like(forest)
    live = np.empty(weights.shape[1], np.uint32)
    source, target = edges[0].astype(np.uint32), edges[1].astype(np.uint32)
    for sample in range(len(weights)):
        chosen = np.sort(_boruvka(weights[sample], source, target, num_nodes, live))
        chosen = chosen[np.argsort(-weights[sample][chosen], kind="mergesort")]
        parent, size = np.arange(num_nodes), np.ones(num_nodes, np.int64)
        for place, edge in enumerate(chosen):
            a, b = _root(parent, edges[0, edge]), _root(parent, edges[1, edge])
            forest[sample, place], pairs[sample, place] = edge, size[a] * size[b]
            parent[a] = b
            size[b] += size[a]
    return forest, pairs


@numba.njit(cache=True, nogil=True)
def _boruvka(weights: Array, source: Array, target: Array, num_nodes: int, live: Array) -> Array:
    """Each part takes its strongest edge out, until none has one. Unsigned indices are faster."""
    chosen, count = np.empty(num_nodes - 1, np.int64), 0
    parent, part = np.arange(num_nodes), np.arange(num_nodes).astype(np.uint32)
    best, strongest = np.empty(num_nodes, np.int64), np.empty(num_nodes)
    alive = len(weights)
    for edge in range(alive):
        live[edge] = edge
    while alive and count < num_nodes - 1:
        best[:], strongest[:], kept = -1, -np.inf, 0
        for edge in live[:alive]:
            a, b, weight = part[source[edge]], part[target[edge]], weights[edge]
            if a != b:
                live[kept] = edge
                kept += 1
                if weight > strongest[a]:
                    best[a], strongest[a] = edge, weight
                if weight > strongest[b]:
                    best[b], strongest[b] = edge, weight
        before = count
        for taken in best:
            if taken >= 0:
                one, other = (
                    _root(parent, np.int64(source[taken])),
                    _root(parent, np.int64(target[taken])),
                )
                if one != other:
                    parent[one], chosen[count] = other, taken
                    count += 1
        alive = kept if count > before else 0  # NaN is never strongest, and must not loop for ever
        for node in range(num_nodes):
            part[node] = _root(parent, node)
    return chosen[:count]


@numba.njit(cache=True, nogil=True)
def _root(parent: Array, node: int) -> int:
    while parent[node] != node:
        parent[node] = parent[parent[node]]
        node = parent[node]
    return node


def torch_bottlenecks(weights: Tensor, edges: Tensor, num_nodes: int) -> tuple[Tensor, Tensor]:
    """`bottlenecks` for weights of shape (B, E) on any device, in O(B·(E + N)) memory."""
    order = weights.argsort(dim=-1, descending=True, stable=True)
    ranks = _forest_ranks(edges[0][order], edges[1][order], num_nodes)
    present = ranks < weights.shape[1]
    forest = order.gather(1, ranks * present) * present
    part = torch.arange(num_nodes, device=weights.device).expand(len(weights), -1)
    pairs = []
    for ends in edges.T[forest].unbind(1):
        a, b = part.gather(1, ends).split(1, dim=1)
        pairs.append((part == a).sum(1) * (part == b).sum(1))
        part = torch.where(part == a, b, part)
    return forest, torch.stack(pairs, 1) * present


def _forest_ranks(source: Tensor, target: Tensor, num_nodes: int) -> Tensor:
    """Borůvka's rounds on edges sorted strongest first: the forest's positions, padded with E."""
    batch, none = source.shape
    nodes = torch.arange(num_nodes, device=source.device).expand(batch, -1)
    ranks = torch.arange(none, device=source.device)
    taken, rounds = torch.full_like(nodes, none), (num_nodes - 1).bit_length()
    for _ in range(rounds):
        offers = torch.where(source != target, ranks, none)
        best = torch.full_like(nodes, none).scatter_reduce(1, source, offers, "amin")
        best = best.scatter_reduce(1, target, offers, "amin")
        at = best.clamp(max=none - 1)
        to = torch.where(best < none, source.gather(1, at) + target.gather(1, at) - nodes, nodes)
        to = torch.where((to.gather(1, to) == nodes) & (nodes < to), nodes, to)  # mutual choices
        taken = torch.where(to != nodes, best, taken)
        for _ in range(rounds):
            to = to.gather(1, to)
        source, target = to.gather(1, source), to.gather(1, target)
    return taken.sort(1).values[:, :-1]
