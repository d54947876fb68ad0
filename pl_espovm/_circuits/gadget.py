"""The layout that injects each long-range CZ through two ancillas (the paper's Figure 5a)."""

from functools import cached_property

import numpy as np

from pl_espovm._circuits.all_to_all import EdgeNetwork
from pl_espovm._circuits.layout import Layout, built
from pl_espovm._circuits.network import Network, Slot, layers
from pl_espovm._circuits.noise import ring_neighbours
from pl_espovm._core.errors import check_size
from pl_espovm._kernels import faults
from pl_espovm._kernels.bits import ByteArray, IntArray

_MOST_ANCILLAS = 50_000


class GadgetNetwork(EdgeNetwork):
    """A CZ between ring neighbours is a gate. Any other acts on two ancillas in |++⟩.

    A CNOT from each wire to its ancilla then moves the CZ to the wires, up to Z corrections, which
    commute to the end and become flips of the outcome. Ancillas are not reused, so no measurement
    is needed in mid-circuit, and one block of n wires takes n(n - 3) of them.
    """

    @cached_property
    def _sizes(self) -> tuple[IntArray, IntArray]:
        """How many slots each pair has before the measurement, and after it."""
        direct = ring_neighbours(self.num_qubits)[*self.pairs.T]
        return np.where(direct, 1, 5), np.where(direct, 0, 4)

    def _tables(self) -> tuple[list[Slot], list[Slot]]:
        during: list[Slot] = []
        after: list[Slot] = []
        a = self.num_qubits
        for (i, j), size in zip(self.pairs.tolist(), self._sizes[0], strict=True):
            if size == 1:
                during.append(Slot.on(faults.CZ, i, j))
                continue
            b = a + 1
            during += [Slot(faults.H, a, a, i, i), Slot(faults.H, b, b, j, j)]
            during += [Slot(faults.CZ, a, b, i, j)]
            during += [Slot(faults.CNOT, i, a, i, i), Slot(faults.CNOT, j, b, j, j)]
            after += [Slot(faults.MEASURE, a, a, i, i), Slot(faults.MEASURE, b, b, j, j)]
            after += [Slot(faults.XOR, b, i, i, i), Slot(faults.XOR, a, j, j, j)]
            a += 2
        return during + layers(self.num_qubits, faults.PHASE), after

    def _switch(self, matrices: ByteArray) -> tuple[ByteArray, ByteArray]:
        edges = matrices[:, *self.pairs.T]
        during, after = (np.repeat(edges, size, axis=1) for size in self._sizes)
        return np.hstack([during, np.diagonal(matrices, axis1=1, axis2=2)]), after


class Gadget(Layout):
    """Gates join neighbours on the ring of wires, or ancillas."""

    kind = "gadget"

    def phases(self, block_size: int) -> Network:
        self.ancillas(block_size)
        return built(GadgetNetwork, self.num_qubits, block_size)

    def ancillas(self, block_size: int) -> int:
        n = self.num_qubits
        sizes = [min(block_size, n - start) for start in range(0, n, block_size)]
        closes_ring = block_size >= n > 2
        count = sum((size - 1) * (size - 2) for size in sizes) - 2 * closes_ring
        what, remedy = f"layout='gadget' on {n:,} wires", "Use another layout, or a block_size."
        check_size(what, count, _MOST_ANCILLAS, "ancillas", remedy)
        return count
