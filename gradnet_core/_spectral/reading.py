"""The soft minimum of a Laplacian's eigenvalues, with its gradient.

An eigenvalue's slope along an edge is (xᵤ − xᵥ)², so no eigensolver is ever differentiated. Summed
with the soft minimum's shares, the slopes do not depend on the basis of a repeated eigenvalue.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gradnet_core._errors import DivergenceError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._spectral.slopes import entries
from gradnet_core._spectral.soft_minimum import SoftMinimum

_DENORMAL = 1e-30  # smaller shares are dropped: their products would be denormal, and very slow
_FLAT = 1e-5  # a share that gives the nodes' positions no extent


class Reading(NamedTuple):
    """What the low spectrum of a network, or of each in a batch, says. All is in float64.

    Attributes:
        loss: The soft minimum's loss.
        least: The least eigenvalue, less any error that it is likely to have.
        slopes: Per edge, Σ aᵢ·(xᵢᵤ − xᵢᵥ)², for unit vectors xᵢ ⟂ 1 and aᵢ ≥ 0 that sum to 1.
        pull: The loss's gradient is −pull·slopes.
        positions: Gives the columns √aᵢ·xᵢ that matter, for one network.
        cut: The last share over the first, if there are eigenvalues beyond those that were read.
    """

    loss: Tensor
    least: Tensor
    slopes: Tensor
    pull: Tensor
    positions: Callable[[], Array]
    cut: float = 0.0


def read_dense(network: Network, soft: SoftMinimum) -> Reading:
    """From every eigenvector, on the device of the weights."""
    matrix = network.laplacian()
    lift = 2 * matrix.abs().sum(-1).amax(-1) + soft.floor  # puts the constant vector last
    try:
        values, vectors = torch.linalg.eigh(matrix + lift[..., None, None] / network.num_nodes)
    except torch.linalg.LinAlgError:
        raise DivergenceError("the weights are not finite.") from None
    values, vectors = values[..., :-1], vectors[..., :-1]
    loss, _, rates = soft(values, torch)
    pull = rates.sum(-1)
    mix = torch.threshold(rates / pull[..., None], _DENORMAL, 0.0)
    gram = (vectors * mix[..., None, :]) @ vectors.mT
    own = gram.diagonal(dim1=-2, dim2=-1)
    slopes = entries((own[..., :, None] + own[..., None, :]).sub_(gram, alpha=2), network.edges)

    def positions() -> Array:
        return weighted(vectors.cpu().numpy(), mix.cpu().numpy())

    return Reading(loss, values[..., 0], slopes, pull, positions)


def weighted(vectors: Array, mix: Array) -> Array:
    """The columns √aᵢ·xᵢ that matter."""
    return np.asarray(vectors[:, mix > _FLAT] * np.sqrt(mix[mix > _FLAT]))
