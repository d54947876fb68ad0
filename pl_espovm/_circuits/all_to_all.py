"""The layout with a CZ on every edge."""

from functools import cached_property
from itertools import combinations

import numpy as np

from pl_espovm._circuits.fold import DirectFold
from pl_espovm._circuits.layout import Layout, built
from pl_espovm._circuits.network import Network, PhaseNetwork, Slot, layers
from pl_espovm._kernels import faults
from pl_espovm._kernels.bits import ByteArray, IntArray


class EdgeNetwork(PhaseNetwork):
    """CZ gates in a depth of at most n: round r holds the pairs with i + j = r mod n."""

    @cached_property
    def pairs(self) -> IntArray:
        """The possible edges in the order of their gates, shape ``(pairs, 2)``."""
        ordered = [
            pair
            for block in self.blocks
            for pair in sorted(combinations(block, 2), key=lambda pair: sum(pair) % len(block))
        ]
        return np.array(ordered, np.int64).reshape(-1, 2)

    def _tables(self) -> tuple[list[Slot], list[Slot]]:
        edges = [Slot.on(faults.CZ, *pair) for pair in self.pairs.tolist()]
        return edges + layers(self.num_qubits, faults.PHASE), []

    def _switch(self, matrices: ByteArray) -> tuple[ByteArray, ByteArray]:
        edges = matrices[:, *self.pairs.T]
        return np.hstack([edges, np.diagonal(matrices, axis1=1, axis2=2)]), edges[:, :0]


class AllToAll(Layout):
    """A gate may join any two wires."""

    kind = "all-to-all"

    @property
    def couplings(self) -> None:
        return None

    def fold(self) -> Network:
        return built(DirectFold, self.num_qubits)

    def phases(self, block_size: int) -> Network:
        return built(EdgeNetwork, self.num_qubits, block_size)
