"""The circuits that measure stars.

A star pairs each bit string x with x⊕a. CNOTs *fold* the wires where a is 1 onto one wire, which is
read in X or Y. The first of those wires is the star's *pivot*.

A Pauli on each wire comes first. It gives the setting's ``z``, and its ``marks`` choose among the
Paulis that do. So it is uniform, and turns whatever noise follows into Pauli noise.
"""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from pl_espovm._circuits.network import Network, Slot, layers
from pl_espovm._core.packing import unpack
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import faults, stars
from pl_espovm._kernels.bits import ByteArray


class _StarBits(NamedTuple):
    """Each star's string a, a mask of its pivot, and whether it is read in Y. A star is a row."""

    a: ByteArray
    pivot: ByteArray
    y: ByteArray


class _Fold(NamedTuple):
    """The powers of a fold's CNOTs and classical steps, and the wire that it ends on."""

    cnots: ByteArray
    end: ByteArray
    steps: ByteArray


class StarNetwork(Network):
    """The twirl, a fold, the readings, and classical steps that name the pair of strings."""

    def __init__(self, num_qubits: int, cnots: list[Slot], steps: list[Slot]) -> None:
        self.num_qubits = num_qubits
        twirl = layers(num_qubits, faults.X, faults.PHASE)
        readings = layers(num_qubits, faults.PHASE, faults.H, faults.MEASURE)
        self.slots = np.array(twirl + cnots + readings + steps, np.int64)

    @abstractmethod
    def _fold(self, star: _StarBits) -> _Fold:
        """Return which of the fold's slots each star uses."""

    def powers(self, settings: Settings) -> ByteArray:
        n = self.num_qubits
        packed, positions, y = stars.read(settings.words, n)
        pivot = (np.arange(n) == n - 1 - positions[:, None]).astype(np.uint8)
        star = _StarBits(unpack(packed, n), pivot, y[:, None])
        fold = self._fold(star)
        x, z = _twirl(star, settings)
        parts = [x, 2 * z, fold.cnots, fold.end * star.y, fold.end, np.ones_like(x), fold.steps]
        return np.ascontiguousarray(np.hstack(parts), np.uint8)


def _twirl(star: _StarBits, settings: Settings) -> tuple[ByteArray, ByteArray]:
    """Return the X and Z parts of a Pauli that flips the outcome by the setting's ``z``."""
    flips = unpack(settings.strings()[2], settings.num_qubits)
    marks = 0 * flips if settings.marks is None else unpack(settings.marks, settings.num_qubits)
    others = 1 - star.pivot
    # X on all wires of a swaps the two strings of each pair, which only a Y reading notices.
    swap = (marks & star.pivot).max(axis=1, keepdims=True)
    sign = np.bitwise_xor.reduce(marks & others & star.a, axis=1, keepdims=True) ^ (swap & star.y)
    return (flips & others) ^ (swap & star.a), (marks & others) | (star.pivot & (flips ^ sign))


class DirectFold(StarNetwork):
    """One CNOT from the pivot to each other wire of a, so about n/2."""

    def __init__(self, num_qubits: int) -> None:
        self._pairs = np.triu_indices(num_qubits, 1)
        pairs = np.transpose(self._pairs).tolist()
        super().__init__(num_qubits, [Slot.on(faults.CNOT, *pair) for pair in pairs], [])

    def _fold(self, star: _StarBits) -> _Fold:
        first, second = self._pairs
        return _Fold(star.pivot[:, first] & star.a[:, second], star.pivot, star.a[:, :0])


class TreeFold(StarNetwork):
    """Folds from the leaves of a tree inwards, with one CNOT for each wire and one more for a gap.

    On a line that is about 1.5n. ``edges`` are pairs (wire, parent), each after its children.
    """

    def __init__(self, num_qubits: int, edges: tuple[tuple[int, int], ...]) -> None:
        self._edges, wires = edges, range(num_qubits)
        pairs = [pair for wire, parent in edges for pair in ((wire, parent), (parent, wire))]
        sign, swapped = num_qubits, num_qubits + 1
        # The sign is set aside, and undoing the fold gives one string of the pair. If its pivot
        # bit is 1, it is swapped for the other.
        steps = [(wire, sign) for wire in wires] + [(sign, wire) for wire in wires] + pairs[::-1]
        steps += [(wire, swapped) for wire in wires] + [(swapped, wire) for wire in wires]
        steps += [(swapped, sign)] + [(sign, wire) for wire in wires]
        cnots = [Slot.on(faults.CNOT, *pair) for pair in pairs]
        super().__init__(num_qubits, cnots, [Slot(faults.XOR, *step, 0, 0) for step in steps])

    def _fold(self, star: _StarBits) -> _Fold:
        held, below = star.a.T.copy(), star.a.T.astype(np.int64)
        total, cnots = below.sum(axis=0), np.empty((2 * len(self._edges), len(star.a)), np.uint8)
        for k, (wire, parent) in enumerate(self._edges):
            moves = held[wire] & (below[wire] < total)
            cnots[2 * k], cnots[2 * k + 1] = moves & ~held[parent], moves
            held[parent] |= moves
            held[wire] ^= moves
            below[parent] += below[wire]
        end = held.T
        steps = [end, end, cnots.T[:, ::-1], star.pivot, star.a, star.y, star.pivot]
        return _Fold(cnots.T, end, np.hstack(steps))
