"""The network of one fixed Clifford circuit, and the setting that it reads."""

import numpy as np
import stim

from pl_espovm._circuits.network import Network, Slot, layers
from pl_espovm._core.packing import pack, unpack
from pl_espovm._core.snapshots import Settings
from pl_espovm._kernels import faults, folding, pauli
from pl_espovm._kernels.bits import ByteArray, IntArray
from pl_espovm._states.stabilizer_group import Generators

MAX_FIXED_QUBITS = 64
_STIM_GATES = {faults.H: "H {0}", faults.PHASE: "S_DAG {0}", faults.CNOT: "CX {0} {1}"}


def diagonalising_gates(generators: IntArray, coupled: ByteArray) -> IntArray:
    """Return rows ``(kind, first, second)`` of gates that turn commuting words into words of Z.

    ``generators`` has a row (x, z) for each wire. ``coupled`` is the matrix of a connected graph.
    """
    n = len(coupled)
    columns = pack(unpack(generators[:, :, None], n).T[::-1])[:, :, 0]
    gates = folding.fold(np.ascontiguousarray(columns), pack(coupled)[::-1, 0].copy())
    return np.where([False, True, True], n - 1 - gates, gates)


def are_gates(gates: IntArray, num_qubits: int) -> bool:
    """Say whether an array from a file is one that :class:`FixedNetwork` takes."""
    if not isinstance(gates, np.ndarray) or gates.dtype != np.int64 or gates.shape[1:] != (3,):
        return False
    kinds, first, second = gates.T
    known = np.isin(kinds, list(_STIM_GATES)) & ((kinds == faults.CNOT) == (first != second))
    inside = (gates[:, 1:] >= 0) & (gates[:, 1:] < num_qubits)
    return bool(known.all() and inside.all()) and num_qubits <= MAX_FIXED_QUBITS


def _setting(words: Generators) -> tuple[ByteArray, ByteArray]:
    """Return the ``h`` and A that measure n independent commuting words, up to their signs.

    The wires outside ``h`` are the pivots of the words' X parts. Once the Z parts are cleared on
    ``h``, each pivot's word spells out its row of A.
    """
    n = words.num_qubits
    # The words of Z alone are orthogonal to the X parts, so their last pivots are the other wires.
    rows, _ = words.eliminate(range(n), reversed(range(n)))
    x, z = (unpack(part[rows.x.any(axis=1)], n) for part in (rows.x, rows.z))
    h, matrix, pivots = np.ones(n, np.uint8), np.zeros((n, n), np.uint8), x.argmax(axis=1)
    h[pivots] = 0
    matrix[pivots] = np.where(h, x, z)
    return h, matrix | matrix.T


def _additions(masks: IntArray) -> list[tuple[int, int]]:
    """Return the steps (source, target) that turn the parities on ``masks`` back into the bits."""
    rows, n, steps = masks[:, 0].tolist(), len(masks), []
    for wire in range(n):
        holders = [k for k in range(n) if rows[k] >> (n - 1 - wire) & 1]
        new = [] if wire in holders else [(holders[-1], wire)]
        new += [(wire, k) for k in holders if k != wire]
        for source, target in new:
            rows[target] ^= rows[source]
        steps += new
    return steps


def mapped(strings: IntArray, images: IntArray) -> IntArray:
    """Apply the linear map that takes the bit of each wire to its row of ``images``."""
    result = np.zeros_like(strings)
    for position, image in enumerate(images[::-1]):
        result ^= -((strings >> position) & 1) & image
    return result


class FixedNetwork(Network):
    """Gates that are always on, and the sums of the bits read that give a setting's outcome.

    The canonical circuit of that setting, in ``words``, would take far more gates. ``to_bits`` and
    ``to_outcomes`` are the linear maps between an outcome and the bits that the wires gave, and
    ``to_masks`` takes a mask of an outcome to the wires whose bits have the same parity.
    """

    def __init__(self, gates: IntArray, num_qubits: int) -> None:
        self.num_qubits = n = num_qubits
        lines = [_STIM_GATES[kind].format(a, b) for kind, a, b in gates.tolist()]
        tableau = stim.Circuit("\n".join([f"I {n - 1}", *lines])).to_tableau().inverse()
        read, negative = Generators.from_tableau(tableau), tableau.to_numpy()[-1]
        h, matrix = _setting(read)
        unsigned = Settings.from_matrices(h[None], matrix[None]).words
        found = pauli.measured(read.x, read.z, unsigned, n)[1]
        steps = _additions(found[:, :1])
        inverse = np.eye(n, dtype=np.uint8)
        for source, target in steps:
            inverse[target] ^= inverse[source]
        # The setting's z flips outcomes, and so can take up the signs.
        flips = inverse @ (negative ^ (found[:, -1] < 0)) & 1
        self.words = Settings.from_matrices(h[None], (matrix + 2 * np.diag(flips))[None]).words
        self.to_bits = pack(unpack(found[:, :1], n).T)
        self.to_outcomes, self.to_masks = pack(inverse.T), pack(inverse)
        slots = [Slot.on(*gate) for gate in gates.tolist()]
        slots += layers(n, faults.MEASURE)
        self.slots = np.array(slots + [Slot.on(faults.XOR, *step) for step in steps], np.int64)

    def powers(self, settings: Settings) -> ByteArray:
        return np.ones((len(settings), len(self.slots)), np.uint8)
