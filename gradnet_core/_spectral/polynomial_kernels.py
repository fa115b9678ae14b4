"""Compiled polynomials of a sparse Laplacian, applied to as many vectors as fill a register."""

import numpy as np

from gradnet_core._graph import Array
from gradnet_core._spectral.kernels import aligned, compiled
from gradnet_core._spectral.lanes import load, plus, prefetch, store, times

_AHEAD = np.uint64(32)  # neighbours: on a large random graph, each is a miss of the cache


@compiled
def chebyshev(
    adjacency: tuple[Array, Array, Array], diagonal: Array, lift: float, degree: int, x: Array
) -> Array:
    """T_degree(M/2)·x for M = A + diag(diagonal) + lift·11ᵀ/N, overwriting x.

    x comes from `aligned`, and its vectors sum to zero. The other arrays have its dtype.
    """
    starts, others, weights = adjacency
    n, before = len(x), aligned(len(x), x.dtype)
    total, last = load(before, 0), np.uint64(len(others) - 1)
    for step in range(degree):
        constant, total = times(lift / n, total), times(0.0, total)
        for i in range(n):
            image = plus(constant, times(diagonal[i], load(x, i)))
            for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                prefetch(x, others[min(at + _AHEAD, last)])
                image = plus(image, times(weights[at], load(x, others[at])))
            image = plus(image, times(-1.0, load(before, i))) if step else times(0.5, image)
            store(before, i, image)
            total = plus(total, image)
        x, before = before, x
    return x


@compiled
def relax(
    adjacency: tuple[Array, Array, Array], shift: float, scale: Array, factors: Array, b: Array
) -> Array:
    """Approach (L + shift·I)⁺b, up to a constant, by a step for each (momentum, rate).

    b comes from `aligned`, in float32.
    """
    starts, others, weights = adjacency
    n = len(b)
    x, before = aligned(n, b.dtype), aligned(n, b.dtype)
    total, last = load(x, 0), np.uint64(len(others) - 1)
    for momentum, rate in factors:
        constant, total = times(shift / n, total), times(0.0, total)
        for i in range(n):
            here = load(x, i)
            minus = times(-1.0, here)
            residual = plus(plus(load(b, i), constant), times(shift, minus))
            for at in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                prefetch(x, others[min(at + _AHEAD, last)])
                residual = plus(residual, times(weights[at], plus(load(x, others[at]), minus)))
            here = plus(here, times(-momentum, plus(load(before, i), minus)))
            here = plus(here, times(rate * scale[i], residual))
            store(before, i, here)
            total = plus(total, here)
        x, before = before, x
    return x
