"""The spectral radius of a directed network, which is not convex, and steep near a lost cycle."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs, splu
from torch import Tensor

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._spectral.batches import one_by_one
from gradnet_core._spectral.slopes import is_dense, plain, probes, wants_slopes, with_slopes

SPARSE_DOUBLINGS = 8  # at most: autograd keeps a vector of edges for each product
_RESTARTS, _FEW_RESTARTS = 200, 8
_FEW_CYCLES = 1000  # edges beyond one for each node
_NODA_STEPS = 100
_TOLERANCE = 1e-11
_BESIDE = 1e-9  # how far from an eigenvalue, relatively, inverse iteration shifts
_DEFECTIVE = 1e-7  # the product of unit left and right eigenvectors


def growth(network: Network, doublings: int, signed: bool) -> Tensor:
    """‖Aᵏz‖^(1/k) for k = 2^doublings: smooth, and ρ in the limit (Gelfand's formula)."""
    n = network.num_nodes
    if is_dense(n, network.edges.shape[1]):
        power, rate = _normalised(network.dense().flatten(-2))
        for done in range(1, doublings + 1):
            matrix = power.unflatten(-1, (n, n))
            power, size = _normalised((matrix @ matrix).flatten(-2))
            rate = rate * _root(size, 2**done)
        return rate
    x = probes(network.weights, n, 1)[:, 0] if signed else network.weights.new_ones(n)
    x, sizes = _normalised(x)[0], []
    for _ in range(2 ** min(doublings, SPARSE_DOUBLINGS)):
        x, size = _normalised(network.matvec(x))
        sizes.append(size)
    return _root(torch.stack(sizes), len(sizes)).prod(0)


def directed_radius(network: Network) -> Tensor:
    """ρ of each network, the largest over its strong components. It has no slope where it is 0."""
    return one_by_one(network, lambda one: [_radius(one)])[0]


def _radius(network: Network) -> Tensor:
    fixed = plain(network)
    matrix = fixed.to_scipy()
    labels = connected_components(matrix, connection="strong")[1]
    parts = (np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1))
    value, part = max(
        ((_dominant(matrix[part][:, part]), part) for part in parts),
        key=lambda pair: abs(pair[0]),
        default=(0j, labels[:0]),
    )
    slopes = np.zeros(network.edges.shape[1])
    if value and wants_slopes(network):
        left, right = _eigenvector(matrix.T, value), _eigenvector(matrix, value)
        if not abs(left @ right) > _DEFECTIVE:  # a tie between components: take this one's slopes
            inner, left, right = matrix[part][:, part], np.zeros_like(left), np.zeros_like(right)
            left[part], right[part] = _eigenvector(inner.T, value), _eigenvector(inner, value)
        source, target = network.edges.cpu().numpy()
        slopes = (left[target] * right[source] * abs(value) / (value * (left @ right))).real
    place = fixed.weights.new_tensor
    return with_slopes(place(abs(value)), place(slopes), network.weights)


def _eigenvector(matrix: sp.sparray, value: complex) -> Array:
    """A unit vector for this eigenvalue of largest size. Arnoldi's method needs no factor."""
    n = matrix.shape[0]
    x, turned = np.random.default_rng(0).random(n) + 0j, matrix / value
    if not is_dense(n, matrix.nnz):
        with suppress(ArpackError):
            found, vectors = eigs(
                turned, 1, which="LR", v0=x, maxiter=_patience(matrix), tol=_TOLERANCE
            )
            if abs(found[0] - 1) < _BESIDE:
                return np.asarray(vectors[:, 0])
    factor = splu(sp.csc_array(turned - (1 + _BESIDE) * sp.eye_array(n)))
    for _ in range(3):
        x = factor.solve(x)
        x /= np.linalg.norm(x)
    return x


def _patience(matrix: sp.sparray) -> int:
    """How many restarts Arnoldi's method gets: few, if a factorisation cannot be dear."""
    return _FEW_RESTARTS if matrix.nnz - matrix.shape[0] < _FEW_CYCLES else _RESTARTS


def _normalised(x: Tensor) -> tuple[Tensor, Tensor]:
    size = torch.linalg.vector_norm(x, dim=-1)
    return x / torch.where(size > 0, size, 1.0).unsqueeze(-1), size


def _root(size: Tensor, degree: int) -> Tensor:
    """A root whose slope at zero is zero: the powers of a network without cycles vanish."""
    return torch.where(size > 0, torch.where(size > 0, size, 1.0) ** (1 / degree), 0.0)


def _dominant(matrix: sp.csr_array) -> complex:
    """An eigenvalue of the largest size, for a strongly connected network."""
    n = matrix.shape[0]
    if is_dense(n, matrix.nnz):
        return complex(max(np.linalg.eigvals(matrix.toarray()), key=abs))
    if matrix.data.min() > 0 or matrix.data.max() < 0:
        return complex(np.sign(matrix.data[0]) * _perron_root(abs(matrix)))
    try:
        start = np.random.default_rng(0).standard_normal(n)
        return complex(max(eigs(matrix, 8, v0=start, ncv=48, maxiter=_RESTARTS)[0], key=abs))
    except ArpackError:
        raise DivergenceError(
            "too many eigenvalues of this directed network lie near its spectral radius to find "
            "it. Keep the weights to one sign."
        ) from None


def _perron_root(matrix: sp.csr_array) -> float:
    """By Arnoldi's method, or where long cycles crowd the spectrum, by Noda's inverse iteration."""
    x = np.ones(matrix.shape[0])
    try:
        return float(
            eigs(matrix, 1, which="LR", v0=x, maxiter=_patience(matrix), tol=_TOLERANCE)[0][0].real
        )
    except ArpackError:
        return _noda(sp.csc_array(matrix))


def _noda(matrix: sp.csc_array) -> float:
    """For a positive x, ρ lies between the extremes of Ax/x. A shift above ρ keeps x positive.

    Noda's shift is the upper extreme, which is safe but can creep. So a bisection is tried first.
    """
    x, identity = np.ones(matrix.shape[0]), sp.eye_array(matrix.shape[0], format="csc")
    below, above, bold = 0.0, float((matrix @ x).max()), True
    for _ in range(_NODA_STEPS):
        shift = (below + above) / 2 if bold else above * (1 + _TOLERANCE)
        y = -x
        with suppress(RuntimeError):  # the shift is an eigenvalue
            y = splu(shift * identity - matrix, diag_pivot_thresh=0).solve(x)
        if bold and not (y >= 0).all():
            below, bold = shift, False
            continue
        x = (np.abs(y) / np.abs(y).max()).clip(min=np.finfo(float).tiny)
        ratios, before = matrix @ x / x, above
        below, above = max(below, float(ratios.min())), min(above, float(ratios.max()))
        if not below < above * (1 - _TOLERANCE) or not (bold or above < before * (1 - _TOLERANCE)):
            break
        bold = True
    return above
