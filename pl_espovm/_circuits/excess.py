"""Putting :class:`Faults` on the slots of a network, as an *excess* over its uniform noise."""

import numpy as np

from pl_espovm._circuits.network import Network, Slot, layers
from pl_espovm._circuits.noise import Faults
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import faults
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray, IntArray

BOTH_FLIP = 0b0101
"""The Pauli X⊗X."""


def pulses_of(frame: ComplexArray) -> FloatArray:
    """Return how many pulses each wire's unitary takes, on average over a random Pauli after it.

    Chips turn about Z for free. So one that keeps that axis takes a pulse half of the time, one
    that turns it by a right angle takes one, and any other two.
    """
    height = np.abs(2 * np.abs(frame[:, 0, 0]) ** 2 - 1)
    return np.select([np.isclose(height, 1), np.isclose(height, 0)], [0.5, 1.0], 2.0)


def gate_numbers(gates: IntArray, num_qubits: int) -> IntArray:
    """Return one number for each row (kind, first wire, second wire)."""
    return gates @ np.array([num_qubits**2, num_qubits, 1])


class FaultyNetwork(Network):
    """A network with idle slots: one for each wire's frame, and one for each pair of readings."""

    def __init__(self, network: Network, model: Faults) -> None:
        self.num_qubits, self._network, self._model = network.num_qubits, network, model
        self._cut = int((network.slots[:, 0] == faults.MEASURE).argmax())
        frames = np.array(layers(self.num_qubits, faults.IDLE))
        pairs = [Slot.on(faults.IDLE, *pair) for pair in model.neighbours.tolist()]
        gates, rest = np.split(network.slots, [self._cut])
        self.slots = np.vstack([frames, gates, np.array(pairs, np.int64).reshape(-1, 5), rest])

    def powers(self, settings: Settings) -> ByteArray:
        gates, rest = np.hsplit(self._network.powers(settings), [self._cut])
        sizes = self.num_qubits, len(self._model.neighbours)
        frames, pairs = (np.ones((len(settings), size), np.uint8) for size in sizes)
        return np.hstack([frames, gates, pairs, rest])

    def excess(self, frame: ComplexArray | None) -> FloatArray:
        """Return the rate of each Pauli on each slot. The identity has minus all the others."""
        n, model, kinds = self.num_qubits, self._model, self.slots[:, 0]
        rates = np.zeros((len(self.slots), 16))
        # Each wire has a twirl, whose half pulse counts as a part of its reading or its next gate.
        pulses = 0.5 * (kinds == faults.H)
        pulses[:n] = 0 if frame is None else pulses_of(frame) - 0.5
        rates[:, 1:4] = (pulses * model.pulses[self.slots[:, 3]] / 2)[:, None]
        rates[n + self._cut + np.arange(len(model.crosstalk)), BOTH_FLIP] = model.crosstalk
        if len(model.gates):
            known, own = gate_numbers(model.gates, n), gate_numbers(self.slots[:, [0, 3, 4]], n)
            order = np.argsort(known)
            rows = order[np.minimum(np.searchsorted(known, own, sorter=order), len(known) - 1)]
            found = known[rows] == own
            rates[found] = model.paulis[rows[found]]
        rates[:, 0] = -rates[:, 1:].sum(axis=1)
        return rates
