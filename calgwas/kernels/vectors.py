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
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from calgwas.kernels.compile import Array, inlined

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
load_ints = _loader(types.int32)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], args[2].type), align=1)

    return types.void(array, types.intp, vector), generate


@intrinsic
def store_half(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Store a vector's first half. The compiler then drops all work on the second."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        count = args[2].type.count // 2
        lower = builder.shuffle_vector(args[2], args[2], ir.VectorType(ir.IntType(32), count)(list(range(count))))
        builder.store(lower, _address(context, builder, array, args[0], args[1], lower.type), align=1)

    return types.void(array, types.intp, vector), generate


@inlined
def store_lanes(array: Array, index: int, vector: Any, narrow: bool) -> None:
    """Only the first half, if `narrow`. That saves work only where it is a constant."""
    if narrow:
        store_half(array, index, vector)
    else:
        store(array, index, vector)


@inlined
def add_floats(array: Array, index: int, vector: Any) -> None:
    store(array, index, load_floats(array, index) + vector)


@intrinsic
def add_to_doubles(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Add a vector of floats to as many doubles."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        wide = ir.VectorType(ir.DoubleType(), FLOATS)
        address = _address(context, builder, array, args[0], args[1], wide)
        builder.store(builder.fadd(builder.load(address, align=1), builder.fpext(args[2], wide)), address, align=1)

    return types.void(array, types.intp, vector), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to fetch the cache line of this flat index, which may lie outside the array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        pointer, flag = builder.bitcast(address, cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, flag, flag, flag])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [pointer, flag(0), flag(2), flag(1)],
        )

    return types.void(array, types.intp), generate


def _in_every_lane(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    index, scalar = ir.IntType(32), context.cast(builder, value, kind, vector.element)
    one_lane = builder.insert_element(context.get_value_type(vector)(None), scalar, index(0))
    return builder.shuffle_vector(one_lane, one_lane, ir.VectorType(index, vector.lanes)(None))


def _define(operation: Any, on_floats: str | None, on_words: str | None) -> None:
    """Give vectors an operator. A scalar on its right is repeated in every lane."""

    class Typing(AbstractTemplate):  # an overload would be a function to compile, for each pair of types
        def generic(self, given: Any, named: Any) -> Any:
            return given[0](*given) if isinstance(given[0], Vector) else None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right = signature.args
        first, second = args[0], _in_every_lane(context, builder, args[1], right, left)
        if isinstance(left.element, types.Float):
            return getattr(builder, str(on_floats))(first, second, flags=["contract"])
        return getattr(builder, str(on_words))(first, second)

    for one in (operation, getattr(operator, f"i{operation.__name__.rstrip('_')}")):
        infer_global(one)(Typing)
        lower_builtin(one, Vector, types.Any)(generate)


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", None)
_define(operator.truediv, "fdiv", None)
_define(operator.and_, None, "and_")
_define(operator.or_, None, "or_")
_define(operator.xor, None, "xor")
_define(operator.lshift, None, "shl")
_define(operator.rshift, None, "lshr")


@intrinsic
def floats(typing: Any, scalar: Any) -> Any:
    vector = Vector(types.float32)
    return vector(scalar), lambda context, builder, _, args: _in_every_lane(context, builder, args[0], scalar, vector)


@intrinsic
def where_below(typing: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen if left < right else otherwise`, in each lane of floats. All but the first may be scalars."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [_in_every_lane(context, builder, *pair, left) for pair in zip(args, signature.args, strict=True)]
        return builder.select(builder.fcmp_ordered("<", values[0], values[1]), values[2], values[3])

    return left(left, right, chosen, otherwise), generate


def _converter(element: Any, instruction: str) -> Callable[..., Any]:
    @intrinsic
    def convert(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(args[0], context.get_value_type(signature.return_type))

        return Vector(element)(vector), generate

    return convert


ints_to_floats = _converter(types.float32, "sitofp")
floats_to_ints = _converter(types.int32, "fptosi")
bits_as_floats = _converter(types.float32, "bitcast")


def _reducer(combine: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    @intrinsic
    def reduce(typing: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value, index = args[0], ir.IntType(32)
            while (half := value.type.count // 2) > 0:
                orders = (ir.VectorType(index, half)(list(range(start, start + half))) for start in (0, half))
                value = combine(builder, *(builder.shuffle_vector(value, value, order) for order in orders))
            return builder.extract_element(value, index(0))

        return vector.element(vector), generate

    return reduce


sum_lanes = _reducer(lambda builder, first, second: builder.fadd(first, second))
lowest_lane = _reducer(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@inlined
def clip(vector: Any, low: float, high: float) -> Any:
    return where_below(vector, low, low, where_below(vector, high, vector, high))


@inlined
def exponential(vector: Any) -> Any:
    """Of floats, to a few parts in ten million, between e⁻⁸⁰ and e⁸⁰."""
    halvings = clip(vector, -80, 80) * (1 / math.log(2))
    biased = floats_to_ints(halvings + 127.5)
    x = (halvings - (ints_to_floats(biased) - 127)) * math.log(2)
    series = (((((x * (1 / 720) + 1 / 120) * x + 1 / 24) * x + 1 / 6) * x + 1 / 2) * x + 1) * x + 1
    return series * bits_as_floats(biased << 23)


@intrinsic
def transpose_16(typing: Any, source: Any, row: Any, column: Any, target: Any, start: Any) -> Any:
    """Transpose 16 rows of a vector's bytes, from source[row, column], to the flat index `start` of target.

    Past the end of `source`, its last row is repeated.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        line, index = ir.VectorType(ir.IntType(8), VECTOR_BYTES), args[1].type
        height, width = cgutils.unpack_tuple(builder, context.make_array(source)(context, builder, args[0]).shape)
        target_width = cgutils.unpack_tuple(builder, context.make_array(target)(context, builder, args[3]).shape)[1]

        def shuffle(first: Any, second: Any, order: list[int]) -> Any:
            return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(order))(order))

        lines = []
        for offset in range(16):
            at = builder.add(args[1], index(offset))
            at = builder.select(builder.icmp_signed("<", at, height), at, builder.sub(height, index(1)))
            at = builder.add(builder.mul(at, width), args[2])
            lines.append(builder.load(_address(context, builder, source, args[0], at, line), align=1))
        zips = [[i // 16 * 16 + half + i % 16 // 2 + i % 2 * 64 for i in range(VECTOR_BYTES)] for half in (0, 8)]
        for _ in range(4):  # four perfect shuffles transpose each square of 16 × 16
            lines = [shuffle(lines[i], lines[i + 8], order) for i in range(8) for order in zips]
        for offset, value in enumerate(lines):
            for square in range(0, VECTOR_BYTES, 16):
                piece = shuffle(value, value, list(range(square, square + 16)))
                at = builder.add(args[4], builder.mul(index(square + offset), target_width))
                builder.store(piece, _address(context, builder, target, args[3], at, piece.type), align=1)

    return types.void(source, types.intp, types.intp, target, types.intp), generate


@intrinsic
def differing(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """A bit for each of the 64 integers from `index` on, which is set where it is not `value`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, order = ir.VectorType(context.get_value_type(array.dtype), 64), ir.IntType(32)
        one_lane = builder.insert_element(lanes(None), context.cast(builder, args[2], value, array.dtype), order(0))
        expected = builder.shuffle_vector(one_lane, one_lane, ir.VectorType(order, 64)(None))
        found = builder.load(_address(context, builder, array, args[0], args[1], lanes), align=1)
        return builder.bitcast(builder.icmp_unsigned("!=", found, expected), ir.IntType(64))

    return types.uint64(array, types.intp, value), generate


@intrinsic
def count_bits(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@inlined
def add_row(target: Array, row: int, factor: float, source: Array, source_row: int) -> None:
    """target[row] += factor × source[source_row], in doubles, over the target's width: a multiple of 8."""
    to, start = row * target.shape[1], source_row * source.shape[1]
    end = to + target.shape[1]
    while to < end:  # a range would be unrolled, which costs more than these few steps
        store(target, to, load_doubles(target, to) + load_doubles(source, start) * factor)
        to, start = to + DOUBLES, start + DOUBLES
