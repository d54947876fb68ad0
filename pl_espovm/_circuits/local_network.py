"""The network with no two-qubit gate."""

import numpy as np

from pl_espovm._circuits.network import Network, Slot
from pl_espovm._core.packing import unpack
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import faults
from pl_espovm._kernels.bits import ByteArray


class LocalNetwork(Network):
    """Reads settings with no edge: each wire in X, Y or Z, in time that is linear in the wires."""

    def __init__(self, num_qubits: int) -> None:
        self.num_qubits = num_qubits
        kinds = faults.PHASE, faults.H, faults.X, faults.MEASURE
        slots = [Slot.on(kind, wire) for kind in kinds for wire in range(num_qubits)]
        self.slots = np.array(slots, np.int64)

    def powers(self, settings: Settings) -> ByteArray:
        h, s, z = (unpack(string, self.num_qubits) for string in settings.strings())
        parts = [(s + 2 * z) * (1 - h), 1 - h, z & h, np.ones_like(h)]
        return np.ascontiguousarray(np.hstack(parts), np.uint8)
