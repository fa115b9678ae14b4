"""Gradients that trade time for memory.

`torch.utils.checkpoint` does the same, but its first call spends seconds importing a compiler.
"""

from collections.abc import Callable
from contextlib import nullcontext
from itertools import count
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

Result = TypeVar("Result")
Piece = Callable[..., tuple[Tensor, ...]]


def checkpointed(work: Callable[[], Result]) -> Result:
    """`work()`, keeping nothing for the gradient, which runs it again as it ran the first time."""
    dtype, device = torch.get_default_dtype(), torch.get_default_device()
    numbers, held = count(), dict[int, Tensor]()

    def fetch(number: int) -> Tensor:
        if number not in held:
            again, usual = count(), torch.get_default_dtype()
            torch.set_default_dtype(dtype)
            hooks = saved_tensors_hooks(
                lambda x: held.setdefault(next(again), x.detach()), lambda x: x
            )
            try:
                with nullcontext() if device.type == "cpu" else device, torch.enable_grad(), hooks:
                    work()
            finally:
                torch.set_default_dtype(usual)
        return held.pop(number)

    with saved_tensors_hooks(lambda _: next(numbers), fetch):
        return work()


def recomputed(piece: Piece, *inputs: Tensor) -> tuple[Tensor, ...]:
    """`piece(*inputs)`, keeping only the inputs. It must use no other tensor with a gradient."""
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
