"""The Lanczos recurrence, which sees a symmetric matrix through its products alone.

No basis is stored, so memory stays at a few vectors. Lost orthogonality only repeats Ritz values
that have converged, which harms neither the ends of the spectrum nor a resolvent.
"""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import torch
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal
from torch import Tensor

from gradnet_core._graph import Array

Product = Callable[[Tensor], Tensor]

_EXHAUSTED = 1e-12  # a next vector this short, relatively, is rounding: the space is invariant
_FIRST_LOOK, _GROWTH = 16, 1.3
_MOST_STEPS = 20_000  # an extreme Ritz value's error falls at least as 1/steps²
_STILL = 1e-11


def tridiagonals(product: Product, start: Tensor, most: int) -> Iterator[tuple[Array, Array]]:
    """Ever longer (diagonal, off-diagonal) from a unit start, with one off-diagonal left over."""
    diagonal, off = [], []
    look = _FIRST_LOOK
    for _, alpha, beta in islice(_recurrence(product, start), most):
        diagonal.append(alpha)
        off.append(beta)
        if len(off) in (look, most) or not beta:
            look = int(look * _GROWTH)
            yield np.array(diagonal), np.array(off)


def combine(product: Product, start: Tensor, mixes: Array) -> Tensor:
    """For each row of `mixes`, that combination of the Lanczos vectors, which are made again."""
    totals = [torch.zeros_like(start) for _ in mixes]
    for shares, (vector, _, _) in zip(mixes.T.tolist(), _recurrence(product, start), strict=False):
        for total, share in zip(totals, shares, strict=True):
            total.add_(vector, alpha=share)
    return torch.stack(totals)


def ritz_radius(diagonal: Array, off: Array) -> float:
    """The largest size of a Ritz value. It rises to the spectral radius."""
    ends = (
        eigvalsh_tridiagonal(diagonal, off[:-1], select="i", select_range=(end, end))[0]
        for end in (0, len(diagonal) - 1)
    )
    return float(max(map(abs, ends)))


def ritz_ceiling(diagonal: Array, off: Array) -> float:
    """The same with each end's residual added: what the spectral radius is unlikely to exceed."""
    ends = _ends(diagonal, off)
    return float(max(abs(value[0]) + abs(off[-1] * vector[-1, 0]) for value, vector in ends))


def extreme(product: Product, start: Tensor) -> tuple[float, Array]:
    """The eigenvalue of largest size, once it stands still for two looks, and its mix to `combine`.

    The start has unit length, and is not at right angles to the eigenvector.
    """
    seen = [-np.inf] * 2
    for diagonal, off in tridiagonals(product, start, _MOST_STEPS):
        seen.append(ritz_radius(diagonal, off))
        if seen[-1] - seen[-3] <= _STILL * seen[-1]:
            break
    value, mix = max(_ends(diagonal, off), key=lambda pair: abs(pair[0][0]))
    return float(value[0]), mix.T


def _ends(diagonal: Array, off: Array) -> Iterator[tuple[Array, Array]]:
    """The greatest Ritz pair, and the least."""
    for end in (len(diagonal) - 1, 0):
        yield eigh_tridiagonal(diagonal, off[:-1], select="i", select_range=(end, end))


def _recurrence(product: Product, vector: Tensor) -> Iterator[tuple[Tensor, float, float]]:
    before, beta = vector, 0.0
    while True:
        after = product(vector).sub_(before, alpha=beta)
        flat = after.view(-1)
        alpha = float(flat @ vector.view(-1))
        after.sub_(vector, alpha=alpha)
        size, beta = abs(alpha) + beta, float(flat @ flat) ** 0.5
        if not beta > _EXHAUSTED * size:
            yield vector, alpha, 0.0
            return
        yield vector, alpha, beta
        before, vector = vector, after.mul_(1 / beta)
