"""R = N·tr L⁺, and how fast it falls with each weight, N·‖L⁺bₑ‖²: dense, sparse, or estimated.

The exact ways ground one node. With Z the inverse of the rest of L, padded with zeros, and u = Z1,
R = N·tr Z − 1ᵀu, and an edge's rate is N·bᵀZ²b − (bᵀu)².
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._spectral import inversion_kernels, kernels
from gradnet_core._spectral.batches import in_pieces
from gradnet_core._spectral.laplacian import LaplacianSolver
from gradnet_core._spectral.slopes import entries, probes

EXACT_WORK = 3e9  # Σ count² over the factor's columns: about a 600 × 600 grid
_STEP = 1e-60  # (L + iεI)⁻¹ = Z − iεZ², to the last digit
_CANCELLATION = 16 * np.finfo(float).eps  # of bᵀZ²b, beside the entries that it is summed from
_SUSPECT = 1e-12  # a pivot, beside the sum of the weights
_PROBES, _PROBE_BLOCK = 64, 16


class Resistance(NamedTuple):
    """R, each edge's rate, and the most that rounding may take from a rate."""

    total: Tensor
    rates: Tensor
    doubt: Tensor


def not_definite() -> DivergenceError:
    """The error for a Laplacian that has no inverse on the vectors that sum to zero."""
    return DivergenceError("the network is in pieces, or negative weights outweigh the others.")


def dense_resistance(network: Network) -> Resistance:
    """For a batch of networks, on their device. R is infinite where L has no inverse."""
    matrix = network.laplacian()[..., :-1, :-1]
    factor, failed = torch.linalg.cholesky_ex(matrix)
    failed = failed > 0
    if (factor.diagonal(0, -2, -1).square() < _SUSPECT * network.weights.abs().sum()).any():
        failed |= in_pieces(network)  # rounding can leave a pivot where there is none
    if failed.any():
        factor[failed] = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    inverse = torch.nn.functional.pad(torch.cholesky_inverse(factor), (0, 1, 0, 1))
    square = inverse @ inverse
    trace, own = inverse.diagonal(0, -2, -1).sum(-1), square.diagonal(0, -2, -1)
    found = _assemble(network.edges, trace, inverse.sum(-1), own, entries(square, network.edges))
    if failed.any():
        found.total[failed], found.rates[failed], found.doubt[failed] = torch.inf, 0, 0
    return found


def _assemble(edges: Tensor, trace: Tensor, u: Tensor, own: Tensor, between: Tensor) -> Resistance:
    """From tr Z, u, and Z² on the diagonal and on the edges."""
    n, (source, target) = u.shape[-1], edges
    ends = n * (own[..., source] + own[..., target])
    rates = ends - 2 * n * between - (u[..., source] - u[..., target]).square()
    return Resistance(n * trace - u.sum(-1), rates, _CANCELLATION * ends)


class SparseResistance:
    """For networks on one sparse pattern, on the CPU: exact if the factor is affordable.

    Selected inversion finds Z on the factor's pattern for a few times the cost of the factor, and
    an imaginary shift brings Z² along.
    """

    def __init__(self, num_nodes: int, edges: Array) -> None:
        solver = LaplacianSolver(num_nodes, edges)
        if solver.method != "factor" and _work(solver) <= EXACT_WORK:
            solver = LaplacianSolver(num_nodes, edges, "factor")
        self._solver, self.exact = solver, solver.work <= EXACT_WORK
        if self.exact:
            self._plan()

    def __call__(self, network: Network, seed: int = 0) -> Resistance:
        """R of one network, infinite where L has no inverse. `seed` picks an estimate's probes."""
        weights = network.weights
        if self.exact or not in_pieces(network):  # an exact pivot of zero shows a cut
            with suppress(DivergenceError), torch.device("cpu"):
                numbers = weights.cpu().numpy()
                found = self._invert(numbers) if self.exact else self._probe(numbers, seed)
                return Resistance(*(part.to(weights) for part in found))
        return Resistance(weights.new_tensor(torch.inf), 0 * weights, 0 * weights)

    def _plan(self) -> None:
        """List the panels, and find where each edge's number is kept."""
        solver, n = self._solver, self._solver.num_nodes
        panels = np.unique(np.r_[0, solver.panel_end.clip(max=n - 1)])
        self._pattern = solver.columns, solver.rows, panels, solver.panel_end
        first, second = np.sort(solver.ordered_edges, 0)
        keys = np.repeat(np.arange(n) * n, np.diff(solver.columns)) + solver.rows
        self._slots = np.searchsorted(keys, first * n + second)

    def _invert(self, weights: Array) -> Resistance:
        n, unit = self._solver.num_nodes, np.abs(weights).mean() or 1.0
        links, leak = np.zeros(len(self._solver.rows), complex), np.full(n, 1j * _STEP)
        links[self._slots] = weights / unit
        pivots = inversion_kernels.eliminate(*self._pattern, links, leak)
        if len(pivots) < n - 1:
            raise not_definite()
        u = leak.imag / _STEP  # the leak is 1, forward substituted
        diagonal = inversion_kernels.invert(*self._pattern, links, pivots, u)
        squares = (part.imag / (-_STEP * unit**2) for part in (diagonal, links[self._slots]))
        parts = (self._solver.ordered_edges, diagonal.real.sum() / unit, u / unit, *squares)
        return _assemble(*map(torch.as_tensor, parts))

    def _probe(self, weights: Array, seed: int) -> Resistance:
        """Hutchinson's estimate of the trace, and its exact gradient."""
        solver, n = self._solver, self._solver.num_nodes
        laplacian = solver.at(weights)
        total, rates, part = 0.0, np.zeros(len(weights)), np.empty(len(weights))
        shares = np.full(_PROBE_BLOCK, n / _PROBES)
        for first in range(seed * _PROBES, (seed + 1) * _PROBES, _PROBE_BLOCK):
            signs = probes(torch.empty(0).double(), n, _PROBE_BLOCK, first).sign().numpy()
            potentials = laplacian.solve(signs, 1e-6)
            kernels.squared_differences(solver.edges, potentials, shares, part)
            total, rates = total + np.vdot(signs, potentials) * n / _PROBES, rates + part
        return Resistance(torch.as_tensor(total), torch.from_numpy(rates), torch.zeros(len(rates)))


def _work(solver: LaplacianSolver) -> float:
    """Σ count² in the solver's order of nodes, counted no further than matters."""
    parent, counts = np.empty((2, solver.num_nodes), np.int64)
    return float(kernels.count_fill(solver.starts, solver.others, parent, counts, EXACT_WORK))
