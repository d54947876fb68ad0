"""All 2ⁿ outcomes of a setting at once, by a Walsh-Hadamard transform in O(n·2ⁿ).

V is the setting's circuit, and its *pivots* are the wires outside ``h``.
"""

import numpy as np

from pl_espovm._kernels.bits import (
    I_POWERS,
    ComplexArray,
    FloatArray,
    IntArray,
    inlined,
    kernel,
    lower_rows,
    popcount,
    symmetric_rows,
)


@inlined
def _butterflies(values: FloatArray, positions: int) -> None:
    """Apply the unnormalised Hadamard gate, in place, at each position in a mask."""
    span = 1
    while span < len(values):
        if positions & span and span < 8:
            for pair in range(len(values) // 2):
                low = np.uint64(pair + (pair & -span))
                high = low + np.uint64(span)
                values[low], values[high] = values[low] + values[high], values[low] - values[high]
        elif positions & span:
            for start in range(0, len(values), 2 * span):
                left, right = values[start : start + span], values[start + span : start + 2 * span]
                for k in range(span):
                    left[k], right[k] = left[k] + right[k], left[k] - right[k]
        span *= 2


@kernel
def transform(table: FloatArray) -> FloatArray:
    """Replace each row f by Σₓ (-1)^(a·x) f[x], in place, and return the table."""
    for row in table:
        _butterflies(row, -1)
    return table


@inlined
def _tabulate(setting: IntArray, n: int, rows: IntArray, moved: IntArray, power: IntArray) -> None:
    """Tabulate V without its Hadamards on the pivots: |x⟩ goes to (-i)^power[x] |moved[x]⟩."""
    h, z = setting[0], setting[2]
    lower_rows(setting, n, rows)
    moved[0], power[0] = z & h, 0
    for j in range(n):
        own = (rows[j] >> j) + 2 * (((z & ~h) >> j) & 1)
        move, neighbours = (1 << j) | (rows[j] & h), rows[j] & ~h
        for x in range(1 << j):
            moved[(1 << j) + x] = moved[x] ^ move
            power[(1 << j) + x] = (power[x] + own + 2 * popcount(neighbours & x)) & 3


@kernel
def rotate(vector: ComplexArray, settings: IntArray, n: int) -> ComplexArray:
    """Return V·vector for each setting, shape ``(settings, 2ⁿ)``."""
    rows, (moved, power) = np.empty(n, np.int64), np.empty((2, 1 << n), np.int64)
    rotated = np.empty((len(settings), 1 << n), np.complex128)
    for k in range(len(settings)):
        _tabulate(settings[k], n, rows, moved, power)
        phases = np.conj(I_POWERS) * 0.5 ** ((n - popcount(settings[k, 0])) / 2)
        for x in range(1 << n):
            rotated[k, moved[x]] = phases[power[x]] * vector[x]
        _butterflies(rotated[k].view(np.float64), ~settings[k, 0] << 1)
    return rotated


@kernel
def rotate_back(vectors: ComplexArray, settings: IntArray, n: int) -> ComplexArray:
    """Return Σₖ Vₖ†·vectors[k], overwriting ``vectors``."""
    rows, (moved, power) = np.empty(n, np.int64), np.empty((2, 1 << n), np.int64)
    result = np.zeros(1 << n, np.complex128)
    for k in range(len(settings)):
        _tabulate(settings[k], n, rows, moved, power)
        phases = np.conj(I_POWERS) * 0.5 ** ((n - popcount(settings[k, 0])) / 2)
        _butterflies(vectors[k].view(np.float64), ~settings[k, 0] << 1)
        for x in range(1 << n):
            result[x] += phases[-power[x] & 3] * vectors[k, moved[x]]
    return result


@kernel
def measured_paulis(settings: IntArray, n: int) -> tuple[IntArray, FloatArray]:
    """Return the Pauli word V†ZᵃV that each setting measures as the parity of each mask a.

    The words come as indices ``x·2ⁿ + z`` and signs, both of shape ``(settings, 2ⁿ)``.
    """
    rows, block = np.empty((n, 1), np.int64), np.empty(64, np.int64)
    field, form = np.zeros(1 << n, np.int64), np.zeros(1 << n, np.int64)
    indices = np.empty((len(settings), 1 << n), np.int64)
    signs = np.empty((len(settings), 1 << n))
    for k in range(len(settings)):
        h, s, z = settings[k, 0], settings[k, 1], settings[k, 2]
        symmetric_rows(settings[k], n, rows, block)
        for j in range(n):
            for a in range(1 << j):
                field[(1 << j) + a] = field[a] ^ rows[j, 0]
                form[(1 << j) + a] = form[a] + ((s >> j) & 1) + 2 * (((z ^ field[a]) >> j) & 1)
        for a in range(1 << n):
            b = field[a]
            swapped = (a ^ b) & h
            indices[k, a] = ((a ^ swapped) << n) | (b ^ swapped)
            signs[k, a] = 1 - ((form[a] + 2 * popcount(a & b & h) - popcount(a & b)) & 2)
    return indices, signs


@kernel
def draw_outcomes(probabilities: FloatArray, offsets: IntArray, uniforms: FloatArray) -> IntArray:
    """Draw each setting's shots from its row of ``probabilities``."""
    outcomes = np.empty(len(uniforms), np.int64)
    for k in range(len(probabilities)):
        cumulative = np.cumsum(probabilities[k])
        for shot in range(offsets[k], offsets[k + 1]):
            level, outcome, half = uniforms[shot] * cumulative[-1], 0, len(cumulative) // 2
            while half:
                outcome += half * (cumulative[outcome + half - 1] <= level)
                half //= 2
            outcomes[shot] = outcome
    return outcomes
