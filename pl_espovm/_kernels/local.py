"""Kernels for settings that read each wire along an axis of its own.

A table of all 4ᵏ Pauli words has one base-4 digit for each wire, in the order I, X, Y, Z, with the
first wire most significant.
"""

import numpy as np
from numpy.typing import NDArray

from pl_espovm._kernels.bits import FloatArray, IntArray, inlined, kernel, summing_kernel


@kernel
def parities(histograms: FloatArray, values: FloatArray) -> FloatArray:
    """Replace each row f by Σₚ f[p]·Π values[row, wire, its bit of p] over the wires of each mask.

    With the values 1 and -1 this is the Walsh transform.
    """
    k = values.shape[1]
    for row in range(len(histograms)):
        f = histograms[row]
        for wire in range(k):
            span, (zero, one) = 1 << (k - 1 - wire), values[row, wire]
            for pair in range(len(f) // 2):
                low = np.uint64(pair + (pair & -span))
                high = low + np.uint64(span)
                f[low], f[high] = f[low] + f[high], zero * f[low] + one * f[high]
    return histograms


@inlined
def _widen(source: FloatArray, axis: FloatArray, target: FloatArray, inner: int) -> None:
    """Add shape ``(outer, 2, inner)`` to ``(outer, 4, inner)``, by spelling one wire's axis."""
    for outer in range(len(source) // (2 * inner)):
        for letter in range(4):
            factor = axis[letter - 1] if letter else 1.0
            start, end = (2 * outer + (letter > 0)) * inner, (4 * outer + letter) * inner
            for j in range(inner):
                target[np.uint64(end + j)] += factor * source[np.uint64(start + j)]


@inlined
def _narrow(source: FloatArray, axis: FloatArray, target: FloatArray, inner: int) -> None:
    """Apply the transpose of :func:`_widen`, overwriting ``target``."""
    x, y, z = axis[0], axis[1], axis[2]
    step = np.uint64(inner)
    for outer in range(len(source) // (4 * inner)):
        for j in range(inner):
            start, end = np.uint64(4 * outer * inner + j), np.uint64(2 * outer * inner + j)
            target[end] = source[start]
            target[end + step] = (
                x * source[start + step]
                + y * source[start + step + step]
                + z * source[start + step + step + step]
            )


@kernel
def spread(values: FloatArray, axes: FloatArray, table: FloatArray) -> None:
    """Add Σ values[setting, mask]·(the product of the axes on the mask) to a table of words."""
    k = axes.shape[1]
    scratch = np.empty((2, len(table) // 2))
    for row in range(len(values)):
        source = values[row]
        for done in range(k):
            target = table
            if done < k - 1:
                target = scratch[done & 1][: 2 * len(source)]
                target[:] = 0.0
            _widen(source, axes[row, k - 1 - done], target, 1 << (2 * done))
            source = target


@kernel
def gather(table: FloatArray, axes: FloatArray) -> FloatArray:
    """Return what a table of words gives the product of each setting's axes on each mask."""
    k = axes.shape[1]
    scratch, values = np.empty((2, len(table) // 2)), np.empty((len(axes), 1 << k))
    for row in range(len(axes)):
        source = table
        for wire in range(k):
            target = values[row] if wire == k - 1 else scratch[wire & 1][: len(source) // 2]
            _narrow(source, axes[row, wire], target, 1 << (2 * (k - 1 - wire)))
            source = target
    return values


@inlined
def _multiply(planes: FloatArray, rows: IntArray, product: FloatArray) -> None:
    product[:] = 1.0
    for row in rows:
        plane = planes[row]
        for shot in range(len(product)):
            product[shot] *= plane[shot]


@kernel
def shot_sums(
    planes: FloatArray, starts: IntArray, rows: IntArray, values: FloatArray
) -> FloatArray:
    """Return Σₜ values[t]·(word t's score) for each shot.

    A word's scores are the product of ``planes[rows[starts[t] : starts[t + 1]]]``.
    """
    sums, product = np.zeros(planes.shape[1]), np.empty(planes.shape[1])
    for t in range(len(values)):
        _multiply(planes, rows[starts[t] : starts[t + 1]], product)
        for shot in range(len(sums)):
            sums[shot] += values[t] * product[shot]
    return sums


@kernel
def word_sums(
    planes: FloatArray, starts: IntArray, rows: IntArray, weights: FloatArray
) -> FloatArray:
    """Return Σ weights[shot]·(its score) for each word, as :func:`shot_sums` gives words."""
    sums, product = np.zeros(len(starts) - 1), np.empty(planes.shape[1])
    for t in range(len(sums)):
        _multiply(planes, rows[starts[t] : starts[t + 1]], product)
        total = 0.0
        for shot in range(len(weights)):
            total += weights[shot] * product[shot]
        sums[t] = total
    return sums


@summing_kernel
def word_statistics(
    planes: FloatArray,
    starts: IntArray,
    rows: IntArray,
    offsets: IntArray,
    cells: NDArray[np.uint16],
    size: int,
) -> tuple[FloatArray, FloatArray]:
    """Return each word's mean score, and the sums of its settings' errors to the powers 2, 3, 4.

    The error of a setting with the share w of the shots is w·(its mean - the mean)/√(1 - w). The
    second array has each word's errors added up by their settings' ``cells``.
    """
    count, shots = len(offsets) - 1, planes.shape[1]
    found, product = np.empty((len(starts) - 1, 4)), np.empty(shots)
    sums = np.zeros((len(found), size))
    shares = (offsets[1:] - offsets[:-1]) / shots
    scales = 1 / np.sqrt(1 - shares)
    for t in range(len(found)):
        _multiply(planes, rows[starts[t] : starts[t + 1]], product)
        for k in range(count if count < shots else 0):
            product[k] = product[offsets[k] : offsets[k + 1]].sum()
        total = second = third = fourth = 0.0
        for k in range(count):
            total += product[k]
        mean = total / shots
        for k in range(count):
            error = scales[k] * (product[k] * (1 / shots) - shares[k] * mean)
            product[k], square = error, error * error
            second, third, fourth = second + square, third + square * error, fourth + square**2
        found[t, 0], found[t, 1], found[t, 2], found[t, 3] = mean, second, third, fourth
        for k in range(count):
            sums[t, cells[k]] += product[k]
    return found, sums
