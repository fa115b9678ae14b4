"""The lowest non-constant eigenvectors of a sparse Laplacian, improved from a guess.

Blocks are in the solver's own order of nodes. A block finds a repeated eigenvalue as readily as a
simple one, and the last step's block is nearly right for the next weights.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import cast

import numpy as np
import scipy.linalg

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._spectral import kernels
from gradnet_core._spectral.lanes import BYTES
from gradnet_core._spectral.laplacian import Laplacian, LaplacianSolver, column_dots
from gradnet_core._spectral.laplacian import warm_up as warm_up_solvers
from gradnet_core._spectral.polynomial_kernels import chebyshev, relax
from gradnet_core._spectral.threads import for_each

Shares = Callable[[Array], Array]
"""Eigenvalues → how much the accuracy of each one matters, in all about 1."""

_MAX_GROWTH = 1e5  # a filter that favours one vector by more leaves too few digits of the others
_MAX_DEGREE, _MAX_PRODUCTS = 24, 400  # of a polynomial in L⁺, and in L
_RANGE: dict[type, int] = {np.float32: 80, np.float64: 300}  # the logarithm of a growth that fits
_WIDEST = 5e4  # the spectrum's width over the block's
_NARROWEST = 5e-3  # the block's width over its least value
_SINGLE = 1e-10  # the squared residual, beside the largest eigenvalue's, that float32 can improve
_DEPENDENT = 1e-13  # below this eigenvalue of a unit Gram matrix, a direction is only rounding
_POLYNOMIAL_DEGREE = 32
_FIRST_SHIFT = 1e-13  # of the largest weight
_SHIFT_TRIES = 40
_EXACT = 1e-12
_EXACT_ROUNDS, _EXACT_SHIFTS, _ROUNDS_PER_SHIFT = 400, 12, 4
_PROVEN = 4e-10  # how closely, relatively, a factorisation's signs must bracket an eigenvalue


@dataclass(frozen=True)
class Modes:
    """Rising Ritz values, their orthonormal vectors, and each one's squared relative residual."""

    values: Array
    vectors: Array
    errors: Array
    shift: float

    def least(self) -> float:
        """The lowest eigenvalue less its likely error: a Ritz value alone is always too high."""
        size, error = abs(self.values[0] + self.shift), max(float(self.errors[0]), 1e-300)
        gap = (self.values[-1] - self.values[0]) / max(abs(self.values[-1] + self.shift), 1e-300)
        return float(self.values[0] - size * min(error / max(gap, math.sqrt(error)), 1.0))


def random_block(num_nodes: int, size: int, seed: int = 0) -> Array:
    """Random vectors of about unit length that sum to zero."""
    block = np.random.default_rng(seed).random((num_nodes, size))
    kernels.centre(block)
    return np.asarray(block * math.sqrt(12 / num_nodes))


def definite(solver: LaplacianSolver, weights: Array, guess: float = 0.0) -> Laplacian:
    """The Laplacian, shifted until it factorises. `guess` is near its least eigenvalue."""
    shift = 0.0
    for _ in range(_SHIFT_TRIES):
        try:
            return solver.at(weights, shift)
        except DivergenceError:
            least = _FIRST_SHIFT * (np.abs(weights).max() or 1.0)
            shift = max(4 * shift, -1.5 * guess, least, -1e-6 * weights.min())
    raise DivergenceError("the weights are not finite.")


def lowest_modes(
    laplacian: Laplacian, block: Array, shares: Shares, tolerance: float, rounds: int
) -> Modes:
    """Improve a block until its errors, weighed by `shares`, are within the tolerance.

    The block may be overwritten, here and in `exact_modes`: on a large graph, blocks fill memory.
    """
    improve = _multiplied if laplacian.solver.method == "iterative" else _inverted
    return improve(laplacian, block, shares, tolerance, rounds)


def exact_modes(solver: LaplacianSolver, weights: Array, block: Array, count: int) -> Modes:
    """Modes of which the first is as accurate as can be had, or by iteration the first `count`.

    An optimum crowds many eigenvalues together. A shift to just below the lowest spreads them out,
    and a shift that factorises proves that nothing lies below it.
    """
    place = np.arange(block.shape[1])
    laplacian = definite(solver, weights)
    if solver.method == "iterative":
        return _multiplied(laplacian, block, lambda _: place < count, _EXACT, _EXACT_ROUNDS)
    for attempt in range(_EXACT_SHIFTS):
        modes = _inverted(laplacian, block, lambda _: place == 0, _EXACT, _ROUNDS_PER_SHIFT)
        value, error = float(modes.values[0]), float(modes.errors[0])
        room, near = value + laplacian.shift, _PROVEN * abs(value)
        margin = near if error <= _EXACT else max(near, 4 * math.sqrt(error) * room)
        if margin < room / 2:
            shift = laplacian.shift
            del laplacian  # so that there are never two factors
            laplacian = just_below(solver, weights, value, margin, room / 2) or solver.at(
                weights, shift
            )
        if value + laplacian.shift <= 2 * near:
            break
        if attempt + 1 < _EXACT_SHIFTS:
            block[:, -1:] = random_block(len(block), 1, attempt + 1)
    return modes


def just_below(
    solver: LaplacianSolver, weights: Array, value: float, margin: float, most: float
) -> Laplacian | None:
    """L − σI for a σ below every eigenvalue, between `margin` and `most` below this value."""
    while 0 < margin < most:
        with suppress(DivergenceError):
            return solver.at(weights, margin - value)
        margin *= 8
    return None


def second_negative(solver: LaplacianSolver, weights: Array, least: float) -> float:
    """The second eigenvalue if it is negative, else 0, given the first. It counts by bisection.

    No shift that keeps the matrix definite brings out an eigenvalue far above the first.
    """
    adjacency = Laplacian(solver, weights, 0.0).adjacency
    small, large = _FIRST_SHIFT * float(np.abs(weights).max()), -least * (1 + 2 * _PROVEN)
    if large <= small or solver.factorise(adjacency, small, 1):
        return 0.0
    while large > small * (1 + _PROVEN):
        middle = math.sqrt(small * large)
        small, large = (
            (small, middle) if solver.factorise(adjacency, middle, 1) else (middle, large)
        )
    return -small


def warm_up() -> None:
    """Compile all the kernels that the eigensolvers use, or load them from Numba's cache."""
    warm_up_solvers()
    solver = LaplacianSolver(3, np.array([[0, 1], [1, 2]]), "iterative")
    _smoothed(solver.at(np.ones(2)), random_block(3, 1), np.ones(3), 0.0)


def _inverted(
    laplacian: Laplacian, block: Array, shares: Shares, tolerance: float, rounds: int
) -> Modes:
    """Subspace iteration, with Chebyshev polynomials of the inverse as the filter."""
    block[:] = laplacian.inverse(block)
    for left in range(rounds, 0, -1):
        values, block[:] = _ritz(laplacian, block)
        image = laplacian.inverse(block)
        errors = np.abs(values * column_dots(block, image) - 1)
        modes = Modes(values - laplacian.shift, block, errors, laplacian.shift)
        weighed = shares(modes.values) * errors
        if weighed.sum() <= tolerance or left == 1:
            break
        ratios = values[-1] / np.maximum(values, 1e-30 * values[-1])
        degree = _degree(2 * ratios - 1, weighed / tolerance, _MAX_DEGREE)
        block[:] = _filtered(laplacian, block, image, values[-1], degree) if degree > 1 else image
        del image
    return modes


def _degree(places: Array, excess: Array, most: int) -> int:
    """The least degree that should bring the errors down by these factors, if it is safe.

    `places` are the eigenvalues on the scale where the polynomial damps −1 to 1.
    """
    rates = np.arccosh(np.maximum(places, 1))
    safe = min(int(math.log(_MAX_GROWTH) / max(rates[0], 1e-3)), most)
    degrees = np.arange(1, max(safe, 1) + 1)
    enough = np.cosh(np.outer(degrees, rates)) ** -2.0 @ excess < 0.5
    return int(degrees[enough.argmax() if enough.any() else -1])


def _filtered(laplacian: Laplacian, block: Array, image: Array, edge: float, degree: int) -> Array:
    """T_degree(2·edge·L⁺ − I)·block, which damps every eigenvalue above `edge`."""
    image *= 2 * edge
    image -= block
    for _ in range(degree - 1):
        following = laplacian.inverse(image)
        following *= 2 * edge
        following -= image
        following *= 2
        following -= block
        block[:], image[:] = image, following
        del following
    return image


def _ritz(laplacian: Laplacian, block: Array) -> tuple[Array, Array]:
    """The best approximate eigenpairs within the span of a block."""
    basis = _whitening(block.T @ block)
    if basis.shape[1] < block.shape[1]:
        with_constant = np.c_[np.ones(len(block)), block]
        block = np.ascontiguousarray(scipy.linalg.qr(with_constant, mode="economic")[0][:, 1:])
        basis = np.eye(block.shape[1])
    values, rotation = np.linalg.eigh(basis.T @ (block.T @ laplacian.times(block)) @ basis)
    block = block @ (basis @ rotation)
    if values[0] < 1e-4 * values[-1]:  # eigh's error is relative to the largest value
        values = column_dots(block, laplacian.times(block)) / column_dots(block, block)
        values, block = np.sort(values), block.take(np.argsort(values), 1)
    return values, block


def _whitening(gram: Array) -> Array:
    """The map to an orthonormal basis, without directions that are lost in rounding."""
    if not np.isfinite(gram).all():
        raise DivergenceError("the weights span too many orders of magnitude for an eigensolver.")
    scale = np.maximum(gram.diagonal(), np.finfo(float).tiny)[:, None] ** -0.5
    sizes, axes = np.linalg.eigh(scale * gram * scale.T)
    keep = sizes > _DEPENDENT * sizes[-1]
    return np.asarray(scale * axes[:, keep] / np.sqrt(sizes[keep]))


def _multiplied(
    laplacian: Laplacian, block: Array, shares: Shares, tolerance: float, rounds: int
) -> Modes:
    """Subspace iteration with Chebyshev polynomials of L, for graphs whose factor would fill in.

    Nearly all its work is sparse products, but their number grows with the root of the spectrum's
    width over the block's. Where that is too large, as beside a hub, a preconditioner takes over.
    """
    strengths = laplacian.strengths()
    top = float(strengths[laplacian.solver.ordered_edges].sum(0).max())  # Anderson and Morley
    below = np.tile(laplacian.weights.clip(max=0), 2)
    bottom = 2 * float(np.bincount(laplacian.solver.ordered_edges.ravel(), below).min())
    for left in range(rounds, 0, -1):
        values, block = _ritz(laplacian, block)
        residual = laplacian.times(block)
        residual -= block * values
        errors = _relative_errors(residual, values, _FIRST_SHIFT * (strengths.max() or 1.0))
        modes, weighed = Modes(values, block, errors, 0.0), shares(values) * errors
        if weighed.sum() <= tolerance or left == 1:
            break
        edge = values[-min(2, len(values))]  # the last vector may be a fresh random one
        edge = max(edge, values[0] + _NARROWEST * abs(values[0]))
        if not 0 < top - edge < _WIDEST * (edge - values[0]):
            return _preconditioned(laplacian, block, shares, tolerance, left)
        middle, half = (top + edge) / 2, (top - edge) / 4
        dtype = np.float32 if weighed.sum() > _SINGLE * (top / edge) ** 2 else np.float64
        # A rough block's values say nothing of how low the spectrum goes, and so of overflow.
        fastest = math.acosh(max((middle - bottom) / (2 * half), 1 + 1e-9))
        most = min(_MAX_PRODUCTS, int(_RANGE[dtype] / fastest))
        degree = _degree((middle - values) / (2 * half), weighed / tolerance, most)
        starts, others, weights = laplacian.adjacency
        diagonal = middle - np.add.reduceat(np.r_[weights, 0], starts[:-1]) * (np.diff(starts) > 0)
        matrix = (starts, others, (weights / half).astype(dtype)), (diagonal / half).astype(dtype)
        block = _by_lanes(partial(chebyshev, *matrix, -middle / half, degree), block, dtype)
    return modes


def _relative_errors(residual: Array, values: Array, floor: float) -> Array:
    return np.asarray(column_dots(residual, residual) / np.maximum(np.abs(values), floor) ** 2)


def _preconditioned(
    laplacian: Laplacian, block: Array, shares: Shares, tolerance: float, rounds: int
) -> Modes:
    """Knyazev's LOBPCG."""
    size, strengths = block.shape[1], laplacian.strengths()
    floor = _FIRST_SHIFT * (strengths.max() or 1.0)
    values, block = _ritz(laplacian, block)
    momentum = block[:, :0]
    for _ in range(rounds):
        residual = laplacian.times(block) - block * values
        errors = _relative_errors(residual, values, floor)
        modes = Modes(values, block, errors, 0.0)
        if shares(values) @ errors <= tolerance:
            break
        target = values[0] - abs(values[0]) * min(math.sqrt(errors[0]) + 0.01, 1.0)
        extra = np.c_[_smoothed(laplacian, residual, strengths + floor, target), momentum]
        extra -= block @ (block.T @ extra)
        extra = extra @ _whitening(extra.T @ extra)
        extra -= block @ (block.T @ extra)  # again, since whitening magnifies what was left
        kernels.centre(extra)
        basis, image = _whitening(extra.T @ extra), laplacian.times(extra)
        coupling, own = block.T @ image @ basis, basis.T @ (extra.T @ image) @ basis
        projected = np.block([[np.diag(values), coupling], [coupling.T, own]])
        values, rotation = (part[..., :size] for part in np.linalg.eigh(projected))
        momentum = extra @ (basis @ rotation[size:])
        block = block @ rotation[:size] + momentum
    return modes


def _smoothed(laplacian: Laplacian, residual: Array, strengths: Array, target: float) -> Array:
    """Roughly along (L − target·I)⁺·residual, by Chebyshev iteration scaled by the strengths.

    It only proposes directions, so float32 is enough, and halves the traffic with memory.
    """
    single, unit = np.float32, strengths.max() + abs(target)
    starts, others, weights = laplacian.adjacency
    adjacency = (starts, others, (weights / unit).astype(single))
    shift = cast(float, single(-target / unit))  # a Python float would make the kernel double
    scale = (unit / (strengths + max(-target, 0.0))).astype(single)
    lengths = np.sqrt(column_dots(residual, residual) + np.finfo(float).tiny)
    smooth = partial(relax, adjacency, shift, scale, _chebyshev_steps())
    return _by_lanes(smooth, residual / lengths, single)


def _by_lanes(kernel: Callable[[Array], Array], block: Array, dtype: type) -> Array:
    """A kernel's result for each group of vectors that fills a register, centred."""
    found, lanes = np.empty_like(block), BYTES // np.dtype(dtype).itemsize

    def group(first: int) -> None:
        part, width = kernels.aligned(len(block), dtype), min(lanes, block.shape[1] - first)
        part[:, :width] = block[:, first : first + width]
        found[:, first : first + width] = kernel(part)[:, :width]

    for_each(group, range(0, block.shape[1], lanes), _POLYNOMIAL_DEGREE * block.size)
    kernels.centre(found)
    return found


@cache
def _chebyshev_steps() -> Array:
    """The momentum and rate of each step, for a spectrum that ends at 2."""
    low = 4 / _POLYNOMIAL_DEGREE**2
    middle, radius = 1 + low / 2, 1 - low / 2
    steps, ratio = [(0.0, 1 / middle)], radius / middle
    for _ in range(_POLYNOMIAL_DEGREE):
        earlier, ratio = ratio, 1 / (2 * middle / radius - ratio)
        steps.append((earlier * ratio, 2 * ratio / radius))
    return np.array(steps, np.float32)
