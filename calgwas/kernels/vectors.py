"""64-byte vectors for numba, which does not vectorise short or table-driven loops by itself.

These are LLVM's portable vectors: it splits them to fit the processor's registers.
Loads and stores take an index into the flattened array, and do not check it.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from calgwas.kernels.compile import Array, step

VECTOR_BYTES = 64
FLOATS = 16
DOUBLES = 8


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """An array that starts on a cache line: a vector that straddles two costs twice as much."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + VECTOR_BYTES, np.uint8)
    start = -memory.ctypes.data % VECTOR_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    array = aligned_empty(shape, dtype)
    array.fill(0)
    return array


class Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        self.lanes = 8 * VECTOR_BYTES // element.bitwidth
        super().__init__(name=f"Vector({element})")


@register_model(Vector)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any, pointee: Any) -> Any:
    assert array_type.layout == "C", "vectors need a contiguous array"
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), pointee.as_pointer())


def _loader(element: Any) -> Callable[..., Any]:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vector = context.get_value_type(signature.return_type)
            return builder.load(_address(context, builder, array, args[0], args[1], vector), align=1)

        return Vector(element)(array, types.intp), generate

    return load


load_floats = _loader(types.float32)
load_doubles = _loader(types.float64)
load_words = _loader(types.uint64)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], args[2].type), align=1)

    return types.void(array, types.intp, vector), generate


def _define(operation: Any, on_floats: str | None, on_words: str | None) -> None:
    """Give vectors an operator. A scalar on its right is repeated in every lane."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first, second = args
            if not isinstance(right, Vector):
                scalar = context.cast(builder, second, right, left.element)
                one_lane = builder.insert_element(first.type(None), scalar, ir.IntType(32)(0))
                second = builder.shuffle_vector(one_lane, one_lane, ir.VectorType(ir.IntType(32), left.lanes)(None))
            if isinstance(left.element, types.Float):
                return getattr(builder, str(on_floats))(first, second, flags=["contract"])
            return getattr(builder, str(on_words))(first, second)

        return left(left, right), generate

    @overload(operation, strict=False)
    def implement(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if isinstance(left, Vector) else None


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", None)
_define(operator.and_, None, "and_")
_define(operator.or_, None, "or_")
_define(operator.lshift, None, "shl")
_define(operator.rshift, None, "lshr")


@intrinsic
def transpose_16(typing: Any, source: Any, row: Any, column: Any, target: Any, start: Any) -> Any:
    """Transpose the 16 × 16 bytes at source[row, column] to the flat index `start` of target.

    Past the end of `source`, its last row is repeated.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        line, index = ir.VectorType(ir.IntType(8), 16), args[1].type
        height, width = cgutils.unpack_tuple(builder, context.make_array(source)(context, builder, args[0]).shape)
        target_width = cgutils.unpack_tuple(builder, context.make_array(target)(context, builder, args[3]).shape)[1]
        lines = []
        for offset in range(16):
            at = builder.add(args[1], index(offset))
            at = builder.select(builder.icmp_signed("<", at, height), at, builder.sub(height, index(1)))
            at = builder.add(builder.mul(at, width), args[2])
            lines.append(builder.load(_address(context, builder, source, args[0], at, line), align=1))
        zips = [ir.VectorType(ir.IntType(32), 16)([half + i // 2 + i % 2 * 16 for i in range(16)]) for half in (0, 8)]
        for _ in range(4):  # four perfect shuffles are a transpose
            lines = [builder.shuffle_vector(lines[i], lines[i + 8], order) for i in range(8) for order in zips]
        for offset, value in enumerate(lines):
            at = builder.add(args[4], builder.mul(index(offset), target_width))
            builder.store(value, _address(context, builder, target, args[3], at, line), align=1)

    return types.void(source, types.intp, types.intp, target, types.intp), generate


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


@step
def add_row(target: Array, row: int, factor: float, source: Array, source_row: int) -> None:
    """target[row] += factor × source[source_row], in doubles, over the target's width: a multiple of 8."""
    to, start = row * target.shape[1], source_row * source.shape[1]
    for at in range(0, target.shape[1], DOUBLES):
        store(target, to + at, load_doubles(target, to + at) + load_doubles(source, start + at) * factor)
