"""Uniformly random Clifford bases, as in the shadows of Huang, Kueng and Preskill."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pl_espovm._kernels.bits import ByteArray, FloatArray
from pl_espovm._schemes.ensemble import Ensemble, EnsembleScheme
from pl_espovm._schemes.scheme import Goal, Scheme


class Clifford(Ensemble):
    """Every stabilizer basis of a block is as likely as any other."""

    kind = "clifford settings"

    @cached_property
    def chances(self) -> FloatArray:
        return np.stack([1 / (self.dimensions + 1)] * 2, axis=1)

    def _draw_h(self, rng: np.random.Generator, count: int) -> ByteArray:
        # In row echelon form, a pivot with m - 1 later wires has 2^m choices and a non-pivot has
        # one, whatever the other wires do. So the uniform basis has independent pivots.
        ends = np.cumsum(np.bincount(self.block_of))[self.block_of]
        choices = 2.0 ** (ends - np.arange(self.num_qubits))
        return (rng.random((count, self.num_qubits)) < 1 / (1 + choices)).astype(np.uint8)

    def overlap_moments(self, p2: float, p3: float) -> tuple[float, float]:
        mixed = 2.0**-self.num_qubits
        return 2 / (1 + mixed), 6 / (1 + mixed) / (1 + 2 * mixed)


class CliffordScheme(EnsembleScheme):
    """``ensemble="clifford"``: one stratum, which measures the diagonal too."""

    kind = "clifford"
    round_variance = 3

    @classmethod
    def offers(cls, goal: Goal) -> Iterator[Scheme]:
        for size in cls.block_sizes(goal):
            yield cls(goal.layout, (Clifford(goal.layout.num_qubits, size),))
