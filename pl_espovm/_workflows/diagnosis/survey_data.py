"""A survey's fidelities and words from one record, with their joint errors.

The independent errors are the cells of the record's sketch, then the uncertainties of a fitted
noise model, and then each value's own allowance for outcomes that were never seen. The last is left
for what a fit to them must allow for.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pl_espovm._circuits.noise import MeasurementNoise, Rates
from pl_espovm._estimation.estimator import LEAST_TWIRLS, Estimator
from pl_espovm._estimation.moments import Moments
from pl_espovm._estimation.sketch import sketch_of
from pl_espovm._estimation.sources import calibration_errors
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._results.estimate import Estimate
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.sums.group_bases import Basis, Reader
from pl_espovm._schemes.sums.words import Words, members_of
from pl_espovm._workflows.diagnosis.survey import Measured

_VALUES_AT_ONCE = 1 << 22
_LEAST = 1e-12


class Rows(NamedTuple):
    """Some values, their errors in the cells and the noise model, and their own variances."""

    values: FloatArray
    shared: FloatArray
    own: FloatArray


def joined(parts: Sequence[Rows], record: Record) -> Measured:
    """Return all values with all of their errors."""
    values, shared, own = map(np.concatenate, zip(*parts, strict=True))
    errors = np.hstack([shared, np.diag(np.sqrt(own)), np.zeros((len(own), 1))])
    return Measured(values, errors, sketch_of(record).size)


def estimate_of(one: Measured, record: Record | None, noise: MeasurementNoise | None) -> Estimate:
    """Return a single value as an estimate, which keeps its covariance with the record's others."""
    if np.isnan(value := float(one.values)):
        return Estimate(Moments(value, np.inf))
    if record is None or not one.errors.any():
        return Estimate(Moments(value + 0.0))
    sketch, moves = sketch_of(record), len(models_of(record, noise)) - 1
    cells, deviations, own = np.split(one.errors, [sketch.size, sketch.size + moves])
    # Like a calibration's uncertainties, the allowances are shared, and so cancel in a sum.
    shared = calibration_errors(noise, deviations) | {b"%d" % sketch.parts[0].name: own}
    sources = replace(sketch.of_sums(cells), calibrations=shared)
    moments = sources.moments() + Moments(value)
    return Estimate(moments, (), sources, num_shots=record.num_shots)._from(record.provenance)


def models_of(record: Record, noise: MeasurementNoise | None) -> list[Rates | None]:
    """Return the rates to undo, and then those rates as each of their uncertainties moves them."""
    wires = record.scheme.wires
    return [None] if noise is None else [noise._rates(wires), *noise._deviations(wires)]


def cells_of(record: Record, stratum: int) -> IntArray:
    """Return the cell of each shot of a stratum. Shots whose errors go together share one."""
    settings, cells = record.settings[stratum], sketch_of(record).cells[stratum].astype(np.int64)
    if record.scheme.strata[stratum].varies:
        return cells[settings.owners]
    # The shots of a pair of circuits share its twirl, and its moments in time.
    twirls = record.scheme.layout.twirled * np.count_nonzero(settings.shots)
    return cells[settings.offsets[settings.owners]] if twirls >= LEAST_TWIRLS else cells


def fidelity_rows(estimator: Estimator, record: Record) -> Rows:
    """Return one fidelity."""
    effect = estimator.mitigation(record)
    sampled, rest, errors = estimator.moments(record, estimator.samples(record), effect.gain)
    total, cells = sampled + rest, np.hstack([*sketch_of(record).sources(errors).errors.values()])
    own = np.maximum([total.variance - cells @ cells], 0)
    return Rows(np.array([total.mean]), np.append(cells, effect.deviations)[None], own)


def word_rows(words: PauliSum, record: Record, noise: MeasurementNoise | None) -> Rows:
    """Return the mean of each word over all shots of the fixed bases that read it."""
    scheme, sketch = record.scheme, sketch_of(record)
    models = models_of(record, noise)
    bases = {k: stratum for k, stratum in enumerate(scheme.strata) if isinstance(stratum, Basis)}
    members, count = members_of(tuple(bases.values()), Words.of(words)), len(words.values)
    first = next(iter(bases.values()))  # Bases with no gate share one network.
    channels = [None if rates is None else first.channel(scheme.layout, rates) for rates in models]
    sums, cells = np.zeros((len(models), count)), np.zeros((count, sketch.size))
    shots, squares = np.zeros(count), np.ones(count)
    for (k, basis), span in zip(bases.items(), members.spans, strict=True):
        snapshots, read, signs = record.snapshots[k], members.words[span], members.signs[span]
        if (size := len(snapshots.outcomes)) > 1:
            readers = [Reader(basis, members.masks[span], channel) for channel in channels]
            own = np.array([each.means(snapshots.outcomes, np.ones(size)) for each in readers])
            adding = adding_up(cells_of(record, k), sketch.size)
            for run in np.array_split(np.arange(size), 1 + size * len(read) // _VALUES_AT_ONCE):
                residuals = readers[0].values(snapshots.outcomes[run]) - own[0] / size
                cells[read] += (signs * residuals).T @ adding[run]
            sums[:, read] += signs * own
            shots[read] += size
            squares[read] = readers[0].squares
    means = sums / (shots := np.maximum(shots, 1))
    shared = np.hstack([cells / shots[:, None], (means[1:] - means[0]).T])
    return Rows(means[0], shared, squares * Moments.of_unseen(2, 1).variance / shots**2)


def adding_up(cells: IntArray, size: int) -> sparse.csr_array:
    """Return what adds up residuals in their cells, so that the sums' squares are unbiased."""
    scales = np.maximum(1 - np.bincount(cells)[cells] / len(cells), _LEAST) ** -0.5
    return sparse.csr_array((scales, (np.arange(len(cells)), cells)), (len(cells), size))
