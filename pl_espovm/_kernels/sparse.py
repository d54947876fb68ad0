"""Scoring targets with few non-zero amplitudes, at a cost that does not depend on 2ⁿ.

V is a setting's circuit, and its *pivots* are the wires outside ``h``.
"""

import numpy as np

from pl_espovm._kernels.bits import (
    I_POWERS,
    ComplexArray,
    FloatArray,
    IntArray,
    common_bits,
    inlined,
    kernel,
    lowest_bit,
    multiply,
    popcount,
    symmetric_rows,
)


@inlined
def _apply(
    support: IntArray,
    amplitudes: ComplexArray,
    setting: IntArray,
    rows: IntArray,
    moved: IntArray,
    phased: ComplexArray,
    scratch: IntArray,
) -> None:
    """Run the setting's circuit on the support, without its Hadamards on the pivots."""
    width = support.shape[1]
    for t in range(len(support)):
        power = 0
        for w in range(width):
            moved[t, w] = support[t, w] & ~setting[w]
            power += 2 * popcount(moved[t, w] & setting[2 * width + w])
        power += multiply(rows, moved[t], scratch)
        phased[t] = I_POWERS[-power & 3] * amplitudes[t]
        for w in range(width):
            moved[t, w] |= (support[t, w] ^ scratch[w] ^ setting[2 * width + w]) & setting[w]


@kernel
def overlaps(
    support: IntArray,
    amplitudes: ComplexArray,
    settings: IntArray,
    n: int,
    offsets: IntArray,
    outcomes: IntArray,
) -> FloatArray:
    """Return 2ⁿ|⟨φ|ψ⟩|² for each shot."""
    width = support.shape[1]
    rows, block = np.empty((n, width), np.int64), np.empty(64, np.int64)
    moved, phased = np.empty_like(support), np.empty_like(amplitudes)
    scratch, values = np.empty(width, np.int64), np.empty(len(outcomes))
    for k in range(len(settings)):
        h = settings[k, :width]
        symmetric_rows(settings[k], n, rows, block)
        _apply(support, amplitudes, settings[k], rows, moved, phased, scratch)
        scale = 2.0 ** common_bits(h, h)
        for shot in range(offsets[k], offsets[k + 1]):
            amplitude = 0j
            for t in range(len(support)):
                disagree = parity = 0
                for w in range(width):
                    disagree |= (moved[t, w] ^ outcomes[shot, w]) & h[w]
                    parity += popcount(moved[t, w] & outcomes[shot, w] & ~h[w])
                if not disagree:
                    amplitude += (1 - 2 * (parity & 1)) * phased[t]
            values[shot] = scale * (amplitude.real**2 + amplitude.imag**2)
    return values


@inlined
def _next_subset(subset: IntArray, h: IntArray, step: int) -> None:
    """Move to the next subset of ``h`` in Gray code."""
    skip = lowest_bit(step)
    for w in range(len(h)):
        rest = h[w]
        while rest:
            if skip == 0:
                subset[w] ^= rest & -rest
                return
            rest &= rest - 1
            skip -= 1


@kernel
def expectations(
    support: IntArray,
    amplitudes: ComplexArray,
    pairs: IntArray,
    groups: IntArray,
    settings: IntArray,
    n: int,
) -> tuple[IntArray, IntArray, FloatArray]:
    """Return the parities ⟨ψ|V†ZᵃV|ψ⟩ that may be non-zero: settings' offsets, masks a, values.

    ``pairs`` lists the index pairs t ≤ u of the support, and ``groups`` holds the offsets of the
    runs in which ``support[t] ^ support[u]`` is the same. The mask 0 is among the results.
    """
    width = support.shape[1]
    rows, block = np.empty((n, width), np.int64), np.empty(64, np.int64)
    moved, phased = np.empty_like(support), np.empty_like(amplitudes)
    subset, offsets = np.empty(width, np.int64), np.zeros(len(settings) + 1, np.int64)
    # A difference is measured only if its bits on h follow from those on the pivots.
    measured = np.zeros((len(settings), len(groups) - 1), np.bool_)
    for k in range(len(settings)):
        h = settings[k, :width]
        symmetric_rows(settings[k], n, rows, block)
        _apply(support, amplitudes, settings[k], rows, moved, phased, subset)
        offsets[k + 1] = offsets[k]
        for group in range(len(groups) - 1):
            t, u = pairs[groups[group]]
            disagree = 0
            for w in range(width):
                disagree |= (moved[t, w] ^ moved[u, w]) & h[w]
            measured[k, group] = not disagree
            offsets[k + 1] += measured[k, group] << common_bits(h, h)

    masks, values, size = np.empty((offsets[-1], width), np.int64), np.zeros(offsets[-1]), 0
    for k in range(len(settings)):
        h = settings[k, :width]
        symmetric_rows(settings[k], n, rows, block)
        _apply(support, amplitudes, settings[k], rows, moved, phased, subset)
        for group in range(len(groups) - 1):
            if not measured[k, group]:
                continue
            subset[:] = 0
            for step in range(1 << common_bits(h, h)):
                if step:
                    _next_subset(subset, h, step)
                for pair in range(groups[group], groups[group + 1]):
                    t, u = pairs[pair]
                    sign = 1 - 2 * (common_bits(subset, moved[t]) & 1)
                    values[size] += sign * (1 + (t != u)) * (phased[t] * np.conj(phased[u])).real
                for w in range(width):
                    masks[size, w] = (moved[t, w] ^ moved[u, w]) | subset[w]
                size += 1
    return offsets, masks, values
