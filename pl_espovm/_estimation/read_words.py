"""A Pauli sum from settings that were chosen for something else.

    ⟨P⟩ = the mean of P's value over the shots that happened to read it

The settings were drawn before any outcome. So once they are known, the shots are independent and
this mean is unbiased, whatever the chance was that they would read P. Under mitigation, a shot
counts for less the more it was damped.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise, Rates
from pl_espovm._core.errors import warn
from pl_espovm._estimation.estimator import Answer
from pl_espovm._estimation.finds import Values, find_words
from pl_espovm._estimation.moments import Moments, median_of_means
from pl_espovm._estimation.sketch import sketch_of
from pl_espovm._estimation.sources import Sources, calibration_errors
from pl_espovm._kernels.bits import FloatArray
from pl_espovm._quantities.pauli_sum import PauliSum
from pl_espovm._schemes.plan import Record

_ENOUGH_SHOTS = 10
_SHARE_THAT_MATTERS = 0.25
_NEGLIGIBLE = 1e-12


class ReadWords:
    """Estimates one Pauli sum from one record, and refuses if no shot read one of its words."""

    def __init__(
        self, quantity: PauliSum, record: Record, noise: MeasurementNoise | None, groups: int
    ) -> None:
        self._quantity, self._record, self._noise, self._groups = quantity, record, noise, groups
        self._finds, self._expansion, self._shots = find_words(quantity, record)
        self._values = quantity.values @ self._expansion
        scheme, sizes = record.scheme, quantity.sizes
        needed = sizes > _NEGLIGIBLE * sizes.max(initial=0.0)
        for term in np.flatnonzero(needed & (np.diff(self._expansion.indptr) == 0))[:1].tolist():
            raise ValueError(
                f"this shadow ({scheme.description}) never measures part of what is asked: no "
                f"shot read {quantity.name(term, scheme.wires)}. {scheme.blind_spot()}"
            )
        if groups > 1 and groups > (most := self._shots[self._values != 0].min(initial=groups)):
            raise ValueError(f"groups is {groups}, but the data fills at most {most}. Lower it.")
        if noise is not None:
            noise._check_placements(scheme.wires, record.placements)

    def _read(self, rates: Rates | None) -> Iterator[tuple[int, Values]]:
        layout = self._record.scheme.layout
        for k, finds in self._finds.items():
            channel = None if rates is None else finds.stratum.channel(layout, rates)
            yield from ((k, values) for values in finds.values(channel))

    def _means(self, rates: Rates | None) -> tuple[FloatArray, FloatArray]:
        """Return each word's mean, and the sum of the weights of its shots."""
        sums, totals = np.zeros((2, len(self._shots)))
        for _, read in self._read(rates):
            sums += np.bincount(read.words, read.values / read.gains**2, len(sums))
            totals += np.bincount(read.words, read.gains**-2.0, len(sums))
        return sums / np.where(totals > 0, totals, 1), totals

    def estimate(self) -> Answer:
        """Return the estimate with all that its error bar needs."""
        record, noise, groups = self._record, self._noise, self._groups
        rates = None if noise is None else noise._rates(record.scheme.wires)
        means, totals = self._means(rates)
        # For each shot: its error, the most that it could move the sum, and its setting's tilt.
        by_shot = {k: np.zeros((3, record.settings[k].num_shots)) for k in self._finds}
        reaches, in_groups = np.zeros(len(means)), np.tile(means, (groups, 1))
        for k, read in self._read(rates):
            shares, values = read.gains**-2.0 / totals[read.words], self._values[read.words]
            residuals = shares * (read.values - means[read.words])
            sizes = shares * np.abs(values)
            errors = values * residuals / np.sqrt(np.maximum(1 - shares, _NEGLIGIBLE))
            each = errors, sizes * read.gains, sizes * read.tilts
            by_shot[k] += [np.bincount(read.shots, own, by_shot[k].shape[1]) for own in each]
            np.maximum.at(reaches, read.words, sizes * read.gains)
            if groups > 1:
                group = read.shots * groups // record.settings[k].num_shots
                np.add.at(in_groups, (group, read.words), groups * residuals)
        moments, sources = self._errors(by_shot)
        # Two shots may disagree in all of their words, and rare words may each have done so.
        step = 2 * max(
            [float(np.linalg.norm(reaches)), *(own[1].max() for own in by_shot.values())]
        )
        moments += Moments(float(self._values @ means)) + Moments.of_unseen(step, 1)
        self._warn_of_rare_words(2 * reaches, moments.variance)
        if noise is not None and (moved := noise._deviations(record.scheme.wires)):
            deviations = np.array([self._values @ (self._means(each)[0] - means) for each in moved])
        else:
            deviations = np.empty(0)
        if groups > 1:
            moments, shares = median_of_means(in_groups @ self._values, moments)
            means = shares @ in_groups
        moments += Moments(self._quantity.trace_mean, float(deviations @ deviations))
        sources = replace(sources, calibrations=calibration_errors(noise, deviations))
        return Answer(moments, self._quantity.cotangents_of(self._expansion @ means), sources)

    def _errors(self, by_shot: dict[int, FloatArray]) -> tuple[Moments, Sources]:
        record, total, repeats = self._record, Moments(), False
        vectors: list[FloatArray | None] = [None] * len(record.snapshots)
        for k, (errors, _, tilts) in by_shot.items():
            settings, vectors[k] = record.settings[k], errors
            # A shot that read none of the words is no degree of freedom.
            own = _of_errors(errors[by_shot[k][1] > 0])
            twirled = record.scheme.strata[k].varies or record.scheme.layout.twirled
            if twirled and len(settings) < settings.num_shots:
                # The shots of one setting share its twirl, and on a chip its moment in time.
                sums, tilts = np.add.reduceat([errors, tilts], settings.offsets[:-1], axis=1)
                variance = max(own.variance + tilts @ tilts, sums @ sums)
                own, repeats = replace(own, variance=float(variance)), True
            total += own
        # Other estimates keep one error for each such setting, which says too little of these.
        sketch = sketch_of(record)
        return total, sketch.unknown() if repeats else sketch.sources(vectors)

    def _warn_of_rare_words(self, steps: FloatArray, variance: float) -> None:
        rare = np.where(self._shots < _ENOUGH_SHOTS, steps, 0.0)
        if (
            Moments.of_unseen(float(np.linalg.norm(rare)), 1).variance
            > _SHARE_THAT_MATTERS * variance
        ):
            word, scheme = int(rare.argmax()), self._record.scheme
            term = int(self._expansion[:, [word]].nonzero()[0][0])
            warn(
                f"only {self._shots[word]} of this shadow's shots read "
                f"{self._quantity.name(term, scheme.wires)}. Name it in shadow(tailor_to=...)."
            )


def _of_errors(errors: FloatArray) -> Moments:
    if len(errors) < 2:
        return Moments(variance=float(errors @ errors))
    return Moments.of_errors(errors)
