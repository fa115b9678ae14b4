"""A smooth, convex stand-in for the spectral radius ρ of a symmetric matrix M.

It is the t > ρ at which the mean of zᵀ(I ∓ M/t)⁻¹z over some probes z is 1/ε, and it falls to ρ
with ε. Its gradient is a multiple of Y = Σ ±xxᵀ, where x = (I ∓ M/t)⁻¹z, and Y is also the dual
point of a bound. A soft maximum needs every eigenvector near ρ, and a good design has hundreds
there. This needs none: it costs one Lanczos run, whatever the multiplicity or the fill.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg.lapack import dpttrf, dpttrs
from torch import Tensor

from gradnet_core._graph import Array
from gradnet_core._spectral import lanczos

_POLE_MARGIN = 1e-12  # how near t may come to ρ before 1 − ρ/t is mostly rounding
_NEWTON_STEPS = 50
_RESIDUAL = 1e-5  # the error in t is of the order of its square
_MOST_STEPS = 2000


@dataclass(frozen=True)
class SoftRadius:
    """ρ, the stand-in t, and Y = vectors · diag(shares) · vectorsᵀ, of nuclear norm at most 1."""

    radius: Tensor
    soft: Tensor
    vectors: Tensor
    shares: Tensor


def dense_soft_radius(matrix: Tensor, sides: Sequence[int], softness: float) -> SoftRadius:
    """For matrices of shape (..., N, N). `sides` are the signs of the eigenvalues that matter.

    With one side the entries have that sign, and the one probe is constant. With both, the probes
    are all the unit vectors.
    """
    values, vectors = torch.linalg.eigh(matrix)
    radius = values.abs().amax(-1, keepdim=True)
    values = values / radius.clamp(min=torch.finfo(matrix.dtype).tiny)
    n = values.shape[-1]
    overlap = vectors.sum(-2)
    poles = torch.cat([side * values for side in sides], -1)
    mass = overlap.square() / n if len(sides) == 1 else radius.new_tensor(1 / (2 * n))

    # On small arrays NumPy is several times quicker than torch.
    near: Any = (lambda x: x.numpy()) if matrix.is_cpu else (lambda x: x)
    places, masses = near(poles), near(mass)

    def moments(s: Any) -> tuple[Any, Any]:
        x = 1 / (1 - s * places)
        weighed = masses * x
        return weighed.sum(-1)[..., None], (weighed * x).sum(-1)[..., None]

    s = torch.as_tensor(
        _root(moments, near(torch.ones_like(radius)), softness), device=matrix.device
    )
    x = 1 / (1 - s * poles)
    if len(sides) == 1:
        vectors = vectors @ (overlap * x).unsqueeze(-1)
        shares = sides[0] / vectors.square().sum(-2)
    else:
        shares = sides[0] * (x[..., :n].square() - x[..., n:].square())
        shares = torch.nn.functional.normalize(shares, p=1, dim=-1)
    return SoftRadius(radius.squeeze(-1), (radius / s).squeeze(-1), vectors, shares)


def sparse_soft_radius(
    product: lanczos.Product, probes: Tensor, sides: Sequence[int], softness: float
) -> SoftRadius:
    """For one matrix, given by its product with `probes`, which have shape (N, k) and norm 1."""
    for diagonal, off in lanczos.tridiagonals(product, probes, _MOST_STEPS):
        radius = lanczos.ritz_radius(diagonal, off)
        scale = radius or 1.0
        s, mixes = _tridiagonal_root(diagonal / scale, off / scale, sides, softness)
        if off[-1] / scale * np.abs(mixes[:, -1]).max() <= _RESIDUAL:
            break
    vectors = torch.cat(tuple(lanczos.combine(product, probes, mixes)), -1)
    shares = probes.new_tensor(sides).repeat_interleave(probes.shape[1]) / vectors.square().sum()
    # A Ritz value is below ρ, and would make this network look better than it is.
    cautious = min(lanczos.ritz_ceiling(diagonal, off), radius / s)
    return SoftRadius(probes.new_tensor(cautious), probes.new_tensor(radius / s), vectors, shares)


def _tridiagonal_root(
    diagonal: Array, off: Array, sides: Sequence[int], softness: float
) -> tuple[float, Array]:
    """ρ/t, and each side's x in the Lanczos basis, for a tridiagonal matrix of radius 1."""
    first = np.eye(1, len(diagonal))[0]
    inner = off[: max(len(off) - 1, 1)]  # SciPy wants one even for a 1 × 1 matrix

    def solve(s: float) -> Array:
        factors = (dpttrf(1 - side * s * diagonal, -side * s * inner)[:2] for side in sides)
        return np.array([dpttrs(*factor, first)[0] for factor in factors])

    def moments(s: Array) -> tuple[Array, Array]:
        x = solve(float(s))
        return x[:, 0].mean(), np.square(x).sum(1).mean()

    s = float(_root(moments, np.float64(1), softness))
    return s, solve(s)


def _root(moments: Callable[[Any], tuple[Any, Any]], one: Any, softness: float) -> Any:
    """The s = ρ/t at which the mean of z·x is 1/ε, given that mean and the mean of x·x.

    1/(z·x) is concave in s, so Newton's method goes down from the pole without overshooting.
    """
    s = one * (1 - _POLE_MARGIN)
    for _ in range(_NEWTON_STEPS):
        first, second = moments(s)
        step = s * first * (softness * first - 1).clip(min=0) / (second - first).clip(min=softness)
        s = s - step
        if not step.max() > 1e-15:
            break
    return s
