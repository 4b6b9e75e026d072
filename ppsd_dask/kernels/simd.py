"""A Numba type for 16 float32 lanes, which LLVM maps onto whatever vectors the CPU has.

Vectors support ``+ - * /`` with each other and with numbers. Loads and stores take a C-contiguous array and
a flat element index, and check no bounds.

Code that holds many vectors at once works on *registers* instead, and loops over the parts of a vector. A register has
`REGISTER` lanes: all 16 with AVX-512, and else 8, since two of the CPU's registers for each would be too few.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
HALF = LANES // 2
REGISTER = LANES if llvmlite.binding.get_host_cpu_features().get("avx512f") else HALF

intrinsic: Any = extending.intrinsic  # its own annotation would have callers pass the typing context
Vector = Any  # for annotations: the type exists only inside compiled code

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_HALF_FLOATS = ir.VectorType(ir.FloatType(), HALF)
_INTS = ir.VectorType(_INT, LANES)
# Fused multiply-adds are allowed, reordering is not: results do not depend on the optimiser's mood.
_FLAGS = ("contract",)


class _VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes, self.floats = lanes, ir.VectorType(ir.FloatType(), lanes)
        super().__init__(name=f"float32x{lanes}")


_vector, _register = _VectorType(LANES), _VectorType(REGISTER)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.floats)


def aligned_zeros(count: int) -> np.ndarray:
    """Flat float32 zeros that start on a cache line."""
    buffer = np.zeros(count + LANES, np.float32)
    skip = -buffer.ctypes.data // buffer.itemsize % LANES
    return buffer[skip : skip + count]


def _shuffle(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes)))


def _broadcast(builder: Any, scalar: Any, lanes: int = LANES) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, lanes), None), scalar, _INT(0))
    return _shuffle(builder, single, single, [0] * lanes)


def _type_among(operands: Sequence[Any]) -> Any:
    return next((each for each in operands if isinstance(each, _VectorType)), None)


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    lanes = (_type_among(signature.args) or _vector).lanes
    return [
        value
        if isinstance(numba_type, _VectorType)
        else _broadcast(builder, context.cast(builder, value, numba_type, types.float32), lanes)
        for value, numba_type in zip(values, signature.args, strict=True)
    ]


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)
    def result_type(_context: Any) -> Any:
        return lambda a, b: _type_among((a, b))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, values), flags=_FLAGS)

    for operands in ((_VectorType, _VectorType), (_VectorType, types.Number), (types.Number, _VectorType)):
        lower_builtin(function, *operands)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


def _lanewise(emit: Callable[..., Any], *operands: Any, result: Any = None) -> Any:
    """The typing and code of an intrinsic whose operands are vectors, or numbers to be broadcast."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_as_vectors(context, builder, signature, values))

    return (result or _type_among(operands) or _vector)(*operands), lower


def _call(builder: Any, name: str, value: Any) -> Any:
    signature, full_name = ir.FunctionType(value.type, [value.type]), f"llvm.{name}.v{value.type.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), [value])


@intrinsic
def splat(_typing: Any, number: Any) -> Any:
    return _lanewise(lambda _builder, value: value, number)


@intrinsic
def splat_register(_typing: Any, number: Any) -> Any:
    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return _broadcast(builder, context.cast(builder, values[0], number, types.float32), REGISTER)

    return _register(number), lower


@intrinsic
def absolute(_typing: Any, a: Any) -> Any:
    return _lanewise(lambda builder, value: _call(builder, "fabs", value), a)


@extending.overload(abs)
def _abs(a):  # type: ignore[no-untyped-def]  # Numba compares annotations with the lambda's
    return (lambda a: absolute(a)) if a == _vector else None


@intrinsic
def square_root(_typing: Any, a: Any) -> Any:
    return _lanewise(lambda builder, value: _call(builder, "sqrt", value), a)


@intrinsic
def floor(_typing: Any, a: Any) -> Any:
    return _lanewise(lambda builder, value: _call(builder, "floor", value), a)


@intrinsic
def where_less(_typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, left: Any, right: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), *choices)

    return _lanewise(emit, a, b, then, otherwise)


@intrinsic
def power_of_two(_typing: Any, exponent: Any) -> Any:
    """For whole exponents from -126 to 127."""

    def emit(builder: Any, value: Any) -> Any:
        biased = builder.add(builder.fptosi(value, _INTS), ir.Constant(_INTS, [127] * LANES))
        return builder.bitcast(builder.shl(biased, ir.Constant(_INTS, [23] * LANES)), _FLOATS)

    return _lanewise(emit, exponent)


def _reducer(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        lanes = range(value.type.count)
        for distance in (each for each in (8, 4, 2, 1) if each in lanes):
            value = combine(builder, value, _shuffle(builder, value, value, [i ^ distance for i in lanes]))
        return builder.extract_element(value, _INT(0))

    return intrinsic(lambda _typing, a: _lanewise(emit, a, result=types.float32))


total = _reducer(lambda builder, a, b: builder.fadd(a, b))
highest = _reducer(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _key_chooser(comparison: str) -> Any:
    """Non-negative floats sort as their bits do, and integer comparisons are the quicker ones."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        first, second = (builder.bitcast(each, ir.VectorType(_INT, a.type.count)) for each in (a, b))
        return builder.bitcast(builder.select(builder.icmp_signed(comparison, first, second), first, second), a.type)

    return intrinsic(lambda _typing, a, b: _lanewise(emit, a, b))


lower_key = _key_chooser("<")
higher_key = _key_chooser(">")


@intrinsic
def tag(_typing: Any, a: Any, mask: Any, label: Any) -> Any:
    """Replace the bits `mask` of every lane by `label`."""

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        cleared, written = (_broadcast(builder, builder.trunc(value, _INT)) for value in values[1:])
        kept = builder.and_(builder.bitcast(values[0], _INTS), builder.not_(cleared))
        return builder.bitcast(builder.or_(kept, written), _FLOATS)

    return _vector(a, types.int64, types.int64), lower


def _shuffler(source_of: Callable[[int, int], int]) -> Any:
    """`source_of` a lane, given how many there are, counts through the first vector and on through the second."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        return _shuffle(builder, a, b, [source_of(lane, a.type.count) for lane in range(a.type.count)])

    return intrinsic(lambda _typing, a, b: _lanewise(emit, a, b))


# CPUs shuffle most quickly within quads of lanes, or by whole quads.
zip_low = _shuffler(lambda i, count: i // 4 * 4 + i % 4 // 2 + i % 2 * count)  # within each quad: a0 b0 a1 b1
zip_high = _shuffler(lambda i, count: i // 4 * 4 + i % 4 // 2 + i % 2 * count + 2)
low_quads = _shuffler(lambda i, count: i if i % 8 < 4 else count + i - 4)  # within each half: a0 .. a3 b0 .. b3
high_quads = _shuffler(lambda i, count: i + 4 if i % 8 < 4 else count + i)
middle_lanes = _shuffler(lambda i, _count: i + HALF)  # a8 .. a15 b0 .. b7


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any, target: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), target.as_pointer())


def _holds_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _loader(result: Any) -> Any:
    def typed(_typing: Any, array: Any, index: Any) -> Any:
        def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return builder.load(_pointer(context, builder, array, values[0], values[1], result.floats), align=4)

        return (result(array, types.intp), lower) if _holds_floats(array) else None

    return intrinsic(typed)


load, load_register = _loader(_vector), _loader(_register)


@intrinsic
def load_one(_typing: Any, array: Any, index: Any) -> Any:
    """One element in every lane."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pointer = _pointer(context, builder, array, values[0], values[1], ir.FloatType())
        return _broadcast(builder, builder.load(pointer, align=4))

    return (_vector(array, types.intp), lower) if _holds_floats(array) else None


@intrinsic
def store(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, array, values[0], values[1], value.floats), align=4)

    return (types.void(array, types.intp, value), lower) if _holds_floats(array) else None


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Start an element on its way into the second-level cache. It may lie beyond the array."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        pointer = _pointer(context, builder, array, values[0], values[1], ir.IntType(8))
        signature = ir.FunctionType(ir.VoidType(), [pointer.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INT(0), _INT(2), _INT(1)])

    return (types.void(array, types.intp), lower) if _holds_floats(array) else None


def _halves_loader(result: Any) -> Any:
    """Eight lanes from each of two places. Here and in `_half_writer`, a register of eight ignores the second."""

    def typed(_typing: Any, array: Any, low: Any, high: Any) -> Any:
        def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            pointers = [_pointer(context, builder, array, values[0], index, _HALF_FLOATS) for index in values[1:]]
            first, second = (builder.load(pointer, align=4) for pointer in pointers)
            return _shuffle(builder, first, second, range(result.lanes))

        return (result(array, types.intp, types.intp), lower) if _holds_floats(array) else None

    return intrinsic(typed)


load_halves, load_register_halves = _halves_loader(_vector), _halves_loader(_register)


def _half_writer(accumulate: bool) -> Any:
    def typed(_typing: Any, array: Any, low: Any, high: Any, value: Any) -> Any:
        def lower(context: Any, builder: Any, _signature: Any, values: Any) -> None:
            # One half after the other, because the two places may be the same.
            for index, first in zip(values[1:3], range(0, value.lanes, HALF), strict=False):
                pointer = _pointer(context, builder, array, values[0], index, _HALF_FLOATS)
                half = _shuffle(builder, values[3], values[3], range(first, first + HALF))
                if accumulate:
                    half = builder.fadd(builder.load(pointer, align=4), half, flags=_FLAGS)
                builder.store(half, pointer, align=4)

        return (types.void(array, types.intp, types.intp, value), lower) if _holds_floats(array) else None

    return intrinsic(typed)


store_halves = _half_writer(accumulate=False)
add_halves = _half_writer(accumulate=True)


# Whole numbers travel in the same type, as its bits: a lane holds one of 32 bits, or a pair of 16.
_SHORTS = ir.VectorType(ir.IntType(16), 2 * LANES)
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest whole number in a float's low bits


@intrinsic
def store_pairs(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Round to 16 bits, which must hold the values, and store eight pairs: lane i with lane i + 8."""

    def lower(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        rounded = builder.fadd(values[2], ir.Constant(_FLOATS, [_ROUNDER] * LANES), flags=_FLAGS)
        bits, halves = builder.bitcast(rounded, _INTS), ir.VectorType(_INT, HALF)
        low, high = (_shuffle(builder, bits, bits, range(first, first + HALF)) for first in (0, HALF))
        low = builder.and_(low, ir.Constant(halves, [0xFFFF] * HALF))
        pairs = builder.or_(low, builder.shl(high, ir.Constant(halves, [16] * HALF)))
        builder.store(pairs, _pointer(context, builder, array, values[0], values[1], halves), align=4)

    return (types.void(array, types.intp, _vector), lower) if _holds_floats(array) else None


@intrinsic
def subtract_pairs(_typing: Any, a: Any, b: Any) -> Any:
    def emit(builder: Any, *values: Any) -> Any:
        return builder.bitcast(builder.sub(*(builder.bitcast(each, _SHORTS) for each in values)), _FLOATS)

    return _lanewise(emit, a, b)


@intrinsic
def add_pair_products(_typing: Any, sums: Any, a: Any, b: Any) -> Any:
    """Add each lane's dot product of two pairs. LLVM makes it one instruction with VNNI, and two on any other x86."""

    def emit(builder: Any, before: Any, *factors: Any) -> Any:
        wide = ir.VectorType(_INT, 2 * LANES)
        products = builder.mul(*(builder.sext(builder.bitcast(each, _SHORTS), wide) for each in factors))
        even, odd = (_shuffle(builder, products, products, range(first, 2 * LANES, 2)) for first in (0, 1))
        return builder.bitcast(builder.add(builder.bitcast(before, _INTS), builder.add(even, odd)), _FLOATS)

    return _lanewise(emit, sums, a, b)


@intrinsic
def from_whole(_typing: Any, a: Any) -> Any:
    return _lanewise(lambda builder, value: builder.sitofp(builder.bitcast(value, _INTS), _FLOATS), a)
