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
        found = compiled_bottlenecks(flat.numpy(), edges.numpy(), num_nodes)
        forest, pairs = map(torch.from_numpy, found)
    else:
        forest, pairs = torch_bottlenecks(flat, edges, num_nodes)
    shape = (*weights.shape[:-1], num_nodes - 1)
    return forest.reshape(shape), pairs.reshape(shape)


def compiled_bottlenecks(weights: Array, edges: Array, num_nodes: int) -> tuple[Array, Array]:
    """`bottlenecks` for weights of shape (B, E) in NumPy, in O(E log N) a sample."""
    # One type, so one compilation. Unsigned indices spare Numba its test for negative ones.
    weights = np.ascontiguousarray(weights, np.float64)
    ends = np.ascontiguousarray(edges, np.uint32)
    forest = np.full((len(weights), num_nodes - 1), -1, np.int64)
    _grow_forests(weights, ends, forest)
    forest.sort()
    weakness = np.where(forest < 0, np.inf, -np.take_along_axis(weights, forest, 1))
    forest = np.take_along_axis(forest, weakness.argsort(kind="stable"), 1)
    pairs = np.zeros_like(forest)
    _count_pairs(forest, ends, pairs)
    return forest.clip(min=0), pairs


@numba.njit(cache=True, nogil=True)
def _grow_forests(weights: Array, ends: Array, forest: Array) -> None:
    """Strong edges go first, then any weak ones that still join two parts.

    Any threshold between the two gives the same forest. The last sample's weakest forest edge is
    one that leaves most edges out of Borůvka's rounds.
    """
    num_nodes, threshold = forest.shape[1] + 1, -np.inf
    live, part = np.empty(weights.shape[1], np.uint32), np.empty(num_nodes, np.uint32)
    for sample in range(len(weights)):
        row, chosen, alive = weights[sample], forest[sample], np.int64(0)
        for node in range(num_nodes):
            part[node] = node
        for edge in range(len(row)):
            live[alive] = edge
            alive += row[edge] >= threshold
        count = _boruvka(row, ends, live[:alive], part, chosen)
        if count < len(chosen):
            alive = np.int64(0)
            for edge in range(len(row)):
                live[alive] = edge
                alive += part[ends[0, edge]] != part[ends[1, edge]]
            count += _boruvka(row, ends, live[:alive], part, chosen[count:])
        threshold = np.inf
        for edge in chosen[:count]:
            threshold = min(threshold, row[edge])


@numba.njit(cache=True, nogil=True)
def _boruvka(weights: Array, ends: Array, live: Array, part: Array, chosen: Array) -> int:
    """Each part takes its strongest live edge out, until none has one. Returns how many joined."""
    best, strongest = np.empty(len(part), np.int64), np.empty(len(part), np.float64)
    alive, count, before = len(live), 0, -1
    while before < count < len(chosen):
        for node in range(len(part)):
            best[node], strongest[node] = -1, -np.inf
        before, kept = count, 0
        for edge in live[:alive]:
            a, b, weight = part[ends[0, edge]], part[ends[1, edge]], weights[edge]
            if a != b:
                live[kept] = edge
                kept += 1
                if weight > strongest[a]:
                    best[a], strongest[a] = edge, weight
                if weight > strongest[b]:
                    best[b], strongest[b] = edge, weight
        alive = kept
        for taken in best:
            if taken >= 0:
                a, b = _root(part, ends[0, taken]), _root(part, ends[1, taken])
                if a != b:
                    part[a], chosen[count] = b, taken
                    count += 1
        for node in range(len(part)):
            part[node] = _root(part, part[node])
    return count


@numba.njit(cache=True, nogil=True)
def _count_pairs(forest: Array, ends: Array, pairs: Array) -> None:
    num_nodes = forest.shape[1] + 1
    parent, size = np.empty(num_nodes, np.uint32), np.empty(num_nodes, np.int64)
    for sample in range(len(forest)):
        for node in range(num_nodes):
            parent[node], size[node] = node, 1
        for place in range(num_nodes - 1):
            edge = forest[sample, place]
            if edge >= 0:
                a, b = _root(parent, ends[0, edge]), _root(parent, ends[1, edge])
                pairs[sample, place] = size[a] * size[b]
                parent[a] = b
                size[b] += size[a]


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
