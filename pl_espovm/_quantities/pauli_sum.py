"""An observable that is a real combination of Pauli words."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pl_espovm._core.ensemble import Ensemble
from pl_espovm._core.errors import MAX_MATRIX_QUBITS
from pl_espovm._core.packing import unpack, weight
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._core.tensors import Cotangent
from pl_espovm._kernels import pauli, walsh
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.base import (
    Quantity,
    Shortfall,
    Spreads,
    corrected_diagonal,
    corrected_vector,
)
from pl_espovm._quantities.inverse import Inverse, Table
from pl_espovm._states.base import Density

_ENOUGH_HITS = 10
_SHARE_THAT_MATTERS = 0.25
_MOST_TABULATED_QUBITS = 16


class PauliSum(Quantity):
    """Σ cₜ·Pₜ over distinct words Pₜ = i^|x∧z| Xˣ Zᶻ. A setting costs one test of each word.

    A sum with far more than 2ⁿ words, as from a matrix, instead looks up the 2ⁿ that are measured.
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
        self.num_qubits, self.prefers_one_block = num_qubits, one_block
        self._all_words, self._all_values, self.source = (x, z), values, source
        kept = x.any(axis=1) | z.any(axis=1)
        self.trace_mean = float(values[~kept].sum())
        self._x, self._z, self._values = x[kept], z[kept], values[kept]
        self._is_diagonal = ~self._x.any(axis=1)
        self.is_real = not (weight(self._x & self._z) & 1).any()
        # A coefficient that is being trained needs its word measured, even while it is zero.
        sizes = np.abs(self._values)
        least = (sizes.max(initial=0.0) or 1.0) / 100 if self.trainable else 0.0
        self._sizes = np.maximum(sizes, least)
        self.largest_step = float(sizes.sum())
        self._patterns: dict[int, tuple[IntArray, IntArray, FloatArray]] = {}
        if num_qubits <= _MOST_TABULATED_QUBITS:
            self.diagonal_range = float(self._diagonal.min()), float(self._diagonal.max())
        else:
            reach = float(sizes[self._is_diagonal].sum())
            self.diagonal_range = self.trace_mean - reach, self.trace_mean + reach

    @cached_property
    def _diagonal(self) -> FloatArray:
        table = np.zeros((1, 2**self.num_qubits))
        table[0, self._z[self._is_diagonal, 0]] = self._values[self._is_diagonal]
        return walsh.transform(table)[0] + self.trace_mean

    @cached_property
    def _lookup(self) -> FloatArray | None:
        n = self.num_qubits
        if n > MAX_MATRIX_QUBITS or len(self._values) <= 4 * 2**n:
            return None
        lookup = np.zeros(4**n)
        lookup[(self._x[:, 0] << n) | self._z[:, 0]] = self._values
        return lookup

    @property
    def traceless_norm(self) -> float:
        return float(np.square(self._values).sum() * 2.0**self.num_qubits)

    def chunk_size(self, repeats: float, inverse: Inverse, control: bool = False) -> int:
        work = len(self._values) if self._lookup is None else 4 * 2**self.num_qubits
        slots = 0 if inverse.channel is None else len(inverse.channel.strengths)
        return chunk_size(300 + (work * (4 + repeats / 4) + 10 * slots) * self._x.shape[1])

    def table(self, settings: Settings, inverse: Inverse, control: bool = False) -> Table:
        if self._lookup is not None:
            indices, signs = walsh.measured_paulis(settings.words, self.num_qubits)
            return inverse.table_of_spectra(settings, signs * self._lookup[indices])
        starts, found = pauli.measured(self._x, self._z, settings.words, self.num_qubits)
        values = self._values[found[:, -2]] * found[:, -1]
        return inverse.table_of_terms(settings, starts, found[:, :-2], values)

    def diagonal(self, outcomes: IntArray, signs: FloatArray | None = None) -> FloatArray:
        if self.num_qubits <= _MOST_TABULATED_QUBITS:
            table = self._diagonal if signs is None else corrected_vector(self._diagonal, signs)
            return table[outcomes[:, 0]]
        masks, values = self._z[self._is_diagonal], self._values[self._is_diagonal]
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

    def _block_patterns(self, ensemble: Ensemble) -> tuple[IntArray, IntArray, FloatArray]:
        """Sort the words by how they meet the blocks, which is all that their chances depend on.

        Returns the distinct patterns, each word's pattern and each pattern's Σc².
        """
        if ensemble.block_size not in self._patterns:
            block_of = ensemble.block_of[::-1].copy()
            codes = pauli.block_patterns(self._x, self._z, block_of)
            patterns, which = np.unique(codes, return_inverse=True)
            squares = np.bincount(which, self._sizes**2, len(patterns)).astype(np.float64)
            self._patterns[ensemble.block_size] = pauli.split_patterns(patterns), which, squares
        return self._patterns[ensemble.block_size]

    def _pattern_chances(self, ensemble: Ensemble) -> FloatArray:
        """Return the chance that a random setting measures a word of each pattern."""
        x_blocks, z_blocks, last, odd = self._block_patterns(ensemble)[0]
        full, short = ensemble.chances[0], np.append(1.0, ensemble.chances[-1])
        chances = full[0] ** x_blocks * full[1] ** z_blocks * short[last]
        return np.where(odd & (ensemble.kind == "real"), 0.0, chances)

    def spreads(self, ensemble: Ensemble) -> Spreads:
        (x_blocks, _, last, _), _, squares = self._block_patterns(ensemble)
        in_basis = (x_blocks == 0) & (last != 1) & ensemble.stratified
        chances = self._pattern_chances(ensemble)[~in_basis]
        with np.errstate(divide="ignore", over="ignore"):
            random = np.sqrt((squares[~in_basis] / chances).sum())
        basis = np.sqrt(squares[in_basis].sum())
        if self.prefers_one_block and in_basis.any():
            # Σc² is the variance on the mixed state, and far too little for a low-rank matrix.
            basis = max(basis, (self.diagonal_range[1] - self.diagonal_range[0]) / 2)
        return Spreads(float(random), float(basis))

    def shortfall(
        self, ensemble: Ensemble, num_settings: int, wires: Sequence[Hashable]
    ) -> Shortfall:
        random = np.flatnonzero(~(self._is_diagonal & ensemble.stratified))
        which = self._block_patterns(ensemble)[1][random]
        hits = np.maximum(num_settings * self._pattern_chances(ensemble)[which], 1e-150)
        scale = self._sizes.max(initial=0.0) or 1.0
        sizes, rare = self._sizes[random] / scale, hits < _ENOUGH_HITS
        if not rare.any():
            return Shortfall()
        variances = sizes**2 / hits
        # No error can exceed the sum of the coefficients, however rare their words.
        prior = min(variances[rare].sum(), sizes[rare].sum() ** 2)
        shares = variances[rare] / variances[rare].sum()
        if (shares**2 / hits[rare]).sum() < 1 / _ENOUGH_HITS:
            # Each is rare, but enough of them are seen for their spread to show.
            return Shortfall(floor=prior * scale**2)
        if prior < _SHARE_THAT_MATTERS * (prior + variances[~rare].sum()):
            return Shortfall(added=prior * scale**2)
        worst = np.where(rare, np.minimum(variances, sizes**2), 0).argmax()
        warning = (
            f"{self._name(random[worst], wires)} is expected {hits[worst]:.2g} times in "
            f"{num_settings:,} settings on {self.num_qubits} wires. {self._remedy(ensemble)}"
        )
        return Shortfall(added=prior * scale**2, warning=warning)

    def _name(self, term: int, wires: Sequence[Hashable]) -> str:
        x, z = (unpack(part[term], self.num_qubits) for part in (self._x, self._z))
        return " ".join(f"{' XZY'[k]}{w}" for k, w in zip(x + 2 * z, wires, strict=True) if k)

    def _remedy(self, ensemble: Ensemble) -> str:
        def variance(size: int) -> float:
            blocks = Ensemble("complex", self.num_qubits, size, 1 / (2**size + 1))
            return self.spreads(blocks).random

        best = min(range(1, min(self.num_qubits, 5)), key=variance, default=ensemble.block_size)
        if best != ensemble.block_size and variance(best) < self.spreads(ensemble).random:
            return f"Use block_size={best}, or qml.expval."
        return "Use more settings, or qml.expval."
