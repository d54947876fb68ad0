"""The fidelities to many states that each differ from one target on one qubit, from stars.

A shot scores a state τ as Re(w·conj(τ(x))·τ(x')), for a weight w and two bit strings. For τ = M·σ
with M on one qubit, that needs only σ at those strings with the qubit's bit set to 0 and to 1. So
one sweep over the qubits scores all states.

Where a few settings have many shots each, their luck is most of the error. The target itself meets
the same luck, and its true fidelities are known. So it is sampled too, and its errors subtracted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pl_espovm._circuits.channel import ModelledChannel
from pl_espovm._circuits.noise import MeasurementNoise, Rates
from pl_espovm._core.packing import unpack
from pl_espovm._core.progress import watched
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._estimation.moments import Moments
from pl_espovm._estimation.sketch import sketch_of
from pl_espovm._estimation.string_pairs import OWN_SHOTS, star_pairs, weighted_outcomes
from pl_espovm._kernels.bits import ByteArray, ComplexArray, FloatArray
from pl_espovm._runs.fast_path import sample_plan
from pl_espovm._schemes.plan import Plan, Record
from pl_espovm._schemes.star import Stars
from pl_espovm._schemes.stratum import Stratum
from pl_espovm._workflows.diagnosis.survey_data import Rows, adding_up, cells_of, models_of
from pl_espovm._workflows.diagnosis.tangent_survey import TangentSurvey

_BITS_AT_ONCE = 1 << 18


class NearFidelities:
    """Estimates the fidelities of a survey from one record of stars and their frame's basis."""

    def __init__(
        self, survey: TangentSurvey, record: Record, runner: Runner, rng: np.random.Generator
    ) -> None:
        frame = record.settings[0].all_frames()[0]
        self._survey, self._record, self._runner, self._rng = survey, record, runner, rng
        self._ket, turns = survey.ket.after(dict(enumerate(frame))), frame[survey.qubits]
        self._matrices = turns @ survey.matrices @ turns.conj().transpose(0, 2, 1)
        self._twin = None
        if record.settings[0].repeats > 1.5:
            more = tuple(own.with_shots(OWN_SHOTS * own.shots) for own in record.settings)
            drawn = sample_plan(survey.ket.state(), Plan(record.scheme, more, ""), runner, rng)
            self._twin = self._scored(drawn, [None], OWN_SHOTS)

    def rows(self, noise: MeasurementNoise | None) -> Rows:
        """Return the fidelities with ``noise`` undone."""
        models, explained = models_of(self._record, noise), 0.0
        values, errors = self._scored(self._record.snapshots, models)
        if self._twin is not None:
            own, luck = self._twin
            explained = float(np.clip(values[0] / own[0], 0, 1))
            values -= explained * (own - np.where(np.arange(len(own)), 0.5, 1))
            errors[:, : luck.shape[1]] -= explained * luck
        return Rows(values, errors, np.full(len(values), self._unseen(models[0], explained)))

    def _unseen(self, rates: Rates | None, explained: float) -> float:
        """Return the variance to allow for outcomes and settings that were never seen."""
        scheme, variance = self._record.scheme, 0.0
        scores = scheme.scores(self._survey.target, rates)
        for score, settings in zip(scores, self._record.settings, strict=True):
            step = score.gain * score.extremes.step
            variance += Moments.of_unseen(step, max(settings.num_shots, 1)).variance
            if score.stratum.varies:
                variance += Moments.of_unseen(
                    (1 - explained) * score.spread**2, len(settings)
                ).variance
                variance += score.shortfall(len(settings), scheme.wires).added
        return variance

    def _scored(
        self, snapshots: Sequence[Snapshots], models: Sequence[Rates | None], copies: int = 1
    ) -> tuple[FloatArray, FloatArray]:
        """Return the fidelities and their errors, from so many ``copies`` of each shot."""
        record, count, size = self._record, len(self._matrices), sketch_of(self._record).size
        values, errors = np.zeros(count), np.zeros((size + len(models) - 1, count))
        for k, (stratum, part) in enumerate(zip(record.scheme.strata, snapshots, strict=True)):
            if not (total := len(part.outcomes)):
                continue
            channels = [stratum.channel(record.scheme.layout, rates) for rates in models if rates]
            channel, cells = next(iter(channels), None), cells_of(record, k).repeat(copies)
            adding, mean = adding_up(cells, size), np.zeros(count)
            if channel and channels[1:]:
                flips, weights = channel.trial_faults(channels[1:], part.settings, self._rng)
                struck = self._scores(
                    stratum, channel, replace(part, outcomes=part.outcomes ^ flips)
                )
            for shots, scores in self._scores(stratum, channel, part, self._runner.progress):
                mean += scores.sum(axis=0) / total
                errors[:size] += adding[shots].T @ scores / total
                if channels[1:]:
                    errors[size:] += weights[:, shots] @ (scores - next(struck)[1]) / total
            errors[:size] -= np.outer(adding.sum(axis=0), mean) / total
            values += mean
        return values, errors.T

    def _scores(
        self,
        stratum: Stratum,
        channel: ModelledChannel | None,
        snapshots: Snapshots,
        progress: bool | None = False,
    ) -> Iterator[tuple[slice, FloatArray]]:
        """Yield runs of shots, with each shot's score for each state."""
        settings, step = snapshots.settings, _BITS_AT_ONCE // stratum.num_qubits
        runs = settings.slices(
            max(1, int(step / settings.repeats)) if stratum.varies else len(settings)
        )
        for run in watched(iter(runs), len(runs), "diagnosis", progress):
            terms = list(_pairs(stratum, channel, snapshots[run]))
            first, last = settings.offsets[[run.start, run.stop]]
            for start in range(0, last - first, step):
                own = slice(start, min(start + step, last - first))
                scores = sum(
                    (weights[own] * self._amplitudes(x[own]).conj() * self._amplitudes(y[own])).real
                    for x, y, weights in terms
                )
                yield slice(first + own.start, first + own.stop), np.transpose(scores)

    def _amplitudes(self, bits: ByteArray) -> ComplexArray:
        """Return each state's amplitude at each string, times √2ⁿ."""
        either, qubits = self._ket.either_bit(bits), self._survey.qubits
        found = np.empty((len(qubits), len(bits)), np.complex128)
        for qubit, (pair, ones) in enumerate(zip(either, bits.T, strict=True)):
            matrices = self._matrices[own := qubits == qubit]
            found[own] = np.where(ones, matrices[:, 1] @ pair.T, matrices[:, 0] @ pair.T)
        return found


def _pairs(
    stratum: Stratum, channel: ModelledChannel | None, snapshots: Snapshots
) -> Iterator[tuple[ByteArray, ByteArray, ComplexArray]]:
    """Yield each shot's x, x' and w. In the frame's basis the two strings are the same."""
    if isinstance(stratum, Stars):
        yield from star_pairs(stratum, channel, snapshots)
        return
    n = stratum.num_qubits
    for weights, outcomes in weighted_outcomes(channel, snapshots, readings=False):
        x, gains = _as_held(unpack(outcomes, n), channel)
        yield x, x, (weights * gains * 2.0**-n).astype(np.complex128)


def _as_held(bits: ByteArray, channel: ModelledChannel | None) -> tuple[ByteArray, FloatArray]:
    """Draw weighted strings that undo the readout errors of a basis, which may favour 0 or 1."""
    if channel is None:
        return bits, np.ones(len(bits))
    kept = (1 + (channel.unbiased_signs() * [1, -1])[np.arange(bits.shape[1]), bits]) / 2
    rng = np.random.default_rng(len(bits))
    flips = rng.random(bits.shape) * (2 * kept - 1) > kept
    return bits ^ flips, (np.where(flips, -1, 1) * (2 * kept - 1)).prod(axis=1)
