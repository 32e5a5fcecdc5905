"""A vector of floats as a value in numba code.

LLVM does not vectorise a sorting network's loops by itself, so the kernels spell the vectors out. It
maps them onto whatever registers the processor has. Offsets count entries from an array's first one,
and nothing here checks bounds.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

BYTES = 32
CACHE_LINE = 64
# Lanes of a vector that is widened to float64, whatever the array holds.
WIDE = 8

_Typing = Callable[..., tuple[Any, Callable[..., Any]]]
_intrinsic = cast(Callable[[_Typing], Callable[..., Any]], intrinsic)


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or 8 * BYTES // dtype.bitwidth
        self.suffix = f"v{self.lanes}f{dtype.bitwidth}"
        super().__init__(f"Vector({self.suffix})")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager[vector.dtype].get_value_type(), vector.lanes))


register_model(Vector)(_Model)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, lanes: int | None = None) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    pointer = context.get_value_type(Vector(array.dtype, lanes)).as_pointer()
    return builder.bitcast(builder.gep(data, [arguments[1]]), pointer)


def _llvm(builder: Any, name: str, result: Any, *arguments: Any, fastmath: tuple[str, ...] = ()) -> Any:
    shape = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, shape, name), arguments, fastmath=fastmath
    )


@_intrinsic
def entries(_: Any, array: Any, size: Any) -> tuple[Any, Callable[..., Any]]:
    """How many entries fill `size` bytes. Unlike `array.itemsize` it is a constant, so loops unroll."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.udiv(arguments[1], cgutils.intp_t(array.dtype.bitwidth // 8))

    return types.intp(array, types.intp), emit


@_intrinsic
def zeros(_: Any, array: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant_null(signature.return_type)

    return Vector(array.dtype)(array), emit


@_intrinsic
def load(_: Any, array: Any, offset: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return Vector(array.dtype)(array, types.intp), emit


@_intrinsic
def load_line(_: Any, array: Any, offset: Any) -> tuple[Any, Callable[..., Any]]:
    """A whole cache line, for loops that hold so few values that two registers each would do no harm."""
    lanes = 8 * CACHE_LINE // array.dtype.bitwidth

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, lanes), align=1)

    return Vector(array.dtype, lanes)(array, types.intp), emit


@_intrinsic
def load_wide(_: Any, array: Any, offset: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments, WIDE), align=1)
        return builder.fpext(value, context.get_value_type(signature.return_type))

    return Vector(types.float64, WIDE)(array, types.intp), emit


@_intrinsic
def wide(_: Any, number: Any) -> tuple[Any, Callable[..., Any]]:
    """The same float64 in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_constant_null(signature.return_type)
        for lane in range(WIDE):
            vector = builder.insert_element(vector, arguments[0], cgutils.int32_t(lane))
        return vector

    return Vector(types.float64, WIDE)(types.float64), emit


@_intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, vector.lanes), align=1)

    return types.void(array, types.intp, vector), emit


@_intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> tuple[Any, Callable[..., Any]]:
    """Ask for a cache line early. It is only a hint, so an offset past the end is harmless."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, arguments), cgutils.voidptr_t)
        to_read, to_keep, data = (cgutils.int32_t(flag) for flag in (0, 2, 1))
        _llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, to_read, to_keep, data)

    return types.void(array, types.intp), emit


@_intrinsic
def in_order(_: Any, a: Any, b: Any) -> tuple[Any, Callable[..., Any]]:
    """The lower and the higher of each lane, none of which may be NaN."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        # Not compare and select, which LLVM turns into masked stores, several times slower on AMD.
        pair = [
            _llvm(builder, f"llvm.{name}.{a.suffix}", arguments[0].type, *arguments, fastmath=("nnan", "nsz"))
            for name in ("minnum", "maxnum")
        ]
        return context.make_tuple(builder, signature.return_type, pair)

    return types.UniTuple(a, 2)(a, b), emit


@_intrinsic
def add_squared_gap(_: Any, total: Any, a: Any, b: Any) -> tuple[Any, Callable[..., Any]]:
    """total + (a − b)²"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        gap = builder.fsub(arguments[1], arguments[2])
        return _llvm(builder, f"llvm.fmuladd.{a.suffix}", gap.type, gap, gap, arguments[0])

    return total(total, a, b), emit


@_intrinsic
def add_product(_: Any, total: Any, a: Any, b: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _llvm(builder, f"llvm.fmuladd.{a.suffix}", arguments[0].type, *arguments[1:], arguments[0])

    return total(total, a, b), emit


@_intrinsic
def lane_sum(_: Any, vector: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, half = arguments[0], vector.lanes // 2
        while half:
            shape = ir.VectorType(cgutils.int32_t, half)
            low, high = (shape(list(range(start, start + half))) for start in (0, half))
            value = builder.fadd(*(builder.shuffle_vector(value, value, part) for part in (low, high)))
            half //= 2
        return builder.extract_element(value, cgutils.int32_t(0))

    return vector.dtype(vector), emit
