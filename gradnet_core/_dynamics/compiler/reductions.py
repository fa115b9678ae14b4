"""Torch's reductions and products as statements, by their names and arguments in ATen."""

import math
from collections.abc import Callable
from functools import partial
from operator import mul
from typing import Any, NamedTuple

from gradnet_core._dynamics.compiler.arrays import (
    Array,
    Shape,
    common_shape,
    computed,
    packed_strides,
    pointwise,
    positions,
    reduced,
    table,
)
from gradnet_core._dynamics.compiler.expressions import (
    ZERO,
    Complex,
    Unsupported,
    apply,
    detached,
    equal,
    where,
)
from gradnet_core._dynamics.compiler.formulas import conjugate, magnitude, power, truth
from gradnet_core._dynamics.compiler.indexing import gather, index_add, index_select, pad, roll

_LONGEST_CUMULATIVE = 256  # its work is the square of its length


class Sparse(NamedTuple):
    """A sparse matrix that does not depend on the state."""

    rows: Array
    columns: Array
    values: Array
    shape: Shape


def _dims(x: Array, dim: Any) -> list[int]:
    listed = [dim] if isinstance(dim, int) else dim or range(len(x.shape))
    return [k % len(x.shape) for k in listed] if x.shape else []


def _total(
    formula: Callable[..., Any], dims: list[int], *operands: Any, mode: str = "add"
) -> Array:
    terms = pointwise(formula, *operands)
    return reduced(terms.shape, terms.value(terms.shape), dims, mode)


def _reduction(rule: Callable[..., Array]) -> Callable[..., Array]:
    """From rule(x, dims), which keeps those dimensions, an operation with `dim` and `keepdim`."""

    def operation(x: Array, dim: Any = None, keepdim: bool = False, **more: Any) -> Array:
        more.pop("dtype", None)
        result = rule(x, _dims(x, dim), **more)
        return result if keepdim else result.without(_dims(x, dim))

    return operation


def _sum(x: Array, dims: list[int]) -> Array:
    return reduced(x.shape, x.value(x.shape), dims)


def _mean(x: Array, dims: list[int], fewer: float = 0) -> Array:
    return pointwise(lambda s: s / (math.prod(x.shape[k] for k in dims) - fewer), _sum(x, dims))


def _variance(x: Array, dims: list[int], correction: float | None = None) -> Array:
    squares = pointwise(lambda x, mean: power(magnitude(x - mean), 2), x, _mean(x, dims))
    return _mean(squares, dims, 1 if correction is None else correction)


def _root(x: Array) -> Array:
    return pointwise(partial(apply, "norm"), x)


def _largest(x: Array, dims: list[int], sign: int = 1) -> Array:
    """The maximum, or with sign −1 the minimum, without a gradient."""
    x.load()  # stored, because a second computation might round otherwise and equal no maximum
    return pointwise(lambda m: m * sign, _total(lambda x: x * sign, dims, x, mode="max"))


def _extreme(x: Array, dims: list[int], sign: int) -> Array:
    """Its gradient is shared among equals."""
    best = _largest(x, dims, sign)
    moved = _total(lambda x, best: where(equal(x, best), x - detached(x), 0), dims, x, best)
    return pointwise(lambda best, d, n: best + d / n, best, moved, _total(equal, dims, x, best))


def _first_extreme(x: Array, dims: list[int], sign: int) -> Array:
    """Its position, counted through these dimensions."""
    shape = tuple(n if k in dims else 1 for k, n in enumerate(x.shape))
    at = table(range(math.prod(shape))).viewed(shape, packed_strides(shape))
    found = pointwise(
        lambda x, m, k: where(equal(x, m), k, math.inf), x, _largest(x, dims, sign), at
    )
    return _largest(found, dims, -1)


def _extreme_and_index(sign: int, x: Array, dim: int | None = None, keepdim: bool = False) -> Any:
    if dim is None:
        return _reduction(_extreme)(x, sign=sign)
    index = _first_extreme(x, _dims(x, dim), sign)
    found = gather(x, dim, index), index
    return found if keepdim else tuple(each.without(_dims(x, dim)) for each in found)


def _product(x: Array, dims: list[int]) -> Array:
    """The factors that are not 0 carry their gradient through a sum of logarithms of 1."""
    others = pointwise(lambda x: where(x, x, 1), x)
    value = _total(lambda x: x, dims, others, mode="mul")
    logs = _total(lambda x: apply("log", x / detached(x)), dims, others)
    zeros = _total(lambda x: equal(x, 0), dims, x)
    lone = _total(lambda x: where(x, 0, x), dims, x)
    return pointwise(
        lambda value, logs, zeros, lone: (
            value * apply("exp", logs) * where(zeros, where(zeros > 1, 0, lone), 1)
        ),
        *(value, logs, zeros, lone),
    )


def _logsumexp(x: Array, dims: list[int]) -> Array:
    top = _largest(x, dims)
    total = _total(lambda x, top: apply("exp", x - top), dims, x, top)
    return pointwise(lambda total, top: apply("log", total) + top, total, top)


def _log_softmax(x: Array, dim: int, *_: Any) -> Array:
    return pointwise(lambda x, total: x - total, x, _logsumexp(x, _dims(x, dim)))


def _norm(x: Array, order: float = 2, dim: Any = None, keepdim: bool = False, **_: Any) -> Array:
    def rule(x: Array, dims: list[int]) -> Array:
        sizes = pointwise(magnitude, x)
        if math.isinf(order):
            return _extreme(sizes, dims, 1 if order > 0 else -1)
        total = _total(lambda size: power(size, order) if order else truth(size), dims, sizes)
        return _root(total) if order == 2 else pointwise(power, total, 1 / (order or 1))

    return _reduction(rule)(x, dim, keepdim)


def _layer_norm(x: Array, shape: Shape, scale: Any, shift: Any, eps: Any) -> tuple[Array, ...]:
    dims = _dims(x, range(-len(shape), 0))
    mean = _mean(x, dims)
    inverse = pointwise(lambda v, eps: power(v + eps, -0.5), _variance(x, dims, 0), eps)
    terms = (x, mean, inverse, scale or 1, shift or 0)
    return pointwise(lambda x, m, r, a, b: (x - m) * r * a + b, *terms), mean, inverse


def _cumulative_sum(x: Array, dim: int, dtype: Any = None) -> Array:
    if x.shape[dim] > _LONGEST_CUMULATIVE:
        raise Unsupported(f"is compiled for at most {_LONGEST_CUMULATIVE} terms")
    k, at = dim % len(x.shape), positions(x.shape, dim)
    terms = (x.unsqueeze(k), at.unsqueeze(k), at.unsqueeze(k + 1))
    return _total(lambda x, j, i: where(j <= i, x, 0), [k + 1], *terms).without([k + 1])


def _matmul(a: Array | Sparse, b: Array | Sparse) -> Array:
    """Of matrices or of batches of them."""
    if isinstance(b, Sparse):
        flipped = Sparse(b.columns, b.rows, b.values, b.shape[::-1])
        return _transposed(_matmul(flipped, _transposed(a)))
    if isinstance(a, Sparse):
        terms = pointwise(lambda w, x: w * x, a.values.unsqueeze(1), index_select(b, 0, a.columns))
        zeros = computed((a.shape[0], b.shape[1]), Complex(ZERO, ZERO) if terms.complex else ZERO)
        return index_add(zeros, 0, a.rows, terms)
    a, b, inner = a.unsqueeze(-1), b.unsqueeze(-3), [len(a.shape) - 1]
    return reduced(common_shape(a, b), a.load() * b.load(), inner).without(inner)


def _transposed(x: Any) -> Array:
    transposed: Array = x.viewed(x.shape[::-1], x.strides[::-1])
    return transposed


def _matvec(a: Array | Sparse, x: Array) -> Array:
    return _matmul(a, x.unsqueeze(1)).without([1])


def _along_edges(x: Array, weights: Array, edges: Array, directed: bool) -> Array:
    """`Network.matvec`."""
    ends = [edges.narrow(0, k, 1).without([0]) for k in (0, 1)]
    shape = (*common_shape(x.narrow(-1, 0, 1), weights)[:-1], x.shape[-1])
    total = computed(shape, Complex(ZERO, ZERO) if x.complex or weights.complex else ZERO)
    for source, target in [ends] if directed else [ends, ends[::-1]]:
        total = index_add(total, -1, target, pointwise(mul, weights, index_select(x, -1, source)))
    return total


def _plus(product: Callable[..., Array]) -> Callable[..., Array]:
    def operation(start: Array, a: Array, b: Array, beta: Any = 1, alpha: Any = 1) -> Array:
        terms = (0 if beta == 0 else start, product(a, b), beta, alpha)
        return pointwise(lambda start, p, beta, alpha: p * alpha + start * beta, *terms)

    return operation


def _cross(a: Array, b: Array, dim: int = -1) -> Array:
    terms = (roll(x, [-k], [dim]) for x, k in ((a, 1), (b, 2), (a, 2), (b, 1)))
    return pointwise(lambda p, q, r, s: p * q - r * s, *terms)


def _rank(
    sorted_values: Array, x: Any, right: bool = False, side: Any = None, **more: Any
) -> Array:
    """`torch.searchsorted`, by counting."""
    if len(sorted_values.shape) != 1 or more.get("sorter"):
        raise Unsupported("is compiled for one sorted row")
    x, inclusive = pointwise(lambda x: x, x).unsqueeze(-1), right or side == "right"
    last = [len(x.shape) - 1]
    return _total(lambda v, x: v <= x if inclusive else v < x, last, sorted_values, x).without(last)


def _distances(a: Array, b: Array, order: float = 2, *_: Any) -> Array:
    return _norm(pointwise(lambda a, b: a - b, a.unsqueeze(-2), b.unsqueeze(-3)), order, -1)


def _convolution(x: Array, kernel: Array, bias: Any, *options: Any) -> Array:
    """A sum over a view of shape (batch, outputs, *places, inputs, *offsets)."""
    steps, padding, dilation, transposed, _, groups = options
    if transposed or groups != 1:
        raise Unsupported("is compiled without groups or transposition")
    d = len(x.shape) - 2
    steps, padding, dilation = ((*each,) * (d // len(each)) for each in (steps, padding, dilation))
    if any(padding):
        x = pad(x, tuple(width for width in reversed(padding) for _ in "lr"))
    spans = zip(x.shape[2:], kernel.shape[2:], steps, dilation, strict=True)
    places = [(n - (k - 1) * gap - 1) // step + 1 for n, k, step, gap in spans]
    shape = (x.shape[0], kernel.shape[0], *places, *kernel.shape[1:])
    along, within = ([*map(mul, x.strides[2:], each)] for each in (steps, dilation))
    x = x.viewed(shape, (x.strides[0], 0, *along, x.strides[1], *within))
    kernel = kernel.viewed(shape, (0, kernel.strides[0], *[0] * d, *kernel.strides[1:]))
    summed = range(d + 2, len(shape))
    total = reduced(shape, x.load() * kernel.load(), summed).without(summed)
    bias = bias.viewed((*bias.shape, *[1] * d), (*bias.strides, *[0] * d)) if bias else 0
    return pointwise(lambda total, bias: total + bias, total, bias)


def _dot(a: Array, b: Array) -> Array:
    return _total(lambda a, b: a * b, [0], a, b).without([0])


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": _reduction(_sum),
    "mean": _reduction(_mean),
    "prod": _reduction(_product),
    "var": _reduction(_variance),
    "std": _reduction(lambda *given, **more: _root(_variance(*given, **more))),
    "amax": partial(_reduction(_extreme), sign=1),
    "amin": partial(_reduction(_extreme), sign=-1),
    "max": partial(_extreme_and_index, 1),
    "min": partial(_extreme_and_index, -1),
    "argmax": partial(_reduction(_first_extreme), sign=1),
    "argmin": partial(_reduction(_first_extreme), sign=-1),
    "any": _reduction(lambda x, dims: _largest(pointwise(truth, x), dims)),
    "all": _reduction(lambda x, dims: _largest(pointwise(truth, x), dims, -1)),
    "logsumexp": _reduction(_logsumexp),
    "_log_softmax": _log_softmax,
    "_softmax": lambda *given: pointwise(partial(apply, "exp"), _log_softmax(*given)),
    "linalg_vector_norm": _norm,
    "native_layer_norm": _layer_norm,
    "cumsum": _cumulative_sum,
    "trace": lambda x: _sum(x.viewed([min(x.shape)], [sum(x.strides)]), [0]).without([0]),
    "mm": _matmul,
    "bmm": _matmul,
    "mv": _matvec,
    "matvec": _along_edges,
    "dot": _dot,
    "vdot": lambda a, b: _dot(pointwise(conjugate, a), b),
    "addmm": _plus(_matmul),
    "_sparse_addmm": _plus(_matmul),
    "baddbmm": _plus(_matmul),
    "addmv": _plus(_matvec),
    "linalg_cross": _cross,
    "convolution": _convolution,
    "searchsorted": _rank,
    "bucketize": lambda x, boundaries, **more: _rank(boundaries, x, **more),
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
}
