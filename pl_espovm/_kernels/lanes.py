"""A vector of 32 floats for use inside kernels.

The loop vectoriser cannot keep a row of accumulators in registers. With this type LLVM does, and
splits it into whatever registers the processor has.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.extending import intrinsic, models, register_model

LANE_BITS = 5
LANES = 1 << LANE_BITS

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _LanesType(numba.types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _emit(instruction: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _context, builder, _signature, args: instruction(builder, *args)


def _pick(builder: Any, vector: Any, indices: Any) -> Any:
    selection = ir.Constant(ir.VectorType(_INT32, len(indices)), list(indices))
    return builder.shuffle_vector(vector, vector, selection)


def _address(context: Any, builder: Any, array_type: Any, array: Any, start: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Read ``array[start : start + LANES]`` from a contiguous float64 array."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8)

    return _lanes(array, numba.int64), build


@intrinsic
def store(_: Any, array: Any, start: Any, vector: Any) -> Any:
    """Write ``array[start : start + LANES]`` in a contiguous float64 array."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=8)
        return context.get_dummy_value()

    return numba.void(array, numba.int64, _lanes), build


@intrinsic
def filled(_: Any, value: Any) -> Any:
    """Return a vector with ``value`` in every lane."""

    def build(builder: Any, number: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), number, _INT32(0))
        return _pick(builder, first, [0] * LANES)

    return _lanes(numba.float64), _emit(build)


@intrinsic
def zeros(_: Any) -> Any:
    """Return a vector of zeros."""
    return _lanes(), _emit(lambda _builder: ir.Constant(_VECTOR, [0.0] * LANES))


@intrinsic
def negative(_: Any, vector: Any) -> Any:
    """Return ``-vector``."""
    return _lanes(_lanes), _emit(lambda builder, value: builder.fneg(value))


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return ``left * right + addend``."""

    def build(builder: Any, a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

    return _lanes(_lanes, _lanes, _lanes), _emit(build)


@intrinsic
def select(_: Any, mask: Any, if_set: Any, if_clear: Any) -> Any:
    """Take lane j from ``if_set`` where bit j of ``mask`` is set, else from ``if_clear``."""

    def build(builder: Any, word: Any, a: Any, b: Any) -> Any:
        flags = builder.bitcast(builder.trunc(word, _INT32), ir.VectorType(ir.IntType(1), LANES))
        return builder.select(flags, a, b)

    return _lanes(numba.int64, _lanes, _lanes), _emit(build)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Sum the lanes pairwise, in an order that does not depend on the processor."""

    def build(builder: Any, value: Any) -> Any:
        size = LANES
        while size > 1:
            size //= 2
            halves = (
                _pick(builder, value, range(size)),
                _pick(builder, value, range(size, 2 * size)),
            )
            value = builder.fadd(*halves)
        return builder.extract_element(value, _INT32(0))

    return numba.float64(_lanes), _emit(build)
