"""L⁺b and (L + diag)⁻¹b, differentiable, for a batch of networks, dense or sparse.

L is singular once for each *closed* set of nodes: a strong component that reads no other node. A
shift on one node of each makes it regular, and leaves a solution of Lx = b unchanged if there is
one. So L⁺ is that inverse, between the projections onto the range of L and off its null space.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from gradnet_core._errors import DivergenceError, InputError
from gradnet_core._graph import Array
from gradnet_core._network import Network
from gradnet_core._spectral import sparse_system
from gradnet_core._spectral.batches import components, joined
from gradnet_core._spectral.laplacian import LaplacianSolver
from gradnet_core._spectral.slopes import ByPattern, is_dense

_Inverse = Callable[[Tensor, bool], Tensor]
"""(vectors of shape (S, K, N) for S systems, whether to take the adjoint) → their solutions."""


def solve(network: Network, b: Any, shift: Any = None) -> Tensor:
    """L⁺b, or (L + diag(shift))⁻¹b, with gradients by the weights, b and the shift.

    Args:
        network: One network or a batch, directed or not, connected or not.
        b: Shape (..., N), or whatever `node_values` takes. Leading dimensions broadcast with the
            batch, and vectors that share a matrix share its factorisation.
        shift: A number, or node values like b. Either may be complex.

    Raises:
        DivergenceError: If L + diag(shift) has no inverse.
    """
    n, weights = network.num_nodes, network.weights
    b = _node_vectors(network, b, "b")
    pseudo = shift is None or (isinstance(shift, int | float) and shift == 0)
    shift = _node_vectors(network, 0.0 if pseudo else shift, "shift")
    precise = torch.complex128 if b.is_complex() or shift.is_complex() else torch.float64
    dtype = torch.promote_types(weights.dtype, torch.promote_types(b.dtype, shift.dtype))
    try:
        systems = np.broadcast_shapes(weights.shape[:-1], shift.shape[:-1])
        shape = (*np.broadcast_shapes(systems, b.shape[:-1]), n)
    except ValueError:
        raise InputError(
            f"solve cannot broadcast the leading dimensions of weights {tuple(weights.shape)}, b "
            f"{tuple(b.shape)} and shift {tuple(shift.shape)}. Nodes go along the last one."
        ) from None
    if len(shape) == 1 and pseudo and not network.directed and _is_plain(network):
        matrix, b = network.with_weights(weights.double()).laplacian(), b.to(precise)
        strength = matrix.detach().diagonal()
        ground = strength * (torch.arange(n, device=b.device) == strength.argmax())
        alone: Tensor = torch.linalg.solve_ex((matrix + ground.diag()).to(b), b - b.mean())[0]
        return (alone - alone.mean()).to(dtype)
    count = int(np.prod(systems))
    owner = torch.arange(count, device=b.device).reshape(systems).expand(shape[:-1])
    order = owner.flatten().argsort(stable=True)
    b = b.to(precise).expand(shape).reshape(-1, n)[order].reshape(count, -1, n)
    flat = network.with_weights(weights.double().expand(*systems, -1).reshape(count, -1))
    if pseudo:
        x = _directed_pseudo(flat, b) if network.directed else _undirected_pseudo(flat, b)
    else:
        shift = shift.to(precise).expand(*systems, n).reshape(count, n)
        _require_shifted(flat, shift)
        x = _inverse(flat, shift)(b, False)
    return x.reshape(-1, n)[order.argsort()].reshape(shape).to(dtype)


def _is_plain(network: Network) -> bool:
    """Whether it is small and joined by positive weights, so that one dense solve will do."""
    dense = is_dense(network.num_nodes, network.edges.shape[1]) and network.num_nodes > 1
    return dense and bool((network.weights >= 0).all()) and not components(network).any()


def _node_vectors(network: Network, values: Any, name: str) -> Tensor:
    n, weights = network.num_nodes, network.weights
    if isinstance(values, str) or hasattr(values, "items"):
        return network.node_values(values)
    if not isinstance(values, Tensor):
        values = torch.as_tensor(np.array(values))
        values = values.to(weights.dtype.to_complex() if values.is_complex() else weights.dtype)
    if name == "shift" and values.shape[-1:] in ((), (1,)):
        values = values.expand(*values.shape[:-1], n)
    if values.shape[-1:] != (n,):
        raise InputError(
            f"solve needs {name} of shape (..., {n}), one number for each node, but got "
            f"{tuple(values.shape)}. Several vectors are rows, not columns."
        )
    vectors: Tensor = values.to(weights.device)
    return vectors


def _closed_sets(network: Network) -> tuple[Array, Array]:
    """Each node's strong component, shape (S, N), and for each component whether it is closed."""
    labels = components(network)
    closed = np.ones(labels.max() + 1, bool)
    if network.directed:
        source, target = labels.ravel()[joined(network)]
        closed[target[source != target]] = False
    return labels, closed


def _require_shifted(network: Network, shift: Tensor) -> None:
    shifted = (shift != 0).cpu().numpy()
    if shifted.all():
        return
    labels, closed = _closed_sets(network)
    closed[labels[shifted]] = False
    if closed.any():
        node = network.nodes[int(np.nonzero(closed[labels])[1][0])]
        raise DivergenceError(
            f"L + diag(shift) has no inverse: no path joins node {node!r} to a node with a shift. "
            "Shift a node in each part of the network, or leave `shift` out for the pseudo-inverse."
        )


def _ground(network: Network, labels: Array, closed: Array) -> Tensor:
    """A shift on the strongest node of each closed set, of the size of its strength."""
    sizes = network.with_weights(network.weights.detach().abs()).strength().cpu().numpy().ravel()
    order = np.argsort(-sizes, kind="stable")
    nodes = order[np.unique(labels.ravel()[order], return_index=True)[1][closed]]
    ground = np.zeros(labels.size)
    ground[nodes] = np.where(sizes[nodes] > 0, sizes[nodes], sizes.max() or 1.0)
    return network.weights.new_tensor(ground.reshape(labels.shape))


def _undirected_pseudo(network: Network, b: Tensor) -> Tensor:
    labels, closed = _closed_sets(network)
    parts = torch.as_tensor(labels, device=b.device)
    sizes = parts.flatten().bincount()[:, None]

    def centred(x: Tensor) -> Tensor:
        if len(sizes) == len(x):
            return x - x.mean(-1, keepdim=True)
        sums = x.new_zeros(len(sizes), x.shape[1]).index_add(0, parts.flatten(), x.mT.flatten(0, 1))
        return x - (sums / sizes)[parts].mT

    # L⁺ jumps when an edge joins two components, so such an edge is given no gradient.
    inside = parts[:, network.edges[0]] == parts[:, network.edges[1]]
    network = network.with_weights(network.weights * inside)
    return centred(_inverse(network, _ground(network, labels, closed).to(b))(centred(b), False))


def _directed_pseudo(network: Network, b: Tensor) -> Tensor:
    grounds = _ground(network, *_closed_sets(network)).to(b)
    counts = grounds.count_nonzero(-1)
    if (counts != counts[0]).any():
        samples = (network.with_weights(weights) for weights in network.weights.split(1))
        return torch.cat(list(map(_directed_pseudo, samples, b.split(1))))
    inverse, nodes = _inverse(network, grounds), grounds.nonzero()[:, 1].reshape(len(b), -1, 1)
    sources = (nodes == torch.arange(network.num_nodes, device=b.device)) * grounds[:, None]

    def without(x: Tensor, null: Tensor) -> Tensor:
        shares: Tensor = torch.linalg.solve(null @ null.mT, null @ x.mT)
        return x - shares.mT @ null

    return without(inverse(without(b, inverse(sources, True)), False), inverse(sources, False))


def _undirected_solver(num_nodes: int, edges: Array) -> LaplacianSolver:
    """An ordering for a directed pattern: that of its edges without their directions."""
    return LaplacianSolver(num_nodes, np.unique(np.sort(edges, 0), axis=1))


_SOLVERS = {False: ByPattern(LaplacianSolver), True: ByPattern(_undirected_solver)}


def _inverse(network: Network, shift: Tensor) -> _Inverse:
    dense = is_dense(network.num_nodes, network.edges.shape[1])
    if dense or (solver := _SOLVERS[network.directed](network)).method == "dense":
        matrix = network.laplacian() + torch.diag_embed(shift)
        if not _is_dominant(network, shift) and torch.linalg.lu_factor_ex(matrix.detach())[2].any():
            raise sparse_system.singular()

        def inverse(b: Tensor, adjoint: bool) -> Tensor:
            x: Tensor = torch.linalg.solve_ex(matrix.mH if adjoint else matrix, b.mT)[0].mT
            return x

        return inverse
    rows = zip(network.weights.detach().cpu().numpy(), shift.numpy(force=True), strict=True)
    systems = [_prepare(network, solver, *row) for row in rows]
    return lambda b, adjoint: _sparse(network, shift, b, systems, adjoint)


def _is_dominant(network: Network, shift: Tensor) -> bool:
    """Whether no terms can cancel, so that a shift in each closed set makes the matrix regular."""
    return not shift.is_complex() and bool((network.weights >= 0).all() and (shift >= 0).all())


def _prepare(
    network: Network, solver: LaplacianSolver, weights: Array, shift: Array
) -> sparse_system.Inverse:
    if not network.directed and np.isrealobj(shift) and (weights >= 0).all() and shift.min() >= 0:
        return sparse_system.symmetric_inverse(solver, weights, shift)
    source, target = network.edges.cpu().numpy()
    matrix = sp.csr_array((weights, (target, source)), shape=(network.num_nodes,) * 2)
    adjacency = matrix if network.directed else matrix + matrix.T
    return sparse_system.general_inverse(solver, adjacency, shift)


def _sparse(
    network: Network, shift: Tensor, b: Tensor, systems: list[sparse_system.Inverse], adjoint: bool
) -> Tensor:
    x: Tensor = _SparseSolve.apply(network.weights, shift, b, (network, systems, adjoint))
    return x


class _SparseSolve(torch.autograd.Function):
    """The backward pass is the adjoint solve with the same factors, and differentiable in turn."""

    @staticmethod
    def forward(weights: Tensor, shift: Tensor, b: Tensor, setting: Any) -> Tensor:
        _, systems, adjoint = setting
        blocks = zip(systems, b.numpy(force=True), strict=True)
        solved = np.stack([inverse(block.T, adjoint).T for inverse, block in blocks])
        return torch.as_tensor(solved, device=b.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        weights, shift, _, ctx.setting = inputs
        ctx.save_for_backward(weights, shift, output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        """Only b can be mapped over, and its vectors join the others of each system."""
        weights, shift, b, (network, systems, adjoint) = inputs
        b = b.movedim(in_dims[2], 1)
        x = _sparse(replace(network, weights=weights), shift, b.flatten(1, 2), systems, adjoint)
        return x.unflatten(1, b.shape[1:3]), 1

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (weights, shift, x), (network, systems, adjoint) = ctx.saved_tensors, ctx.setting
        y = _sparse(replace(network, weights=weights), shift, gradient, systems, not adjoint)
        left, right = (x, y.conj()) if adjoint else (y, x.conj())
        source, target = network.edges
        reading = left[..., target] if network.directed else left[..., target] - left[..., source]
        by_weights = (reading * (right[..., source] - right[..., target])).sum(-2).real
        return by_weights, -(left * right).sum(-2), y, None
