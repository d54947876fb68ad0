"""The density matrix and the purity of a small register."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise, Rates
from pl_espovm._core.errors import MAX_MATRIX_QUBITS, check_size, warn
from pl_espovm._core.packing import unpack
from pl_espovm._core.runner import chunk_size
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._estimation.moments import Moments, group_edges, median_of_means
from pl_espovm._kernels import walsh
from pl_espovm._kernels.bits import I_POWERS, ComplexArray, FloatArray, IntArray
from pl_espovm._quantities.base import corrected_vector
from pl_espovm._quantities.inverse import Inverse
from pl_espovm._schemes.ensemble import Ensemble, EnsembleScheme
from pl_espovm._schemes.plan import Record

_USELESS_PURITY_ERROR = 0.25
_PURITY_STEP = 4.0
"""A rare setting moves a fidelity's score by about 2, and enters each pair from both sides."""


@dataclass(frozen=True, eq=False)
class _Data:
    """An ensemble's snapshots and the computational-basis outcomes, and what undoes their noise."""

    ensemble: Ensemble
    random: Snapshots
    basis: IntArray
    inverse: Inverse
    signs: FloatArray | None

    @classmethod
    def of(cls, record: Record, rates: Rates | None, what: str, groups: int) -> "_Data":
        """Refuse a record that does not hold the whole state in each of ``groups``."""
        scheme, (random, *rest) = record.scheme, record.snapshots
        remedy = "Collect a shadow of fewer wires, with shadow(wires=...)."
        check_size(
            f"the shadow for a {what}", len(scheme.wires), MAX_MATRIX_QUBITS, "qubits", remedy
        )
        if not isinstance(scheme, EnsembleScheme) or scheme.ensemble.real:
            raise ValueError(
                f"a {scheme.name} shadow misses some of the state, as a real one holds only its "
                f"real part, and so gives no {what}. Collect with ensemble='complex'."
            )
        ensemble, basis = scheme.ensemble, rest[0].outcomes if rest else random.outcomes[:0]
        shots = len(basis) if rest else np.inf if ensemble.chances.all() else 0
        if not min(len(random.settings), shots) >= groups:
            raise ValueError(
                f"a {what} needs {groups} or more of both random settings and computational-basis "
                f"shots, and there are {len(random.settings)} and {shots}. Collect more, or use "
                "fewer groups."
            )
        channel = None if rates is None else ensemble.channel(scheme.layout, rates)
        signs = None if channel is None else channel.unbiased_signs()
        return cls(ensemble, random, basis, Inverse(ensemble, channel), signs)


def _pauli_estimates(data: _Data) -> Iterator[tuple[IntArray, FloatArray]]:
    """Yield, for runs of settings, the words that each measures and its estimates of them."""
    n = data.ensemble.num_qubits
    for part in data.random.settings.slices(chunk_size(300 + 4 * n * 2**n)):
        settings = data.random.settings[part]
        words, signs = walsh.measured_paulis(settings.words, n)
        frequencies = data.random[part].histograms(1 / settings.shots[settings.owners])
        yield words, signs * walsh.transform(frequencies) * data.inverse.all_weights(settings)


def _pauli_means(data: _Data) -> FloatArray:
    """Return the random settings' estimate of ⟨P⟩ for all 4ⁿ words."""
    settings = data.random.settings
    means, weights, done = np.zeros(4**settings.num_qubits), settings.shots / settings.num_shots, 0
    for words, values in _pauli_estimates(data):
        np.add.at(means, words.ravel(), (weights[done : done + len(words), None] * values).ravel())
        done += len(words)
    return means


def _diagonal(data: _Data) -> FloatArray:
    """Return the part of the diagonal that the random settings leave out."""
    size = 2**data.ensemble.num_qubits
    if data.ensemble.has_h:
        return np.full(size, 1 / size)
    counts = np.bincount(data.basis[:, 0], minlength=size) / len(data.basis)
    return counts if data.signs is None else corrected_vector(counts, data.signs, adjoint=True)


def density_matrix(record: Record, noise: MeasurementNoise | None) -> ComplexArray:
    """Return the unbiased estimate Σ ⟨P⟩·P/2ⁿ."""
    wires = record.scheme.wires
    data, size = (
        _Data.of(record, noise and noise._rates(wires), "density matrix", 1),
        2 ** len(wires),
    )
    means, y = _pauli_means(data).reshape(size, size) / size, np.arange(size)
    matrix = np.diag(_diagonal(data)).astype(complex)
    for x, row in enumerate(means):
        phased = row * I_POWERS[np.bitwise_count(x & y) & 3]
        real, imag = walsh.transform(np.array([phased.real, phased.imag]))
        matrix[y ^ x, y] += real + 1j * imag
    return matrix


def nearest_state(matrix: ComplexArray) -> ComplexArray:
    """Return the state nearest in Frobenius norm: project the eigenvalues on the simplex."""
    values, vectors = np.linalg.eigh(matrix)
    shift = ((np.cumsum(values[::-1]) - 1) / np.arange(1, len(values) + 1)).max()
    return (vectors * np.maximum(values - shift, 0)) @ vectors.conj().T


def _pair_mean(with_mean: FloatArray, with_self: FloatArray, weights: FloatArray) -> Moments:
    """Average ⟨yᵢ, yⱼ⟩ over pairs i ≠ j, given each yᵢ's product with the mean and with itself."""
    with_others = with_mean - weights * with_self
    mean = float(weights @ with_others / (1 - weights @ weights))
    # Each item is in a pair from both sides. Two items make one pair, which has no spread.
    leverage = 2 * len(weights) / (len(weights) - 2) if len(weights) > 2 else np.nan
    return Moments.of_mean(mean, leverage * with_others / (1 - weights), weights)


def _purity(data: _Data) -> Moments:
    settings, size = data.random.settings, 2**data.ensemble.num_qubits
    means, products = _pauli_means(data), []
    for words, values in _pauli_estimates(data):
        products.append([(values * means[words]).sum(axis=1), (values * values).sum(axis=1)])
    with_mean, with_self = np.concatenate(products, axis=1) / size
    moments = _pair_mean(with_mean, with_self, settings.shots / settings.num_shots)
    # A word counts only once two settings have measured it. A pure state may lie in 2ⁿ of the
    # rarest words, and the spread cannot show pairs that never came.
    chances = data.ensemble.chances
    hits = len(settings) * np.prod(
        chances[:, 0] if data.ensemble.one_block else chances.min(axis=1)
    )
    moments = replace(moments, variance=np.maximum(moments.variance, min(2 / size / hits**2, 1.0)))
    moments += Moments.of_unseen(_PURITY_STEP, len(settings))
    if data.ensemble.has_h:
        return moments + Moments(1 / size)

    diagonal, shots, signs = _diagonal(data), len(data.basis), data.signs
    with_self = np.ones(shots)
    if signs is not None:
        diagonal, bits = corrected_vector(diagonal, signs), unpack(data.basis, len(signs))
        with_self = ((1 + signs[np.arange(len(signs)), bits] ** 2) / 2).prod(axis=1)
    collisions = _pair_mean(diagonal[data.basis[:, 0]], with_self, np.full(shots, 1 / shots))
    return moments + collisions + Moments.of_unseen(2.0, shots)


def purity(record: Record, noise: MeasurementNoise | None, groups: int) -> Moments:
    """Return tr(ρ²) as the mean of tr(ρ̂ᵢρ̂ⱼ) over pairs of different settings, which is unbiased."""
    wires = record.scheme.wires
    data = _Data.of(record, noise and noise._rates(wires), "purity", 2 * groups)
    moments = _purity(data)
    shifts = [
        _purity(_Data.of(record, rates, "purity", 2)).mean - moments.mean
        for rates in (noise._deviations(wires) if noise else ())
    ]
    if groups > 1:
        sizes = len(data.random.settings), len(data.basis)
        runs = zip(*(pairwise(group_edges(size, groups)) for size in sizes), strict=True)
        parts = [
            _purity(replace(data, random=data.random[a:b], basis=data.basis[c:d]))
            for (a, b), (c, d) in runs
        ]
        # Groups lose the pairs between them, so their own variances count, not the whole's.
        pooled = replace(moments, variance=sum(part.variance for part in parts) / groups**2)
        moments, _ = median_of_means(np.array([part.mean for part in parts]), pooled)
    moments += Moments(variance=float(np.square(shifts).sum()))
    if not moments.variance < _USELESS_PURITY_ERROR**2:
        warn(
            f"{len(data.random.settings):,} settings are too few for the purity of "
            f"{len(wires)} wires, which takes many times 2ⁿ. Collect more."
        )
    return moments
