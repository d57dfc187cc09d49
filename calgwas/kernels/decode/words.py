"""Reading from an array of bytes, at any place and with no check."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from calgwas.kernels.compile import Array, inlined

ZERO = ord("0")


@intrinsic
def word_at(typing: Any, text: Any, at: Any) -> Any:
    """Eight bytes, as a signed integer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.gep(context.make_array(text)(context, builder, args[0]).data, [args[1]])
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.int64(text, types.intp), generate


@inlined
def byte_at(text: Array, at: int) -> int:
    return np.int64(text[np.uint64(at)])  # type: ignore[return-value]


@inlined
def is_digit(text: Array, at: int) -> bool:
    return bool(np.uint64(byte_at(text, at) - ZERO) < np.uint64(10))
