"""The spectral radius of a directed network, which is not convex, and steep near a lost cycle."""

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs, spsolve
from torch import Tensor

from gradnet_core._errors import DivergenceError
from gradnet_core._network import Network
from gradnet_core._spectral.slopes import is_dense, probes

_MOST_PRODUCTS = 256  # autograd keeps a vector of edges for each
_RESTARTS = 200
_NODA_STEPS = 100
_TOLERANCE = 1e-11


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
    for _ in range(min(2**doublings, _MOST_PRODUCTS)):
        x, size = _normalised(network.matvec(x))
        sizes.append(size)
    return _root(torch.stack(sizes), len(sizes)).prod(0)


def directed_radius(network: Network) -> Tensor:
    """ρ, without gradients. A sparse network's is the largest over its strong components."""
    if is_dense(network.num_nodes, network.edges.shape[1]):
        values: Tensor = torch.linalg.eigvals(network.dense())
        return values.abs().amax(-1)
    matrix = network.to_scipy()
    labels = connected_components(matrix, connection="strong")[1]
    parts = (np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1))
    return network.weights.new_tensor(
        max((_strong_radius(matrix[part][:, part]) for part in parts), default=0.0)
    )


def _normalised(x: Tensor) -> tuple[Tensor, Tensor]:
    size = torch.linalg.vector_norm(x, dim=-1)
    return x / torch.where(size > 0, size, 1.0).unsqueeze(-1), size


def _root(size: Tensor, degree: int) -> Tensor:
    """A root whose slope at zero is zero: the powers of a network without cycles vanish."""
    return torch.where(size > 0, torch.where(size > 0, size, 1.0) ** (1 / degree), 0.0)


def _strong_radius(matrix: sp.csr_array) -> float:
    n = matrix.shape[0]
    if is_dense(n, matrix.nnz):
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    if matrix.data.min() > 0 or matrix.data.max() < 0:
        return _perron_root(abs(matrix))
    try:
        start = np.random.default_rng(0).standard_normal(n)
        return float(np.abs(eigs(matrix, 8, v0=start, ncv=48, maxiter=_RESTARTS)[0]).max())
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
            eigs(matrix, 1, which="LR", v0=x, maxiter=_RESTARTS, tol=_TOLERANCE)[0][0].real
        )
    except ArpackError:
        above = np.inf
    for _ in range(_NODA_STEPS):
        before, above = above, float((matrix @ x / x).max())
        if not above < before * (1 - _TOLERANCE):
            break
        x = np.abs(spsolve(above * (1 + _TOLERANCE) * sp.eye_array(len(x)) - matrix, x))
        x = (x / x.max()).clip(min=np.finfo(float).tiny)
    return min(before, above)
