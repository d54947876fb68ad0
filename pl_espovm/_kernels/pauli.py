"""Which Pauli words a setting measures, and their values from the parities of outcomes.

A word is a pair of bit strings x and z, and stands for the Hermitian operator i^|x∧z| Xˣ Zᶻ.
"""

import numpy as np

from pl_espovm._kernels.bits import (
    ComplexArray,
    FloatArray,
    IntArray,
    bit,
    common_bits,
    grown,
    kernel,
    lowest_bit,
    multiply,
    popcount,
    symmetric_rows,
)


@kernel
def measured(x: IntArray, z: IntArray, settings: IntArray, n: int) -> tuple[IntArray, IntArray]:
    """Find the words that each setting measures. Return offsets and one row for each find.

    A row holds a mask a, the word's index and a sign: the word's eigenvalue is sign·(-1)^(a·p).
    """
    count, width = x.shape
    rows, block = np.empty((n, width), np.int64), np.empty(64, np.int64)
    mask, field = np.empty(width, np.int64), np.empty(width, np.int64)
    touched, offsets = np.empty(width, np.int64), np.zeros(len(settings) + 1, np.int64)
    found, size = np.empty((count, width + 2), np.int64), 0
    for k in range(len(settings)):
        found = grown(found, size + count)
        symmetric_rows(settings[k], n, rows, block)
        touched[:] = 0
        for j in range(n):
            for w in range(width):
                touched[w] |= rows[j, w]
        for t in range(count):
            # Most words fail early: A·a is zero on the wires that A leaves alone.
            differs = 0
            for w in range(width):
                differs |= (z[t, w] ^ ((x[t, w] ^ z[t, w]) & settings[k, w])) & ~touched[w]
            if differs:
                continue
            power = 0
            for w in range(width):
                h, both = settings[k, w], x[t, w] & z[t, w]
                mask[w] = x[t, w] ^ ((x[t, w] ^ z[t, w]) & h)
                power += popcount(both) + 2 * popcount(both & h)
                power += 2 * popcount(mask[w] & settings[k, 2 * width + w])
            power -= multiply(rows, mask, field)
            for w in range(width):
                differs |= field[w] ^ mask[w] ^ x[t, w] ^ z[t, w]
                found[size, w] = mask[w]
            found[size, width], found[size, width + 1] = t, 1 - (power & 2)
            size += differs == 0
        offsets[k + 1] = size
    return offsets, found[:size]


@kernel
def block_products(
    settings: IntArray,
    starts: IntArray,
    masks: IntArray,
    block_of: IntArray,
    factors: FloatArray,
) -> FloatArray:
    """Multiply, for each mask, ``factors[block, is in h]`` over the blocks that it touches.

    ``block_of`` maps a position to its block. The empty mask gives 0.
    """
    products = np.empty(len(masks))
    for k in range(len(settings)):
        for t in range(starts[k], starts[k + 1]):
            product, last = 1.0, -1
            for word in range(masks.shape[1]):
                rest = masks[t, word]
                while rest:
                    j = 64 * word + lowest_bit(rest)
                    rest &= rest - 1
                    if block_of[j] != last:
                        last = block_of[j]
                        product *= factors[last, bit(settings[k], j)]
            products[t] = product if last >= 0 else 0.0
    return products


@kernel
def parity_sums(
    starts: IntArray, masks: IntArray, values: FloatArray, offsets: IntArray, outcomes: IntArray
) -> FloatArray:
    """Return Σₜ values[t]·(-1)^(masks[t]·p) for each outcome p, over its own setting's terms.

    The sum is symmetric: with terms and shots exchanged it gives a weighted mean for each term.
    """
    sums = np.empty(len(outcomes))
    for k in range(len(offsets) - 1):
        for shot in range(offsets[k], offsets[k + 1]):
            value = 0.0
            for t in range(starts[k], starts[k + 1]):
                value += values[t] * (1 - 2 * (common_bits(masks[t], outcomes[shot]) & 1))
            sums[shot] = value
    return sums


@kernel
def product_sums(
    strings: IntArray, values: FloatArray, outcomes: IntArray, factors: FloatArray
) -> FloatArray:
    """Return Σₜ values[t]·Πⱼ factors[j, bit j of strings[t], bit j of p] for each outcome p.

    This scores a diagonal operator with the readout error of each wire undone.
    """
    sums = np.zeros(len(outcomes))
    for shot in range(len(outcomes)):
        for t in range(len(strings)):
            product = values[t]
            for j in range(len(factors)):
                product *= factors[j, bit(strings[t], j), bit(outcomes[shot], j)]
            sums[shot] += product
    return sums


@kernel
def expectations(vectors: ComplexArray, x: IntArray, z: IntArray) -> FloatArray:
    """Return Σᵥ ⟨v|P|v⟩ over the rows of ``vectors``, for each word P on fewer than 64 qubits."""
    values = np.empty(len(x))
    for t in range(len(x)):
        value = 0j
        for vector in vectors:
            for y in range(len(vector)):
                sign = 1 - 2 * (popcount(z[t, 0] & y) & 1)
                value += sign * np.conj(vector[y ^ x[t, 0]]) * vector[y]
        values[t] = (1j ** (popcount(x[t, 0] & z[t, 0]) & 3) * value).real
    return values


@kernel
def image(vector: ComplexArray, x: IntArray, z: IntArray, values: FloatArray) -> ComplexArray:
    """Return Σₜ values[t]·Pₜ·vector, for words on fewer than 64 qubits."""
    found = np.zeros_like(vector)
    for t in range(len(x)):
        weight = values[t] * 1j ** (popcount(x[t, 0] & z[t, 0]) & 3)
        for y in range(len(vector)):
            found[y ^ x[t, 0]] += (1 - 2 * (popcount(z[t, 0] & y) & 1)) * weight * vector[y]
    return found


@kernel
def block_patterns(x: IntArray, z: IntArray, block_of: IntArray) -> IntArray:
    """Count the kinds of block that each word has, packed in one integer for fast sorting."""
    codes = np.zeros(len(x), np.int64)
    for t in range(len(x)):
        has_x = has_z = num_y = 0
        for j in range(len(block_of)):
            has_x, has_z = has_x | bit(x[t], j), has_z | bit(z[t], j)
            num_y += bit(x[t], j) & bit(z[t], j)
            if j + 1 == len(block_of) or block_of[j + 1] != block_of[j]:
                z_only = has_z & ~has_x
                if block_of[j] == block_of[0]:
                    codes[t] += (has_x + 2 * z_only) << 32
                else:
                    codes[t] += has_x + (z_only << 16)
                codes[t] |= (num_y & 1) << 34
                has_x = has_z = num_y = 0
    return codes


def split_patterns(codes: IntArray) -> IntArray:
    """Unpack the codes of :func:`block_patterns` into four rows.

    They are: how many blocks before the last hold an X or Y; how many hold only Z; whether the last
    block, which may be shorter, is empty (0) or of the first (1) or second (2) kind; and whether
    any block holds an odd number of Y.
    """
    return np.stack([codes & 0xFFFF, (codes >> 16) & 0xFFFF, (codes >> 32) & 3, codes >> 34])
