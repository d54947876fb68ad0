"""From the snapshots of a run to an estimate with an error bar.

    estimate = tr(O)/2ⁿ + Σ over strata of the mean score

Strata are independent, so their variances add too. Where a stratum's settings are random, the
independent values are the settings' mean scores. Where it has one setting, or a complete set of
them, they are the shots'.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._core.errors import brief, warn
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Settings, Snapshots
from pl_espovm._core.tensors import Cotangent
from pl_espovm._estimation.density import ShadowDensity
from pl_espovm._estimation.fitted_noise import noise_of
from pl_espovm._estimation.mitigation import Mitigation, check_gain, mitigation
from pl_espovm._estimation.moments import Moments, errors_of_mean, median_of_means
from pl_espovm._estimation.samples import Sample, controlled
from pl_espovm._estimation.scoring import Scorer, setting_means
from pl_espovm._estimation.sketch import sketch_of
from pl_espovm._estimation.sources import Sources, calibration_errors
from pl_espovm._estimation.unseen import Unseen
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.shots import Size
from pl_espovm._schemes.stratum import Score

_SHARE_THAT_MATTERS = 0.1
LEAST_TWIRLS = 5
"""From so many pairs of circuits on, a twirled fixed setting's error bar is their spread."""

Scorers = dict[Score, Scorer]
"""Work on settings that is kept between records which share them, as a gradient's shifts do."""


class Answer(NamedTuple):
    """An estimate, its gradient in any trained target or observable, and its error's sources."""

    moments: Moments
    cotangents: Sequence[Cotangent]
    sources: Sources


def check_control_variate(value: object) -> None:
    """Refuse an option that is not a bool or ``None``."""
    if value is not None and not isinstance(value, bool):
        raise ValueError(f"control_variate is {brief(value)}. Use True, False or None.")


class Estimator:
    """Estimates one quantity from any record of one scheme.

    Args:
        noise: the noise of the measurement circuit, to be undone.
        groups: take the median of this many means.
        control_variate: by default it is used where settings have several shots.
    """

    def __init__(
        self,
        quantity: Quantity,
        scheme: Scheme,
        runner: Runner,
        noise: MeasurementNoise | None = None,
        groups: int = 1,
        control_variate: bool | None = None,
    ) -> None:
        self.quantity, self.scheme, self.noise = quantity, scheme, noise
        self._runner, self.groups, self.control_variate = runner, groups, control_variate
        self.rates = None if noise is None else noise._rates(scheme.wires)
        self.scores = scheme.scores(quantity, self.rates)
        self._latest: Estimator | None = None

    def _with(self, noise: MeasurementNoise | None) -> "Estimator":
        return Estimator(
            self.quantity, self.scheme, self._runner, noise, self.groups, self.control_variate
        )

    def of(self, quantity: Quantity) -> "Estimator":
        """Return the same estimator for another quantity."""
        return Estimator(
            quantity, self.scheme, self._runner, self.noise, self.groups, self.control_variate
        )

    def on(self, record: Record) -> "Estimator":
        """Return the estimator for a record, which differs if its controls give the noise."""
        if (noise := noise_of(record, self.noise)) is self.noise:
            return self
        if (latest := self._latest) is None or latest.noise is not noise:
            self._latest = latest = self._with(noise)
        return latest

    @cached_property
    def unmitigated(self) -> "Estimator":
        """The same with no noise undone."""
        return self._with(None)

    @property
    def reaches(self) -> bool:
        """Whether the scheme's scores measure all of the quantity."""
        return all(np.isfinite(score.spread) for score in self.scores)

    def check_reach(self) -> None:
        """Raise if no number of the scheme's shots would measure the quantity."""
        if not self.reaches:
            raise ValueError(
                f"this shadow ({self.scheme.description}) never measures part of what is asked. "
                f"{self.scheme.blind_spot()}"
            )

    def check(self, sizes: Sequence[Size | Settings]) -> None:
        """Raise if strata of these sizes give no estimate, and warn if they only just do."""
        self.check_reach()
        needed = [(s, size) for s, size in zip(self.scores, sizes, strict=True) if s.spread]
        counts = [size.num_settings if s.stratum.varies else size.num_shots for s, size in needed]
        complete = [s.stratum.complete_set(z) for s, z in needed if isinstance(z, Settings)]
        if fewest := [int(np.bincount(bases).min()) for bases in complete if bases is not None]:
            counts = fewest  # Such a stratum is alone, and reads no word too rarely.
        if self.groups > (most := min(filter(None, counts), default=self.groups)):
            raise ValueError(
                f"groups is {self.groups}, but the data fills at most {most}. Lower it."
            )
        shots = max(1, sum(size.num_shots for size in sizes if size.num_shots > 1))
        variance = sum(score.spread**2 for score, _ in needed)
        messages = []
        for (score, _), count in zip(needed, counts, strict=True):
            score.check()
            if fewest:
                continue
            if count >= 2:
                messages.append(score.shortfall(count, self.scheme.wires).warning)
            elif score.stratum.varies:
                messages.append(
                    f"the shots fall in {count} random setting, and an error bar needs the "
                    "spread between at least two, so it is NaN. Lower shots_per_setting."
                )
            elif (10 * shots + 1) * score.spread**2 > variance:
                messages.append(score.stratum.missing_shots(count))
        for message in dict.fromkeys(filter(None, messages)):
            warn(message)

    @property
    def predicted_gain(self) -> float:
        """The factor by which mitigation is expected to enlarge the scores."""
        needed = [score for score in self.scores if score.spread]
        if self.noise is None or not needed:
            return 1.0
        power = sum((score.gain * score.spread) ** 2 for score in needed)
        return float(np.sqrt(power / sum(score.spread**2 for score in needed)))

    def check_damping(self) -> None:
        """Warn, before any shot is spent, of noise that is too strong to invert."""
        check_gain(self.predicted_gain, self.scheme, self.quantity, self.rates)

    def samples(self, record: Record, kept: Scorers | None = None) -> list[Sample | None]:
        """Return each stratum's independent values, or ``None`` if it is not needed or empty."""
        return [
            self._sample(score, snapshots, kept)
            if score.spread and len(snapshots.outcomes)
            else None
            for score, snapshots in zip(self.scores, record.snapshots, strict=True)
        ]

    def _sample(self, score: Score, snapshots: Snapshots, kept: Scorers | None) -> Sample:
        settings, control = snapshots.settings, self.control_variate
        if (bases := score.stratum.complete_set(settings)) is not None:
            return Sample.of_complete_set(self._scores(score, snapshots, kept)[0], bases)
        if not score.stratum.varies:
            scores = self._scores(score, snapshots, kept)[0]
            return Sample.of(scores, np.full(len(scores), 1 / len(scores)))
        if _terms_can_narrow(score, settings):
            return self._sample_by_terms(score, snapshots, kept)
        if control is None:  # With one shot per setting it costs more time than it saves.
            control = settings.repeats > 1.5 and not self.quantity.trainable
        own_mean = score.own_mean if control and len(settings) > 2 else None
        scores, own = self._scores(score, snapshots, kept, own_mean is not None)
        return _of_settings(settings, scores, own, own_mean)

    def _scores(
        self, score: Score, snapshots: Snapshots, kept: Scorers | None, control: bool = False
    ) -> tuple[FloatArray, FloatArray]:
        scorer = None if kept is None else kept.get(score)
        if scorer is None or scorer.settings is not snapshots.settings:
            scorer = Scorer(score, snapshots.settings, self._runner, control, kept is not None)
        if kept is not None:
            kept[score] = scorer
        return scorer(snapshots.outcomes)

    def _sample_by_terms(self, score: Score, snapshots: Snapshots, kept: Scorers | None) -> Sample:
        """Score a sum of targets one by one, so that their own scores show the settings' luck.

        Their control variates are not subtracted: where the targets' scores cancel, as in a code
        space, that would add noise.
        """
        settings, terms, none = snapshots.settings, [], np.empty(0)
        total, shift = np.zeros(settings.num_shots), 0.0
        for weight, term in score.terms:
            scores, own = self._scores(term, snapshots, kept, control=True)
            sample = _of_settings(settings, scores, own, term.own_mean)
            total += weight * scores
            shift += weight * (scores.mean() - sample.mean)
            terms.append(sample._replace(values=none, weights=none, residuals=none))
        sample = _of_settings(settings, total, none, None)
        return sample._replace(terms=tuple(terms), settings_error=shift)

    def value(self, record: Record, kept: Scorers | None = None) -> float:
        """Return the estimate without its error bar."""
        return self.mean(self.samples(record, kept))

    def mean(self, samples: Sequence[Sample | None]) -> float:
        """Return the estimate that these samples give."""
        pairs = zip(self.scores, samples, strict=True)
        means = [
            _stand_in(score).mean if sample is None else sample.mean for score, sample in pairs
        ]
        return self.quantity.trace_mean + sum(means)

    def estimate(self, record: Record) -> Answer:
        """Return the estimate with all that its error bar needs."""
        samples, effect = self.samples(record), self.mitigation(record)
        moments, rest, errors = self.moments(record, samples, effect.gain)
        shares = np.ones(1)
        if self.groups > 1 and any(samples):
            means = np.sum([sample.group_means(self.groups) for sample in samples if sample], 0)
            moments, shares = median_of_means(means, moments)
        rest += Moments(variance=effect.variance)
        sources = sketch_of(record).sources(errors, self._unseen(samples))
        if calibrations := calibration_errors(self.noise, effect.deviations):
            sources = replace(sources, calibrations=calibrations)
        return Answer(moments + rest, self.cotangents(record, samples, shares), sources)

    def _unseen(self, samples: Sequence[Sample | None]) -> Unseen | None:
        """Return the words of a Pauli sum, if all of its allowances are for their rare scores."""
        strata = {}
        for k, (score, sample) in enumerate(zip(self.scores, samples, strict=True)):
            if score.spread:
                count = len(sample.values) if sample and self.groups == 1 else 0
                if not count or (words := score.scored_words(count)) is None:
                    return None
                strata[k] = words, count
        return Unseen.of(strata)

    def moments(
        self, record: Record, samples: Sequence[Sample | None], gain: float
    ) -> tuple[Moments, Moments, list[FloatArray | None]]:
        """Return the part of the estimate that the samples give, the rest, and their errors."""
        moments, rest = Moments(), Moments(self.quantity.trace_mean)
        errors: list[FloatArray | None] = []
        for score, settings, sample in zip(self.scores, record.settings, samples, strict=True):
            if sample is None:
                errors.append(None)
                rest += _stand_in(score)
            else:
                errors.append(own := errors_of_mean(sample.residuals, sample.weights))
                moments += self._moments(score, settings, sample, own, gain)
        return moments, rest, errors

    def errors(self, record: Record, samples: Sequence[Sample | None]) -> dict[int, FloatArray]:
        """Return the independent errors of each stratum that shows a spread, by its index."""
        return {
            k: _errors_of_pairs(settings, sample)
            if self._is_read_in_pairs(score, settings)
            else errors_of_mean(sample.residuals, sample.weights)
            for k, (score, settings, sample) in enumerate(
                zip(self.scores, record.settings, samples, strict=True)
            )
            if sample is not None and len(sample.values) > 1
        }

    def _is_read_in_pairs(self, score: Score, settings: Settings) -> bool:
        twirled = self.scheme.layout.twirled and not score.stratum.varies
        return twirled and len(settings) >= LEAST_TWIRLS

    def mitigation(self, record: Record) -> Mitigation:
        """Return what undoing the noise does to the error bar."""
        if self.noise is None:
            return Mitigation()
        return mitigation(self.quantity, self.scores, record, self.noise)

    def _moments(
        self, score: Score, settings: Settings, sample: Sample, errors: FloatArray, gain: float
    ) -> Moments:
        """Return a stratum's mean, with allowances for what its data cannot show."""
        count, step = len(sample.values), gain * score.extremes.step
        if count < 2 and not score.stratum.varies:
            return Moments(sample.mean) + Moments.of_unseen(step, count)
        if self._is_read_in_pairs(score, settings):
            errors = _errors_of_pairs(settings, sample)
        moments = Moments(sample.mean) + Moments.of_errors(errors)
        if sample.bases is not None:
            turned = 2 * float(np.abs(sample.weights * sample.values).max())
            return moments + Moments.of_unseen(max(step / count, turned), 1)
        shortfall = score.shortfall(count, self.scheme.wires)
        variance = np.maximum(moments.variance + gain**2 * shortfall.added, shortfall.floor)
        moments = replace(moments, variance=variance)
        allowances = _allowances(score, settings, sample, count, gain)
        if sample.terms:
            # The terms may have the same rare settings, so their allowances add up.
            by_terms = sum(
                abs(weight)
                * (each.unseen + np.sqrt(sum(_allowances(term, settings, each, count, gain))))
                for (weight, term), each in zip(score.terms, sample.terms, strict=True)
            )
            # The interval must reach over the error that the drawn settings are known to make.
            allowances = [min(sum(allowances), by_terms**2 + (sample.settings_error / 2) ** 2)]
        return sum((Moments(variance=each) for each in allowances), moments)

    def cotangents(
        self, record: Record, samples: Sequence[Sample | None], shares: FloatArray
    ) -> list[Cotangent]:
        """Return the gradient in the quantity. ``shares`` weights the groups of a median."""
        if not self.quantity.trainable:
            return []
        return self.quantity.cotangents(self.density(record, samples, shares))

    def density(
        self, record: Record, samples: Sequence[Sample | None], shares: FloatArray
    ) -> ShadowDensity:
        """Return the operator ρ̂ whose trace with the quantity is the estimate."""
        weights: list[FloatArray | None] = []
        for settings, sample in zip(record.settings, samples, strict=True):
            own = None if sample is None else sample.weights_in(shares)
            if own is not None and len(own) < settings.num_shots:
                own = np.repeat(own / settings.shots, settings.shots)
            weights.append(own)
        return ShadowDensity(record, self.scores, weights, self._runner)


def _of_settings(
    settings: Settings, scores: FloatArray, own: FloatArray, own_mean: float | None
) -> Sample:
    """Return the settings' mean scores, less the control variate if ``own_mean`` is given."""
    means, weights = setting_means(settings, scores), settings.shots / settings.num_shots
    sample = (
        Sample.of(means, weights) if own_mean is None else controlled(means, weights, own, own_mean)
    )
    return sample._replace(power=float(np.einsum("k,k", scores, scores)) / len(scores))


def _errors_of_pairs(settings: Settings, sample: Sample) -> FloatArray:
    """The shots of a pair of circuits share its twirl, and its moments in time."""
    means = setting_means(settings, sample.residuals)
    return errors_of_mean(means, settings.shots / settings.num_shots)


def _terms_can_narrow(score: Score, settings: Settings) -> bool:
    """Say whether it is a sum of targets whose allowance for rare settings would matter."""
    if not score.terms or len(settings) <= 2 or settings.repeats <= 1.5:
        return False
    allowance = Moments.of_unseen(score.extremes.step, len(settings)).variance
    matters = allowance > _SHARE_THAT_MATTERS * score.spread**2 / settings.num_shots
    return matters and all(term.own_mean is not None for _, term in score.terms)


def _allowances(
    score: Score, settings: Settings, sample: Sample, count: int, gain: float
) -> list[float]:
    """Return the variances to allow for settings and outcomes that were never seen."""
    step = gain * score.extremes.step
    hidden = sample.off_target * score.extremes.setting_step(sample.power / gain**2)
    if sample.rare_step is None:
        return [Moments.of_unseen(max(step, hidden), count).variance]
    rare_settings = (gain * sample.rare_step / count) ** 2
    rare_settings += Moments.of_unseen(hidden, count).variance
    if score.extremes.has_rare_settings:
        rare_settings += sample.unseen**2
    return [rare_settings, Moments.of_unseen(step, settings.num_shots).variance]


def _stand_in(score: Score) -> Moments:
    """Stand in for a stratum with no shots: by 0 if it is not needed, else by its range or NaN."""
    if not score.spread:
        return Moments()
    if score.extremes.mean_range is None:
        return Moments(variance=np.nan)
    low, high = score.extremes.mean_range
    return Moments((low + high) / 2, (high - low) ** 2 / 4)
