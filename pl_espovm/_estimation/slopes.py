"""The error bar of a gradient in a target or in an observable's coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pl_espovm._core.packing import all_ones, random_strings
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._core.tensors import Cotangent
from pl_espovm._estimation.density import ShadowDensity
from pl_espovm._estimation.estimator import Estimator
from pl_espovm._estimation.moments import Moments
from pl_espovm._estimation.samples import Sample
from pl_espovm._kernels.bits import ComplexArray, FloatArray, IntArray
from pl_espovm._schemes.plan import Record
from pl_espovm._states.state import PureState

_RESAMPLES = 40
_BLANKS = 16
_WHOLE = np.ones(1)


class Slopes(NamedTuple):
    """A gradient in a target or an observable, with resampled ones that give its error bar."""

    value: Sequence[Cotangent]
    resampled: list[Sequence[Cotangent]]
    """Gradients from random halves of the data, each about a standard error from ``value``."""
    moved: list[Sequence[Cotangent]]
    """One for each independent uncertainty of a fitted noise model."""

    @classmethod
    def of(cls, estimator: Estimator, record: Record, rng: np.random.Generator) -> "Slopes":
        quantity, scheme, noise = estimator.quantity, estimator.scheme, estimator.noise
        samples = estimator.samples(record)
        whole = estimator.density(record, samples, _WHOLE)
        counts = [len(sample.values) for sample in samples if sample]
        unseen = _Unseen(whole, min(counts, default=record.num_shots), rng)
        halves = (
            estimator.density(record, [_halved(sample, rng) for sample in samples], _WHOLE)
            for _ in range(_RESAMPLES)
        )
        models = [] if noise is None else noise._deviations(scheme.wires)
        moved = (replace(whole, scores=scheme.scores(quantity, rates)) for rates in models)
        return cls(
            quantity.cotangents(whole),
            [quantity.cotangents(_Doubted(half, unseen)) for half in halves],
            list(map(quantity.cotangents, moved)),
        )


def _halved(sample: Sample | None, rng: np.random.Generator) -> Sample | None:
    """Double the weights of a random half of the independent values, and drop the rest."""
    if not sample or (size := len(sample.values)) < 2:
        return sample
    signs = rng.choice([-1.0, 1.0], size) * np.sqrt(size / (size - 1))
    return sample._replace(weights=sample.weights * (1 + signs - sample.weights @ signs))


class _Unseen:
    """Draws the errors that no resampling shows: from outcomes and words that never came up."""

    def __init__(self, density: ShadowDensity, count: int, rng: np.random.Generator) -> None:
        self._density, self._count, self._rng = density, count, rng
        self._words: dict[bytes, FloatArray] = {}

    def _signs(self, shape: tuple[int, ...]) -> FloatArray:
        return self._rng.choice([-1.0, 1.0], shape)

    def of_overlaps(self, *shape: int) -> FloatArray:
        return self._signs(shape) * Moments.of_unseen(1, self._count).variance ** 0.5

    def of_words(self, x: IntArray, z: IntArray) -> FloatArray:
        if (key := x.tobytes() + z.tobytes()) not in self._words:
            # With random outcomes, a word's variance is one over the number of its readings.
            blanks = [self._blank().pauli_expectations(x, z) for _ in range(_BLANKS)]
            shares = np.var(blanks, axis=0, ddof=1)
            errors = np.minimum(Moments.of_unseen(2, 1).variance ** 0.5 * shares, 1)
            self._words[key] = np.where(shares > 0, errors, (x | z).any(axis=1))
        return self._signs((len(x),)) * self._words[key]

    def _blank(self) -> ShadowDensity:
        """Return the same settings with random outcomes."""
        record = self._density.record
        ones = all_ones(len(record.scheme.wires))
        parts = tuple(
            Snapshots(settings, random_strings(self._rng, settings.num_shots, ones))
            for settings in record.settings
        )
        return replace(self._density, record=replace(record, snapshots=parts))


@dataclass(frozen=True)
class _Doubted:
    """The shadow's operator ρ̂, with a random allowance for rare outcomes added to each answer."""

    density: ShadowDensity
    unseen: _Unseen

    def apply(self, vector: ComplexArray) -> ComplexArray:
        return self.density.apply(vector) + self.unseen.of_overlaps(len(vector), 2) @ [1, 1j]

    def fidelity(self, target: PureState) -> float:
        return self.density.fidelity(target) + float(self.unseen.of_overlaps())

    def pauli_expectations(self, x: IntArray, z: IntArray) -> FloatArray:
        return self.density.pauli_expectations(x, z) + self.unseen.of_words(x, z)
