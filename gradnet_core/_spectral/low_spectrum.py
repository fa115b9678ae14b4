"""The soft minimum of a Laplacian's eigenvalues, with its gradient, along a run. Imports torch.

An eigenvalue's slope along an edge is (xᵤ − xᵥ)², so no eigensolver is ever differentiated. Summed
with the soft minimum's shares, the slopes do not depend on the basis of a repeated eigenvalue.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._spectral import eigen, kernels
from gradnet_core._spectral.soft_minimum import SoftMinimum

if TYPE_CHECKING:
    from gradnet_core._spectral.laplacian import Laplacian, LaplacianSolver

import os
P = lambda k, d: float(os.environ.get(k, d))
_SMALLEST_BLOCK = 8
_LARGEST_BLOCK = int(P("KMAX", 96))
_BLOCK_NUMBERS = 1 << 21
_NEGLIGIBLE = P("NEG", 1e-3)
_ROUNDS = {"factor": 12, "iterative": 40}


class Reading(NamedTuple):
    """What the low spectrum of a network, or of each in a batch, says. All is in float64.

    Attributes:
        loss: The soft minimum's loss.
        least: The least eigenvalue, less any error that it is likely to have.
        slopes: Per edge, Σ aᵢ·(xᵢᵤ − xᵢᵥ)², for unit vectors xᵢ ⟂ 1 and aᵢ ≥ 0 that sum to 1.
        pull: The loss's gradient is −pull·slopes.
        cut: The share of the last eigenvalue found, if there are others beyond it.
    """

    loss: Tensor
    least: Tensor
    slopes: Tensor
    pull: Tensor
    cut: float = 0.0


def read_dense(network: Network, soft: SoftMinimum) -> Reading:
    """From every eigenvector, on the device of the weights."""
    n, matrix = network.num_nodes, network.laplacian()
    lift = 2 * matrix.abs().sum(-1).amax(-1) + soft.floor  # puts the constant vector last
    try:
        values, vectors = torch.linalg.eigh(matrix + lift[..., None, None] / n)
    except torch.linalg.LinAlgError:
        raise DivergenceError("the weights are not finite.") from None
    values, vectors = values[..., :-1], vectors[..., :-1]
    loss, _, rates = soft(values, torch)
    pull = rates.sum(-1)
    mix = (vectors * _flushed(rates / pull[..., None])[..., None, :]) @ vectors.mT
    own = mix.diagonal(dim1=-2, dim2=-1)
    apart = (own[..., :, None] + own[..., None, :]).sub_(mix, alpha=2).flatten(-2)
    slopes = apart.index_select(-1, network.edges[0] * n + network.edges[1])
    return Reading(loss, values[..., 0], slopes, pull)


def _flushed(shares: Tensor) -> Tensor:
    """Without shares so small that their products would be denormal, and very slow."""
    return torch.where(shares > 1e-30, shares, 0.0)


class BlockReader:
    """Reads the lowest eigenvectors alone, on the CPU, starting from those of the last reading.

    The block grows until its last vector hardly counts, or until it is as large as is affordable.
    """

    def __init__(self, solver: LaplacianSolver) -> None:
        self.solver = solver
        n = solver.num_nodes
        largest = min(_LARGEST_BLOCK, max(_BLOCK_NUMBERS // n, _SMALLEST_BLOCK))
        self._largest = min(largest, (n - 1) // 3 if solver.method == "iterative" else n - 1)
        self.block = np.empty((n, 0))
        self._size, self._least, self._readings = min(_SMALLEST_BLOCK, self._largest), 0.0, 0

    def read(self, weights: Tensor, soft: SoftMinimum, tolerance: float) -> Reading:
        """The reading of one network, with a loss that is right to about this tolerance."""
        laplacian = eigen.definite(self.solver, weights.cpu().numpy(), self._least)
        modes = self._modes(laplacian, soft, tolerance)
        loss, shares, rates = soft(modes.values)
        slopes = np.empty(len(weights))
        mix = rates / rates.sum() / np.einsum("ij,ij->j", modes.vectors, modes.vectors)
        kernels.squared_differences(self.solver.ordered_edges, modes.vectors, mix, slopes)
        self.block, self._least = modes.vectors, float(modes.values[0])
        found = (loss, modes.least(), slopes, rates.sum())
        loss, least, slope, pull = (torch.as_tensor(x, dtype=weights.dtype, device=weights.device) for x in found)
        return Reading(loss, least, slope, pull, float(shares[-1]))

    def state_dict(self) -> dict[str, Any]:
        block = torch.from_numpy(self.block)
        return {"block": block, "size": self._size, "least": self._least, "count": self._readings}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.block = state["block"].cpu().numpy().copy()
        self._size, self._least, self._readings = state["size"], state["least"], state["count"]

    def guess(self, size: int) -> Array:
        """The last block, filled up with random vectors.

        There is always one: no iteration finds an eigenvector at right angles to its whole start.
        """
        kept = self.block[:, : size - 1]
        fresh = eigen.random_block(len(kept), size - kept.shape[1], self._readings)
        return np.concatenate([kept, fresh], 1)

    def _modes(self, laplacian: Laplacian, soft: SoftMinimum, tolerance: float) -> eigen.Modes:
        rounds = _ROUNDS[self.solver.method] * (1 if self._readings else 4)
        while True:
            self._readings += 1
            block = self.guess(self._size)
            modes = eigen.lowest_modes(laplacian, block, soft.shares, tolerance, rounds)
            counting = int((soft.shares(modes.values) > _NEGLIGIBLE).sum())
            wanted = min(4 * (counting * 5 // 16 + 2), self._largest)
            if wanted > self._size or wanted < self._size - 4:
                self._size = wanted
            if counting < block.shape[1] or block.shape[1] == self._largest:
                return modes
            self.block = modes.vectors
