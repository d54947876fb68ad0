"""Sampling and scoring stars: settings that interfere each bit string x with x⊕a.

The *pivot* is the first wire of a. It has an edge to each other wire of a, and all wires but it are
in ``h``. With c = outcome ⊕ z, the pivot's bit of c is a sign, and the other bits are the x of the
pair whose pivot bit is 0. With s = 1 if the pivot is read in Y, that outcome has the chance

    |ψ(x) ± (-i)ˢ ψ(x⊕a)|² / 2.
"""

import numpy as np

from pl_espovm._kernels.bits import (
    ByteArray,
    ComplexArray,
    FloatArray,
    IntArray,
    edge_word,
    inlined,
    kernel,
    lowest_bit,
)


@inlined
def _highest_bit(word: int) -> int:
    """Return the position of the highest set bit of a word that is not 0."""
    position = 0
    for span in (32, 16, 8, 4, 2, 1):
        position += span * ((word >> (position + span)) != 0)
    return position


@kernel
def write(a: IntArray, y: ByteArray, n: int, settings: IntArray) -> None:
    """Make each row of ``settings``, which holds only its ``z``, the star of a string a ≠ 0."""
    width = a.shape[1]
    for k in range(len(a)):
        pivot = 0
        for w in range(width):
            settings[k, w] = -1 if n >= 64 * (w + 1) else (1 << (n - 64 * w)) - 1
            if a[k, w]:
                pivot = 64 * w + _highest_bit(a[k, w])
        settings[k, pivot >> 6] ^= 1 << (pivot & 63)
        settings[k, width + (pivot >> 6)] = np.int64(y[k]) << (pivot & 63)
        start = 192 * width + pivot * (pivot - 1) // 2
        for j in range(pivot):
            settings[k, (start + j) >> 6] |= ((a[k, j >> 6] >> (j & 63)) & 1) << ((start + j) & 63)


@kernel
def read(settings: IntArray, n: int) -> tuple[IntArray, IntArray, ByteArray]:
    """Return each star's string a, the position of its pivot, and whether that is read in Y."""
    width = (n + 63) // 64
    a, pivots = np.zeros((len(settings), width), np.int64), np.zeros(len(settings), np.int64)
    y = np.zeros(len(settings), np.uint8)
    for k in range(len(settings)):
        for w in range(width - 1, -1, -1):
            if ~settings[k, w] and 64 * w + lowest_bit(~settings[k, w]) < n:
                pivots[k] = 64 * w + lowest_bit(~settings[k, w])
        for w in range(width):
            a[k, w] = edge_word(settings[k], width, pivots[k], w)
        a[k, pivots[k] >> 6] |= 1 << (pivots[k] & 63)
        y[k] = (settings[k, width + (pivots[k] >> 6)] >> (pivots[k] & 63)) & 1
    return a, pivots, y


@inlined
def _interference(first: complex, second: complex, y: int) -> float:
    """Return Re((-i)ʸ · conj(first) · second)."""
    if y:
        return first.real * second.imag - first.imag * second.real
    return first.real * second.real + first.imag * second.imag


@kernel
def sample(
    amplitudes: ComplexArray,
    settings: IntArray,
    n: int,
    offsets: IntArray,
    starts: IntArray,
    uniforms: FloatArray,
) -> IntArray:
    """Draw each shot's outcome, given a string from |ψ|² in ``starts`` that picks its pair.

    ``amplitudes`` may hold the vectors of a mixture one after the other.
    """
    a, pivots, y = read(settings, n)
    outcomes = np.empty(len(starts), np.int64)
    for k in range(len(settings)):
        for shot in range(offsets[k], offsets[k + 1]):
            x = starts[shot] ^ (a[k, 0] & -((starts[shot] >> pivots[k]) & 1))
            first, second = amplitudes[x], amplitudes[x ^ a[k, 0]]
            norm = first.real**2 + first.imag**2 + second.real**2 + second.imag**2
            minus = (uniforms[shot] - 0.5) * norm >= _interference(first, second, y[k])
            outcomes[shot] = (x & ((1 << n) - 1) | np.int64(minus) << pivots[k]) ^ settings[k, 2]
    return outcomes


@kernel
def scores(
    vector: ComplexArray, settings: IntArray, n: int, offsets: IntArray, outcomes: IntArray
) -> FloatArray:
    """Return ±2ⁿ·Re((-i)ˢ·conj(σ(x))·σ(x⊕a)) for each shot."""
    a, pivots, y = read(settings, n)
    values = np.empty(len(outcomes))
    for k in range(len(settings)):
        for shot in range(offsets[k], offsets[k + 1]):
            c = outcomes[shot, 0] ^ settings[k, 2]
            x, sign = c & ~(1 << pivots[k]), 1 - 2 * ((c >> pivots[k]) & 1)
            values[shot] = sign * len(vector) * _interference(vector[x], vector[x ^ a[k, 0]], y[k])
    return values


@inlined
def _without(string: int, position: int) -> int:
    """Close the gap that taking one position out of a string leaves."""
    return (string >> (position + 1) << position) | (string & ((1 << position) - 1))


@inlined
def _undo_flip(table: FloatArray, flip: int, kept: float, moved: float) -> None:
    """Replace T[x] by kept·T[x] + moved·T[x⊕flip]."""
    if not flip:
        for x in range(len(table)):
            table[x] *= kept + moved
        return
    span = 1 << _highest_bit(flip)
    for start in range(0, len(table), 2 * span):
        for x in range(start, start + span):
            low, high = np.uint64(x), np.uint64(x ^ flip)
            first, second = table[low], table[high]
            table[low], table[high] = kept * first + moved * second, kept * second + moved * first


@kernel
def tables(
    vector: ComplexArray, settings: IntArray, n: int, flips: IntArray, errors: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the score of every outcome with the sign +, and its mean on the target itself.

    Reading j is wrong with chance ``errors[j]``, and then flips the bits ``flips[k, j]`` of an
    outcome of setting k. The tables undo that. They are indexed by x without its pivot bit.
    """
    a, pivots, y = read(settings, n)
    table, own = np.empty((len(settings), len(vector) // 2)), np.zeros(len(settings))
    for k in range(len(settings)):
        pivot, squares = pivots[k], 0.0
        for index in range(len(vector) // 2):
            x = index + (index >> pivot << pivot)
            value = len(vector) * _interference(vector[x], vector[x ^ a[k, 0]], y[k])
            table[k, index], squares = value, squares + value * value
        own[k] = 2 * squares / len(vector)
        for j in range(len(errors)):
            if errors[j]:
                contrast, sign = 1 - 2 * errors[j], 1 - 2 * ((flips[k, j, 0] >> pivot) & 1)
                kept, moved = (1 - errors[j]) / contrast, -sign * errors[j] / contrast
                _undo_flip(table[k], _without(flips[k, j, 0], pivot), kept, moved)
    return table, own


@kernel
def looked_up(
    table: FloatArray, settings: IntArray, n: int, offsets: IntArray, outcomes: IntArray
) -> FloatArray:
    """Return each shot's score from :func:`tables`."""
    pivots, values = read(settings, n)[1], np.empty(len(outcomes))
    for k in range(len(settings)):
        for shot in range(offsets[k], offsets[k + 1]):
            c = outcomes[shot, 0] ^ settings[k, 2]
            values[shot] = (1 - 2 * ((c >> pivots[k]) & 1)) * table[k, _without(c, pivots[k])]
    return values
