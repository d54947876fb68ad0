"""The error bar of a weighted sum of estimates that share their settings, as a gradient's do.

Arithmetic on estimates would give it too, but each entry of a gradient would then keep its own
vector of errors. Here all entries are found by products of matrices, and keep four numbers each.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._estimation.estimator import Estimator, Scorers
from pl_espovm._estimation.mitigation import Mitigation
from pl_espovm._estimation.moments import Moments, variance_noise
from pl_espovm._estimation.samples import Sample
from pl_espovm._estimation.sources import Sources
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._schemes.plan import Record

_NUMBERS_AT_ONCE = 1 << 22
_ROUNDING = 1e-12

Samples = Sequence[Sample | None]
Overlap = tuple[Sequence[int], FloatArray]
"""Shifts that shared a circuit, and the covariances of their own errors, with 0 on the diagonal."""


@dataclass(frozen=True)
class Shift:
    """The estimate at one shift, with its error in three parts."""

    own: Moments
    """The value, and the error that is independent of every other shift's."""
    errors: FloatArray
    """What each random setting adds to the error. Other shifts had the same settings."""
    deviations: FloatArray
    """How far each uncertainty of a fitted noise model moves the value."""
    sources: Sources
    noise: MeasurementNoise | None = None
    """That model. Shifts whose jobs had different controls have different ones."""

    @classmethod
    def exact(cls, value: float) -> "Shift":
        return cls(Moments(value), np.empty(0), np.empty(0), Sources())

    @classmethod
    def of(
        cls, estimator: Estimator, record: Record, samples: Samples, effect: Mitigation
    ) -> "Shift":
        sampled, rest, found = estimator.moments(record, samples, effect.gain)
        errors = {
            k: each
            for k, (stratum, each) in enumerate(zip(record.scheme.strata, found, strict=True))
            if stratum.varies and each is not None and len(each) > 1
        }
        total, shared = sampled + rest, sum(map(Moments.of_errors, errors.values()), Moments())
        own = Moments(
            total.mean,
            np.maximum(total.variance - shared.variance, 0),
            total.third - shared.third,
            max(total.variance_noise - shared.variance_noise, 0),
        )
        sources = Sources.of([record], estimator.noise)
        lined_up = _of_random_settings(record, errors)
        return cls(own, lined_up, effect.deviations, sources, estimator.noise)

    @classmethod
    def to_steer_by(
        cls, parts: Sequence[tuple[float, Estimator]], record: Record, kept: Scorers
    ) -> "Shift":
        """Estimate a weighted sum of quantities, with just the variance that the shots show.

        Only if they show none does it allow for outcomes that were not seen.
        """
        samples = [estimator.samples(record, kept) for _, estimator in parts]
        value, errors = 0.0, dict[int, FloatArray]()
        for (weight, estimator), own in zip(parts, samples, strict=True):
            value += weight * estimator.mean(own)
            for k, each in estimator.errors(record, own).items():
                errors[k] = weight * each + errors.get(k, 0.0)
        strata = record.scheme.strata
        variance = sum(float(each @ each) for k, each in errors.items() if not strata[k].varies)
        shared = _of_random_settings(record, errors)
        if variance + shared @ shared <= (_ROUNDING * value) ** 2:
            for (weight, estimator), own in zip(parts, samples, strict=True):
                sampled, rest, _ = estimator.moments(record, own, 1.0)
                variance += weight**2 * (sampled + rest).variance
        return cls(Moments(value, variance), shared, np.empty(0), Sources())


def _of_random_settings(record: Record, errors: Mapping[int, FloatArray]) -> FloatArray:
    """Line up the errors of all random settings. Those of a stratum that is not needed are 0."""
    pairs = enumerate(zip(record.scheme.strata, record.settings, strict=True))
    found = [
        errors.get(k, np.zeros(len(own))) for k, (s, own) in pairs if s.varies and len(own) > 1
    ]
    return np.concatenate([np.empty(0), *found])


def covariances(record: Record, scored: Sequence[tuple[Estimator, Samples]]) -> FloatArray:
    """Return what the shots of fixed settings add to the covariances between several estimates."""
    errors = [estimator.errors(record, samples) for estimator, samples in scored]
    found = np.zeros((len(scored), len(scored)))
    for k, stratum in enumerate(record.scheme.strata):
        if not stratum.varies and (rows := [row for row, own in enumerate(errors) if k in own]):
            table = np.array([errors[row][k] for row in rows])
            found[np.ix_(rows, rows)] += table @ table.T
    np.fill_diagonal(found, 0)
    return found


def weighted_sums(
    weights: FloatArray,
    shifts: Mapping[int, Shift],
    draws: Iterable[Sequence[int]],
    overlaps: Sequence[Overlap],
) -> FloatArray:
    """Return the fields of the :class:`Moments` of each row of ``weights @ shifts``, as 4 rows.

    A shift is keyed by its column. Each of the ``draws`` lists those that had the same settings.
    """
    columns = sorted(shifts)
    own = np.array([list(vars(shifts[k].own).values()) for k in columns]).reshape(-1, 4)
    fields = np.array([weights[:, columns] ** (k + 1) @ own[:, k] for k in range(4)])
    if overlaps:
        added = sum(((weights[:, k] @ each) * weights[:, k]).sum(axis=1) for k, each in overlaps)
        factors = np.maximum(1 + added / np.where(fields[1] > 0, fields[1], np.inf), 0)
        # Errors that go together are fewer independent ones, so their variance is less certain.
        fields[1:] *= [factors, factors**2, factors**2 * np.maximum(factors, 1)]
    models: dict[int, list[int]] = {}
    for k in columns:
        models.setdefault(id(shifts[k].noise), []).append(k)
    for alike in models.values():
        moves = weights[:, alike] @ [shifts[k].deviations for k in alike]
        fields[1] += np.square(moves).sum(axis=1)
    for draw in draws:
        # A device may have returned no shot for some settings of some shifts.
        for count in {len(shifts[k].errors) for k in draw} - {0}:
            alike = [k for k in draw if len(shifts[k].errors) == count]
            fields[1:] += _shared(weights[:, alike], np.array([shifts[k].errors for k in alike]))
    return fields


def _shared(weights: FloatArray, errors: FloatArray) -> FloatArray:
    """Return the variance, third cumulant and variance's variance, as ``Moments.of_errors``."""
    count, found = errors.shape[1], np.zeros((3, len(weights)))
    rows, step = np.flatnonzero(weights.any(axis=1)), max(1, _NUMBERS_AT_ONCE // count)
    for start in range(0, len(rows), step):
        part = rows[start : start + step]
        sums = weights[part] @ errors
        squares = sums * sums
        variance = squares.sum(axis=1)
        noise = variance_noise(count, variance, (squares * squares).sum(axis=1))
        found[:, part] = variance, (squares * sums).sum(axis=1), noise
    return found
