"""From scores to an estimate with an error bar.

    ⟨O⟩ = the mean score of the random settings + the mean of ⟨z|D|z⟩ over computational-basis shots

The second mean is the constant tr(O)/2ⁿ where D is flat or the ensemble is not stratified.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise
from pl_espovm._core.errors import warn
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Settings
from pl_espovm._estimation.density import ShadowDensity
from pl_espovm._estimation.moments import Moments, group_edges, median_of_means
from pl_espovm._estimation.scoring import Scorer, setting_means
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.base import Quantity, Spreads
from pl_espovm._quantities.inverse import Inverse
from pl_espovm._results.estimate import Estimate
from pl_espovm._schemes.record import Record, Setup

_PROBE_SETTINGS = 500
_PROBE_SHOTS = 5000
_STRONGEST_GAIN = 10.0


class _Sample(NamedTuple):
    """Independent values with their weights, and what each adds to the error of their mean."""

    values: FloatArray
    weights: FloatArray
    residuals: FloatArray
    rare_step: float | None = None
    """How far a setting that was not drawn might move a value, if that is known to be little."""

    @property
    def mean(self) -> float:
        return float((self.weights * self.values).sum() / self.weights.sum())

    def group_means(self, groups: int) -> FloatArray:
        starts = group_edges(len(self.values), groups)[:-1]
        sums = np.add.reduceat(self.weights * self.values, starts)
        return sums / np.add.reduceat(self.weights, starts)

    def weights_in(self, shares: FloatArray) -> FloatArray:
        """Return the values' weights in a mix of the groups' means."""
        edges = pairwise(group_edges(len(self.values), len(shares)))
        parts = [self.weights[start:stop] for start, stop in edges]
        return np.concatenate([s * w / w.sum() for s, w in zip(shares, parts, strict=True)])


def controlled(means: FloatArray, weights: FloatArray, own: FloatArray, own_mean: float) -> _Sample:
    """Subtract β·(the target's own score - its known mean) from each setting's mean score.

    A state's mean score in a setting is near to a multiple of the target's own, so β is the ratio
    of their totals. It is fitted on the other settings, which keeps the estimate unbiased.
    """
    total, own_total = (weights * means).sum(), (weights * own).sum()
    others = own_total - weights * own
    slopes = np.divide(total - weights * means, others, out=0 * own, where=others > 1e-9 * own_mean)
    slopes = np.clip(slopes, -1, 1)
    values = means - slopes * (own - own_mean)
    # If the drawn settings see little of the target, the ratio rests on little and errs by more.
    leverage = own_mean / np.clip(own_total, own_mean / len(means), own_mean) if own_mean else 1.0
    # What is left comes from the part of the state that is not the target, seen through the same
    # unevenness of the settings.
    unevenness = np.sqrt((weights * (own - own_mean) ** 2).sum())
    rare_step = unevenness * (1 - np.clip(total / own_total if own_total else 0, 0, 1))
    return _Sample(values, weights, leverage * values, float(rare_step))


def check_control_variate(value: object) -> None:
    """Refuse an option that is not a bool or ``None``."""
    if value is not None and not isinstance(value, bool):
        raise ValueError(f"control_variate is {value!r}. Use True, False or None.")


@dataclass(frozen=True, eq=False)
class Question:
    """A quantity, and how it is to be estimated from runs of one setup."""

    quantity: Quantity
    setup: Setup
    noise: MeasurementNoise | None = None
    groups: int = 1
    control_variate: bool | None = None

    @cached_property
    def inverse(self) -> Inverse:
        return self.setup.inverse(self.noise)

    @cached_property
    def spreads(self) -> Spreads:
        return self.quantity.spreads(self.setup.ensemble)

    def lacks_basis(self, random_shots: int, basis_shots: int) -> bool:
        """Say whether computational-basis copies are missing, and would have made a difference."""
        random, basis = self.spreads
        return basis_shots < 2 and 10 * basis**2 * max(random_shots, 1) > random**2

    def check(self, num_settings: int, random_shots: int, basis_shots: int) -> None:
        """Raise if such a run cannot answer the question, and warn if it can only just."""
        ensemble, wires = self.setup.ensemble, self.setup.wires
        if not np.isfinite(self.spreads.random):
            raise ValueError(
                f"this shadow's ensemble ({ensemble.kind}, in blocks of {ensemble.block_size}) "
                "never measures part of what is asked: a real ensemble misses whatever is complex. "
                "Collect with ensemble='complex' and z_fraction='auto'."
            )
        self.quantity.check_inverse(self.inverse)
        sizes = zip(self.spreads, (num_settings, basis_shots), strict=True)
        most = min((size for spread, size in sizes if spread and size), default=self.groups)
        if self.groups > most:
            raise ValueError(
                f"groups is {self.groups}, but the data fills at most {most}. Lower it."
            )
        if self.spreads.random and num_settings < 2:
            warn(
                f"the shots fall in {num_settings} random setting, and an error bar needs the "
                "spread between at least two, so it is NaN. Lower shots_per_setting."
            )
        elif message := self.quantity.shortfall(ensemble, num_settings, wires).warning:
            warn(message)
        if self.lacks_basis(random_shots, basis_shots):
            warn(
                f"there are {basis_shots} computational-basis shots, so the diagonal of what is "
                "asked is unknown and its whole range is in the error bar. Raise z_fraction."
            )


class Estimator:
    """Answers a question on outcomes of fixed settings. With ``reuse``, on many sets of them."""

    def __init__(
        self, question: Question, settings: Settings, runner: Runner, reuse: bool = False
    ) -> None:
        self.question, self.settings, self._runner = question, settings, runner
        quantity, control = question.quantity, question.control_variate
        if control is None:  # With one shot per setting it costs more time than it saves.
            control = settings.repeats > 1.5 and not quantity.trainable
        usable = control and len(settings) > 2
        self._own_mean = quantity.own_mean(question.setup.ensemble) if usable else None
        control = self._own_mean is not None
        self._scorer = Scorer(quantity, settings, question.inverse, runner, control, reuse)

    def samples(self, record: Record) -> tuple[_Sample | None, _Sample | None]:
        """Return the random sample and the computational-basis one, where there and needed."""
        question, settings = self.question, self.settings
        random = basis = None
        if question.spreads.random and len(settings):
            scores, own = self._scorer(record.random.outcomes)
            means, weights = setting_means(settings, scores), settings.shots / settings.num_shots
            random = _Sample(means, weights, means)
            if self._own_mean is not None:
                random = controlled(means, weights, own, self._own_mean)
        if question.spreads.basis and len(record.basis):
            values = question.quantity.diagonal(record.basis, question.inverse.readout_signs)
            basis = _Sample(values, np.full(len(values), 1 / len(values)), values)
        return random, basis

    def _constant(self, basis: _Sample | None) -> float:
        quantity = self.question.quantity
        if not self.question.spreads.basis:
            return quantity.trace_mean
        return sum(quantity.diagonal_range) / 2 if basis is None else 0.0

    def value(self, record: Record) -> float:
        """Return the mean alone, as the shifts of a gradient need it."""
        random, basis = self.samples(record)
        return self._constant(basis) + sum(sample.mean for sample in (random, basis) if sample)

    def estimate(self, record: Record, family: int = 1) -> Estimate:
        """Return the estimate. ``family`` is the number of intervals that must hold together."""
        question = self.question
        random, basis = self.samples(record)
        gain, calibration = self._mitigation(record)
        moments = self._random_moments(random, gain) + self._basis_moments(basis, gain)
        shares = np.ones(1)
        if question.groups > 1 and (random or basis):
            means = sum(sample.group_means(question.groups) for sample in (random, basis) if sample)
            moments, shares = median_of_means(np.asarray(means), moments)
        moments += Moments(self._constant(basis), calibration)
        if not question.quantity.trainable:
            return Estimate(moments, family=family)

        shots = self.settings.shots
        weights = np.zeros(len(shots)) if random is None else random.weights_in(shares) / shots
        basis_weights = np.zeros(len(record.basis)) if basis is None else basis.weights_in(shares)
        weights = np.repeat(weights, shots)
        density = ShadowDensity(record, question.inverse, weights, basis_weights, self._runner)
        return Estimate(moments, question.quantity.cotangents(density), family)

    def _random_moments(self, sample: _Sample | None, gain: float) -> Moments:
        question, settings = self.question, self.settings
        if sample is None:
            return Moments(variance=np.nan if question.spreads.random else 0.0)
        moments = Moments.of_mean(sample.mean, sample.residuals, sample.weights)
        setup = question.setup
        shortfall = question.quantity.shortfall(setup.ensemble, len(settings), setup.wires)
        variance = np.maximum(moments.variance + gain**2 * shortfall.added, shortfall.floor)
        step = 2 * gain * min(question.spreads.random, question.quantity.largest_step)
        moments = replace(moments, variance=variance)
        if sample.rare_step is None:
            return moments + Moments.of_unseen(step, len(settings))
        rare_settings = Moments(variance=(gain * sample.rare_step / len(settings)) ** 2)
        return moments + rare_settings + Moments.of_unseen(step, settings.num_shots)

    def _basis_moments(self, sample: _Sample | None, gain: float) -> Moments:
        low, high = self.question.quantity.diagonal_range
        if sample is None:
            return Moments(variance=(high - low) ** 2 / 4 if self.question.spreads.basis else 0.0)
        unseen = Moments.of_unseen(gain * (high - low), len(sample.values))
        if len(sample.values) < 2:
            return Moments(sample.mean) + unseen
        return Moments.of_mean(sample.mean, sample.residuals, sample.weights) + unseen

    def _mitigation(self, record: Record) -> tuple[float, float]:
        """Return how much mitigation enlarges the scores, and the variance from a fitted model.

        Both are averages over snapshots, so the first few hundred settings give them well enough.
        """
        question = self.question
        if question.noise is None:
            return 1.0, 0.0
        random, basis = record.random[:_PROBE_SETTINGS], record.basis[:_PROBE_SHOTS]

        def probe(inverse: Inverse) -> tuple[float, float]:
            scorer = Scorer(question.quantity, random.settings, inverse, Runner(progress=False))
            parts = [scorer(random.outcomes)[0]]
            if question.spreads.basis:
                diagonal = question.quantity.diagonal(basis, inverse.readout_signs)
                parts.append(diagonal - question.quantity.trace_mean)
            parts = [part for part in parts if len(part)]
            return sum(p.mean() for p in parts), sum(np.square(p).mean() for p in parts)

        (mean, power), (_, plain_power) = (
            probe(question.inverse),
            probe(question.setup.inverse(None)),
        )
        gain = max(1.0, np.sqrt(power / plain_power)) if plain_power > 1e-20 * power else 1.0
        if gain > _STRONGEST_GAIN:
            warn(
                f"the noise damps the signal about {gain:.3g}-fold, too strongly to invert: the "
                f"estimate needs {gain**2:.3g} times the shots of a noiseless one, and its error "
                "bar rests on a few settings. Measure fewer wires, or with fewer two-qubit gates."
            )
        moved = question.setup.deviations(question.noise)
        return gain, sum((probe(inverse)[0] - mean) ** 2 for inverse in moved)
