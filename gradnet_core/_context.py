"""The dtype and device in which a user's code makes its tensors."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_DRAWS = {torch.rand, torch.randn, torch.randint, torch.randperm}


@contextmanager
def tensors_like(weights: Tensor, draw_on_cpu: bool = False) -> Iterator[None]:
    """Make `torch.ones(n)` and the like match the weights, so that a loss need not say so.

    With `draw_on_cpu`, `torch.rand(n)` and the like give the same numbers on every device.
    """
    previous = torch.get_default_dtype()
    torch.set_default_dtype(weights.dtype)
    try:
        with ExitStack() as modes:
            if not weights.is_cpu:
                modes.enter_context(weights.device)
                modes.enter_context(_CpuDraws(weights.device, draw_on_cpu))
            yield
    finally:
        torch.set_default_dtype(previous)


class _CpuDraws(TorchFunctionMode):
    """Draws from a CPU generator on the CPU, as torch demands, and moves the numbers over."""

    def __init__(self, device: torch.device, always: bool) -> None:
        super().__init__()
        self._device, self._always = device, always

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        generator = kwargs.get("generator")
        on_cpu = generator.device.type == "cpu" if generator else self._always and func in _DRAWS
        if not on_cpu or kwargs.get("device") is not None:
            return func(*args, **kwargs)
        tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
        if not tensors:
            return func(*args, **{**kwargs, "device": "cpu"}).to(self._device)
        drawn = func(*map(_on_cpu, args), **{key: _on_cpu(v) for key, v in kwargs.items()})
        if func.__name__.endswith("_"):
            return tensors[0].copy_(drawn)
        return drawn.to(tensors[0].device)


def _on_cpu(value: Any) -> Any:
    return value.cpu() if isinstance(value, Tensor) else value
