"""What undoing the noise of the measurement circuit costs in precision."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pl_espovm._circuits.noise import MeasurementNoise, Rates
from pl_espovm._core.errors import warn
from pl_espovm._core.runner import Runner
from pl_espovm._core.snapshots import Snapshots
from pl_espovm._estimation.scoring import Scorer, setting_means
from pl_espovm._kernels.bits import FloatArray, IntArray
from pl_espovm._quantities.quantity import Quantity
from pl_espovm._schemes.choose import tailoring_advice
from pl_espovm._schemes.plan import Record
from pl_espovm._schemes.scheme import Scheme
from pl_espovm._schemes.stratum import Score

_PROBE_SHOTS, _LEAST_SETTINGS = 5000, 32
_STRONGEST_GAIN = 10.0


class Mitigation(NamedTuple):
    """How much mitigation enlarges the scores, and the error that a fitted model adds."""

    gain: float = 1.0
    deviations: FloatArray = np.empty(0)
    """How far each of the model's independent uncertainties moves the estimate."""

    @property
    def variance(self) -> float:
        return float(self.deviations @ self.deviations)


def check_gain(gain: float, scheme: Scheme, quantity: Quantity, rates: Rates | None) -> None:
    """Warn of noise that is too strong to invert."""
    if gain > _STRONGEST_GAIN:
        remedy = "Measure fewer wires, or with fewer two-qubit gates."
        warn(
            f"the noise damps the signal about {gain:.3g}-fold, too strongly to invert: the "
            f"estimate needs {gain**2:.3g} times the shots of a noiseless one, and its error "
            f"bar rests on a few settings. {tailoring_advice(scheme, quantity, rates) or remedy}"
        )


def _thinned(snapshots: Snapshots, rows: IntArray, shares: FloatArray) -> Snapshots:
    """Return some settings, each with no more than its share of ``_PROBE_SHOTS``."""
    settings = snapshots.settings
    shots = settings.shots[rows]
    kept = np.minimum(shots, np.ceil(_PROBE_SHOTS * shares / shares.sum()).astype(np.int64))
    taken = settings.take(rows, np.cumsum(np.append(0, kept)))
    # Counts come sorted by outcome, so the shots are evenly spaced from a random start.
    owners, starts = taken.owners, np.random.default_rng(0).integers(shots)
    ranks = np.arange(taken.num_shots) - taken.offsets[owners]
    within = (ranks * shots[owners] + starts[owners]) // kept[owners]
    return Snapshots(taken, snapshots.outcomes[settings.offsets[rows][owners] + within])


def _first(score: Score, snapshots: Snapshots) -> Snapshots:
    if score.stratum.varies:
        count = min(len(snapshots.settings), score.probe_settings)
        return _thinned(snapshots, np.arange(count), np.ones(count))
    outcomes = snapshots.outcomes[:_PROBE_SHOTS]
    return Snapshots(snapshots.settings.take(slice(1), np.array([0, len(outcomes)])), outcomes)


def _telling(plain: Score, snapshots: Snapshots, slow: bool) -> tuple[Snapshots, FloatArray]:
    """Return a few snapshots whose weighted scores stand for the mean of all, and their weights.

    The first few settings would not do: they may hold none of the rare ones that read a long word.
    So half of the picks follow the size of a setting's ``plain`` scores, and all are evenly spaced
    from the least mean score to the largest. Settings that are ``slow`` to mitigate are as few as
    hold enough shots.
    """
    settings, most = snapshots.settings, plain.probe_settings
    if slow:
        most = min(most, max(_LEAST_SETTINGS, int(_PROBE_SHOTS / settings.repeats)))
    if not plain.stratum.varies or (len(settings) <= most and settings.num_shots <= _PROBE_SHOTS):
        first = snapshots if plain.stratum.varies else _first(plain, snapshots)
        return first, np.full(len(first.outcomes), 1 / len(first.outcomes))
    scores = Scorer(plain, settings, Runner(progress=False))(snapshots.outcomes)[0]
    odds = 1 + setting_means(settings, np.abs(scores)) / (np.abs(scores).mean() or 1.0)
    rows, shares = np.arange(len(settings)), odds * settings.shots / settings.num_shots
    if len(settings) > most:
        order = np.argsort(setting_means(settings, scores), kind="stable")
        ends = np.cumsum(shares[order])
        step = ends[-1] / most
        picks = order[np.searchsorted(ends, step * (np.arange(most) + 0.5))]
        rows, times = np.unique(picks, return_counts=True)
        shares = times * step
    few = _thinned(snapshots, rows, shares)
    return few, np.repeat(shares / odds[rows] / few.settings.shots, few.settings.shots)


def mitigation(
    quantity: Quantity, scores: Sequence[Score], record: Record, noise: MeasurementNoise
) -> Mitigation:
    """Score a few snapshots of each stratum under several models of the noise, and compare."""
    scheme = record.scheme
    noise._check_placements(scheme.wires, record.placements)
    needed = {
        k: snapshots
        for k, (score, snapshots) in enumerate(zip(scores, record.snapshots, strict=True))
        if score.spread and len(snapshots.outcomes)
    }

    def scored(probes: dict[int, Snapshots], rates: Rates | None) -> list[FloatArray]:
        own, runner = scheme.scores(quantity, rates), Runner(progress=False)
        return [Scorer(own[k], p.settings, runner)(p.outcomes)[0] for k, p in probes.items()]

    rates = noise._rates(scheme.wires)
    firsts = {k: _first(scores[k], snapshots) for k, snapshots in needed.items()}
    power, plain_power = (
        sum(np.square(part).mean() for part in scored(firsts, each)) for each in (rates, None)
    )
    gain = max(1.0, np.sqrt(power / plain_power)) if plain_power > 1e-20 * power else 1.0
    check_gain(gain, scheme, quantity, rates)
    if not (moved := noise._deviations(scheme.wires)):
        return Mitigation(gain)

    plain = scheme.scores(quantity, None)
    telling = {k: _telling(plain[k], own, scores[k].slow) for k, own in needed.items()}
    probes = {k: snapshots for k, (snapshots, _) in telling.items()}

    def mean(model: Rates) -> float:
        pairs = zip(telling.values(), scored(probes, model), strict=True)
        return sum(float(weights @ part) for (_, weights), part in pairs)

    return Mitigation(gain, np.array([mean(each) for each in moved]) - mean(rates))
