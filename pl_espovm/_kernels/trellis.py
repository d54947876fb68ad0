"""The weights that undo a star's readout errors, in a form that a sweep along an MPS can sum.

Each reading is the parity of some bits of the outcome: a *check*. If the outcome was flipped by d,
reading j was wrong just where its check on d is odd. So the inverse of the errors weighs d by a
product over the checks, of (1 - e)/(1 - 2e) if even and -e/(1 - 2e) if odd. Along the sites that is
a trellis, whose state holds the parity so far of each check that has begun and not yet ended.
"""

import numpy as np

from pl_espovm._kernels.bits import ByteArray, FloatArray, IntArray, bit, kernel


@kernel
def checks(flips: IntArray) -> ByteArray:
    """Return whether a reading's check holds a site, shape ``(settings, readings, sites)``.

    A wrong reading j flips the bits ``flips[k, j]``, and the checks are the inverse of that matrix.
    """
    count, n, width = flips.shape
    members, rows = np.zeros((count, n, n), np.uint8), np.empty((n, 2 * width), np.int64)
    for k in range(count):
        for j in range(n):
            for w in range(width):
                rows[j, w], rows[j, width + w] = flips[k, j, w], 0
            rows[j, width + (j >> 6)] = 1 << (j & 63)
        for position in range(n):
            found = position
            while found < n - 1 and not bit(rows[found], position):
                found += 1
            for w in range(2 * width):
                rows[position, w], rows[found, w] = rows[found, w], rows[position, w]
            for j in range(n):
                if j != position and bit(rows[j], position):
                    for w in range(2 * width):
                        rows[j, w] ^= rows[position, w]
        for position in range(n):
            for j in range(n):
                members[k, j, n - 1 - position] = bit(rows[position], 64 * width + j)
    return members


@kernel
def spans(members: ByteArray, pivots: IntArray) -> tuple[IntArray, IntArray, int]:
    """Return the first and the last site of each check, and the most that are open at one bond.

    The check that holds the pivot's site reads the sign. It needs no state, and gets the span -1.
    """
    count, n, _ = members.shape
    first, last, most = np.full((count, n), -1), np.full((count, n), -1), 0
    for k in range(count):
        changes = np.zeros(n, np.int64)
        for j in range(n):
            if members[k, j, pivots[k]]:
                continue
            for site in range(n):
                if members[k, j, site]:
                    last[k, j] = site
                    first[k, j] = site if first[k, j] < 0 else first[k, j]
            changes[first[k, j]] += 1
            changes[last[k, j]] -= 1
        held = 0
        for change in changes:
            held += int(change)
            most = max(most, held)
    return first, last, most


@kernel
def paths(members: ByteArray, pivots: IntArray, errors: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the ``moves`` and ``weights`` that :func:`pl_espovm._kernels.mps.path_sums` takes."""
    (count, n, _), (first, last, most) = members.shape, spans(members, pivots)
    moves = np.zeros((count, n, 2, 1 << most), np.int64)
    weights, active = np.zeros((count, n, 2, 1 << most)), np.empty(n, np.int64)
    for k in range(count):
        held = sign = 0
        while not members[k, sign, pivots[k]]:
            sign += 1
        for site in range(n):
            size = held
            for j in range(n):
                if first[k, j] == site:
                    active[size], size = j, size + 1
            for flip in range(1 if site == pivots[k] else 2):
                # The sum over a flip of the sign leaves a gain, and a sign for each bit it checks.
                factor = 1.0 - 2 * (flip & members[k, sign, site])
                factor /= 1 - 2 * errors[sign] if site == pivots[k] else 1.0
                for state in range(1 << held):
                    weight, moved, place = factor, 0, 0
                    for index in range(size):
                        j = active[index]
                        odd = (state >> index & 1) ^ (flip & members[k, j, site])
                        if last[k, j] == site:
                            weight *= (1 - odd - errors[j]) / (1 - 2 * errors[j])
                        else:
                            moved, place = moved | odd << place, place + 1
                    moves[k, site, flip, state], weights[k, site, flip, state] = moved, weight
            held = 0
            for index in range(size):
                if last[k, active[index]] != site:
                    active[held], held = active[index], held + 1
    return moves, weights
