"""A network is a fixed table of slots for gates, which each setting switches on or off.

The table's order is part of the file format. A saved shadow is mitigated by pushing faults through
the gates as they were run, so a network that changes its gates needs a new kind of layout.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pl_espovm._circuits.gates import Gate
from pl_espovm._core.packing import pack, unpack
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import faults
from pl_espovm._kernels.bits import ByteArray, IntArray

_NAMES = {faults.H: "h", faults.X: "x", faults.CZ: "cz", faults.CNOT: "cx"}
_PHASE_NAMES = {1: "sdg", 2: "z", 3: "s"}
_SLOTS_AT_ONCE = 1 << 22


class Slot(NamedTuple):
    """A place for one gate on the qubits ``first`` and ``second``, which are equal if it has one.

    Its rate of noise is that of the two measured wires, which differ from the qubits for ancillas.
    """

    kind: int
    first: int
    second: int
    first_wire: int
    second_wire: int

    @classmethod
    def on(cls, kind: int, *wires: int) -> "Slot":
        """Return a slot on one or two measured wires."""
        return cls(kind, wires[0], wires[-1], wires[0], wires[-1])


def layers(num_qubits: int, *kinds: int) -> list[Slot]:
    """Return a slot on every wire for each kind of gate in turn."""
    return [Slot.on(kind, wire) for kind in kinds for wire in range(num_qubits)]


class Network(ABC):
    """The gates that read some family of settings, and the classical steps that follow them."""

    num_qubits: int
    slots: IntArray
    """The whole circuit, one :class:`Slot` to a row."""

    @abstractmethod
    def powers(self, settings: Settings) -> ByteArray:
        """Return how often each slot's gate is applied, 0 for off, shape ``(settings, slots)``."""

    @cached_property
    def width(self) -> int:
        """The number of qubits, ancillas included."""
        return int((self.slots[:, 0] == faults.MEASURE).sum())

    def runs(self, settings: Settings) -> Iterator[tuple[slice, ByteArray]]:
        """Yield runs of settings with their powers, few enough at a time to bound memory."""
        size = max(len(self.slots), self.num_qubits**2)
        for part in settings.slices(max(1, _SLOTS_AT_ONCE // size)):
            yield part, self.powers(settings[part])

    def rows(self, settings: Settings) -> Iterator[ByteArray]:
        """Yield the powers of each setting."""
        return (row for _, powers in self.runs(settings) for row in powers)

    def gates(self, powers: ByteArray) -> list[Gate]:
        """List the gates of one circuit. All of its qubits are then measured."""
        active = np.flatnonzero((powers > 0) & (self.slots[:, 0] < faults.MEASURE))
        rows = zip(self.slots[active, :3].tolist(), powers[active].tolist(), strict=True)
        return [
            Gate(_NAMES.get(kind) or _PHASE_NAMES[power], (a,) if a == b else (a, b))
            for (kind, a, b), power in rows
        ]

    def decode(self, powers: ByteArray, bits: ByteArray) -> IntArray:
        """Turn one circuit's measured bits, shape ``(shots, width)``, into packed outcomes."""
        # Classical steps may use scratch bits past the qubits.
        padded = np.zeros((len(bits), self._num_bits), np.uint8)
        padded[:, : self.width] = bits
        faults.decode(self.slots, powers, padded)
        return pack(padded[:, : self.num_qubits])

    @cached_property
    def _num_bits(self) -> int:
        return int(self.slots[:, 1:3].max()) + 1


class LocalNetwork(Network):
    """Reads settings with no edge: each wire in X, Y or Z, in time that is linear in the wires."""

    def __init__(self, num_qubits: int) -> None:
        self.num_qubits = num_qubits
        slots = layers(num_qubits, faults.PHASE, faults.H, faults.X, faults.MEASURE)
        self.slots = np.array(slots, np.int64)

    def powers(self, settings: Settings) -> ByteArray:
        h, s, z = (unpack(string, self.num_qubits) for string in settings.strings())
        parts = [(s + 2 * z) * (1 - h), 1 - h, z & h, np.ones_like(h)]
        return np.ascontiguousarray(np.hstack(parts), np.uint8)


class PhaseNetwork(Network):
    """Reads any setting whose edges lie within blocks, by applying the phase (-i)^(xᵀAx)."""

    def __init__(self, num_qubits: int, block_size: int) -> None:
        self.num_qubits = num_qubits
        wires = range(num_qubits)
        self.blocks = [wires[start : start + block_size] for start in wires[::block_size]]
        during, after = self._tables()
        readings = layers(num_qubits, faults.H, faults.X, faults.MEASURE)
        self.slots = np.array(layers(num_qubits, faults.H) + during + readings + after, np.int64)

    @abstractmethod
    def _tables(self) -> tuple[list[Slot], list[Slot]]:
        """Return the slots that apply the phase, and those that follow the measurement."""

    @abstractmethod
    def _switch(self, matrices: ByteArray) -> tuple[ByteArray, ByteArray]:
        """Return the powers of both tables' slots, with one row for each matrix."""

    def _entangled(self, edges: ByteArray) -> ByteArray:
        """Say which wires meet a two-qubit gate, shape ``(settings, n)``."""
        return edges.max(axis=2)

    def powers(self, settings: Settings) -> ByteArray:
        h, matrices = settings.matrices()
        wires = np.arange(self.num_qubits)
        # On a wire of h that no two-qubit gate meets, H·H is nothing and H·Z·H is X.
        idle = h & ~self._entangled(matrices * (wires[:, None] != wires))
        x = idle & (matrices[:, wires, wires] >> 1)
        matrices[:, wires, wires] *= 1 - idle
        during, after = self._switch(matrices)
        parts = [h ^ idle, during, 1 - idle, x, np.ones_like(h), after]
        return np.ascontiguousarray(np.hstack(parts), np.uint8)
