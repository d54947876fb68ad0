"""Amplitudes and samples of a matrix product state, by sweeps from its first site to its last.

Every site has a matrix for each value of its bit, and an amplitude is the product of the matrices
that its bits pick. They are held times √2, so that amplitudes come out times √2ⁿ and stay near 1.

A complex number is two floats, and a complex matrix is the real one that acts on those, so one
routine multiplies both kinds. Bit strings are unpacked here, with one byte for each site.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray, inlined, kernel
from pl_espovm._kernels.lanes import LANES, filled, load, multiply_add, store, zeros

Z, X, Y = range(3)
"""The letters in which :func:`draw` reads a site."""

_SHOTS_PER_TILE = 32
"""So many shots pass a site together, while its matrices are in the cache."""


class Matrices(NamedTuple):
    """The matrices of all sites in one array, with their rows padded to whole vectors of lanes."""

    data: FloatArray
    starts: IntArray
    """Where each matrix begins, shape ``(sites, 2)``."""
    bonds: IntArray
    """The bond to the left of each site, and a last 1."""
    parts: int
    """How many floats make a number."""

    @classmethod
    def of(cls, tensors: Sequence[NDArray[Any]], parts: int) -> "Matrices":
        """Lay out tensors of shape ``(left, 2, right)``."""
        bonds = np.array([len(tensor) for tensor in tensors] + [1])
        widths = -(-parts * bonds[1:] // LANES) * LANES
        edges = np.cumsum(np.append(0, np.repeat(parts * bonds[:-1] * widths, 2)))
        data = np.zeros(edges[-1])
        for k, tensor in enumerate(tensors):
            rows = np.sqrt(2) * tensor.swapaxes(0, 1)
            if parts == 2:
                rows = np.ascontiguousarray(np.stack([rows, 1j * rows], axis=2), np.complex128)
            own = data[edges[2 * k] : edges[2 * k + 2]].reshape(-1, widths[k])
            own[:, : parts * bonds[k + 1]] = rows.view(np.float64).reshape(len(own), -1)
        return cls(data, edges[:-1].reshape(-1, 2), bonds, parts)


@inlined
def _padded(count: int) -> int:
    return (count + LANES - 1) & -LANES


@inlined
def _multiply(
    source: FloatArray,
    at: int,
    data: FloatArray,
    start: int,
    rows: int,
    columns: int,
    target: FloatArray,
    to: int,
    add: bool,
) -> None:
    """Write, or add, the row at ``source[at]`` times the matrix at ``data[start]``."""
    width = _padded(columns)
    for column in range(0, width, LANES):
        total = load(target, to + column) if add else zeros()
        for row in range(rows):
            entries = load(data, start + row * width + column)
            total = multiply_add(filled(source[at + row]), entries, total)
        store(target, to + column, total)


@inlined
def _number(values: FloatArray, at: int, parts: int) -> complex:
    return complex(values[at], values[at + 1] if parts == 2 else 0.0)


@kernel
def amplitudes(
    data: FloatArray, starts: IntArray, bonds: IntArray, parts: int, bits: ByteArray
) -> ComplexArray:
    """Return √2ⁿ·ψ(x) for each row x of ``bits``, in O(nχ²) each."""
    stride, values = _padded(parts * bonds.max()), np.empty(len(bits), np.complex128)
    now, then = np.empty(_SHOTS_PER_TILE * stride), np.empty(_SHOTS_PER_TILE * stride)
    for first in range(0, len(bits), _SHOTS_PER_TILE):
        count = min(_SHOTS_PER_TILE, len(bits) - first)
        for k in range(count):
            now[k * stride], now[k * stride + 1] = 1.0, 0.0
        for site in range(len(starts)):
            rows, columns = parts * bonds[site], parts * bonds[site + 1]
            for k in range(count):
                start = starts[site, bits[first + k, site]]
                _multiply(now, k * stride, data, start, rows, columns, then, k * stride, False)
            now, then = then, now
        for k in range(count):
            values[first + k] = _number(now, k * stride, parts)
    return values


@inlined
def _turn(branches: FloatArray, stride: int, columns: int, letter: int) -> None:
    """Turn the rows u and v of a site's two bits into (u ± v)/√2 for X, or (u ∓ iv)/√2 for Y."""
    if letter == Y:
        for j in range(stride, stride + columns, 2):
            branches[j], branches[j + 1] = branches[j + 1], -branches[j]
    for j in range(columns):
        u, v = branches[j], branches[stride + j]
        branches[j], branches[stride + j] = (u + v) * 0.5**0.5, (u - v) * 0.5**0.5


@kernel
def draw(
    data: FloatArray,
    starts: IntArray,
    bonds: IntArray,
    parts: int,
    letters: ByteArray,
    uniforms: FloatArray,
) -> tuple[ByteArray, ComplexArray]:
    """Read each site of a right-canonical state in its letter, one shot to a row.

    Returns the bits, and √2ⁿ times the amplitude of each outcome. Y needs complex matrices.
    """
    stride, shots = _padded(parts * bonds.max()), len(letters)
    now, branches = np.empty(_SHOTS_PER_TILE * stride), np.empty(2 * stride)
    bits, values = np.empty_like(letters), np.ones(shots, np.complex128)
    for first in range(0, shots, _SHOTS_PER_TILE):
        count = min(_SHOTS_PER_TILE, shots - first)
        for k in range(count):
            now[k * stride], now[k * stride + 1] = 1.0, 0.0
        for site in range(len(starts)):
            rows, columns = parts * bonds[site], parts * bonds[site + 1]
            for k in range(count):
                shot, at = first + k, k * stride
                for b in range(2):
                    start = starts[site, b]
                    _multiply(now, at, data, start, rows, columns, branches, b * stride, False)
                if letters[shot, site] != Z:
                    _turn(branches, stride, columns, letters[shot, site])
                zero = one = 0.0
                for j in range(columns):
                    zero += branches[j] ** 2
                    one += branches[stride + j] ** 2
                bit = int(uniforms[shot, site] * (zero + one) >= zero and one > 0)
                length = np.sqrt(one if bit else zero)
                bits[shot, site], inverse = bit, 1 / length
                values[shot] *= length
                for j in range(columns):
                    now[at + j] = branches[bit * stride + j] * inverse
        for k in range(count):
            values[first + k] *= _number(now, k * stride, parts)
    return bits, values


@inlined
def _adjoint(
    source: FloatArray, rows: int, columns: int, parts: int, stride: int, target: FloatArray
) -> None:
    for i in range(rows):
        for j in range(columns):
            target[j * stride + parts * i] = source[i * stride + parts * j]
            if parts == 2:
                target[j * stride + 2 * i + 1] = -source[i * stride + 2 * j + 1]


@kernel
def path_sums(
    data: FloatArray,
    starts: IntArray,
    bonds: IntArray,
    parts: int,
    bits: ByteArray,
    apart: ByteArray,
    moves: IntArray,
    weights: FloatArray,
    offsets: IntArray,
) -> ComplexArray:
    """Return 2ⁿ Σ w(d)·conj(ψ(x⊕d))·ψ(x⊕d⊕a) over all strings d, for each row x of ``bits``.

    This scores a star with its readout errors undone, for the weights of :mod:`.trellis`.
    Setting k owns the rows from ``offsets[k]`` to ``offsets[k + 1]``, and its a is ``apart[k]``.
    Its w(d) is the product of the weights along a path through a trellis, from state 0 to state 0:
    in state t, the bit b of d at a site weighs ``weights[k, site, b, t]`` and leads to state
    ``moves[k, site, b, t]``. A row costs O(nχ³) for each state.
    """
    states, stride = moves.shape[3], _padded(parts * bonds.max())
    size, values = stride * bonds.max(), np.zeros(len(bits), np.complex128)
    held, mixed = np.zeros(states * size), np.zeros(2 * states * size)
    half, turned = np.empty(size), np.empty(size)
    alive, used = np.empty(states, np.bool_), np.empty(2 * states, np.bool_)
    for k in range(len(apart)):
        for shot in range(offsets[k], offsets[k + 1]):
            alive[:] = False
            alive[0], held[0], held[1] = True, 1.0, 0.0
            for site in range(len(starts)):
                left, right = bonds[site], bonds[site + 1]
                rows, columns = parts * left, parts * right
                used[:] = False
                for t in range(states):
                    for b in range(2):
                        weight, slot = weights[k, site, b, t], 2 * moves[k, site, b, t] + b
                        if not alive[t] or weight == 0:
                            continue
                        for row in range(0, left * stride, stride):
                            for at in range(row, row + rows, LANES):
                                total = load(mixed, slot * size + at) if used[slot] else zeros()
                                entries = load(held, t * size + at)
                                total = multiply_add(filled(weight), entries, total)
                                store(mixed, slot * size + at, total)
                        used[slot] = True
                alive[:] = False
                for slot in range(2 * states):
                    if not used[slot]:
                        continue
                    # (E·B)†·A is the adjoint of A†·E·B, so bra and ket trade places at each site.
                    bra = bits[shot, site] ^ (slot & 1) ^ (apart[k, site] & site & 1)
                    ket, t = bra ^ apart[k, site], slot >> 1
                    for row in range(0, left * stride, stride):
                        at, start = slot * size + row, starts[site, ket]
                        _multiply(mixed, at, data, start, rows, columns, half, row, False)
                    _adjoint(half, left, right, parts, stride, turned)
                    for row in range(0, right * stride, stride):
                        to, start = t * size + row, starts[site, bra]
                        _multiply(turned, row, data, start, rows, columns, held, to, alive[t])
                    alive[t] = True
            if alive[0]:
                value = _number(held, 0, parts)
                values[shot] = value.conjugate() if len(starts) & 1 else value
    return values
