"""Rules on pairs of nodes that hold for files and for Python alike: repeats and symmetry."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

_ROUNDING = 1e-13  # a computed matrix, such as of correlations, is symmetric only to this
_REDUCERS: dict[str, Any] = {"sum": np.add, "mean": np.add, "max": np.maximum, "min": np.minimum}


def asymmetry(matrix: sp.csr_array) -> sp.csr_array:
    """True where A[i, j] and A[j, i] differ within their first 13 digits."""
    mirrored = sp.csr_array(matrix.T)
    exact = matrix != mirrored
    if not exact.nnz or not np.isfinite(matrix.data).all():
        return exact
    return abs(matrix - mirrored) > _ROUNDING * abs(matrix.maximum(mirrored))


def has_repeats(keys: NDArray[Any]) -> bool:
    """Whether some key stands twice."""
    ordered = np.sort(keys)
    return bool((ordered[1:] == ordered[:-1]).any())


def merge_repeats(
    keys: NDArray[Any], weights: NDArray[Any], how: str
) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """For each distinct key, in order of first appearance: that place, its weight, its count."""
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    counts = np.diff(starts, append=len(keys))
    firsts = np.minimum.reduceat(order, starts)
    with np.errstate(over="ignore", invalid="ignore"):
        merged = _REDUCERS[how].reduceat(weights[order], starts)
    merged = merged / counts if how == "mean" else merged
    by_appearance = np.argsort(firsts)
    return firsts[by_appearance], merged[by_appearance], counts[by_appearance]
