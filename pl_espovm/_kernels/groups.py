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
    """Sort the words into qubit-wise commuting groups, and give up after ``most + 1`` of them.

    Each row is one group's basis, as the X part and the Z part of a word with each wire's letter.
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
    """Sort words on at most 64 wires into commuting groups, and give up after ``most + 1``.

    Returns each group's generators (x, z), shape ``(groups, n, 2)``. Unused rows are zero.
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
    """Return each word's value in each outcome p, shape ``(outcomes, masks)``.

    That is its gain times (-1) to the parity of p on its mask. If ``signs`` has rows, position j
    gives the factor ``signs[j, bit j of p]`` in place of ±1, which undoes readout errors.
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
