"""Exact estimates on a large sparse network, for a pool of options: one solve for each."""

import numpy as np

from gradnet_core._graph import Array
from gradnet_core._search.moves import in_turn, largest
from gradnet_core._search.resolvent import Resolvent
from gradnet_core._search.selection import Selection
from gradnet_core._spectral import kernels
from gradnet_core._spectral.laplacian import Laplacian

POOL = 192  # options
_PLACES = 64  # of them, at most, are changes that have been made
_OFFERED = 10_000  # options that are considered as stand-ins
_PROBES = 16


def on_pool(shifted: Laplacian, ends: Array, trace: float) -> Resolvent:
    """Estimates for all the options, which have these ends."""
    ends = shifted.solver.position[ends]
    return _resolvent(np.arange(ends.shape[1]), ends, [_potentials(shifted, ends)], trace)


def promising(
    selection: Selection,
    plain: Laplacian,
    shifted: Laplacian,
    lift: float,
    trace: float,
    random: np.random.Generator,
) -> Resolvent:
    """Estimates for the options that look best. bᵀMb is about bᵀL⁺b + `lift`·bᵀM²b."""
    ends = np.ascontiguousarray(plain.solver.position[selection.options.ends])
    own, square = _sketches(plain, shifted, ends, random)
    own += lift * square
    outs = _places(selection, own, square, random)
    first = _potentials(shifted, ends[:, outs])
    ins = _entrants(selection, own, square, outs, first, ends, random)
    pool = np.r_[outs, ins]
    return _resolvent(pool, ends[:, pool], [first, _potentials(shifted, ends[:, ins])], trace)


def _potentials(shifted: Laplacian, ends: Array) -> Array:
    """Mb for each edge. Nodes are in the solver's order, here and below."""
    block = np.zeros((shifted.solver.num_nodes, ends.shape[1]))
    block[ends, np.arange(ends.shape[1])] = [[1], [-1]]
    return shifted.inverse(block, 1e-8) if block.size else block


def _resolvent(pool: Array, ends: Array, potentials: list[Array], trace: float) -> Resolvent:
    """Each option is a terminal, and a last one with no entries stands for their other ends."""
    inverse = np.hstack([block[ends[0]] - block[ends[1]] for block in potentials])
    square = np.block([[left.T @ right for right in potentials] for left in potentials])
    inverse, square = (np.pad(matrix + matrix.T, (0, 1)) / 2 for matrix in (inverse, square))
    terminals = np.array([np.arange(len(pool)), np.full(len(pool), len(pool))])
    return Resolvent(pool, terminals, inverse, square, trace)


def _sketches(
    plain: Laplacian, shifted: Laplacian, ends: Array, random: np.random.Generator
) -> Array:
    """bᵀL⁺b and bᵀM²b for all options, from random currents (Spielman and Srivastava)."""
    n, (source, target) = plain.solver.num_nodes, plain.solver.ordered_edges
    flows = (random.random((_PROBES, len(source))) - 0.5) * np.sqrt(plain.weights)
    currents = np.array([np.bincount(source, f, n) - np.bincount(target, f, n) for f in flows])
    loads = random.random((n, _PROBES))
    blocks = plain.inverse(currents.T.copy(), 1e-3), shifted.inverse(loads - loads.mean(0), 1e-3)
    sketches = np.empty((2, ends.shape[1]))
    for block, sketch in zip(blocks, sketches, strict=True):
        kernels.squared_differences(ends, block, np.full(_PROBES, 12 / _PROBES), sketch)
    return sketches


def _gains(sizes: Array, own: Array, square: Array | float) -> Array:
    return np.asarray(sizes * square / np.maximum(1 + sizes * own, 0.1))


def _places(selection: Selection, own: Array, square: Array, random: np.random.Generator) -> Array:
    """The changes to reconsider: those that do least, and a sample of those that do most."""
    chosen = selection.chosen
    worth = -_gains(-selection.sizes[chosen], own[chosen], square[chosen])
    idle = largest(-worth / selection.shares[chosen], _PLACES // 2)
    busy = np.abs(worth) / random.exponential(size=len(chosen))
    busy[idle] = -np.inf
    return np.asarray(chosen[np.r_[idle, largest(busy, _PLACES - len(idle))]])


def _entrants(
    selection: Selection,
    own: Array,
    square: Array,
    outs: Array,
    potentials: Array,
    ends: Array,
    random: np.random.Generator,
) -> Array:
    """The options that gain most alone, and those that best stand in for a reconsidered change."""
    sizes, count = selection.untaken, POOL - len(outs)
    if not selection.options.whole:
        like = np.abs(selection.change).max() or selection.options.unit
        sizes = sizes.clip(-like, like)
    gains = _gains(sizes, own, square) / selection.shares ** random.random()
    gains[sizes == 0] = -np.inf
    offered = largest(gains, _OFFERED)
    if not len(outs) or len(offered) <= count:
        return offered[:count]
    alone = offered[: count // 2]
    beside = np.zeros(len(potentials), bool)  # next to a built edge, a stand-in gains little alone
    beside[ends[:, outs]] = True
    beside = (beside[ends[0]] | beside[ends[1]]) & (sizes != 0)
    beside[offered] = False
    others = np.r_[offered[len(alone) :], random.permutation(np.flatnonzero(beside))[:_OFFERED]]
    across = np.square(potentials[ends[0, others]] - potentials[ends[1, others]]).T
    across *= np.abs(_gains(sizes[others], own[others], 1.0))
    return np.r_[alone, others[in_turn(across, 2 * count // len(outs) + 1)[: count - len(alone)]]]
