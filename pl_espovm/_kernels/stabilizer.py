"""Sampling and scoring stabilizer states, by bit-packed Gaussian elimination for each setting.

A generator is i^power Xˣ Zᶻ. The products of generators that a setting measures form the left null
space of Z + X·A mod 2. Each gives a *constraint*: the outcome's parity on a mask is fixed.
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
    multiply,
    popcount,
    symmetric_rows,
)


@inlined
def _first_position(words: IntArray) -> int:
    for w in range(len(words)):
        if words[w]:
            return 64 * w + lowest_bit(words[w])
    return -1


@inlined
def _fill(x: IntArray, z: IntArray, h: IntArray, rows: IntArray, matrix: IntArray) -> None:
    """Give each generator a column of ``matrix``: z + A·x after the Hadamards, then its label."""
    count, width = x.shape
    for w in range(width):
        for g in range(count):
            matrix[w, g] = z[g, w] ^ ((x[g, w] ^ z[g, w]) & h[w])
            matrix[width + w, g] = (g >> 6 == w) << (g & 63)
    for g in range(count):
        for word in range(width):
            rest = x[g, word] ^ ((x[g, word] ^ z[g, word]) & h[word])
            while rest:
                j = 64 * word + lowest_bit(rest)
                rest &= rest - 1
                for w in range(width):
                    matrix[w, g] ^= rows[j, w]


@inlined
def _eliminate(matrix: IntArray, g: int, hits: IntArray) -> bool:
    """Clear column g's first bit from the later columns. Return False if it has none."""
    for word in range(len(matrix) // 2):
        if matrix[word, g]:
            # Whole multiples of 8 columns keep the loops vectorised; the spare ones are unused.
            first, pivot = np.uint64(g & -8), matrix[word, g] & -matrix[word, g]
            for later in range(first, np.uint64(len(hits))):
                hits[later] = -np.int64((matrix[word, later] & pivot) != 0)
            hits[g] = 0
            for w in range(word, len(matrix)):
                value = matrix[w, g]
                for later in range(first, np.uint64(len(hits))):
                    matrix[w, later] ^= value & hits[later]
            return True
    return False


@inlined
def _product(
    generators: tuple[IntArray, IntArray, IntArray], chosen: IntArray, xs: IntArray, zs: IntArray
) -> int:
    """Set ``xs`` and ``zs`` to the product of the chosen generators, and return its power of i."""
    (x, z, powers), power = generators, 0
    for w in range(len(xs)):
        xs[w] = zs[w] = 0
    for word in range(len(xs)):
        rest = chosen[word]
        while rest:
            g = 64 * word + lowest_bit(rest)
            rest &= rest - 1
            power += powers[g]
            for w in range(len(xs)):
                power += 2 * popcount(zs[w] & x[g, w])
                xs[w] ^= x[g, w]
                zs[w] ^= z[g, w]
    return power


@inlined
def _describe(
    generators: tuple[IntArray, IntArray, IntArray],
    setting: IntArray,
    rows: IntArray,
    constraint: IntArray,
    scratch: IntArray,
) -> None:
    """Fill in a constraint's mask and parity from its label, by multiplying the generators."""
    width = len(scratch)
    mask = constraint[:width]
    power = _product(generators, constraint[width:], mask, scratch)
    for w in range(width):
        power += 2 * popcount(mask[w] & scratch[w] & setting[w])
        mask[w] ^= (mask[w] ^ scratch[w]) & setting[w]
        power += 2 * popcount(mask[w] & setting[2 * width + w])
    constraint[-1] = ((power - multiply(rows, mask, scratch)) >> 1) & 1


@kernel
def constraints(
    x: IntArray, z: IntArray, powers: IntArray, settings: IntArray, n: int
) -> tuple[IntArray, IntArray]:
    """Return the offsets of each setting's constraints, and the constraints, one to a row.

    A row holds the mask, a label that says which generators were multiplied, and the parity. No
    mask holds the lowest position of an earlier mask of its setting.
    """
    count, width = x.shape
    rows, block = np.empty((n, width), np.int64), np.empty(64, np.int64)
    hits, scratch = np.zeros((count + 7) & -8, np.int64), np.empty(width, np.int64)
    matrix = np.zeros((2 * width, len(hits)), np.int64)
    offsets = np.zeros(len(settings) + 1, np.int64)
    found, size = np.empty((2 * len(settings), 2 * width + 1), np.int64), 0
    for k in range(len(settings)):
        found = grown(found, size + count)
        symmetric_rows(settings[k], n, rows, block)
        _fill(x, z, settings[k], rows, matrix)
        for g in range(count):
            if _eliminate(matrix, g, hits):
                continue
            for w in range(width):
                found[size, width + w] = matrix[width + w, g]
            _describe((x, z, powers), settings[k], rows, found[size], scratch)
            for earlier in range(offsets[k], size):
                if bit(found[size], _first_position(found[earlier])):
                    for w in range(2 * width + 1):
                        found[size, w] ^= found[earlier, w]
            size += 1
        offsets[k + 1] = size
    return offsets, found[:size].copy()


@kernel
def impose(
    starts: IntArray, found: IntArray, offsets: IntArray, flips: IntArray, outcomes: IntArray
) -> None:
    """Turn uniform ``outcomes`` into samples of the state, by fixing each parity in place.

    ``flips`` says, for each shot, which generators have had their sign changed by noise.
    """
    width = outcomes.shape[1]
    for k in range(len(offsets) - 1):
        for row in range(starts[k + 1] - 1, starts[k] - 1, -1):
            position = _first_position(found[row])
            for shot in range(offsets[k], offsets[k + 1]):
                wrong = found[row, -1] + common_bits(outcomes[shot], found[row])
                wrong += common_bits(flips[shot], found[row, width:])
                outcomes[shot, position >> 6] ^= (wrong & 1) << (position & 63)


@kernel
def overlaps(
    starts: IntArray, found: IntArray, offsets: IntArray, outcomes: IntArray
) -> FloatArray:
    """Return 2ⁿ|⟨φ|ψ⟩|² for each shot: 2ᵈ if it meets its setting's d constraints, else 0."""
    values = np.empty(len(outcomes))
    for k in range(len(offsets) - 1):
        for shot in range(offsets[k], offsets[k + 1]):
            value = 1.0
            for row in range(starts[k], starts[k + 1]):
                value *= 2 * (~(found[row, -1] + common_bits(outcomes[shot], found[row])) & 1)
            values[shot] = value
    return values


@kernel
def span(starts: IntArray, found: IntArray) -> tuple[IntArray, IntArray]:
    """Return offsets and rows for the 2ᵈ - 1 non-empty sums of each setting's d rows."""
    offsets = np.zeros(len(starts), np.int64)
    for k in range(len(starts) - 1):
        offsets[k + 1] = offsets[k] + (1 << (starts[k + 1] - starts[k])) - 1
    sums = np.empty((offsets[-1], found.shape[1]), np.int64)
    for k in range(len(starts) - 1):
        for step in range(1, offsets[k + 1] - offsets[k] + 1):
            row = offsets[k] + step - 1
            for w in range(found.shape[1]):
                previous = sums[row - 1, w] if step > 1 else 0
                sums[row, w] = previous ^ found[starts[k] + lowest_bit(step), w]
    return offsets, sums


@kernel
def row_reduce(rows: IntArray, columns: IntArray) -> int:
    """Reduce generators ``[x | z | power]`` on some bit columns, in place. Return the rank."""
    width, rank = rows.shape[1] // 2, 0
    for column in columns:
        pivot = rank
        while pivot < len(rows) and not bit(rows[pivot], column):
            pivot += 1
        if pivot == len(rows):
            continue
        for w in range(2 * width + 1):
            rows[rank, w], rows[pivot, w] = rows[pivot, w], rows[rank, w]
        for row in range(len(rows)):
            if row != rank and bit(rows[row], column):
                crossings = common_bits(rows[rank, :width], rows[row, width:])
                rows[row, -1] = (rows[row, -1] + rows[rank, -1] + 2 * crossings) & 3
                for w in range(2 * width):
                    rows[row, w] ^= rows[rank, w]
        rank += 1
    return rank


@kernel
def products(
    x: IntArray, z: IntArray, powers: IntArray, chosen: IntArray
) -> tuple[IntArray, IntArray, IntArray]:
    """Multiply the generators that each row of ``chosen`` names, generator g by position g."""
    xs, zs = np.empty((2, len(chosen), x.shape[1]), np.int64)
    total = np.empty(len(chosen), np.int64)
    for k in range(len(chosen)):
        total[k] = _product((x, z, powers), chosen[k], xs[k], zs[k])
    return xs, zs, total & 3
