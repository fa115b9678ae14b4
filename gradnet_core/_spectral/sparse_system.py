"""One sparse system L + diag(shift), prepared once for any number of solves. NumPy, on the CPU."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import gcrotmk, splu

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._spectral.laplacian import (
    Laplacian,
    LaplacianSolver,
    conjugate_gradients,
    substitute,
)

Inverse = Callable[[Array, bool], Array]
"""(a block of shape (N, k), whether to take the adjoint) → the inverse times that block."""

_TOLERANCE = 1e-11
_RESTARTS = 500


def singular() -> DivergenceError:
    """The error for a system that has no solution, although its structure allows one."""
    return DivergenceError(
        "solve met a singular matrix: negative weights or shifts cancel the others, or a weight is "
        "not finite."
    )


def symmetric_inverse(solver: LaplacianSolver, weights: Array, shift: Array) -> Inverse:
    """For undirected weights and shifts of which none is negative."""
    laplacian, ground = Laplacian(solver, weights, 0.0), solver.inward(shift)
    if solver.method == "iterative":
        diagonal = laplacian.strengths()[:, None] + ground

        def times(x: Array) -> Array:
            return np.asarray(laplacian.times(x) + ground * x)

        return lambda b, _: solver.outward(
            conjugate_gradients(times, diagonal, solver.inward(b), _TOLERANCE)
        )
    factor = solver.factorise(laplacian.adjacency, ground[:, 0], 0)
    if factor is None:
        raise singular()

    def inverse(b: Array, _: bool) -> Array:
        x = solver.inward(b)
        substitute(factor, x)
        return solver.outward(x)

    return inverse


def general_inverse(solver: LaplacianSolver, adjacency: sp.csr_array, shift: Array) -> Inverse:
    """For any direction, signs and complex shifts. The solver says whether a factor fills in."""
    matrix = sp.csc_array(sp.diags_array(adjacency.sum(1) + shift) - adjacency)
    if solver.method == "iterative":
        return lambda b, adjoint: _iterated(matrix.conj().T if adjoint else matrix, b)
    try:
        factor = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
    except RuntimeError:
        raise singular() from None
    return lambda b, adjoint: factor.solve(b, "H" if adjoint else "N")


def _iterated(matrix: sp.sparray, block: Array) -> Array:
    jacobi = sp.diags_array(1 / abs(matrix).sum(1))
    columns, failures = zip(
        *(gcrotmk(matrix, b, rtol=_TOLERANCE, maxiter=_RESTARTS, M=jacobi) for b in block.T),
        strict=True,
    )
    if any(failures):
        raise DivergenceError(
            "solve did not converge: the matrix is almost singular. Give a larger `shift`."
        )
    return np.stack(columns, 1)
