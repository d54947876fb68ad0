"""Bit strings and settings as the kernels see them.

A bit string on n wires is an integer whose most significant bit is the first wire, cut into
``int64`` words with the least significant word first. *Position* j is the bit of value 2ʲ.

A setting is one row of words: the bit strings ``h``, ``s`` and ``z``, then the edges. The
diagonal of A is ``s + 2z``. The edge between positions j > k is bit ``j(j-1)/2 + k``.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

IntArray = NDArray[np.int64]
ByteArray = NDArray[np.uint8]
FloatArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]

I_POWERS = np.array([1, 1j, -1, -1j])
"""iᵏ at index k. (-i)ᵏ is at index ``-k & 3``."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, keep the result on disk, and release the GIL while running."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def summing_kernel(function: _Function) -> _Function:
    """Compile a kernel whose sums may be taken in any order, and so several terms at a time."""
    compile_ = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc"})
    return cast(_Function, compile_(function))


def inlined(function: _Function) -> _Function:
    """Compile a helper into its callers. It may not allocate, so it counts no references."""
    compile_ = numba.njit(forceinline=True, error_model="numpy", _nrt=False)
    return cast(_Function, compile_(function))


@intrinsic
def popcount(_: Any, word: Any) -> Any:
    """Count the set bits of a word."""
    return numba.int64(numba.int64), lambda _c, builder, _s, args: builder.ctpop(args[0])


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a word."""

    def build(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], context.get_constant(numba.boolean, False))

    return numba.int64(numba.int64), build


@intrinsic
def shift_right(_: Any, word: Any, count: Any) -> Any:
    """Shift zeros in from the left, where ``>>`` would copy the sign."""
    signature = numba.int64(numba.int64, numba.int64)
    return signature, lambda _c, builder, _s, args: builder.lshr(*args)


@inlined
def bit(words: IntArray, position: int) -> int:
    """Return one bit of a bit string."""
    return (words[position >> 6] >> (position & 63)) & 1


@inlined
def common_bits(left: IntArray, right: IntArray) -> int:
    """Count the positions that are set in both bit strings."""
    count = 0
    for w in range(len(left)):
        count += popcount(left[w] & right[w])
    return count


@inlined
def edge_word(setting: IntArray, width: int, position: int, word: int) -> int:
    """Return one word of the edges that join ``position`` to lower positions."""
    count = min(64, position - 64 * word)
    if count <= 0:
        return 0
    start = 192 * width + position * (position - 1) // 2 + 64 * word
    value = shift_right(setting[start >> 6], start & 63)
    if (start & 63) + count > 64:
        value |= setting[(start >> 6) + 1] << (64 - (start & 63))
    return value & shift_right(-1, 64 - count)


@inlined
def lower_rows(setting: IntArray, n: int, rows: IntArray) -> None:
    """Fill ``rows`` with the lower triangle of A mod 2, diagonal included, for n < 64."""
    for j in range(n):
        rows[j] = edge_word(setting, 1, j, 0) | (setting[1] & (1 << j))


@inlined
def _transpose(block: IntArray) -> None:
    span, mask = 32, 0xFFFFFFFF
    while span:
        for pair in range(32):
            row = ((pair & -span) << 1) | (pair & (span - 1))
            swapped = (shift_right(block[row], span) ^ block[row + span]) & mask
            block[row] ^= swapped << span
            block[row + span] ^= swapped
        span >>= 1
        mask ^= mask << span


@inlined
def symmetric_rows(setting: IntArray, n: int, rows: IntArray, block: IntArray) -> None:
    """Fill ``rows``, shape ``(n, words)``, with A mod 2. ``block`` is 64 words of scratch."""
    width = rows.shape[1]
    for j in range(n):
        for w in range(width):
            rows[j, w] = edge_word(setting, width, j, w)
    for high in range(width):
        for low in range(high + 1):
            for j in range(64):
                block[j] = rows[64 * high + j, low] if 64 * high + j < n else 0
            _transpose(block)
            for j in range(min(64, n - 64 * low)):
                rows[64 * low + j, high] |= block[j]
    for j in range(n):
        rows[j, j >> 6] |= setting[width + (j >> 6)] & (1 << (j & 63))


@inlined
def multiply(rows: IntArray, x: IntArray, product: IntArray) -> int:
    """Set ``product`` to A·x mod 2 and return xᵀAx, without the part of the diagonal in ``z``."""
    width, form = len(x), 0
    for w in range(width):
        product[w] = 0
    for word in range(width):
        rest = x[word]
        while rest:
            j = 64 * word + lowest_bit(rest)
            rest &= rest - 1
            for w in range(width):
                product[w] ^= rows[j, w]
                form += popcount(rows[j, w] & x[w])
    return form


@kernel
def grown(array: IntArray, needed: int) -> IntArray:
    """Return ``array``, or a longer copy of it if it has fewer than ``needed`` rows."""
    if needed <= len(array):
        return array
    longer = np.empty((2 * needed, array.shape[1]), np.int64)
    for row in range(len(array)):
        for column in range(array.shape[1]):
            longer[row, column] = array[row, column]
    return longer


@kernel
def clear_later_edges(settings: IntArray, n: int) -> None:
    """Remove, in place, the edges from each wire in ``h`` to the wires after it."""
    first_edge = 192 * ((n + 63) // 64)
    for setting in settings:
        for j in range(n):
            if bit(setting, j):
                start = first_edge + j * (j - 1) // 2
                for edge in range(start, start + j):
                    setting[edge >> 6] &= ~(1 << (edge & 63))
