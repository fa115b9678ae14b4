"""Reading the low spectrum of a large, sparse Laplacian along a run."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gradnet_core._graph import Array
from gradnet_core._spectral import eigen, kernels
from gradnet_core._spectral.laplacian import LaplacianSolver, column_dots
from gradnet_core._spectral.reading import Reading, weighted
from gradnet_core._spectral.soft_minimum import SoftMinimum

_SMALLEST_BLOCK = 8
_LARGEST_BLOCK = {"factor": 96, "iterative": 48}
_BLOCK_NUMBERS = {"factor": 2_000_000, "iterative": 4_800_000}  # N × k, on the largest graphs
_VECTORS_PER_BETA = 4  # a low β gives a rough answer, which a large block would be wasted on
_NEGLIGIBLE, _ALWAYS_NEGLIGIBLE = 4e-3, 1e-5  # shares that may be left out: times 1/β, and at any β
_ROUGH = 0.03  # the error allowed in a vector that seems not to count
_TIGHTEST = 1e-3  # a cluster's relative width
_DOUBTFUL = 0.01  # past this cut a block may have missed the least eigenvalue, so it is checked
_FIRST_MARGIN = 2e-5
_FINEST = {"factor": 0.0, "iterative": 1e-5}  # the error in the loss that is worth its cost
_ROUNDS = {"factor": 8, "iterative": 25}


class BlockReader:
    """Reads the lowest eigenvectors alone, on the CPU, starting from those of the last reading.

    The block grows until its last vector hardly counts, or until it is as large as is affordable.
    """

    def __init__(self, solver: LaplacianSolver) -> None:
        self.solver, n = solver, solver.num_nodes
        affordable = max(_BLOCK_NUMBERS[solver.method] // n, _SMALLEST_BLOCK)
        self.largest = min(_LARGEST_BLOCK[solver.method], affordable, (n - 1) // 3)
        self.block = np.empty((n, 0))
        self._size, self._least, self._passes = min(_SMALLEST_BLOCK, self.largest), 0.0, 0

    def read(self, weights: Tensor, soft: SoftMinimum) -> Reading:
        """The reading of one network."""
        modes = self._modes(numbers := weights.cpu().numpy(), soft)
        used = _used(len(modes.values))
        loss, shares, rates = soft(modes.values[:used])
        mix = rates / rates.sum() / column_dots(modes.vectors, modes.vectors)[:used]
        slopes = np.empty(len(weights))
        kernels.squared_differences(self.solver.ordered_edges, modes.vectors, mix, slopes)
        cut, least = float(shares[-1] / shares[0]), modes.least()
        if cut > _DOUBTFUL and self.solver.method == "factor":
            size = abs(least + modes.shift)
            below = eigen.just_below(self.solver, numbers, least, _FIRST_MARGIN * size, size)
            least = -(below.shift if below else modes.shift)
        place = partial(torch.as_tensor, dtype=weights.dtype, device=weights.device)
        return Reading(
            place(loss),
            place(least),
            place(slopes),
            place(rates.sum()),
            lambda: self.solver.outward(weighted(modes.vectors[:, :used], mix)),
            cut,
        )

    def guess(self) -> Array:
        """The last block, filled up with random vectors.

        There is always one: no iteration finds an eigenvector at right angles to its whole start.
        """
        kept = self.block[:, : self._size - 1]
        fresh = eigen.random_block(len(kept), self._size - kept.shape[1], self._passes)
        return np.concatenate([kept, fresh], 1)

    def state_dict(self) -> dict[str, Any]:
        block = torch.from_numpy(self.block)
        return {"block": block, "size": self._size, "least": self._least, "passes": self._passes}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.block = state["block"].cpu().numpy().copy()
        self._size, self._least, self._passes = state["size"], state["least"], state["passes"]

    def _modes(self, weights: Array, soft: SoftMinimum) -> eigen.Modes:
        laplacian = eigen.definite(self.solver, weights, self._least)
        largest = min(self.largest, int(_VECTORS_PER_BETA * soft.beta))
        negligible = max(_NEGLIGIBLE / soft.beta, _ALWAYS_NEGLIGIBLE)
        tolerance = max(negligible / 10, _ALWAYS_NEGLIGIBLE) / soft.beta
        tolerance = max(tolerance, _FINEST[self.solver.method])
        rounds, care = _ROUNDS[self.solver.method], partial(_care, soft, tolerance)
        self._size = min(self._size, largest)
        while True:
            self._passes += 1
            self.block = self.guess()
            modes = eigen.lowest_modes(laplacian, self.block, care, tolerance, rounds)
            self.block, self._least, size = modes.vectors, float(modes.values[0]), self._size
            counting = int((soft.shares(modes.values[: _used(size)]) > negligible).sum())
            full = counting == _used(size)
            wanted = min(2 * size if full else 4 * (counting // 3 + 2), largest)
            if not size - 4 <= wanted <= size:
                self._size = wanted
            if not full or size == largest:
                return modes


def _used(size: int) -> int:
    """How many of a block's vectors enter the loss. The rest only speed their convergence."""
    return size - max(size // 5, 2)


def _care(soft: SoftMinimum, tolerance: float, values: Array) -> Array:
    """How much each vector's residual matters.

    A rough vector's share is too low, so all matter a little. In a tight cluster a residual hides a
    larger error, and perhaps a lower eigenvalue that the block has missed.
    """
    care, used = np.zeros(len(values)), values[: _used(len(values))]
    spread = (used[-1] - used[0]) / math.hypot(used[-1], soft.floor)
    care[: len(used)] = soft.shares(used) + tolerance / (_ROUGH * len(used))
    return care / min(max(spread, _TIGHTEST), 1.0)
