"""A row of 64 bytes as one vector register, for compiled loops over a block of vectors.

Numba vectorises long loops only, and a sparse matrix times a block is many short ones. Each
function here is a single LLVM instruction. An array must be C-ordered, with rows of 64 bytes.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic as _intrinsic
from numba.extending import models, register_model

BYTES = 64
intrinsic: Any = _intrinsic  # its type does not show that callers leave out the first argument


class _Row(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.width = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(f"Row({dtype})")


@register_model(_Row)
class _RowModel(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        number = manager.lookup(row.dtype).get_value_type()
        super().__init__(manager, row, ir.VectorType(number, row.width))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, index = signature.args[:2]
    start = context.make_array(array)(context, builder, args[0]).data
    rows = builder.bitcast(start, context.get_value_type(_Row(array.dtype)).as_pointer())
    return builder.gep(rows, [context.cast(builder, args[1], index, types.intp)])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index]"""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _Row(array.dtype)(array, index), code


@intrinsic
def store(_: Any, array: Any, index: Any, row: Any) -> Any:
    """array[index] = row"""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return types.void(array, index, row), code


@intrinsic
def times(_: Any, number: Any, row: Any) -> Any:
    """number · row"""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(args[1], args[0], ir.Constant(ir.IntType(32), 0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), row.width), None)
        spread = builder.shuffle_vector(first, first, everywhere)
        return builder.fmul(spread, args[1], flags=["contract"])

    return row(row.dtype, row), code


@intrinsic
def plus(_: Any, one: Any, other: Any) -> Any:
    """one + other"""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(*args, flags=["contract"])

    return one(one, other), code


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Have array[index] brought into the cache."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole, place = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [place, whole, whole, whole])
        address = builder.bitcast(_address(context, builder, signature, args), place)
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        builder.call(hint, [address, whole(0), whole(3), whole(1)])  # read, keep, data

    return types.void(array, index), code
