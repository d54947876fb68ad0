"""The layout with CNOTs between neighbouring wires only."""

import functools
from collections.abc import Sequence

import numpy as np

from pl_espovm._circuits.layout import Layout, built
from pl_espovm._circuits.network import Network, PhaseNetwork, Slot
from pl_espovm._kernels import faults
from pl_espovm._kernels.bits import ByteArray, IntArray


@functools.lru_cache(maxsize=8)
def _block_slots(size: int) -> IntArray:
    """Return the slots of one block as rows ``(kind, first, second, start, stop)``.

    Each wire always holds the parity of an interval ``start:stop`` of the input bits, and gets a
    phase slot when its interval appears for the first time.
    """
    held = [frozenset((wire, wire + 1)) for wire in range(size)]
    seen = set(held)
    rows = [(faults.PHASE, wire, wire, wire, wire + 1) for wire in range(size)]
    for stage in range(size - 1):
        for side in (1, -1):
            for control in range(stage % 2, size, 2):
                if not 0 <= (target := control + side) < size:
                    continue
                held[target] ^= held[control]
                rows.append((faults.CNOT, control, target, 0, 0))
                if held[target] not in seen:
                    seen.add(held[target])
                    start, stop = sorted(held[target])
                    rows.append((faults.PHASE, target, target, start, stop))
    return np.array(rows, np.int64)


def _interval_powers(matrices: ByteArray) -> ByteArray:
    """Write xᵀAx mod 4 as Σ u[start, stop]·(the parity of ``x[start:stop]``), in O(n²).

    With prefix parities y, xᵢ = yᵢ ⊕ yᵢ₊₁, and 2·yₐ·yᵦ = yₐ + yᵦ - (yₐ ⊕ yᵦ). Bytes wrap around
    at 256, which keeps sums right mod 4.
    """
    wires = np.arange(matrices.shape[1])
    padded = np.pad(np.triu(matrices, 1), ((0, 0), (1, 1), (1, 1)))
    products = padded[:, 1:, 1:] ^ padded[:, :-1, 1:] ^ padded[:, 1:, :-1] ^ padded[:, :-1, :-1]
    crossed = products ^ products.transpose(0, 2, 1)
    powers = 3 * crossed
    powers[:, 0] += crossed.sum(axis=1, dtype=np.uint8) + 2 * np.diagonal(products, 0, 1, 2)
    powers[:, wires, wires + 1] += matrices[:, wires, wires]
    return (powers & 3).astype(np.uint8)


class LineNetwork(PhaseNetwork):
    """A network of (n - 1)² CNOTs in depth 2n - 2, in which every interval's parity appears.

    The idea is that of Maslov and Roetteler (arXiv:1705.09176). The network is not undone by gates:
    after the Hadamards its inverse is a linear map of the measured bits. A block with no edge skips
    its network. ``paths`` gives each block's wires in the order of their couplings.
    """

    def __init__(
        self, num_qubits: int, block_size: int, paths: Sequence[Sequence[int]] = ()
    ) -> None:
        self._given_paths = paths
        super().__init__(num_qubits, block_size)

    @property
    def _paths(self) -> Sequence[Sequence[int]]:
        return self._given_paths or self.blocks

    def _entangled(self, edges: ByteArray) -> ByteArray:
        starts = [block.start for block in self.blocks]
        active = np.maximum.reduceat(edges.max(axis=2), starts, axis=1)
        return np.repeat(active, [len(block) for block in self.blocks], axis=1)

    def _tables(self) -> tuple[list[Slot], list[Slot]]:
        during: list[Slot] = []
        after: list[Slot] = []
        for block in self._paths:
            rows = _block_slots(len(block))[:, :3].tolist()
            slots = [Slot.on(kind, block[first], block[second]) for kind, first, second in rows]
            during += slots
            cnots = [slot for slot in slots if slot.kind == faults.CNOT]
            after += [Slot.on(faults.XOR, slot.second, slot.first) for slot in reversed(cnots)]
        return during, after

    def _switch(self, matrices: ByteArray) -> tuple[ByteArray, ByteArray]:
        during, after = [], []
        for block in self._paths:
            own = matrices.take(block, axis=1).take(block, axis=2)
            active = np.triu(own, 1).max(axis=(1, 2))[:, None]
            kinds, _, _, starts, stops = _block_slots(len(block)).T
            phases = _interval_powers(own)[:, starts, stops]
            during.append(np.where(kinds == faults.CNOT, active, phases))
            after.append(np.repeat(active, (len(block) - 1) ** 2, axis=1))
        return np.hstack(during), np.hstack(after)


class Line(Layout):
    """Gates join neighbours in the order of the wires."""

    kind = "line"

    def phases(self, block_size: int) -> Network:
        return built(LineNetwork, self.num_qubits, block_size)
