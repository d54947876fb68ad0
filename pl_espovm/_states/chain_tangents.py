"""The tangents of a matrix product state, for a model that is shallow along its wires.

A generator then spreads over a *window* of a few sites on its way to the end. So a tangent is the
state with the tensors of that window replaced, and each costs O(χ²) for a bit string.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from pl_espovm._core.errors import check_size
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray
from pl_espovm._states.chain import Array, Chain, block_of, carried_past, split
from pl_espovm._states.model import Model, apply_gate
from pl_espovm._states.mps_state import MpsState
from pl_espovm._states.state import State
from pl_espovm._states.tangents import Tangents, projected

MOST_WINDOW_SITES = 8
_NUMBERS_AT_ONCE = 1 << 22


def carried_generators(model: Model) -> Iterator[tuple[range, ComplexArray]]:
    """Yield each generator as it is at the end of the model, with the window that it acts on."""
    gates = list(model.gates())
    lows, highs = (np.array([end(places) for places, _, _ in gates]) for end in (min, max))
    for k, (places, _, generator) in enumerate(gates):
        if generator is None:
            continue
        window, matrix = _widened(range(places[0], places[0] + 1), np.eye(2), places)
        matrix = apply_gate(generator.T, [p - window.start for p in places], matrix)
        while len(met := np.flatnonzero(((lows < window.stop) & (highs >= window.start))[k + 1 :])):
            places, unitary, _ = gates[k := k + 1 + met[0]]
            before, (window, matrix) = len(window), _widened(window, matrix, places)
            own = [place - window.start for place in places]
            for _ in range(2):  # M·U† is applied to the rows, and M is Hermitian.
                matrix = apply_gate(unitary.conj(), own, matrix).conj().T.copy()
            if len(window) > before:
                window, matrix = _trimmed(window, matrix)
        yield window, matrix


def _widened(window: range, matrix: Array, places: Sequence[int]) -> tuple[range, ComplexArray]:
    wide = range(min(window.start, *places), max(window.stop - 1, *places) + 1)
    what = "the light cone of a trained gate in the model"
    remedy = "Use a shallower circuit of gates on neighbouring wires, or use model=False."
    check_size(what, len(wide), MOST_WINDOW_SITES, "wires", remedy)
    if wide != window:
        left, right = (
            np.eye(2**size) for size in (window.start - wide.start, wide.stop - window.stop)
        )
        matrix = np.kron(np.kron(left, matrix), right)
    return wide, matrix.astype(np.complex128)


def _trimmed(window: range, matrix: ComplexArray) -> tuple[range, ComplexArray]:
    """Leave out the sites at each end on which the matrix is the identity."""
    half = len(matrix) // 2
    if half > 1 and np.allclose(matrix, np.kron(np.eye(2), matrix[:half, :half]), 0, 1e-12):
        return _trimmed(window[1:], matrix[:half, :half])
    if half > 1 and np.allclose(matrix, np.kron(matrix[::2, ::2], np.eye(2)), 0, 1e-12):
        return _trimmed(window[:-1], matrix[::2, ::2])
    return window, matrix


class ChainTangents(Tangents):
    """The tangents of a chain. Those with the same window are stacked."""

    def __init__(self, model: Model, chain: Chain) -> None:
        self.chain, self._count = chain, len(model.angles)
        matrices: dict[range, dict[int, ComplexArray]] = defaultdict(dict)
        for k, (window, matrix) in enumerate(carried_generators(model)):
            matrices[window][k] = 1j * matrix
        self._windows = {
            window: (
                [*own],
                np.array([*own.values()])[:, None] @ block_of(chain.tensors, window),
            )
            for window, own in matrices.items()
        }

    @property
    def state(self) -> State:
        return MpsState(self.chain, range(len(self.chain)))

    def amplitudes(self, bits: ByteArray) -> ComplexArray:
        return self.chain.amplitudes(bits)

    def on_strings(
        self, bits: ByteArray, weights: ComplexArray, groups: IntArray, count: int
    ) -> ComplexArray:
        found, bond = np.zeros((count, self._count), np.complex128), self.chain.bond
        tensors = [2**0.5 * tensor.conj() for tensor in self.chain.tensors]
        step = max(1, _NUMBERS_AT_ONCE // (bond * max(bond, len(tensors))))
        for part in (slice(start, start + step) for start in range(0, len(bits), step)):
            own, rows = bits[part], np.arange(len(bits[part]))
            lefts = along(tensors, own.T)
            rights = along([tensor.T for tensor in tensors[::-1]], own.T[::-1])[::-1]
            for window, (angles, blocks) in self._windows.items():
                size = 2 ** len(window)
                strings = own[:, window.start : window.stop] @ (size >> 1 + np.arange(len(window)))
                cells = groups[part] * size + strings
                sums = sparse.csc_array(
                    (weights[part], cells, np.append(rows, len(rows))), (count * size, len(rows))
                )
                ends = lefts[window.start][:, :, None] * rights[window.stop][:, None]
                edges = (sums @ ends.reshape(len(rows), -1)).reshape(count, -1)
                flat = blocks.transpose(0, 2, 1, 3).reshape(len(angles), -1)
                found[:, angles] += size**0.5 * edges @ flat.conj().T
        return found

    def overlaps(self, other: Chain) -> ComplexArray:
        return self._overlaps(other.tensors)

    def _overlaps(self, kets: Sequence[Array]) -> ComplexArray:
        bras, found = self.chain.tensors, np.zeros(self._count, np.complex128)
        lefts = _edges(bras, kets)
        rights = _edges([t.T for t in bras[::-1]], [t.T for t in kets[::-1]])[::-1]
        for window, (angles, blocks) in self._windows.items():
            held = np.tensordot(lefts[window.start], block_of(kets, window), 1)
            found[angles] = (
                blocks.reshape(len(angles), -1).conj() @ (held @ rights[window.stop].T).ravel()
            )
        return found

    def metric(self) -> FloatArray:
        products, tensors = np.empty((self._count,) * 2, np.complex128), self.chain.tensors
        for window, (angles, blocks) in self._windows.items():
            for k, block in zip(angles, blocks, strict=True):
                own = *tensors[: window.start], *_apart(block), *tensors[window.stop :]
                products[:, k] = self._overlaps(own)
        return projected(products, self.overlaps(self.chain))


def _apart(block: Array) -> list[Array]:
    """Undo :func:`block_of`."""
    if block.shape[1] == 2:
        return [block]
    first, rest = split(block.reshape(2 * len(block), -1))
    return [first.reshape(len(block), 2, -1), *_apart(rest.reshape(len(rest), -1, block.shape[2]))]


def along(tensors: Sequence[Array], bits: ByteArray) -> list[Array]:
    """Return, for each bond, the product of the matrices that each string picks before it."""
    found, rows = [np.ones((bits.shape[1], 1))], 2 * np.arange(bits.shape[1])
    for tensor, own in zip(tensors, bits, strict=True):
        both = found[-1] @ tensor.reshape(len(tensor), -1)
        found.append(both.reshape(-1, tensor.shape[2]).take(rows + own, axis=0))
    return found


def _edges(bras: Sequence[Array], kets: Sequence[Array]) -> list[Array]:
    """Return, for each bond, the contraction of two states over the sites before it."""
    found = [np.ones((1, 1))]
    for bra, ket in zip(bras, kets, strict=True):
        found.append(carried_past(found[-1], bra, ket))
    return found
