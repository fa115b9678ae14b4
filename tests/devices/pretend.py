"""A device that is not the CPU, for machines without a GPU.

Its tensors say that they are on `meta`, and hold real numbers. As on CUDA, mixing one with a CPU
tensor raises, and so does `.numpy()`. So a whole optimisation can show its stray CPU tensors.
"""

from contextlib import contextmanager

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
_INDEXING = (
    aten.index.Tensor,
    aten.index_put_.default,
    aten.index_put.default,
    aten._index_put_impl_.default,
)


class Elsewhere(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            held.shape,
            strides=held.stride(),
            storage_offset=held.storage_offset(),
            dtype=held.dtype,
            device=DEVICE,
        )
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Elsewhere({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})


def _dispatch(func, args, kwargs):
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    away = any(isinstance(t, Elsewhere) for t in tensors)
    if func in _INDEXING and isinstance(args[0], Elsewhere):
        tensors = args[2:3]  # CUDA takes indices from the CPU
    strays = [t for t in tensors if not isinstance(t, Elsewhere) and t.ndim]
    if away and strays and func is not aten.copy_.default:
        raise RuntimeError(f"{func} got tensors on two devices")
    if kwargs.get("device") is not None:
        away, kwargs = torch.device(kwargs["device"]) == DEVICE, {**kwargs, "device": CPU}
    bare_args, bare_kwargs = tree_map_only(Elsewhere, lambda t: t.held, (args, kwargs))
    out = func(*bare_args, **bare_kwargs)
    if away and torch.Tag.inplace_view in func.tags:
        return return_and_correct_aliasing(func, args, kwargs, Elsewhere(out))
    if func._schema.is_mutable and args and out is bare_args[0]:
        return args[0]
    if not away:
        return out
    out = tree_map_only(torch.Tensor, Elsewhere, out)
    return return_and_correct_aliasing(func, args, kwargs, out) if func.is_view else out


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _dispatch(func, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """For `meta`, torch drops the data before any operation sees it."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and args[0].device == DEVICE:
            func, args, kwargs = (
                torch.tensor,
                args[1:],
                {"dtype": args[0].dtype, "device": DEVICE, **kwargs},
            )
        making = func in (torch.tensor, torch.as_tensor) and not isinstance(args[0], torch.Tensor)
        if making and torch.device(kwargs.get("device") or CPU) == DEVICE:
            return func(*args, **{**kwargs, "device": CPU}).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(p) if isinstance(p, list | np.ndarray) else p for p in parts)
            args = (args[0], index, *args[2:])
        if (
            func is torch.Tensor.__setitem__
            and args[0].device == DEVICE
            and isinstance(args[2], int | float)
        ):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype).to(DEVICE))
        return func(*args, **kwargs)


@contextmanager
def pretend_device():
    """Yields the device's name."""
    with _Constructors(), _Operations():
        yield "meta"
