"""A numba type for a vector of float32 numbers, held in registers. Importing this imports numba.

The loop vectoriser does poorly on the short loops of a small net. Here each lane is one state, so every operation
is a whole vector instruction. LLVM splits the vector to suit the processor.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

# Two of the widest registers, so that four running sums keep the processor busy without spilling.
WIDTH = 32 if binding.get_host_cpu_features().get("avx512f") else 16
_FLOATS, _INTEGERS = ir.VectorType(ir.FloatType(), WIDTH), ir.VectorType(ir.IntType(32), WIDTH)
_LN2 = np.log(2.0)

SimdVector = Any
inlined = numba.njit(_nrt=False, forceinline=True, error_model="numpy")


class _SimdVectorType(types.Type):
    pass


_SIMD_VECTOR = _SimdVectorType("SimdVector")
register_model(_SimdVectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _as_simd_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _SIMD_VECTOR:
        return value
    first = builder.insert_element(_FLOATS(None), context.cast(builder, value, kind, types.float32), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _operation(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """On two vectors, or a vector and a number."""

    def typing(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return emit(
                builder,
                *(_as_simd_vector(context, builder, *pair) for pair in zip(arguments, signature.args, strict=True)),
            )

        return _SIMD_VECTOR(left, right), generate

    return intrinsic(typing)


def _overload(symbols: tuple[Any, ...], instruction: str) -> None:
    apply = _operation(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))
    for symbol in symbols:
        overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _SIMD_VECTOR in (a, b) else None)


_overload((operator.add, operator.iadd), "fadd")
_overload((operator.sub,), "fsub")
_overload((operator.mul,), "fmul")
_overload((operator.truediv,), "fdiv")
# A NaN in the first argument is passed on, so that a broken net is noticed.
larger = _operation(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
smaller = _operation(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
filled = _operation(lambda builder, a, _: a)


def _bits(builder: Any, value: Any) -> Any:
    return builder.bitcast(value, _INTEGERS)


def _each(number: int) -> Any:
    return _INTEGERS([number] * WIDTH)


# x · 2ⁿ, where n is in the lowest bits of the second argument.
_shifted = _operation(
    lambda builder, x, n: builder.fmul(
        x, builder.bitcast(builder.shl(builder.add(_bits(builder, n), _each(127)), _each(23)), _FLOATS)
    )
)
# The integer n for which x / 2ⁿ lies in [low, 2 · low), and that quotient.
_exponent = _operation(
    lambda builder, x, low: builder.sitofp(
        builder.ashr(builder.sub(_bits(builder, x), _bits(builder, low)), _each(23)), _FLOATS
    )
)
_mantissa = _operation(
    lambda builder, x, low: builder.bitcast(
        builder.add(
            builder.and_(builder.sub(_bits(builder, x), _bits(builder, low)), _each(2**23 - 1)), _bits(builder, low)
        ),
        _FLOATS,
    )
)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = cgutils.create_struct_proxy(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [row])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Entries ``row · WIDTH`` onwards of a C-contiguous float32 array. Bounds are not checked."""
    return _SIMD_VECTOR(array, row), lambda *call: call[1].load(_address(*call), align=4, typ=_FLOATS)


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, row, value), generate


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value, width = arguments[0], WIDTH
        while width := width // 2:
            masks = (ir.VectorType(ir.IntType(32), width)(list(range(first, first + width))) for first in (0, width))
            value = builder.fadd(*(builder.shuffle_vector(value, value, mask) for mask in masks))
        return builder.extract_element(value, ir.IntType(32)(0))

    return types.float32(vector), generate


@inlined
def exp(x: SimdVector) -> SimdVector:
    """To a relative error of 2e-7, for x up to 80. Below −60 it stays put, so that products are never subnormal."""
    x = larger(x, -60.0)
    marked = x * (1 / _LN2) + 1.5 * 2**23  # adding this rounds to a whole number
    whole = marked - 1.5 * 2**23
    r = x - whole * 0.693359375 - whole * (_LN2 - 0.693359375)
    return _shifted((((((r * (1 / 720) + 1 / 120) * r + 1 / 24) * r + 1 / 6) * r + 0.5) * r + 1.0) * r + 1.0, marked)


@inlined
def log(x: SimdVector) -> SimdVector:
    """For positive x, from the series of 2 artanh."""
    m = _mantissa(x, 0.5**0.5)
    z = (m - 1.0) / (m + 1.0)
    w = z * z
    return (((w * (2 / 7) + 2 / 5) * w + 2 / 3) * w + 2.0) * z + _exponent(x, 0.5**0.5) * _LN2


@inlined
def tanh(x: SimdVector) -> SimdVector:
    """Lambert's continued fraction, cut where its error is that of float32."""
    x = smaller(larger(x, -7.5), 7.5)
    w = x * x
    above = ((((w * 78.0 + 75075.0) * w + 18378360.0) * w + 1571349780.0) * w + 45831035250.0) * w + 316234143225.0
    below = (((((w + 3003.0) * w + 1351350.0) * w + 192972780.0) * w + 9820936125.0) * w + 151242416325.0) * w
    return x * above / (below + 316234143225.0)


def scratch(*shape: int) -> Any:
    """Zeroed vectors that start on a cache line."""
    size = int(np.prod(shape)) * WIDTH
    raw = np.zeros(size + 16, dtype=np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + size].reshape(*shape, WIDTH)
