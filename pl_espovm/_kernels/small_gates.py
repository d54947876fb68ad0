"""Applying a gate on a few qubits to state vectors."""

import numpy as np

from pl_espovm._kernels.bits import ComplexArray, IntArray, kernel


@kernel
def apply(matrix: ComplexArray, positions: IntArray, amplitudes: ComplexArray) -> None:
    """Apply ``matrix`` in place to one vector, or to several that follow each other.

    ``positions`` are the bits of an index that it acts on, its most significant first.
    """
    size = len(matrix)
    offsets, held = np.zeros(size, np.int64), np.empty(size, np.complex128)
    for k in range(size):
        for j in range(len(positions)):
            offsets[k] |= ((k >> j) & 1) << positions[len(positions) - 1 - j]
    mask, start = offsets[size - 1], 0
    while start < len(amplitudes):
        for k in range(size):
            held[k] = amplitudes[start + offsets[k]]
        for row in range(size):
            total = 0j
            for k in range(size):
                total += matrix[row, k] * held[k]
            amplitudes[start + offsets[row]] = total
        start = ((start | mask) + 1) & ~mask
