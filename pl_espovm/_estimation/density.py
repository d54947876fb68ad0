"""The shadow as an operator ρ̂, for gradients with respect to what is asked of it.

Every estimate is tr(ρ̂O). ρ̂ is only ever applied, a chunk of settings at a time, so memory does
not grow as shots × 2ⁿ.
"""

from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from pl_espovm._core.runner import Runner, chunk_size
from pl_espovm._core.snapshots import Settings
from pl_espovm._estimation.scoring import Scorer
from pl_espovm._kernels import pauli, walsh
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.base import Quantity, corrected_vector
from pl_espovm._quantities.inverse import Inverse
from pl_espovm._schemes.record import Record
from pl_espovm._states.base import PureState


def histograms(settings: Settings, outcomes: IntArray, weights: FloatArray) -> FloatArray:
    """Sum the shots' weights by setting and outcome, shape ``(settings, 2ⁿ)``."""
    size = 2**settings.num_qubits
    cells = settings.owners * size + outcomes[:, 0]
    return np.bincount(cells, weights, len(settings) * size).reshape(-1, size).astype(float)


@dataclass(frozen=True, eq=False)
class ShadowDensity:
    """A record with a weight for each of its random shots and computational-basis shots."""

    record: Record
    inverse: Inverse
    weights: FloatArray
    basis_weights: FloatArray
    runner: Runner

    def _chunks(self, nanoseconds_each: float) -> list[tuple[Settings, IntArray, FloatArray]]:
        random = self.record.random
        offsets = random.settings.offsets
        return [
            (
                random.settings[p],
                random[p].outcomes,
                self.weights[offsets[p.start] : offsets[p.stop]],
            )
            for p in random.settings.slices(chunk_size(nanoseconds_each))
        ]

    def basis_probabilities(self) -> FloatArray:
        """Return the diagonal of ρ̂ that the computational-basis copies give."""
        size = 2**self.inverse.ensemble.num_qubits
        counts = np.bincount(self.record.basis[:, 0], self.basis_weights, size).astype(float)
        signs = self.inverse.readout_signs
        return counts if signs is None else corrected_vector(counts, signs, adjoint=True)

    def apply(self, vector: ComplexArray) -> ComplexArray:
        stratified = self.inverse.ensemble.stratified
        image = vector * (self.basis_probabilities() if stratified else 1 / len(vector))
        chunks = self._chunks(300 + 4 * self.inverse.ensemble.num_qubits * len(vector))
        tasks = [partial(_apply, self.inverse, vector, *chunk) for chunk in chunks]
        for part in self.runner.run(tasks, "gradient"):
            image += part
        return image

    def fidelity(self, target: PureState) -> float:
        quantity, random = cast(Quantity, target), self.record.random
        scores, _ = Scorer(quantity, random.settings, self.inverse, self.runner)(random.outcomes)
        if not (self.inverse.ensemble.stratified and len(self.record.basis)):
            return float(self.weights @ scores + quantity.trace_mean)
        diagonal = quantity.diagonal(self.record.basis, self.inverse.readout_signs)
        return float(self.weights @ scores + self.basis_weights @ diagonal)

    def pauli_expectations(self, x: IntArray, z: IntArray) -> FloatArray:
        values = np.zeros(len(x))
        chunks = self._chunks(300 + 4 * x.size)
        tasks = [partial(_pauli_expectations, self.inverse, x, z, *chunk) for chunk in chunks]
        for part in self.runner.run(tasks, "gradient"):
            values += part
        diagonal = ~x.any(axis=1)
        if self.inverse.ensemble.stratified:
            signs = self.inverse.readout_signs
            if signs is None:
                signs = np.tile([1.0, -1.0], (self.inverse.ensemble.num_qubits, 1))
            factors = np.stack([np.ones_like(signs), signs], axis=2)[::-1].copy()
            basis = self.record.basis
            values[diagonal] = pauli.product_sums(basis, self.basis_weights, z[diagonal], factors)
        values[diagonal & ~z.any(axis=1)] = 1.0
        return values


def _apply(
    inverse: Inverse,
    vector: ComplexArray,
    settings: Settings,
    outcomes: IntArray,
    weights: FloatArray,
) -> ComplexArray:
    """Return Σ V†·diag(f)·V·vector, where f is a setting's histogram through the inverse."""
    counts = histograms(settings, outcomes, weights)
    if inverse.uniform:
        excess = len(vector) * counts - counts.sum(axis=1, keepdims=True)
        filtered = inverse.ensemble.overlap_scale * excess
    else:
        spectra = walsh.transform(counts) * inverse.all_weights(settings)
        filtered = walsh.transform(spectra) / len(vector)
    rotated = walsh.rotate(vector, settings.words, settings.num_qubits)
    return walsh.rotate_back(rotated * filtered, settings.words, settings.num_qubits)


def _pauli_expectations(
    inverse: Inverse,
    x: IntArray,
    z: IntArray,
    settings: Settings,
    outcomes: IntArray,
    weights: FloatArray,
) -> FloatArray:
    starts, found = pauli.measured(x, z, settings.words, settings.num_qubits)
    masks = found[:, :-2].copy()
    means = pauli.parity_sums(settings.offsets, outcomes, weights, starts, masks)
    values = found[:, -1] * inverse.weights(settings, starts, masks) * means
    return np.bincount(found[:, -2], values, len(x)).astype(float)
