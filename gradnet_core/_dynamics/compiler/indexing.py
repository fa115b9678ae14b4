"""Torch's operations that move entries, as statements, by their names and arguments in ATen.

Views need no rule: they only change an offset and strides, which tracing reads from the tensor.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from gradnet_core._dynamics.compiler.arrays import (
    Array,
    Lookups,
    Shape,
    changed,
    common_shape,
    computed,
    empty,
    index_of,
    packed_strides,
    pointwise,
    put,
    table,
)
from gradnet_core._dynamics.compiler.expressions import ONE, Expr, Unsupported, where

MASKED = "selects by a mask that depends on the state (torch.where would do)"

Selection = Callable[[Array], tuple[Array, Lookups, Expr]]
"""Of an array: a view shaped like the entries chosen, the lookups to add, and their validity."""


def _looked_up(x: Array, indices: dict[int, Array], wraps: bool) -> tuple[Lookups, Expr]:
    lookups, valid = [], ONE
    for dim, index in indices.items():
        entry, inside = index_of(index, x.shape[dim], wraps)
        lookups.append((entry, x.strides[dim]))
        valid = valid * (inside or ONE)
    return tuple(lookups), valid


def _along(dim: int, index: Array) -> Selection:
    """For each position, the entry whose index along one dimension is looked up."""

    def select(x: Array) -> tuple[Array, Lookups, Expr]:
        view = x.viewed(index.shape, put(x.strides, dim, 0))
        return view, *_looked_up(x, {dim: index}, wraps=False)

    return select


def _slices(x: Array, dim: int, index: Array) -> Selection:
    """Whole slices along one dimension."""
    shape = put(x.shape, dim, math.prod(index.shape))
    return _along(dim, index.viewed(shape, put((0,) * len(shape), dim, sum(index.strides))))


def _advanced(indices: Sequence[Array | None]) -> Selection:
    """NumPy's rule: indices broadcast, and stand first unless they are side by side."""
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    if any(index.boolean for index in given.values()):
        raise Unsupported(MASKED)
    shape = common_shape(*given.values())

    def select(x: Array) -> tuple[Array, Lookups, Expr]:
        rest = x.without(list(given))
        k = min(given) if max(given) - min(given) < len(given) else 0
        view = rest.viewed(
            (*rest.shape[:k], *shape, *rest.shape[k:]),
            (*rest.strides[:k], *[0] * len(shape), *rest.strides[k:]),
        )
        after = len(rest.shape) - k
        aligned = {
            dim: index.viewed((*index.shape, *[1] * after), (*index.strides, *[0] * after))
            for dim, index in given.items()
        }
        return view, *_looked_up(x, aligned, wraps=True)

    return select


def _read(x: Array, select: Selection) -> Array:
    view, lookups, valid = select(x)
    value = view.load(lookups)
    return computed(view.shape, value if valid is ONE else where(valid, value, math.nan))


def _write(x: Array, select: Selection, source: Any, mode: str) -> Array:
    def statements(copy: Array) -> Any:
        view, lookups, valid = select(copy)
        value = source
        if isinstance(source, Array):  # a loop that scatters does not vectorise
            value = source.value(view.shape, unless=lambda part: part.costly)
        value = value if valid is ONE else where(valid, value, math.nan)
        return view.writes(view.shape, mode, value, lookups)

    return changed(x, statements)


def gather(x: Array, dim: int, index: Array, sparse_grad: bool = False) -> Array:
    """`torch.gather`."""
    return _read(x, _along(dim, index))


def index_select(x: Array, dim: int, index: Array) -> Array:
    """`torch.index_select`."""
    return _read(x, _slices(x, dim, index))


def index_add(x: Array, dim: int, index: Array, source: Array, alpha: Any = None) -> Array:
    """`torch.index_add`."""
    source = source if alpha is None else pointwise(lambda s: s * alpha, source)
    return _write(x, _slices(x, dim, index), source, "add")


def _index_set(x: Array, dim: int, index: Array, source: Any) -> Array:
    return _write(x, _slices(x, dim, index), source, "replace")


def _scatter(mode: str, x: Array, dim: int, index: Array, source: Any) -> Array:
    if isinstance(source, Array):
        source = source.viewed(index.shape, source.strides)
    return _write(x, _along(dim, index), source, mode)


def _scatter_reduce(
    x: Array, dim: int, index: Array, source: Array, how: str, **more: Any
) -> Array:
    if how != "sum":
        raise Unsupported("is compiled for sums only")
    start = x if more.get("include_self", True) else _scatter("replace", x, dim, index, 0)
    return _scatter("add", start, dim, index, source)


def _index_put(x: Array, indices: Sequence[Any], source: Array, accumulate: bool = False) -> Array:
    *before, mask = indices
    if mask is not None and mask.boolean and not any(before) and math.prod(source.shape) == 1:
        after = len(x.shape) - len(before) - len(mask.shape)
        mask = mask.viewed((*mask.shape, *[1] * after), (*mask.strides, *[0] * after))
        return pointwise(lambda m, x, s: where(m, x + s if accumulate else s, x), mask, x, source)
    return _write(x, _advanced(indices), source, "add" if accumulate else "replace")


def _cat(arrays: Sequence[Array], dim: int = 0) -> Array:
    arrays = [each for each in arrays if math.prod(each.shape)] or arrays
    values = [each.value(each.shape) for each in arrays]
    shape = put(arrays[0].shape, dim, sum(each.shape[dim] for each in arrays))
    whole, first = empty(shape, any(each.complex for each in arrays)), 0
    for each, value in zip(arrays, values, strict=True):
        part = whole.narrow(dim, first, each.shape[dim])
        whole.buffer.statements += part.writes(each.shape, "set", value)
        first += each.shape[dim]
    return whole


def _stack(arrays: Sequence[Array], dim: int = 0) -> Array:
    values = [each.value(each.shape) for each in arrays]
    shape = put(arrays[0].unsqueeze(dim).shape, dim, len(arrays))
    whole = empty(shape, any(each.complex for each in arrays))
    for k, value in enumerate(values):
        part = whole.narrow(dim, k, 1).without([dim % len(shape)])
        whole.buffer.statements += part.writes(part.shape, "set", value)
    return whole


def roll(x: Array, shifts: Sequence[int], dims: Sequence[int] = ()) -> Array:
    """`torch.roll`."""
    if not dims:
        return _rearranged("roll", x, shifts)
    for shift, dim in zip(shifts, dims, strict=True):
        kept = -shift % x.shape[dim]
        x = _cat([x.narrow(dim, kept, x.shape[dim] - kept), x.narrow(dim, 0, kept)], dim)
    return x


def _rearranged(name: str, x: Array, *args: Any, fill: Any = 0, **options: Any) -> Array:
    """Any operation that only moves entries and adds zeros: it is run on their addresses."""
    addresses = torch.arange(1.0, math.prod(x.shape) + 1, dtype=torch.float64, device="cpu")
    moved = getattr(torch.ops.aten, name)(addresses.view(x.shape), *args, **options).numpy()
    x = computed(x.shape, x.value(x.shape))
    flat = x.viewed([len(addresses)], packed_strides((1,), x.complex))
    found = _read(flat, _advanced([table(np.maximum(moved - 1, 0))]))
    return found if moved.all() else pointwise(where, table(moved > 0), found, fill)


def pad(x: Array, widths: Shape, value: Any = 0) -> Array:
    """With a constant around it."""
    return _rearranged("constant_pad_nd", x, widths, fill=value)


def _copy(x: Array, source: Any, non_blocking: bool = False) -> Array:
    return computed(x.shape, source.value(x.shape) if isinstance(source, Array) else source)


_REARRANGING = (
    *("flip", "rot90", "repeat", "tril", "triu", "diag_embed", "select_backward", "slice_backward"),
    *(f"{kind}_pad{n}d" for kind in ("reflection", "replication") for n in (1, 2)),
)

INDEXING: dict[str, Callable[..., Any]] = {
    **{name: partial(_rearranged, name) for name in _REARRANGING},
    "constant_pad_nd": pad,
    "roll": roll,
    "cat": _cat,
    "stack": _stack,
    "copy": _copy,
    "fill": _copy,
    "zero": lambda x: _copy(x, 0),
    "fill_diagonal": lambda x, value: changed(
        x,
        lambda copy: (d := copy.viewed([min(x.shape)], [sum(copy.strides)])).writes(
            d.shape, "replace", value
        ),
    ),
    "gather": gather,
    "index_select": index_select,
    "index": lambda x, indices: _read(x, _advanced(indices)),
    "index_add": index_add,
    "index_copy": _index_set,
    "index_fill": _index_set,
    "index_put": _index_put,
    "_index_put_impl": lambda *given: _index_put(*given[:4]),
    "scatter_reduce": _scatter_reduce,
    "scatter": partial(_scatter, "replace"),
    "scatter_add": partial(_scatter, "add"),
}
