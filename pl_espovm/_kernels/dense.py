"""Sampling from a state vector, and overlaps with one, in a single read-only pass each.

Both rest on the phased sum Σ (-i)^(xᵀAx + 2p·x) ψ[x] over a block of contiguous amplitudes, where A
is a setting's matrix and p an outcome. A snapshot costs O(2ⁿ).

The vector is held as *planes*: rows of 32 real parts followed by 32 imaginary parts. Within a row
the phase is a scalar, times one row of a Walsh sign table, times a pattern that is the same for
every row. The pattern is therefore applied once, to the sums of the 32 lanes.
"""

from typing import Any

import numpy as np

from pl_espovm._kernels.bits import (
    ComplexArray,
    FloatArray,
    IntArray,
    inlined,
    kernel,
    lower_rows,
    lowest_bit,
    popcount,
)
from pl_espovm._kernels.lanes import (
    LANE_BITS,
    LANES,
    load,
    multiply_add,
    negative,
    select,
    total,
    zeros,
)

TILE_BITS = 14
"""A tile of 2¹⁴ amplitudes (256 kB) stays in the L2 cache while many snapshots read it."""

_LANE = np.arange(LANES)
_ODD = (np.bitwise_count(_LANE[:, None] & _LANE) & 1).astype(np.int64)
_ODD_LANES = _ODD @ (1 << _LANE)


def _aligned(size: int) -> FloatArray:
    """Return an empty array that starts on a cache line, so that no vector load straddles two."""
    buffer = np.empty(size + 8)
    start = -buffer.ctypes.data % 64 // 8
    return buffer[start : start + size]


SIGNS = _aligned(2 * LANES * LANES)
"""Row c holds (-1)^(c·lane), and row 32 + c its negative."""
SIGNS[:] = np.concatenate([1 - 2 * _ODD, 2 * _ODD - 1]).ravel()


def to_planes(vectors: ComplexArray) -> FloatArray:
    """Lay out the rows of ``vectors`` as planes, each padded to at least 32 amplitudes."""
    count, size = vectors.shape
    planes = _aligned(2 * count * max(size, LANES))
    rows = vectors.reshape(-1, min(size, LANES))
    view = planes.reshape(-1, 2, LANES)
    view[:, 0, :size], view[:, 1, :size], view[:, :, size:] = rows.real, rows.imag, 0
    return planes


@inlined
def _lane_pattern(rows: IntArray) -> tuple[int, int]:
    """Return bits 0 and 1 of xᵀAx for the 32 values of the low positions, as lane masks."""
    ones = twos = 0
    for j in range(LANE_BITS):
        has_bit = _ODD_LANES[1 << j]
        added = has_bit & -(rows[j] >> j)
        twos ^= (has_bit & _ODD_LANES[rows[j] & ((1 << j) - 1)]) ^ (ones & added)
        ones ^= added
    return ones, twos


@inlined
def _phased_lanes(
    planes: FloatArray,
    signs: FloatArray,
    rows: IntArray,
    pattern: tuple[int, int],
    n: int,
    linear: int,
    start: int,
    bits: int,
) -> tuple[Any, Any]:
    """Sum the phased rows of the 2^bits amplitudes from ``start``, lane by lane.

    ``linear`` holds the positions that carry a sign: the setting's ``z`` and the outcome.
    """
    power, field = 0, linear
    for j in range(bits, n):
        row = rows[j] & -((start >> j) & 1)
        power += (row >> j) + 2 * popcount(row & start & ~(1 << j))
        field ^= row
    power += 2 * popcount(linear & start)

    real, imag = zeros(), zeros()
    index, step, j = start, 0, 0
    while j != bits:
        # Rows go four at a time, in a loop that LLVM unrolls. That saves about a tenth of the time.
        for turn in range(1, 5):
            # Multiplying by (-i)^power swaps the planes when it is odd, and negates either.
            swap, sign_row = (power & 1) * LANES, (field & (LANES - 1)) * LANES
            real_signs = load(signs, sign_row + (power & 2) * (LANES * LANES // 2))
            imag_signs = load(signs, sign_row + ((power + 1) & 2) * (LANES * LANES // 2))
            real = multiply_add(real_signs, load(planes, 2 * index + swap), real)
            imag = multiply_add(imag_signs, load(planes, 2 * index + LANES - swap), imag)
            j = LANE_BITS + lowest_bit(step + turn)  # Gray code: one position changes per row
            if j == bits:
                break
            power += (rows[j] >> j) + 2 * ((field >> j) + popcount(rows[j] & index & ~(1 << j)))
            field ^= rows[j]
            index ^= 1 << j
        step += 4

    ones, twos = pattern
    real, imag = select(ones, imag, real), select(ones, negative(real), imag)
    return select(twos, negative(real), real), select(twos, negative(imag), imag)


@inlined
def _summed(lanes: tuple[Any, Any]) -> complex:
    return complex(total(lanes[0]), total(lanes[1]))


@inlined
def _decide(carried: complex, other: complex, x_bit: int, uniform: float) -> tuple[int, complex]:
    """Draw one outcome bit from the sums u₀ and u₁ of two half blocks, and return u₀ ± u₁."""
    cross = carried.real * other.real + carried.imag * other.imag
    norm = carried.real**2 + carried.imag**2 + other.real**2 + other.imag**2
    outcome = np.int64((uniform - 0.5) * norm >= cross)
    own, opposite = 1.0 - 2 * (outcome & x_bit), 1.0 - 2 * (outcome & (1 - x_bit))
    real = own * carried.real + opposite * other.real
    return int(outcome), complex(real, own * carried.imag + opposite * other.imag)


@inlined
def _sample_low_bits(
    planes: FloatArray,
    signs: FloatArray,
    rows: IntArray,
    n: int,
    z: int,
    x: int,
    uniforms: FloatArray,
    bits: int,
) -> tuple[int, complex]:
    """Draw the lowest ``bits`` outcome bits gate by gate, starting from the basis state x."""
    pattern, lane = _lane_pattern(rows), x & (LANES - 1)
    real, imag = _phased_lanes(planes, signs, rows, pattern, n, z, x - lane, LANE_BITS)
    own = 1 << lane
    carried = _summed((select(own, real, zeros()), select(own, imag, zeros())))
    outcome = 0
    for j in range(bits):
        start = ((x >> j) ^ 1) << j
        if j < LANE_BITS:
            block = ((1 << (1 << j)) - 1) << (start & (LANES - 1))
            weights = select(block, load(signs, outcome * LANES), zeros())
            lanes = multiply_add(weights, real, zeros()), multiply_add(weights, imag, zeros())
            other = _summed(lanes)
        else:
            other = _summed(_phased_lanes(planes, signs, rows, pattern, n, z ^ outcome, start, j))
        drawn, carried = _decide(carried, other, (x >> j) & 1, uniforms[j])
        outcome |= drawn << j
    return outcome, carried


@kernel
def cumulative_weights(amplitudes: ComplexArray) -> FloatArray:
    """Return the running sum of |ψ|²."""
    cumulative, running = np.empty(len(amplitudes)), 0.0
    for x in range(len(amplitudes)):
        running += amplitudes[x].real ** 2 + amplitudes[x].imag ** 2
        cumulative[x] = running
    return cumulative


@kernel
def draw_indices(cumulative: FloatArray, uniforms: FloatArray) -> IntArray:
    """Draw indices from cumulative weights, by a bisection that has no branch to mispredict."""
    indices = np.zeros(len(uniforms), np.int64)
    size = len(cumulative)
    while size > 1:
        half = size // 2
        for shot in range(len(uniforms)):
            level = uniforms[shot] * cumulative[-1]
            indices[shot] += half * (cumulative[indices[shot] + half - 1] <= level)
        size -= half
    return indices


@kernel
def sample(
    planes: FloatArray,
    signs: FloatArray,
    settings: IntArray,
    n: int,
    starts: IntArray,
    uniforms: FloatArray,
) -> IntArray:
    """Draw one outcome for each setting, none of which has a wire in ``h``.

    The method is that of Bravyi, Gosset and Liu (arXiv:2112.08499): begin with a string drawn from
    |ψ|², and redraw one bit after each Hadamard gate. ``starts`` holds those strings as indices
    into the padded vector, and ``uniforms`` has shape ``(shots, n)``. Above ``TILE_BITS`` it is
    fastest with the starts sorted, as neighbours then read the same tiles.
    """
    shots = len(settings)
    rows = np.zeros((shots, max(n, LANE_BITS)), np.int64)
    outcomes = np.empty(shots, np.int64)
    carried = np.empty(shots, np.complex128)
    for k in range(shots):
        lower_rows(settings[k], n, rows[k])
        outcomes[k], carried[k] = _sample_low_bits(
            planes, signs, rows[k], n, settings[k, 2], starts[k], uniforms[k], min(n, TILE_BITS)
        )
    for j in range(TILE_BITS, n):
        other = np.zeros(shots, np.complex128)
        for tile in range(0, 1 << j, 1 << TILE_BITS):
            for k in range(shots):
                start = (((starts[k] >> j) ^ 1) << j) + tile
                linear, pattern = settings[k, 2] ^ outcomes[k], _lane_pattern(rows[k])
                lanes = _phased_lanes(planes, signs, rows[k], pattern, n, linear, start, TILE_BITS)
                other[k] += _summed(lanes)
        for k in range(shots):
            drawn, carried[k] = _decide(carried[k], other[k], (starts[k] >> j) & 1, uniforms[k, j])
            outcomes[k] |= drawn << j
    return outcomes


@kernel
def overlaps(
    planes: FloatArray, signs: FloatArray, settings: IntArray, n: int, outcomes: IntArray
) -> FloatArray:
    """Return 2ⁿ|⟨φ|ψ⟩|² for one outcome of each setting, none of which has a wire in ``h``."""
    shots = len(settings)
    rows = np.zeros((shots, max(n, LANE_BITS)), np.int64)
    for k in range(shots):
        lower_rows(settings[k], n, rows[k])
    bits = min(max(n, LANE_BITS), TILE_BITS)
    sums = np.zeros(shots, np.complex128)
    for tile in range(0, 1 << n, 1 << bits):
        for k in range(shots):
            linear, pattern = settings[k, 2] ^ outcomes[k], _lane_pattern(rows[k])
            lanes = _phased_lanes(planes, signs, rows[k], pattern, n, linear, tile, bits)
            sums[k] += _summed(lanes)
    return sums.real**2 + sums.imag**2


@inlined
def _compress(value: int, mask: int) -> int:
    """Move the bits of ``value`` that lie under ``mask`` together, to the low positions."""
    packed = count = 0
    while mask:
        packed |= ((value >> lowest_bit(mask)) & 1) << count
        mask &= mask - 1
        count += 1
    return packed


@inlined
def _restrict(
    planes: FloatArray, rows: IntArray, n: int, h: int, index: int, part: FloatArray
) -> int:
    """Reduce a setting to its pivots, the wires outside ``h``, and return how many there are.

    A wire in ``h`` reads its own bit plus those of its neighbours. The amplitudes that agree with
    ``index`` on those readings are copied to ``part``, and ``rows`` becomes the pivots' matrix.
    """
    pivots, count = ((1 << n) - 1) & ~h, 0
    moves = rows[max(n, LANE_BITS) :]
    for j in range(n):
        if (pivots >> j) & 1:
            moves[count] = (1 << j) | (rows[j] & h)
            index ^= moves[count] & -((index >> j) & 1)
            rows[count] = _compress(rows[j], pivots)
            count += 1
    for j in range(count, LANE_BITS):
        rows[j] = 0
    for lane in range(2 * LANES):
        part[lane] = 0.0
    for step in range(1 << count):
        if step:
            index ^= moves[lowest_bit(step)]
        gray = step ^ (step >> 1)
        source, goal = index + (index & -LANES), gray + (gray & -LANES)
        part[goal], part[goal + LANES] = planes[source], planes[source + LANES]
    return count


@kernel
def sample_restricted(
    planes: FloatArray,
    signs: FloatArray,
    settings: IntArray,
    n: int,
    starts: IntArray,
    uniforms: FloatArray,
) -> IntArray:
    """Do what :func:`sample` does, for settings with wires in ``h``."""
    rows = np.zeros(2 * max(n, LANE_BITS), np.int64)
    part = np.empty(2 * max(1 << n, LANES))
    outcomes = np.empty(len(settings), np.int64)
    for k in range(len(settings)):
        h, z, x = settings[k, 0], settings[k, 2], starts[k]
        lower_rows(settings[k], n, rows)
        readings = x ^ z
        for j in range(n):
            readings ^= rows[j] & -((x >> j) & 1)
        count = _restrict(planes, rows, n, h, x, part)
        pivots = ((1 << n) - 1) & ~h
        drawn, _ = _sample_low_bits(
            part, signs, rows, count, _compress(z, pivots), _compress(x, pivots), uniforms[k], count
        )
        outcomes[k] = readings & h
        for j in range(count):
            outcomes[k] |= ((drawn >> j) & 1) << lowest_bit(pivots)
            pivots &= pivots - 1
    return outcomes


@kernel
def overlaps_restricted(
    planes: FloatArray, signs: FloatArray, settings: IntArray, n: int, outcomes: IntArray
) -> FloatArray:
    """Do what :func:`overlaps` does, for settings with wires in ``h``."""
    rows = np.zeros(2 * max(n, LANE_BITS), np.int64)
    part = np.empty(2 * max(1 << n, LANES))
    values = np.empty(len(settings))
    for k in range(len(settings)):
        h, flipped = settings[k, 0], settings[k, 2] ^ outcomes[k]
        lower_rows(settings[k], n, rows)
        count = _restrict(planes, rows, n, h, flipped & h, part)
        linear, bits = _compress(flipped, ((1 << n) - 1) & ~h), max(count, LANE_BITS)
        lanes = _phased_lanes(part, signs, rows, _lane_pattern(rows), count, linear, 0, bits)
        amplitude = _summed(lanes)
        values[k] = (amplitude.real**2 + amplitude.imag**2) * (1 << (n - count))
    return values


@kernel
def weight_statistics(vector: ComplexArray) -> tuple[float, float, float, float, int]:
    """Return Σw, Σw², Σw³, the least w and the index of the largest, for the weights w = |ψ|²."""
    first = second = third = most = 0.0
    least, largest = np.inf, 0
    for index in range(len(vector)):
        weight = vector[index].real ** 2 + vector[index].imag ** 2
        first, second, third = first + weight, second + weight**2, third + weight**3
        least = min(least, weight)
        if weight > most:
            most, largest = weight, index
    return first, second, third, least, largest
