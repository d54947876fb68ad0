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


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Read ``array[start : start + LANES]`` from a contiguous float64 array."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), _VECTOR.as_pointer())
        return builder.load(address, align=8)

    return _lanes(array, numba.int64), build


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
