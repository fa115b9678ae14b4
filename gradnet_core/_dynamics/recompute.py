"""Gradients that trade time for memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Piece = Callable[..., tuple[Tensor, ...]]


def recomputed(piece: Piece, *inputs: Tensor) -> tuple[Tensor, ...]:
    """`piece(*inputs)`, keeping only the inputs, and running it again for the gradient.

    `torch.utils.checkpoint` does the same, but its first call spends seconds importing a compiler.
    """
    outputs: tuple[Tensor, ...] = _Recomputed.apply(piece, *inputs)
    return outputs


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, piece: Piece, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.piece = piece
        ctx.save_for_backward(*inputs)
        return piece(*inputs)

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        inputs = [tensor.detach().requires_grad_() for tensor in ctx.saved_tensors]
        with torch.enable_grad():
            pairs = zip(ctx.piece(*inputs), slopes, strict=True)
            total = torch.stack([(output * slope).sum() for output, slope in pairs]).sum()
        return None, *torch.autograd.grad(total, inputs)
