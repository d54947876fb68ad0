"""Sorting Pauli words into commuting groups, and reading the words of one group.

Words come in falling order of importance. Each joins the first group that it commutes with
(Crawford and others, arXiv:1908.06942). A group then also takes in whatever else still fits.
"""

import numpy as np

from pl_espovm._kernels.bits import (
    FloatArray,
    IntArray,
    bit,
    common_bits,
    grown,
    inlined,
    kernel,
    lowest_bit,
    popcount,
)


@inlined
def _join_letters(x: IntArray, z: IntArray, t: int, letters: IntArray) -> bool:
    """Add word t to a basis, given as its X part and then its Z part, unless a wire differs."""
    width = x.shape[1]
    for w in range(width):
        if (x[t, w] & letters[width + w]) ^ (z[t, w] & letters[w]):
            return False
    for w in range(width):
        letters[w] |= x[t, w]
        letters[width + w] |= z[t, w]
    return True


@kernel
def qubit_wise(x: IntArray, z: IntArray, most: int) -> IntArray:
    """Return bases of single wires that read all words, or ``most + 1`` that do not.

    A row is the X part and the Z part of a word that holds the letter of each wire.
    """
    waiting, count = np.arange(len(x)), len(x)
    bases, size = np.empty((16, 2 * x.shape[1]), np.int64), 0
    while count and size <= most:
        bases = grown(bases, size + 1)
        letters, left = bases[size], 0
        letters[:] = 0
        for k in range(count):
            if not _join_letters(x, z, waiting[k], letters):
                waiting[left] = waiting[k]
                left += 1
        for t in range(len(x)):
            _join_letters(x, z, t, letters)
        count, size = left, size + 1
    return bases[:size]


@inlined
def _join_generators(x: int, z: int, rows: IntArray, rank: int) -> int:
    """Add a word to independent rows (x, z), and return their number, or -1 if it anticommutes."""
    for k in range(rank):
        if popcount((x & rows[k, 1]) ^ (z & rows[k, 0])) & 1:
            return -1
    for k in range(rank):
        a, b = rows[k, 0], rows[k, 1]
        if x & a & -a if a else z & b & -b:
            x, z = x ^ a, z ^ b
    if not x | z:
        return rank
    rows[rank, 0], rows[rank, 1] = x, z
    return rank + 1


@kernel
def commuting(x: IntArray, z: IntArray, n: int, most: int) -> IntArray:
    """Return the generators of groups that hold all words, or of ``most + 1`` that do not.

    The words are on at most 64 wires. The shape is ``(groups, n, 2)``, and unused rows are zero.
    """
    waiting, count = np.arange(len(x)), len(x)
    groups, size = np.empty((16, 2 * n), np.int64), 0
    while count and size <= most:
        groups = grown(groups, size + 1)
        groups[size] = 0
        rows, rank, left = groups[size].reshape(n, 2), 0, 0
        for k in range(count):
            joined = _join_generators(x[waiting[k], 0], z[waiting[k], 0], rows, rank)
            rank = max(rank, joined)
            waiting[left] = waiting[k]
            left += joined < 0
        for t in range(len(x)):
            if rank == n:
                break
            rank = max(rank, _join_generators(x[t, 0], z[t, 0], rows, rank))
        count, size = left, size + 1
    return groups[:size].reshape(size, n, 2)


@kernel
def readings(
    masks: IntArray, outcomes: IntArray, signs: FloatArray, gains: FloatArray
) -> FloatArray:
    """Return gain·Π signs[j, bit j of p] over a mask's positions j, shape ``(outcomes, masks)``.

    With no rows in ``signs``, the product is (-1) to the parity of p on the mask.
    """
    values = np.empty((len(outcomes), len(masks)))
    for shot in range(len(outcomes)):
        for t in range(len(masks)):
            if not len(signs):
                values[shot, t] = gains[t] * (1 - 2 * (common_bits(masks[t], outcomes[shot]) & 1))
                continue
            value = gains[t]
            for word in range(masks.shape[1]):
                rest = masks[t, word]
                while rest:
                    j = 64 * word + lowest_bit(rest)
                    rest &= rest - 1
                    value *= signs[j, bit(outcomes[shot], j)]
            values[shot, t] = value
    return values
