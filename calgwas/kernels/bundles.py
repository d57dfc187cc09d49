"""Giving a kernel nested named tuples by reference.

numba copies each field of each array at every call, and spends most of its compiling on those copies. A bundle is one
address instead, of a table of words, and a field is read where it is used. To a kernel it looks like the tuple.
"""

import hashlib
import struct
from collections.abc import Iterator
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox
from numba.np.arrayobj import populate_array

Fields = TypeVar("Fields", bound=tuple)
WORD = ir.IntType(64)


class BundleType(types.Type):
    def __init__(self, name: str, fields: tuple[tuple[str, Any], ...]) -> None:
        self.fields, self.words = {}, 0
        for field, kind in fields:
            self.fields[field] = kind, self.words
            self.words += kind.words if isinstance(kind, BundleType) else 1 + getattr(kind, "ndim", 0)
        super().__init__(f"{name}_{hashlib.sha256(repr(fields).encode()).hexdigest()[:12]}")


class _Bundle:
    """It keeps the arrays alive, and Python can still reach them by their names."""

    def __init__(self, fields: Any) -> None:
        self.fields, self.words = fields, np.fromiter(_words(fields), np.int64)
        self.address, self._numba_type_ = self.words.ctypes.data, _type_of(_described(fields))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.fields, name)


def bundled(fields: Fields) -> Fields:
    """They may be contiguous arrays, numbers, and more such tuples."""
    return cast(Fields, _Bundle(fields))


def _words(fields: tuple) -> Iterator[int]:
    for value in fields:
        if isinstance(value, tuple):
            yield from _words(value)
        elif isinstance(value, np.ndarray):
            if not value.flags.c_contiguous:
                raise TypeError(f"an array of {type(fields).__name__} is not contiguous")
            yield from (value.ctypes.data, *value.shape)
        else:
            yield struct.unpack("q", struct.pack("d", value))[0] if isinstance(value, float) else int(value)


def _described(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim
    if isinstance(value, tuple):
        return type(value), *map(_described, value)
    return types.float64 if isinstance(value, float) else types.boolean if isinstance(value, bool) else types.int64


@cache
def _type_of(described: Any) -> Any:
    if not isinstance(described, tuple):
        return described
    kind, *rest = described
    if isinstance(kind, np.dtype):
        return types.Array(from_dtype(kind), rest[0], "C")
    return BundleType(kind.__name__, tuple(zip(kind._fields, map(_type_of, rest), strict=True)))


@register_model(BundleType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, bundle: BundleType) -> None:
        super().__init__(manager, bundle, WORD.as_pointer())


@unbox(BundleType)
def _unbox(bundle: BundleType, value: Any, given: Any) -> Any:
    address = given.pyapi.object_getattr_string(value, "address")
    pointer = given.builder.inttoptr(given.pyapi.long_as_longlong(address), WORD.as_pointer())
    given.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _Attributes(AttributeTemplate):
    key = BundleType

    def generic_resolve(self, bundle: BundleType, name: str) -> Any:
        return bundle.fields[name][0] if name in bundle.fields else None


@lower_getattr_generic(BundleType)
def _read_field(context: Any, builder: Any, bundle: BundleType, words: Any, name: str) -> Any:
    kind, first = bundle.fields[name]

    def word(index: int) -> Any:
        value = builder.load(builder.gep(words, [WORD(first + index)]))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that a loop reads it once
        return value

    if isinstance(kind, BundleType):
        return builder.gep(words, [WORD(first)])
    if not isinstance(kind, types.Array):
        value = context.get_value_type(kind)
        return builder.bitcast(word(0), value) if kind == types.float64 else builder.trunc(word(0), value)
    array, shape = context.make_array(kind)(context, builder), [word(1 + axis) for axis in range(kind.ndim)]
    strides = [size := WORD(kind.dtype.bitwidth // 8 if kind.dtype != types.boolean else 1)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    populate_array(array, builder.inttoptr(word(0), array.data.type), shape, strides, size, None)
    return array._getvalue()
