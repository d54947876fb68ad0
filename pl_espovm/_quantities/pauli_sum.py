"""An observable that is a real combination of Pauli words."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pl_espovm._core.errors import MAX_MATRIX_QUBITS
from pl_espovm._core.packing import unpack, weight
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._core.tensors import Cotangent
from pl_espovm._kernels import pauli, walsh
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._quantities.quantity import (
    Quantity,
    corrected_diagonal,
    corrected_vector,
    digest,
)
from pl_espovm._states.state import Density

_MOST_TABULATED_QUBITS = 16


class PauliSum(Quantity):
    """Σ cₜ·Pₜ over distinct words Pₜ = i^|x∧z| Xˣ Zᶻ. A setting costs one test of each word.

    A sum with far more than 2ⁿ words, as from a matrix, instead looks up the 2ⁿ that are measured.
    ``x``, ``z`` and ``values`` leave out the identity. ``sizes`` say how much each word matters.
    """

    def __init__(
        self,
        num_qubits: int,
        x: IntArray,
        z: IntArray,
        values: FloatArray,
        one_block: bool,
        source: Any = None,
    ) -> None:
        self.num_qubits, self.is_sum = num_qubits, not one_block
        self._all_words, self._all_values, self.source = (x, z), values, source
        kept = x.any(axis=1) | z.any(axis=1)
        self.trace_mean = float(values[~kept].sum())
        self.x, self.z, self.values = x[kept], z[kept], values[kept]
        self.is_diagonal = ~self.x.any(axis=1)
        self.is_real = not (weight(self.x & self.z) & 1).any()
        # A coefficient that is being trained needs its word measured, even while it is zero.
        sizes = np.abs(self.values)
        least = (sizes.max(initial=0.0) or 1.0) / 100 if self.trainable else 0.0
        self.sizes = np.maximum(sizes, least)
        self.largest_step = float(sizes.sum())
        self._patterns: dict[int, tuple[IntArray, IntArray, FloatArray]] = {}
        if num_qubits <= _MOST_TABULATED_QUBITS:
            self.diagonal_range = float(self._diagonal.min()), float(self._diagonal.max())
        else:
            reach = float(sizes[self.is_diagonal].sum())
            self.diagonal_range = self.trace_mean - reach, self.trace_mean + reach

    @cached_property
    def _diagonal(self) -> FloatArray:
        table = np.zeros((1, 2**self.num_qubits))
        table[0, self.z[self.is_diagonal, 0]] = self.values[self.is_diagonal]
        return walsh.transform(table)[0] + self.trace_mean

    @cached_property
    def _lookup(self) -> FloatArray | None:
        n = self.num_qubits
        if n > MAX_MATRIX_QUBITS or len(self.values) <= 4 * 2**n:
            return None
        lookup = np.zeros(4**n)
        lookup[(self.x[:, 0] << n) | self.z[:, 0]] = self.values
        return lookup

    @cached_property
    def fingerprint(self) -> bytes:
        shape = np.array([self.num_qubits, not self.is_sum, self.trainable])
        return digest(shape, *self._all_words, self._all_values)

    @property
    def traceless_norm(self) -> float:
        return float(np.square(self.values).sum() * 2.0**self.num_qubits)

    @property
    def diagonal_spread(self) -> float:
        low, high = self.diagonal_range
        spread = float(np.linalg.norm(self.sizes[self.is_diagonal]))
        # Σc² is the variance on the mixed state, and far too little for a low-rank matrix.
        return max(spread, (high - low) / 2) if spread and not self.is_sum else spread

    def chunk_size(self, repeats: float, inverse: Inverse, control: bool = False) -> int:
        """Return how many settings of ``repeats`` shots to put in one table."""
        work = len(self.values) if self._lookup is None else 4 * 2**self.num_qubits
        slots = 0 if inverse.channel is None else inverse.channel.num_slots
        return chunk_size(300 + (work * (4 + repeats / 4) + 10 * slots) * self.x.shape[1])

    def table(self, settings: Settings, inverse: Inverse, control: bool = False) -> Table:
        """Prepare to score outcomes of ``settings``."""
        if self._lookup is not None:
            indices, signs = walsh.measured_paulis(settings.words, self.num_qubits)
            return inverse.table_of_spectra(settings, signs * self._lookup[indices])
        starts, found = pauli.measured(self.x, self.z, settings.words, self.num_qubits)
        values = self.values[found[:, -2]] * found[:, -1]
        return inverse.table_of_terms(settings, starts, found[:, :-2], values)

    def diagonal(self, outcomes: IntArray, signs: FloatArray | None = None) -> FloatArray:
        if self.num_qubits <= _MOST_TABULATED_QUBITS:
            table = self._diagonal if signs is None else corrected_vector(self._diagonal, signs)
            return table[outcomes[:, 0]]
        masks, values = self.z[self.is_diagonal], self.values[self.is_diagonal]
        if signs is not None:
            parities = corrected_diagonal(masks, values, outcomes, signs, projectors=False)
        else:
            starts, offsets = np.array([0, len(masks)]), np.array([0, len(outcomes)])
            parities = pauli.parity_sums(starts, masks, values, offsets, outcomes)
        return self.trace_mean + parities

    def expectation(self, density: Density) -> float:
        return float(self._all_values @ density.pauli_expectations(*self._all_words))

    def cotangents(self, density: Density) -> list[Cotangent]:
        if self.source is None:
            return []
        return [Cotangent(self.source, density.pauli_expectations(*self._all_words))]

    def cotangents_of(self, means: FloatArray) -> list[Cotangent]:
        """Return :meth:`cotangents`, given the mean of each word but the identity."""
        slopes = np.ones(len(self._all_values))
        slopes[np.hstack(self._all_words).any(axis=1)] = means
        return [] if self.source is None else [Cotangent(self.source, slopes)]

    def block_patterns(self, block_size: int) -> tuple[IntArray, IntArray, FloatArray]:
        """Sort the words by how they meet blocks of wires, which is all that their chances need.

        Returns the distinct patterns, each word's pattern and each pattern's Σc².
        """
        if block_size not in self._patterns:
            block_of = np.arange(self.num_qubits)[::-1] // block_size
            codes = pauli.block_patterns(self.x, self.z, block_of)
            patterns, which = np.unique(codes, return_inverse=True)
            squares = np.bincount(which, self.sizes**2, len(patterns)).astype(np.float64)
            self._patterns[block_size] = pauli.split_patterns(patterns), which, squares
        return self._patterns[block_size]

    def name(self, term: int, wires: Sequence[Hashable]) -> str:
        """Spell out one word, as in ``X0 Z3``."""
        x, z = (unpack(part[term], self.num_qubits) for part in (self.x, self.z))
        return " ".join(f"{' XZY'[k]}{w}" for k, w in zip(x + 2 * z, wires, strict=True) if k)
